"""Test the model on the twins, and on circuits whose values are known exactly (Appendix D.3)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc, ndtr, stdtrit

from ..design.task import name_term
from ..logical.stabilisers import ideal_values
from ..shots.pieces import Role
from ..spacetime.frame import build_frame
from .diagnosis import checks_are_off, describe_bad_fit, describe_mismatch, pass_rates
from .shifts import (
    EXACT_VALUES,
    TWIN_SCATTER,
    TWIN_SUMS,
    TWIN_TERMS,
    describe_loss,
    describe_shift,
    implied,
    threshold,
)
from .statistics import Estimates
from .tallies import Tallies

# A shift this many σ above the threshold is detected 95 times in 100.
_POWER = 1.645
_MOST_EXACT_POINTS = 16
_WHEN_SUSPECT = 0.1
REMEDY = (
    "Learn the noise in the run itself (noise=None). If it was, try leakage_filter=True, "
    "dynamical decoupling, or other qubits."
)


class _Residuals(NamedTuple):
    """An entry for each term of each twin. Residuals are measured over predicted, less 1."""

    twins: np.ndarray
    letters: np.ndarray
    predicted: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    chance: np.ndarray


class Violations(NamedTuple):
    """The warning from each test of the model, or nothing."""

    acceptance: str
    twins: str
    fit: str
    exact_values: str


def judge_model(tallies: Tallies, found: Estimates) -> tuple[dict[str, Any], Violations]:
    """Return the twins' report, and what contradicts the model where it matters."""
    design, rates = tallies.design, pass_rates(tallies)
    report, twins = _judge_twins(tallies, found, checks_are_off(rates))
    return report, Violations(
        describe_mismatch(tallies, found, rates),
        twins,
        describe_bad_fit(tallies, found),
        _judge_exact_values(tallies, found) if design.twins and design.order != 0 else "",
    )


def _residuals(tallies: Tallies) -> _Residuals | None:
    design = tallies.design
    if not tallies.twins or not design.settings:
        return None
    model, start = tallies.model or design.settings[0].noise, len(design.task.observables.terms)
    size = len(tallies.factors) - start
    predicted, measured, chance = np.full((3, size), np.nan)
    covariance, errors = np.zeros((size, size)), np.zeros((size, model.num_deviations))
    sizes = [len(twin.ideal) for twin in design.twins]
    for index, (twin, end) in enumerate(zip(design.twins, np.cumsum(sizes), strict=True)):
        tally, own = tallies.twins.get(index), slice(end - len(twin.ideal), end)
        if tally is None or not (found := twin.predicted(model, design.measure_mitigation)):
            continue
        predicted[own], errors[own, : found[1].shape[1]] = twin.ideal * found[0], found[1]
        raw = predicted[own] * tallies.factors[start:][own]
        raw = np.where(np.abs(raw) > 1e-6, raw, np.nan)
        measured[own] = np.where(tally.survivors > 1, tally.means / raw, np.nan)
        covariance[own, own] = tally.variance(np.diag(np.nan_to_num(1 / raw)), every=True)
        shots = np.maximum(tally.kept * tally.weight_sum / tally.weight_square_sum, 1e-9)
        chance[own] = (np.maximum(1 - raw**2, 0) + 4 / shots) / shots / raw**2
    if not (good := np.isfinite(measured)).any():
        return None
    # The sample's own spread is too small when a flip is rare.
    covariance += np.diag(np.maximum(np.nan_to_num(chance) - np.diag(covariance), 0))
    if tallies.calibration is not None:
        slopes = np.c_[np.zeros((size, start)), np.diag(np.nan_to_num(1 / tallies.factors[start:]))]
        covariance += tallies.calibration.variance(slopes, every=True)
    covariance += errors @ errors.T / max(errors.shape[1], 1)
    return _Residuals(
        np.repeat(np.arange(len(sizes)), sizes)[good],
        np.vstack([twin.letters for twin in design.twins])[good],
        predicted[good],
        measured[good] - 1,
        covariance[np.ix_(good, good)],
        chance[good],
    )


def _scatter(values: np.ndarray, covariance: np.ndarray, level: float) -> float:
    """Return the typical residual beyond chance, or 0 if their χ² is not significant."""
    variances = np.diag(covariance)
    found = (values**2 / variances).sum()
    # Correlated residuals are like fewer independent ones.
    scale = 2 * (covariance**2 / np.outer(variances, variances)).sum() / len(values)
    if gammaincc(len(values) / scale, found / scale) > level:
        return 0.0
    return float(np.sqrt(max(found - len(values), 0) / (1 / variances).sum()))


