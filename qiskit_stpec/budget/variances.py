"""A value's variance is Σ V_j/n_j over its parts j. Here are the V, the n, and the cheapest n."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

# Stands in for a count of zero, so that a part that has had nothing leaves a huge variance.
_NONE = 1e-30
# The allocation is feasible after any number of steps, and near the cheapest after this many.
_STEPS = 60


class Counts(NamedTuple):
    """The n of one PUB. They are floats, since a plan's may be huge.

    Attributes:
        circuit: Randomizations, shaped (points, bases). One point in one basis is a *cell*.
        calibration: Randomizations.
        learning: Shots. PUBs share their learning, so a round buys the most that any of them asks.
    """

    circuit: np.ndarray
    calibration: float = 0.0
    learning: float = 0.0

    @property
    def randomizations(self) -> float:
        """Those of the circuit and the calibration together."""
        return float(self.circuit.sum() + self.calibration)

    def scaled(self, own: float, learning: float) -> Counts:
        """Return the circuit's and the calibration's times ``own``, and the learning likewise."""
        return Counts(own * self.circuit, own * self.calibration, learning * self.learning)

    def at_least(self, floor: Counts) -> Counts:
        """Return the larger count of each part."""
        return Counts(
            np.maximum(self.circuit, floor.circuit),
            max(self.calibration, floor.calibration),
            max(self.learning, floor.learning),
        )

    def at_most(self, ceiling: Counts) -> Counts:
        """Return the smaller count of each part."""
        return Counts(
            np.minimum(self.circuit, ceiling.circuit),
            min(self.calibration, ceiling.calibration),
            min(self.learning, ceiling.learning),
        )

    def beyond(self, had: Counts) -> Counts:
        """Return what each part has more than ``had``."""
        return Counts(
            np.maximum(self.circuit - had.circuit, 0),
            max(self.calibration - had.calibration, 0),
            max(self.learning - had.learning, 0),
        )


class Variances(NamedTuple):
    """The V of one PUB's values, which are in the order of its flattened ``evs``.

    Attributes:
        circuit: For one randomization of each cell, shaped (values, points × bases).
        calibration: For one randomization, shaped (values,).
        learning: For one shot, shaped (values,).
        fixed: The variance that no shot of this run lowers, shaped (values,).
    """

    circuit: sparse.csr_array
    calibration: np.ndarray
    learning: np.ndarray
    fixed: np.ndarray

    def at(self, counts: Counts) -> np.ndarray:
        """Return Σ V/n, shaped (values,). The fixed variance is not in it."""
        return (
            self.circuit @ (1 / np.maximum(counts.circuit.ravel(), _NONE))
            + self.calibration / max(counts.calibration, _NONE)
            + self.learning / max(counts.learning, _NONE)
        )

    def without_learning(self) -> Variances:
        """Return the V if more learning gained nothing and the model were exact."""
        return self._replace(learning=np.zeros(len(self.learning)))

    def where(self, chosen: np.ndarray, other: Variances) -> Variances:
        """Return our V for the ``chosen`` values, and ``other``'s for the rest."""
        circuit = self.circuit.multiply(chosen[:, None]) + other.circuit.multiply(~chosen[:, None])
        rest = (np.where(chosen, *pair) for pair in zip(self[1:], other[1:], strict=True))
        return Variances(sparse.csr_array(circuit), *rest)


class Request(NamedTuple):
    """What one PUB asks of :func:`allocate`.

    Attributes:
        targets: The most that Σ V/n may be for each value, or infinity.
        floor: The least n.
        shots: The cost of one randomization.
    """

    variances: Variances
    targets: np.ndarray
    floor: Counts
    shots: int


def allocate(requests: Sequence[Request]) -> list[Counts]:
    """Return about the cheapest counts that meet every request, with one learning for all.

    For one value, n_j goes as √(V_j/c_j), with c_j the part's cost (Neyman's allocation). For
    several, V_j is their sum with a price for each value, which rises while it misses its target.
    """
    if not requests:
        return []
    variances, targets, floors, shots = zip(*requests, strict=True)
    columns = [
        sparse.block_diag([each.circuit for each in variances]),
        sparse.block_diag([sparse.coo_array(each.calibration[:, None]) for each in variances]),
        sparse.coo_array(np.concatenate([each.learning for each in variances])[:, None]),
    ]
    loads = sparse.csr_array(sparse.hstack(columns, "csr") / np.concatenate(targets)[:, None])
    loads.eliminate_zeros()
    cells = [floor.circuit.size for floor in floors]
    least = np.r_[
        *(floor.circuit.ravel() for floor in floors),
        [floor.calibration for floor in floors],
        max(floor.learning for floor in floors),
    ]
    counts = _cheapest(loads, np.r_[np.repeat(shots, cells), shots, 1], least)
    *circuits, calibrations, (learning,) = np.split(counts, np.cumsum([*cells, len(cells)]))
    return [
        Counts(circuit.reshape(floor.circuit.shape), float(calibration), float(learning))
        for circuit, calibration, floor in zip(circuits, calibrations, floors, strict=True)
    ]


def _cheapest(loads: sparse.csr_array, costs: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the n ≥ ``least`` of about the lowest cost for which ``loads`` @ (1/n) ≤ 1."""
    transposed = loads.T.tocsr()
    prices = (loads.sqrt() @ np.sqrt(costs)) ** 2
    counts, misses = least, np.zeros(loads.shape[0])
    for _ in range(_STEPS):
        before, counts = counts, np.maximum(least, np.sqrt(transposed @ prices / costs))
        misses = loads @ (1 / np.maximum(counts, _NONE))
        if misses.max(initial=0) < 1.001 and np.allclose(counts, before, rtol=1e-3):
            break
        # A lone value would be met by the square. Values share parts, so the step is damped.
        prices *= np.clip(misses, 0.1, 10) ** 1.5
    shortfall = np.ones(len(counts))
    np.maximum.at(shortfall, loads.indices, np.repeat(misses, np.diff(loads.indptr)))
    return np.asarray(counts * shortfall)
