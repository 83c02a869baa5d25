"""The variance that one randomization gives a value, before any shot has shown it.

With s shots, a term has A/s + B. A is shot noise. B comes from the corrections, which differ
between randomizations, and more shots do not shrink it.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..statistics.shares import readout_factors
from ..statistics.shifts import path_share
from ..strategy.design import Design
from ..strategy.setting import Setting
from ..strategy.task import Task
from ..strategy.term_variances import term_variances

# The correlations of more terms than this would take too much memory.
_MOST_CORRELATED = 256
# A variational loop plans the same settings at every step. An entry dies with its setting.
_SHARED_RATES: WeakKeyDictionary[Setting, np.ndarray] = WeakKeyDictionary()


class State(NamedTuple):
    """A guess at a PUB's state. Both arrays are shaped (terms,).

    Attributes:
        values: About the value of each term.
        forecast: The share of each term that a forecast follows, which takes out most of that
            share's B. It is 0 for a term that has none.
    """

    values: np.ndarray
    forecast: np.ndarray


class Predicted(NamedTuple):
    """A and B of a PUB's observables.

    Attributes:
        per_shot: A, shaped (observables, bases).
        per_randomization: B, shaped likewise.
        calibration: What one shot of the calibration leaves, shaped (observables,).
        values: The terms' values that they hold for, shaped (terms,), or ``None`` for the worst.
    """

    per_shot: sparse.csr_array
    per_randomization: sparse.csr_array
    calibration: np.ndarray
    values: np.ndarray | None

    def circuit(self, shots: int) -> sparse.csr_array:
        """Return A/s + B for s ``shots``, shaped (observables, bases)."""
        return self.per_shot / shots + self.per_randomization

    def cheapest(self, shots: int) -> np.ndarray:
        """Return the randomizations that give each observable a variance of 1: (observables,).

        That is (Σ √V)² over the bases and the calibration, if each gets a share as its √V.
        """
        circuit = self.circuit(shots).sqrt().sum(axis=1)
        return (circuit + np.sqrt(self.calibration / shots)) ** 2


def predict_variances(design: Design, state: State | None) -> Predicted:
    """Return the variances that a guessed state usually gives, or without one, the most there are.

    At worst A = Γ/f², with f the readout factor, and B = (γ² − 1)/4. Two terms are then correlated
    as far as they share their corrections.
    """
    observables, entries = design.task.observables, [np.zeros((4, 0))]
    for setting in design.current:
        rows, block = observables.block(setting.terms)
        sums = _in_basis(design, setting, block, state)
        entries.append(np.array([rows, np.full(len(rows), setting.group), *sums]))
    rows, groups, per_shot, per_randomization = np.hstack(entries)
    places = rows.astype(int), groups.astype(int)
    shape, relative = (len(observables.totals), len(design.latest)), _calibration_variances(design)
    if state is None:
        calibration = (observables.sizes @ np.sqrt(relative)) ** 2
    else:
        calibration = observables.sizes.power(2) @ (state.values**2 * relative)
    return Predicted(
        sparse.csr_array((per_shot / design.survival, places), shape),
        sparse.csr_array((per_randomization, places), shape),
        calibration / design.survival,
        state.values if state else None,
    )


def _in_basis(
    design: Design, setting: Setting, coefficients: np.ndarray, state: State | None
) -> list[np.ndarray]:
    """Return A and B of one basis's part of some sums, from coefficients shaped (sums, terms).

    For a guessed state, A loses the square of a randomization's mean, and B is a measured share of
    its worst. Terms are then correlated only through the faults that flip them together.
    """
    overheads, signs = term_variances(setting.strategy)
    per_shot = overheads / readout_factors(design, setting) ** 2
    if state is None:
        stds = (np.abs(coefficients) * np.sqrt(part) for part in (per_shot, signs))
        return [_variance_of_sums(setting, each) for each in stds]
    # The noise leaves this share of a value's square, as each fault flips only some of its paths.
    noiseless = np.exp(-2 * path_share(design) * setting.prediction.log_gamma)
    values = state.values[setting.terms]
    per_shot = np.maximum(per_shot - overheads * values**2 * noiseless, 0)
    followed = state.forecast[setting.terms]
    # A forecast gives each correction's effect as a share of the value, and does best near ±1.
    left = followed * tuning.FORECAST_SIGNS * (1 - values**2)
    left += (1 - followed) * tuning.TYPICAL_SIGNS
    left += tuning.RZZ_FIT_SIGNS * (design.learns and design.task.circuit.has_rzz)
    # In a Clifford circuit each correction undoes its own sign, so all means are alike.
    signs = signs * left * bool(len(design.task.circuit.rotations))
    # Faults account for the rest of a variance, and they move a term toward zero.
    flipped = coefficients * values * np.sqrt(np.maximum(1 - noiseless, 0))
    return [
        coefficients**2 @ part + np.maximum(covariances(setting, flipped * np.sqrt(part)), 0)
        for part in (per_shot, signs)
    ]


def _calibration_variances(design: Design) -> np.ndarray:
    """Return the relative variance of each term's TREX factor in one shot, shaped (terms,)."""
    factors = design.by_term(lambda s: readout_factors(design, s) * s.prediction.prepared)
    return np.maximum(factors**-2 - 1, 0)


def by_cell(task: Task, variances: sparse.csr_array) -> sparse.csr_array:
    """Return variances shaped (observables, bases) as (values, points × bases)."""
    observables, points = (part.ravel() for part in task.entries)
    picked, groups = variances[observables].tocoo(), variances.shape[1]
    shape = len(points), task.reported_points * groups
    return sparse.csr_array(
        (picked.data, (picked.row, points[picked.row] * groups + picked.col)), shape
    )


def _variance_of_sums(setting: Setting, stds: np.ndarray) -> np.ndarray:
    """Return the most variance that each row's sum can have, from stds shaped (sums, terms).

    Two terms' correlation is at most exp(−2 Σκ) over the faults that only one of them cancels.
    """
    if (shared := _shared_rates(setting)) is None:
        return stds.sum(axis=1) ** 2
    correlations = np.exp(4 * shared - 2 * np.add.outer(np.diag(shared), np.diag(shared)))
    return np.asarray(((stds @ correlations) * stds).sum(axis=1))


def covariances(setting: Setting, stds: np.ndarray) -> np.ndarray:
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
