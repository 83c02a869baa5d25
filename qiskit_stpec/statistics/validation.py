"""Judge the model by all its tests. Those on the twins and on exact values are here.

The paper tests its model on the acceptance alone (Appendix D.3), as ``diagnosis`` does. The others
are described in docs/validation.md.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ..logical.stabilisers import ideal_values
from ..spacetime.frame import build_frame
from ..strategy.task import Task, name_term
from .angles import describe_angle_drift
from .bunching import describe_bunching
from .diagnosis import checks_are_off, describe_bad_fit, describe_mismatch, pass_rates
from .estimates import Estimates
from .residuals import Residuals, twin_residuals
from .shifts import (
    EXACT_VALUES,
    TWIN_SCATTER,
    TWIN_SUMS,
    TWIN_TERMS,
    Claim,
    describe_loss,
    describe_shift,
    implied_shifts,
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
# Each point of a sweep that is tested takes a frame of its own, which is slow to build.
_MOST_EXACT_POINTS = 16
# An angle this near to a whole number of quarter turns is one, but for rounding.
_CLIFFORD_TOLERANCE = 1e-10
# Few values are tested as strictly as this many, since an error bar is itself an estimate.
_LEAST_EXACT_TESTS = 4
REMEDY = (
    "Learn the noise in the run itself (noise=None). If it was, try leakage_filter=True, "
    "dynamical decoupling, or other qubits."
)


class Violations(NamedTuple):
    """The warning from each test of the model, or "" if the test gives none."""

    acceptance: str
    twins: str
    fit: str
    exact_values: str
    angles: str


class Judgement(NamedTuple):
    """What the tests say of a PUB's model.

    Attributes:
        report: The result's ``metadata["validation"]``, without its warnings.
        violations: What contradicts the model, and would move a value by over its error bar.
    """

    report: dict[str, Any]
    violations: Violations


class _TwinVerdict(NamedTuple):
    """The twins' entries of the report, and their warning or ""."""

    report: dict[str, Any]
    warning: str


def judge_model(tallies: Tallies, estimates: Estimates) -> Judgement:
    """Return the outcome of every test of a PUB's model."""
    design, rates = tallies.design, pass_rates(tallies)
    twins = _judge_twins(tallies, estimates, checks_are_off(rates))
    tests_exact_values = design.twins and design.order != 0
    mismatch = describe_mismatch(tallies, estimates, rates)
    violations = Violations(
        # Rates that are plainly wrong can look like bunches too, and have another remedy.
        acceptance=mismatch or describe_bunching(tallies, estimates),
        twins=twins.warning,
        fit=describe_bad_fit(tallies, estimates),
        exact_values=_describe_missed_values(tallies, estimates) if tests_exact_values else "",
        angles=describe_angle_drift(tallies, estimates),
    )
    return Judgement(twins.report | {"fit": tallies.goodness}, violations)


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


def _judge_twins(tallies: Tallies, estimates: Estimates, suspect: bool) -> _TwinVerdict:
    """Return the outcome of three tests of the residuals: of their sums, of each, and of scatter.

    The sums are each value's implied shift, and one over all readings. If the model is ``suspect``
    already, less scatter is enough to fail it.
    """
    task, shape = tallies.design.task, estimates.evs.shape
    report: dict[str, Any] = {"passed": None, "shots": tallies.twin_shots, "terms": []}
    report |= dict.fromkeys(("twins", "predicted", "measured", "residuals", "stds"), np.zeros(0))
    report |= dict.fromkeys(("shifts", "shift_stds", "detectable_shifts"), np.full(shape, np.nan))
    if (residuals := twin_residuals(tallies)) is None:
        return _TwinVerdict(report, "")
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
    scatter = residuals.scatter(_SCATTER_WHEN_SUSPECT if suspect else TWIN_SCATTER)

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
    return _TwinVerdict(report, warning)


def _exact_values(task: Task) -> np.ndarray:
    """Return the ideal values at Clifford angles, and NaN at others, shaped like ``evs``."""
    quarter_turns = task.angles / (np.pi / 2)
    clifford = (np.abs(quarter_turns - np.rint(quarter_turns)) < _CLIFFORD_TOLERANCE).all(axis=1)
    exact = np.full((len(quarter_turns), len(task.observables.constants)), np.nan)
    for point in np.flatnonzero(clifford)[:_MOST_EXACT_POINTS]:
        terms = ideal_values(build_frame(task.bound(point).simplified()), task.observables.terms)
        exact[point] = task.observables.coefficients @ terms + task.observables.constants
    return exact[task.entries[::-1]]


def _describe_missed_values(tallies: Tallies, estimates: Estimates) -> str:
    """Return a warning if a Clifford circuit misses its exact values, or else "".

    Such a circuit is its own twin, with all its shots. A value misses if its gap exceeds tσ plus
    its bias bound, where t is Student's quantile for the randomizations that σ rests on.
    """
    gaps = (estimates.evs - _exact_values(tallies.design.task)).ravel()
    if not (tests := int(np.isfinite(gaps).sum())):
        return ""
    confidence = ndtr(threshold(EXACT_VALUES, max(tests, _LEAST_EXACT_TESTS)))
    limits = stdtrit(np.clip(estimates.effective_counts.ravel(), 2, 1e9), confidence)
    bounds = tallies.bound("bias_bounds")
    missed = np.abs(gaps) > limits * estimates.stds.ravel() + bounds.ravel() + 1e-9
    effect = describe_shift(np.where(missed, gaps, 0), estimates)
    return effect and (
        f"the circuit is a Clifford circuit, and misses its exact values, so the noise model "
        f"does not hold. {effect} {REMEDY}"
    )
