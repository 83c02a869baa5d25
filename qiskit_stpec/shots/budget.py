"""Share shots among bases, calibration and learning, so that every value meets its target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .variances import Variances

_STEPS = 60


class Role(IntEnum):
    """What shots are for. A check tests a kept model, and is billed as learning."""

    CIRCUIT = 0
    CALIBRATION = 1
    TWIN = 2
    LEARNING = 3
    CHECK = 4


class Piece(NamedTuple):
    """Some randomizations of one experiment.

    Attributes:
        pub: The PUB that it belongs to, or −1 for learning, which they share.
        place: The index of its setting, twin or probe.
        shots: The shots of each randomization.
    """

    role: Role
    pub: int
    place: int
    point: int
    randomizations: int
    shots: int

    @property
    def total(self) -> int:
        """All its shots."""
        return self.randomizations * self.shots


@dataclass(frozen=True, eq=False)
class Budget:
    """Counts are floats, since a plan's may be huge.

    Attributes:
        circuit: For each PUB, the randomizations of each point and basis.
        calibration: The randomizations of each PUB's calibration.
        learning: Shots.
    """

    circuit: Sequence[np.ndarray]
    calibration: np.ndarray
    learning: float

    def __sub__(self, other: Budget) -> Budget:
        circuit = [np.maximum(a - b, 0) for a, b in zip(self.circuit, other.circuit, strict=True)]
        calibration = np.maximum(self.calibration - other.calibration, 0)
        return Budget(circuit, calibration, max(self.learning - other.learning, 0))

    def scaled(self, own: np.ndarray | float, learning: float) -> Budget:
        """Multiply each PUB's counts, and the learning's."""
        factors = np.broadcast_to(own, len(self.circuit))
        circuit = [factor * counts for factor, counts in zip(factors, self.circuit, strict=True)]
        return Budget(circuit, factors * self.calibration, learning * self.learning)

    def at_least(self, floor: Budget) -> Budget:
        """Raise each count to another budget's."""
        circuit = [np.maximum(a, b) for a, b in zip(self.circuit, floor.circuit, strict=True)]
        calibration = np.maximum(self.calibration, floor.calibration)
        return Budget(circuit, calibration, max(self.learning, floor.learning))


def allocate(
    spreads: Sequence[Variances], targets: Sequence[np.ndarray], shots: Sequence[int], floor: Budget
) -> Budget:
    """Find about the fewest shots, above ``floor``, that bring each variance to its target.

    For one value, a part's share goes as its standard deviation. For several, each value has a
    price, which rises while it misses its target.
    """
    if not spreads:
        return floor
    target = np.concatenate(targets)
    columns = [
        sparse.block_diag([spread.circuit for spread in spreads]),
        sparse.block_diag([sparse.coo_array(spread.calibration[:, None]) for spread in spreads]),
        sparse.coo_array(np.concatenate([spread.learning for spread in spreads])[:, None]),
    ]
    loads = sparse.csr_array(sparse.hstack(columns, "csr") / target[:, None])
    loads.eliminate_zeros()
    transposed = loads.T.tocsr()
    sizes = [counts.size for counts in floor.circuit]
    costs = np.r_[np.repeat(shots, sizes), shots, 1]
    least = np.r_[*(counts.ravel() for counts in floor.circuit), floor.calibration, floor.learning]

    prices = (loads.sqrt() @ np.sqrt(costs)) ** 2
    counts, misses = least, np.zeros(len(target))
    for _ in range(_STEPS):
        before, counts = counts, np.maximum(least, np.sqrt(transposed @ prices / costs))
        misses = loads @ (1 / np.maximum(counts, 1e-9))
        if misses.max(initial=0) < 1.001 and np.allclose(counts, before, rtol=1e-3):
            break
        prices *= np.clip(misses, 0.1, 10) ** 1.5
    shortfall = np.ones(len(counts))
    np.maximum.at(shortfall, loads.indices, np.repeat(misses, np.diff(loads.indptr)))
    *circuit, calibration, learning = np.split(counts * shortfall, np.cumsum([*sizes, len(sizes)]))
    shaped = [flat.reshape(like.shape) for flat, like in zip(circuit, floor.circuit, strict=True)]
    return Budget(shaped, calibration, float(learning[0]))
