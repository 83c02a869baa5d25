"""Test whether the rzz gates still had the errors that were taken off their angles."""

from __future__ import annotations

import numpy as np
from scipy import stats

from .estimates import Estimates
from .shifts import ANGLES, Claim, describe_shift, threshold
from .tallies import Tallies

# A warning has room for this many gates.
_GATES_NAMED = 3


def describe_angle_drift(tallies: Tallies, estimates: Estimates) -> str:
    """Return a warning if what is left of the errors is real and could move a value, or "".

    The probes ran beside the circuit, with the same compensation, so each should show no error.
    That is tested for each gate, for their mean, and for their scatter.
    """
    angles, taken_off, left = tallies.design.angles, tallies.angle_errors, tallies.angles_left
    if angles is None or not left:
        return ""
    pairs, pulses = zip(*angles.probed, strict=True)
    tested = np.array([left.has(*place) for place in angles.probed])
    if not (count := int(tested.sum())):
        return ""
    errors = left.errors(pairs, np.array(pulses)) * tested
    variances = np.add(*(each.variances(pairs, np.array(pulses)) for each in (taken_off, left)))
    precisions = tested / np.maximum(variances, 1e-300)
    scores, level = errors * np.sqrt(precisions), ANGLES / 3
    outliers = np.abs(scores) > threshold(level, count)
    mean_is_off = abs(errors @ precisions) > threshold(level) * np.sqrt(precisions.sum())
    if not (outliers.any() or mean_is_off or stats.chi2.sf((scores**2).sum(), count) < level):
        return ""
    # What chance alone would give a gate is no part of its error.
    sizes = np.sqrt(np.maximum(errors**2 - variances, 0))
    shifts = angles.slopes.largest_shifts(angles.by_pair(sizes))
    observables, points = tallies.design.task.entries
    effect = describe_shift(shifts[points, observables].ravel(), estimates, Claim.AT_MOST)
    worst = (
        f"{errors[k]:+.2g} ± {np.sqrt(variances[k]):.1g} on qubits {list(pairs[k])}"
        for k in np.argsort(-np.abs(scores))[: min(_GATES_NAMED, count)]
    )
    return effect and (
        f"the angles of the rzz gates are not those that were measured. They are off by "
        f"{', '.join(worst)}, in radians. {effect} Run again with noise=None, which measures them "
        "afresh, or transpile without fractional=True."
    )
