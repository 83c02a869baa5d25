"""Test the model on the Clifford twins, whose values it predicts exactly."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..strategy.task import Task, name_term
from .estimates import Estimates
from .residuals import Residuals, twin_residuals
from .shifts import (
    REMEDY,
    TWIN_SCATTER,
    TWIN_SUMS,
    TWIN_TERMS,
    Claim,
    Departure,
    Finding,
    describe_loss,
    describe_shift,
    implied_shifts,
    lost_sizes,
    shift_sizes,
    threshold,
)
from .tallies import Tallies

# Φ⁻¹(0.95): a shift this many σ above the threshold is detected 95 times in 100.
_POWER_SIGMAS = 1.645
# The level of the test of scatter once the checks are off too. Chance seldom gives both.
_SCATTER_WHEN_SUSPECT = 0.1
# Gives a twin that is predicted not to decay some weight, so that the weights have a sum.
_LEAST_DECAY = 1e-3
# A warning has room for this many readings.
_READINGS_NAMED = 3


def _pooling_weights(residuals: Residuals) -> np.ndarray:
    """Return each reading's weight in the sum over all twins, shaped (readings,).

    If all rates are off by one share, r is in proportion to the decay −log|predicted|. So the
    sharpest test weighs by that decay over the variance.
    """
    log_signal = np.log(np.minimum(np.abs(residuals.predicted), 1))
    return (_LEAST_DECAY - log_signal) / residuals.shot_variances


def _term_weights(task: Task, residuals: Residuals) -> np.ndarray:
    """Return the weights that average the residuals for each user's term, as (terms, readings).

    A term takes the readings of its own Pauli, by inverse variance. If it has none, it takes all.
    """
    rows = {term.tobytes(): row for row, term in enumerate(task.observables.terms)}
    weights = np.zeros((len(rows), len(residuals.relative)))
    for reading, term in enumerate(residuals.letters):
        if (row := rows.get(term.tobytes())) is not None:
            weights[row, reading] = 1 / residuals.shot_variances[reading]
    weights[~weights.any(axis=1)] = _pooling_weights(residuals)
    return weights / weights.sum(axis=1, keepdims=True)


def judge_twins(
    tallies: Tallies, estimates: Estimates, suspect: bool
) -> tuple[Finding, dict[str, Any]]:
    """Return what the twins have found, and their entries of a result's ``validation``.

    The residuals are tested by their sums, one by one, and by their scatter. The sums are
    each value's implied shift, and one over all readings. If the model is ``suspect``
    already, less scatter is enough to fail it.
    """
    task, shape = tallies.design.task, estimates.evs.shape
    report: dict[str, Any] = {"passed": None, "shots": tallies.twin_shots, "terms": []}
    report |= dict.fromkeys(("twins", "predicted", "measured", "residuals", "stds"), np.zeros(0))
    report |= dict.fromkeys(("shifts", "shift_stds", "detectable_shifts"), np.full(shape, np.nan))
    if (residuals := twin_residuals(tallies)) is None:
        return Finding(), report
    relative, predicted = residuals.relative, residuals.predicted

    term_weights = _term_weights(task, residuals)
    slopes = implied_shifts(tallies, estimates, term_weights)
    sum_weights = np.vstack([slopes, _pooling_weights(residuals)])
    sums = sum_weights @ relative
    sum_stds = np.sqrt(((sum_weights @ residuals.covariance) * sum_weights).sum(axis=1))
    limit = threshold(TWIN_SUMS, min(len(sums), len(relative)))
    sum_fails = np.abs(sums) > limit * sum_stds
    shifts, shift_stds = sums[:-1], sum_stds[:-1]
    value_fails, pool_fails = sum_fails[:-1], sum_fails[-1]

    scores = relative / residuals.stds
    outliers = np.abs(scores) > threshold(TWIN_TERMS, len(relative))
    spread, chance = residuals.scatter()
    scatter = spread * (chance <= (_SCATTER_WHEN_SUSPECT if suspect else TWIN_SCATTER))

    significant = np.where(value_fails | pool_fails, shifts, slopes @ (relative * outliers))
    effect = (
        describe_loss(tallies, estimates, term_weights @ (relative * (outliers | pool_fails)))
        or describe_shift(significant, estimates)
        # Residuals of both signs, as leakage leaves them, give a shift's size but not its sign.
        or describe_shift(scatter * np.abs(slopes).sum(axis=1), estimates, Claim.UNSIGNED)
    )

    names = [name_term(term, task.circuit.qubits) for term in residuals.letters]
    measured, stds = predicted * (1 + relative), np.abs(predicted) * residuals.stds
    report |= {
        "passed": not (sum_fails.any() or outliers.any() or scatter),
        "terms": names,
        "twins": residuals.twins,
        "predicted": predicted,
        "measured": measured,
        "residuals": predicted * relative,
        "stds": stds,
        "shifts": shifts.reshape(shape),
        "shift_stds": shift_stds.reshape(shape),
        "detectable_shifts": (limit + _POWER_SIGMAS) * shift_stds.reshape(shape),
    }
    worst = (
        f"{names[k]} {measured[k]:.4f} ± {stds[k]:.4f} against {predicted[k]:.4f}"
        for k in np.argsort(-np.abs(scores))[:_READINGS_NAMED]
    )
    warning = effect and (
        f"the Clifford twins disagree with the noise model, most of all in {'; '.join(worst)}. "
        f"{effect} That size is rough, since a twin feels errors in its own way. {REMEDY}"
    )
    return Finding(_departures(tallies, estimates, residuals, term_weights), warning), report


def _departures(
    tallies: Tallies, estimates: Estimates, residuals: Residuals, term_weights: np.ndarray
) -> list[Departure]:
    """Return what each value's own readings show, what all show together, and their scatter."""
    relative, pooling = residuals.relative, _pooling_weights(residuals)
    slopes = implied_shifts(tallies, estimates, term_weights, cautious=True)
    weights = np.vstack([slopes, pooling / pooling.sum()])
    sums = weights @ relative
    stds = np.sqrt(((weights @ residuals.covariance) * weights).sum(axis=1))
    scores = np.abs(sums) / np.maximum(stds, 1e-300)
    own = np.maximum(np.abs(sums[:-1]), lost_sizes(tallies, term_weights @ relative))
    (spread, chance), alike = residuals.scatter(), np.ones(len(term_weights))
    # The terms' errors are neither independent nor all of one sign.
    reach = np.sqrt(np.abs(slopes).sum(axis=1) * np.linalg.norm(slopes, axis=1))
    return [
        Departure("twins", own, scores[:-1]),
        Departure("all twins", shift_sizes(tallies, estimates, sums[-1] * alike), scores[-1]),
        Departure("scatter", spread * reach, -ndtri(chance / 2)),
    ]
