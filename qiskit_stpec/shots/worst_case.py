"""The variance that one randomization gives a value, for the worst state.

With s shots, a term has at most A/s + B. A = Γ/f² is shot noise, with f the readout factor. B comes
from the corrections' signs, and more shots do not shrink it. The control variate leaves a quarter
of γ² − 1 there. Two terms are correlated only as far as they share their corrections.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..design.design import Design
from ..design.setting import Setting
from ..design.task import Task
from ..design.term_variances import term_variances
from . import tuning

# The correlations of more terms than this would take too much memory, so they are taken as 1.
_MOST_CORRELATED = 256
# A variational loop plans the same settings at every step. An entry dies with its setting.
_CORRELATIONS: WeakKeyDictionary[Setting, np.ndarray] = WeakKeyDictionary()


class WorstCase(NamedTuple):
    """A and B of a PUB's observables.

    Attributes:
        per_shot: A, shaped (observables, bases).
        per_randomization: B, shaped likewise.
        calibration: What one shot of the calibration leaves, shaped (observables,).
    """

    per_shot: sparse.csr_array
    per_randomization: sparse.csr_array
    calibration: np.ndarray

    @classmethod
    def of(cls, design: Design) -> WorstCase:
        """Return the worst case of a design's current settings."""
        observables = design.task.observables
        entries, calibration = [np.zeros((4, 0))], np.zeros(len(observables.terms))
        for setting in design.current:
            readout = _readout_factors(setting) if design.measure_mitigation else 1.0
            calibration[setting.terms] = (readout * setting.prediction.prepared) ** -2 - 1
            per_shot, per_randomization = term_variances(setting.choice.strategy)
            rows, block = observables.block(setting.terms)
            sums = [
                _variance_of_sums(setting, np.abs(block) * np.sqrt(variances))
                for variances in (per_shot / readout**2 / design.survival, per_randomization)
            ]
            entries.append(np.array([rows, np.full(len(rows), setting.group), *sums]))
        rows, groups, per_shot, per_randomization = np.hstack(entries)
        places = rows.astype(int), groups.astype(int)
        shape = len(observables.totals), len(design.latest)
        return cls(
            sparse.csr_array((per_shot, places), shape),
            sparse.csr_array((per_randomization, places), shape),
            (observables.sizes @ np.sqrt(np.maximum(calibration, 0))) ** 2 / design.survival,
        )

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


def by_cell(task: Task, variances: sparse.csr_array) -> sparse.csr_array:
    """Return variances shaped (observables, bases) as (values, points × bases)."""
    observables, points = (part.ravel() for part in task.entries)
    picked, groups = variances[observables].tocoo(), variances.shape[1]
    shape = len(points), len(task.angles) * groups
    return sparse.csr_array(
        (picked.data, (picked.row, points[picked.row] * groups + picked.col)), shape
    )


def _readout_factors(setting: Setting) -> np.ndarray:
    """Return f for each term."""
    flips = {q: max(p, tuning.LEAST_READOUT_ERROR) for q, p in setting.noise.readout.items()}
    return setting.choice.term_faults.flip_factors(flips, tuning.ASSUMED_READOUT_ERROR)


def _variance_of_sums(setting: Setting, stds: np.ndarray) -> np.ndarray:
    """Return the variance of each row's sum, from standard deviations shaped (sums, terms)."""
    if not 1 < len(setting.terms) <= _MOST_CORRELATED:
        return stds.sum(axis=1) ** 2
    if setting not in _CORRELATIONS:
        _CORRELATIONS[setting] = _correlations(setting)
    return ((stds @ _CORRELATIONS[setting]) * stds).sum(axis=1)


def _correlations(setting: Setting) -> np.ndarray:
    """Return the most that two terms' estimates can be correlated, shaped (terms, terms).

    It is exp(−2 Σκ) over the faults that one of them cancels and the other does not.
    """
    strategy = setting.choice.strategy
    wanted = strategy.wanted.astype(float)
    shared = wanted.T @ (wanted * np.maximum(strategy.faults.rates, 0)[:, None])
    return np.exp(4 * shared - 2 * np.add.outer(np.diag(shared), np.diag(shared)))
