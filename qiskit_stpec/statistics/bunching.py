"""Test whether the checks fire in bunches, which is how leakage shows under a learned model.

A leaked qubit stays lost, and fires many checks in one shot. A fit spreads those firings over
independent faults, and so explains the probes, the twins and the acceptance fairly well. But the
shots that fail then fire more checks than it predicts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..logical.prediction import check_rates
from .counts import CheckColumn
from .estimates import Estimates
from .shifts import (
    BUNCHING,
    Claim,
    Departure,
    Finding,
    among,
    describe_shift,
    shift_sizes,
    threshold,
)
from .tallies import Tallies


class Excess(NamedTuple):
    """The checks that a shot fires, beyond those that the model and the acceptance lead to expect.

    Attributes:
        mean: The excess, in checks for each shot.
        std: Its standard error, from the shots and from the model.
    """

    mean: float
    std: float


def excess_firings(tallies: Tallies) -> Excess | None:
    """Return the excess over all of a PUB's bases and points.

    It is ``None`` without a model, without a basis of two checks, or if the acceptance is certain.

    With a and f the measured less the predicted acceptance and firings, and C their covariance, it
    is f − a C_af / C_aa. An error in the rates moves a and f together, and so largely cancels.
    """
    design = tallies.design
    if not design.modelled:
        return None
    if tallies.copies:
        found = [np.multiply(s, e) for s, own in tallies.each if (e := excess_firings(own))]
        means, stds = np.reshape(found, (-1, 2)).T
        return Excess(means.sum(), float(np.linalg.norm(stds))) if found else None
    shots = poisson_variance = 0.0
    gaps, covariance, deviations = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 1))
    for (group, _), tally in tallies.cells.items():
        setting, prediction = design.settings[design.latest[group]], tallies.predictions[group]
        (totals,), checks = tally.checks.total, len(setting.checks)
        if checks < 2 or not (filtered := totals[CheckColumn.FILTERED]):
            continue
        # From the acceptance and each check's firings to the acceptance and all firings.
        pooling = np.array([[1, *[0] * checks], [0, *[1] * checks]])
        counts = pooling @ totals[CheckColumn.ACCEPTED : CheckColumn.QUIET]
        shots += filtered
        predicted = filtered * pooling @ np.r_[prediction.acceptance, prediction.firing]
        gaps += counts - predicted
        poisson_variance += tally.shot_weight * (max(counts[1], predicted[1]) + tally.shot_weight)
        slopes = np.c_[-counts / filtered, pooling, np.zeros(2)]
        covariance += tally.checks.products(np.ones((1, len(totals))), slopes, every=True)
        if weigher := setting.weigher(tallies.model or setting.noise):
            rates = check_rates(setting.term_faults.frame, weigher.table, setting.checks)
            if rates.deviations.size:
                deviations = deviations + filtered * pooling @ rates.deviations
    covariance += deviations @ deviations.T / deviations.shape[1]
    if not covariance[0, 0] > 0:
        return None
    contrast = np.array([-covariance[0, 1] / covariance[0, 0], 1])
    # A sample with few firings can have next to no spread about its own line.
    variance = max(contrast @ covariance @ contrast, poisson_variance)
    return Excess(contrast @ gaps / shots, np.sqrt(variance) / shots)


def judge_bunching(tallies: Tallies, estimates: Estimates) -> Finding:
    """Return what the excess does to the values, with a warning if it is significant.

    Each firing in excess is taken for a fault that the model lacks. If it falls on a wire that a
    term feels, it flips the term, which changes by twice its size. On a plaquette that is within
    about a quarter of the true shift.
    """
    excess = excess_firings(tallies)
    if excess is None or excess.mean <= 0:
        return Finding()
    felt_shares = tallies.design.by_term(lambda setting: setting.felt.mean(axis=1))
    sizes, score = (
        shift_sizes(tallies, estimates, 2 * excess.mean * felt_shares),
        excess.mean / excess.std,
    )
    effect = describe_shift(sizes, estimates, Claim.UNSIGNED) * bool(score > threshold(BUNCHING))
    warning = effect and (
        f"the checks fire in bunches, as they do when qubits leak: a shot fires {excess.mean:.2g} "
        f"± {excess.std:.1g} more of them than the noise model predicts at this acceptance. "
        f"{effect} Try leakage_filter=True, or other qubits."
    )
    return Finding([Departure("bunching", sizes, among(score, 0.5))], warning)
