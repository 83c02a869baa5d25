"""Test whether the rzz gates still had the errors that were taken off their angles."""

from __future__ import annotations

import numpy as np
from scipy import stats

from .estimates import Estimates
from .shifts import ANGLES, Claim, Departure, Finding, among, describe_shift, threshold
from .tallies import Tallies

# A warning has room for this many gates.
_GATES_NAMED = 3


def judge_angles(tallies: Tallies, estimates: Estimates) -> Finding:
    """Return what is left of the errors, with a warning if it is real and could move a value.

    The probes ran beside the circuit, with the same compensation, so each should show no error.
    That is tested for each gate, for their mean, and for their scatter.
    """
    design, taken_off, left = tallies.design, tallies.angle_errors, tallies.angles_left
    if design.angles is None or not left:
        return Finding()
    task, angles = design.task, design.angles.for_copies(design.task, design.places, tallies.shares)
    pairs, pulses = zip(*angles.probed, strict=True)
    tested = np.array([left.has(*place) for place in angles.probed])
    if not (count := int(tested.sum())):
        return Finding()
    errors = left.errors(pairs, np.array(pulses)) * tested
    variances = np.add(*(each.variances(pairs, np.array(pulses)) for each in (taken_off, left)))
    precisions = tested / np.maximum(variances, 1e-300)
    scores = errors * np.sqrt(precisions)
    mean_score = abs(errors @ precisions) / np.sqrt(precisions.sum())
    scatter = stats.norm.isf(max(stats.chi2.sf((scores**2).sum(), count), 1e-300) / 2)
    score = max(float(among(np.abs(scores).max(), count)), mean_score, scatter)
    # What chance alone would give a gate is no part of its error.
    sizes = angles.by_pair(np.sqrt(np.maximum(errors**2 - variances, 0)))
    largest = task.reported(angles.slopes.largest_shifts(sizes)).ravel()
    apart = task.reported(np.sqrt(angles.slopes.variances(sizes**2))).ravel()
    # The gates' effects are neither independent nor all of one sign.
    departure = Departure("angles", np.sqrt(largest * apart), among(score, 3))
    effect = describe_shift(largest, estimates, Claim.AT_MOST) * bool(score > threshold(ANGLES / 3))
    worst = (
        f"{errors[k]:+.2g} ± {np.sqrt(variances[k]):.1g} on qubits {list(pairs[k])}"
        for k in np.argsort(-np.abs(scores))[: min(_GATES_NAMED, count)]
    )
    warning = effect and (
        f"the angles of the rzz gates are not those that were measured. They are off by "
        f"{', '.join(worst)}, in radians. {effect} Run again with noise=None, which measures them "
        "afresh, or transpile with fractional=False."
    )
    return Finding([departure], warning)
