"""The variance that one randomization gives a value, for the worst state.

With s shots, a term has at most A/s + B. A = Γ/f² is shot noise, with f the readout factor. B comes
from the corrections' signs, and more shots do not shrink it. The control variate leaves a quarter
of γ² − 1 there. Two terms are correlated only as far as they share their corrections.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..design.design import Design
from ..design.setting import Setting
from ..design.task import Task
from ..design.term_variances import term_variances

_ASSUMED_READOUT_ERROR = 0.02
# TREX measures the readout even where the model says that it is perfect.
_LEAST_READOUT_ERROR = 1e-3
# Above this, the terms of a basis are simply taken as fully correlated.
_MOST_CORRELATED = 256


@dataclass(frozen=True, eq=False)
class Variances:
    """What a unit of each part of the budget adds to the variance of each of a PUB's values.

    Attributes:
        circuit: For one randomization of each point and basis.
        calibration: For one randomization.
        learning: For one shot.
        fixed: The variance that no shot of this run lowers.
    """

    circuit: sparse.csr_array
    calibration: np.ndarray
    learning: np.ndarray
    fixed: np.ndarray

    def variances(self, circuit: np.ndarray, calibration: float, learning: float) -> np.ndarray:
        """Return the variance of each value under a budget."""
        own = self.circuit @ (1 / np.maximum(circuit.ravel(), 1))
        return (
            own
            + self.calibration / max(calibration, 1)
            + self.learning / max(learning, 1)
            + self.fixed
        )


def by_cell(task: Task, variances: sparse.csr_array) -> sparse.csr_array:
    """Spread a variance for each observable and basis over the values, points and bases."""
    observables, points = (part.ravel() for part in task.entries)
    picked, groups = variances[observables].tocoo(), variances.shape[1]
    shape = len(points), len(task.angles) * groups
    return sparse.csr_array(
        (picked.data, (picked.row, points[picked.row] * groups + picked.col)), shape
    )


@lru_cache(maxsize=64)
def _correlations(setting: Setting) -> np.ndarray:
    strategy = setting.choice.strategy
    wanted = strategy.wanted.astype(float)
    shared = wanted.T @ (wanted * np.maximum(strategy.faults.rates, 0)[:, None])
    return np.exp(4 * shared - 2 * np.add.outer(np.diag(shared), np.diag(shared)))


class WorstCase(NamedTuple):
    """A and B of each observable in each basis, and A of each in the calibration."""

    per_shot: sparse.csr_array
    per_randomization: sparse.csr_array
    calibration: np.ndarray

    @classmethod
    def of(cls, design: Design) -> WorstCase:
        """Bound the variances of a design."""
        observables, trex = design.task.observables, design.measure_mitigation
        entries, calibration = [np.zeros((4, 0))], np.zeros(len(observables.terms))
        for setting in design.current:
            term_faults, strategy, _ = setting.choice
            flips = {q: max(p, _LEAST_READOUT_ERROR) for q, p in setting.noise.readout.items()}
            readout = term_faults.flip_factors(flips, _ASSUMED_READOUT_ERROR) if trex else 1.0
            calibration[setting.terms] = (readout * setting.prediction.prepared) ** -2 - 1
            per_shot, per_randomization = term_variances(strategy)
            rows, block = observables.block(setting.terms)
            sums = []
            for variances in per_shot / readout**2 / design.survival, per_randomization:
                stds = np.abs(block) * np.sqrt(variances)
                if 1 < len(setting.terms) <= _MOST_CORRELATED:
                    sums.append(((stds @ _correlations(setting)) * stds).sum(axis=1))
                else:
                    sums.append(stds.sum(axis=1) ** 2)
            entries.append(np.array([rows, np.full(len(rows), setting.group), *sums]))
        rows, groups, first, second = np.hstack(entries)
        places, shape = (
            (rows.astype(int), groups.astype(int)),
            (len(observables.totals), len(design.latest)),
        )
        return cls(
            sparse.csr_array((first, places), shape),
            sparse.csr_array((second, places), shape),
            (observables.sizes @ np.sqrt(np.maximum(calibration, 0))) ** 2 / design.survival,
        )

    def circuit(self, shots: int) -> sparse.csr_array:
        """Return the variance of one randomization, for each observable and basis."""
        return self.per_shot / shots + self.per_randomization

    def deviations(self, shots: int) -> np.ndarray:
        """Sum each observable's standard deviations over the parts. Its cost is the square."""
        a, b = self.per_shot, self.per_randomization
        rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        own = np.bincount(rows, np.sqrt(a.data / shots + b.data), a.shape[0])
        return own + np.sqrt(self.calibration / shots)
