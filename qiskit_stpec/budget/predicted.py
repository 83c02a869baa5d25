"""The variance that one randomization gives a value, before any shot has shown it.

With s shots, a term has A/s + B. A is shot noise. B comes from the corrections, which differ
between randomizations, and more shots do not shrink it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..strategy.design import Design
from ..strategy.setting import Setting
from ..strategy.task import Task
from ..strategy.term_variances import term_variances
from . import tuning

# The correlations of more terms than this would take too much memory.
_MOST_CORRELATED = 256
# A variational loop plans the same settings at every step. An entry dies with its setting.
_SHARED_RATES: WeakKeyDictionary[Setting, np.ndarray] = WeakKeyDictionary()


class Predicted(NamedTuple):
    """A and B of a PUB's observables.

    Attributes:
        per_shot: A, shaped (observables, bases).
        per_randomization: B, shaped likewise.
        calibration: What one shot of the calibration leaves, shaped (observables,).
    """

    per_shot: sparse.csr_array
    per_randomization: sparse.csr_array
    calibration: np.ndarray

    def circuit(self, shots: int) -> sparse.csr_array:
        """Return A/s + B for s ``shots``, shaped (observables, bases)."""
        return self.per_shot / shots + self.per_randomization

    def cheapest(self, shots: int) -> np.ndarray:
        """Return the randomizations that give each observable a variance of 1: (observables,).

        That is (Σ √V)² over the bases and the calibration, if each gets a share as its √V.
        """
        a, b = self.per_shot, self.per_randomization
        rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        circuit = np.bincount(rows, np.sqrt(a.data / shots + b.data), a.shape[0])
        return (circuit + np.sqrt(self.calibration / shots)) ** 2


def worst_case(design: Design) -> Predicted:
    """Return the most that any state can give.

    A = Γ/f², with f the readout factor, and B = (γ² − 1)/4. Two terms are correlated as far as
    they share their corrections.
    """

    def of_setting(setting: Setting, coefficients: np.ndarray) -> list[np.ndarray]:
        per_shot, per_randomization = term_variances(setting.strategy)
        parts = per_shot / _readout_factors(design, setting) ** 2, per_randomization
        return [_variance_of_sums(setting, np.abs(coefficients) * np.sqrt(v)) for v in parts]

    calibration = (design.task.observables.sizes @ np.sqrt(_calibration_variances(design))) ** 2
    return _by_basis(design, of_setting, calibration)


def typical_case(design: Design, values: np.ndarray, forecast: np.ndarray) -> Predicted:
    """Return what terms with about these ``values`` usually give.

    A = Γ/f² less the square of a randomization's mean, and B is a measured share of γ² − 1, which
    is smaller for the terms that ``forecast`` marks. Both arguments are shaped (terms,). Terms are
    correlated only through the faults that flip them together.
    """
    # In a Clifford circuit each correction undoes its own sign, so all means are alike.
    signs_left = np.where(forecast, tuning.FORECAST_SIGNS, tuning.TYPICAL_SIGNS)
    signs_left *= bool(len(design.task.circuit.rotations))

    def of_setting(setting: Setting, coefficients: np.ndarray) -> list[np.ndarray]:
        overheads, signs = term_variances(setting.strategy)
        own, noiseless = values[setting.terms], np.exp(-2 * setting.prediction.log_gamma)
        per_shot = overheads * (_readout_factors(design, setting) ** -2 - own**2 * noiseless)
        # Faults account for the share 1 − 1/γ² of a variance, and they move a term toward zero.
        flipped = coefficients * own * np.sqrt(np.maximum(1 - noiseless, 0))
        return [
            coefficients**2 @ part + np.maximum(_covariances(setting, flipped * np.sqrt(part)), 0)
            for part in (np.maximum(per_shot, 0), signs * signs_left[setting.terms])
        ]

    squares = design.task.observables.sizes.power(2)
    return _by_basis(design, of_setting, squares @ (values**2 * _calibration_variances(design)))


def _by_basis(
    design: Design,
    of_setting: Callable[[Setting, np.ndarray], list[np.ndarray]],
    calibration: np.ndarray,
) -> Predicted:
    """Return the A and B that ``of_setting`` gives from each basis's c: (observables, terms)."""
    observables, entries = design.task.observables, [np.zeros((4, 0))]
    for setting in design.current:
        rows, block = observables.block(setting.terms)
        sums = of_setting(setting, block)
        entries.append(np.array([rows, np.full(len(rows), setting.group), *sums]))
    rows, groups, per_shot, per_randomization = np.hstack(entries)
    places = rows.astype(int), groups.astype(int)
    shape = len(observables.totals), len(design.latest)
    return Predicted(
        sparse.csr_array((per_shot / design.survival, places), shape),
        sparse.csr_array((per_randomization, places), shape),
        calibration / design.survival,
    )


def _calibration_variances(design: Design) -> np.ndarray:
    """Return the relative variance of each term's TREX factor in one shot, shaped (terms,)."""
    factors = design.by_term(lambda s: _readout_factors(design, s) * s.prediction.prepared)
    return np.maximum(factors**-2 - 1, 0)


def by_cell(task: Task, variances: sparse.csr_array) -> sparse.csr_array:
    """Return variances shaped (observables, bases) as (values, points × bases)."""
    observables, points = (part.ravel() for part in task.entries)
    picked, groups = variances[observables].tocoo(), variances.shape[1]
    shape = len(points), len(task.angles) * groups
    return sparse.csr_array(
        (picked.data, (picked.row, points[picked.row] * groups + picked.col)), shape
    )


def _readout_factors(design: Design, setting: Setting) -> np.ndarray:
    """Return f for each of a setting's terms, which is 1 without TREX."""
    if not design.measure_mitigation:
        return np.ones(len(setting.terms))
    flips = {q: max(p, tuning.LEAST_READOUT_ERROR) for q, p in setting.noise.readout.items()}
    return setting.term_faults.flip_factors(flips, tuning.ASSUMED_READOUT_ERROR)


def _variance_of_sums(setting: Setting, stds: np.ndarray) -> np.ndarray:
    """Return the most variance that each row's sum can have, from stds shaped (sums, terms).

    Two terms' correlation is at most exp(−2 Σκ) over the faults that only one of them cancels.
    """
    if (shared := _shared_rates(setting)) is None:
        return stds.sum(axis=1) ** 2
    correlations = np.exp(4 * shared - 2 * np.add.outer(np.diag(shared), np.diag(shared)))
    return np.asarray(((stds @ correlations) * stds).sum(axis=1))


def _covariances(setting: Setting, stds: np.ndarray) -> np.ndarray:
    """Return what pairs of terms add to each row's sum, if correlated as their cones overlap."""
    if (shared := _shared_rates(setting)) is None:
        return np.zeros(len(stds))
    scaled = stds / np.sqrt(np.maximum(np.diag(shared), 1e-100))
    return np.asarray(((scaled @ (shared - np.diag(np.diag(shared)))) * scaled).sum(axis=1))


def _shared_rates(setting: Setting) -> np.ndarray | None:
    """Return Σκ over the faults that both of two terms cancel, shaped (terms, terms).

    It is ``None`` for a single term, and for too many.
    """
    if not 1 < len(setting.terms) <= _MOST_CORRELATED:
        return None
    if setting not in _SHARED_RATES:
        strategy = setting.strategy
        wanted = strategy.wanted.astype(float)
        _SHARED_RATES[setting] = wanted.T @ (wanted * np.maximum(strategy.faults.rates, 0)[:, None])
    return _SHARED_RATES[setting]