def _judge_twins(tallies: Tallies, found: Estimates, suspect: bool) -> tuple[dict[str, Any], str]:
    """Return the twins' report, and a warning if they contradict the model where it matters.

    If the model is ``suspect`` already, less scatter is enough for that.
    """
    task, unknown = tallies.design.task, np.full(found.evs.shape, np.nan)
    report: dict[str, Any] = {"passed": None, "shots": tallies.shots[Role.TWIN], "terms": []}
    report |= dict.fromkeys(("twins", "predicted", "measured", "residuals", "stds"), np.zeros(0))
    report |= dict.fromkeys(("shifts", "shift_stds", "detectable_shifts"), unknown)
    if (residuals := _residuals(tallies)) is None:
        return report | {"fit": tallies.goodness}, ""
    twins, letters, predicted, values, covariance, chance = residuals

    # Each of the user's terms takes the residual of its own twins, or else that of all of them.
    pooled = (1e-3 - np.log(np.minimum(np.abs(predicted), 1))) / chance
    places = {term.tobytes(): index for index, term in enumerate(task.observables.terms)}
    mixing = np.zeros((len(places), len(values)))
    for entry, term in enumerate(letters):
        if (place := places.get(term.tobytes())) is not None:
            mixing[place, entry] = 1 / chance[entry]
    mixing[~mixing.any(axis=1)] = pooled
    mixing /= mixing.sum(axis=1, keepdims=True)
    slopes = implied(tallies, found, mixing)
    sums = np.vstack([slopes, pooled])
    shifts, errors = sums @ values, np.sqrt(((sums @ covariance) * sums).sum(axis=1))
    limit = threshold(TWIN_SUMS, min(len(sums), len(values)))
    failing = np.abs(shifts) > limit * errors
    scores = values / np.sqrt(np.diag(covariance))
    odd = np.abs(scores) > threshold(TWIN_TERMS, len(values))
    shift = describe_loss(tallies, found, mixing @ (values * (odd | failing[-1])))
    shift = shift or describe_shift(
        np.where(failing[:-1] | failing[-1], shifts[:-1], slopes @ (values * odd)), found
    )
    scatter = _scatter(values, covariance, _WHEN_SUSPECT if suspect else TWIN_SCATTER)
    # Residuals of both signs, as leakage leaves them, give the size of a shift but not its sign.
    shift = shift or describe_shift(scatter * np.abs(slopes).sum(axis=1), found).replace(
        "+", "±", 1
    )

    names = [name_term(term, task.circuit.qubits) for term in letters]
    report |= {
        "passed": not (failing.any() or odd.any() or scatter),
        "terms": names,
        "twins": twins,
        "predicted": predicted,
        "measured": predicted * (1 + values),
        "residuals": predicted * values,
        "stds": np.abs(predicted) * np.sqrt(np.diag(covariance)),
        "shifts": shifts[:-1].reshape(unknown.shape),
        "shift_stds": errors[:-1].reshape(unknown.shape),
        "detectable_shifts": (limit + _POWER) * errors[:-1].reshape(unknown.shape),
        "fit": tallies.goodness,
    }
    worst = (
        f"{names[k]} {report['measured'][k]:.4f} ± {report['stds'][k]:.4f} "
        f"against {predicted[k]:.4f}"
        for k in np.argsort(-np.abs(scores))[:3]
    )
    return report, shift and (
        f"the Clifford twins disagree with the noise model, most of all in {'; '.join(worst)}. "
        f"{shift} That size is rough, since a twin feels errors in its own way. {REMEDY}"
    )


def _judge_exact_values(tallies: Tallies, found: Estimates) -> str:
    """At Clifford angles the circuit is its own twin, with all its shots. Warn if it misses."""
    task = tallies.design.task
    turns = task.angles / (np.pi / 2)
    exact = np.full((len(turns), len(task.observables.constants)), np.nan)
    for point in np.flatnonzero((np.abs(turns - np.rint(turns)) < 1e-10).all(axis=1))[
        :_MOST_EXACT_POINTS
    ]:
        values = ideal_values(build_frame(task.bound(point).simplified()), task.observables.terms)
        exact[point] = task.observables.coefficients @ values + task.observables.constants
    gaps = (found.evs - exact[task.entries[::-1]]).ravel()
    if not (tests := int(np.isfinite(gaps).sum())):
        return ""
    limits = stdtrit(
        np.clip(found.survivors.ravel(), 2, 1e9), ndtr(threshold(EXACT_VALUES, max(tests, 4)))
    )
    bounds = tallies.bound("bias_bounds")
    missed = np.abs(gaps) > limits * found.stds.ravel() + bounds.ravel() + 1e-9
    shift = describe_shift(np.where(missed, gaps, 0), found)
    return shift and (
        f"the circuit is a Clifford circuit, and misses its exact values, so the noise model "
        f"does not hold. {shift} {REMEDY}"
    )
