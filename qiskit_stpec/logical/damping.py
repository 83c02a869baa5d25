"""How fast each term's value is expected to fall with the gain (docs/extrapolation.md)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..spacetime.centring import centre
from ..spacetime.frame import Frame
from ..spacetime.propagation import Propagator
from .gain import is_scaled
from .strategy import Strategy
from .terms import TermFaults
from .weighing import Weigher

# The Paulis that a propagation keeps. The fit needs T only to within about a quarter.
_PAULIS = 64
# A circuit is a mirror if this share of its rotations is undone later.
_UNDONE = 0.8
# Angles that differ by less than this, in radians, are the same.
_SAME_ANGLE = 1e-6


@dataclass(frozen=True, eq=False)
class Damping:
    """The damping T = Σ 2κp of a basis's terms, over the generator terms that each one cancels.

    Attributes:
        term_faults: The faults, as the terms and their checks see them.
        strategy: The strategy at a gain of 0.
        shares: Each fault's p for each term, from 0 to 1, shaped (faults, terms).
    """

    term_faults: TermFaults
    strategy: Strategy
    shares: np.ndarray

    @classmethod
    def of(
        cls,
        term_faults: TermFaults,
        strategy: Strategy,
        angles: np.ndarray,
        chosen: np.ndarray | bool = True,
    ) -> Damping:
        """Return the damping at one point, whose ``angles`` are shaped (rotations,).

        Only the terms that ``chosen`` marks are propagated. The others get p = 1 in their cones.
        """
        table, rows, strategy = term_faults.table, term_faults.faults.rows, strategy.cancelling
        centred = centre(term_faults.frame, angles[None])
        images = table.combine(centred.frame.images)[rows]
        locations = table.locations(centred.frame.circuit)[rows]
        propagator = Propagator(centred.frame, _PAULIS)
        # A fault that spans several locations is taken to flip every term whose cone it is in.
        shares = np.asfortranarray(strategy.cones, np.float32)
        for place in np.flatnonzero(np.broadcast_to(chosen, len(term_faults.terms))):
            column, term = shares[:, place], term_faults.terms[place]
            felt = np.flatnonzero((column > 0) & (locations >= 0))
            found = propagator.estimate(term, centred.angles[0], images[felt], locations[felt])
            column[felt] = found.shares
        return cls(term_faults, strategy, shares)

    @cached_property
    def typical(self) -> np.ndarray:
        """T of the noise that a gain scales, shaped (terms,). A value falls about as e^(−Tg)."""
        table, faults = self.term_faults.table, self.strategy.faults
        scaled = table.rates * is_scaled(table)
        singly = np.bincount(faults.fault_of_row + 1, scaled, len(faults.rates) + 1)[1:]
        return np.maximum(self._total(singly, faults.rates), 0)

    def excess(self, weigher: Weigher) -> np.ndarray:
        """Return by how much the weigher's model damps more than the drawn one, shaped (terms,).

        If that model is right, shots that were drawn for the gain g have run at about
        g + excess/T. Preparation counts too, since it was cancelled at the drawn rates.
        """
        drawn, later = self.strategy.faults.rates, weigher.aligned(weigher.table.rates)
        return self._total(later, later) - self._total(drawn, drawn)

    def _total(self, singly: np.ndarray, jointly: np.ndarray) -> np.ndarray:
        """Return Σ 2κp by term, from the rates of single and of joint terms: each (faults,).

        A joint term multiplies a value by the product of its faults' 1 − 2p.
        """
        total = 2 * np.einsum("f,ft,ft->t", singly, self.shares, self.strategy.wanted)
        if (joint := self.strategy.joint) is not None:
            rates = jointly[:, None]
            total += joint.total_for(rates, True)
            total -= joint.total_for(rates * (1 - 2 * self.shares), True)
        return total


def is_mirror(frame: Frame, angles: np.ndarray) -> bool:
    """Return whether a circuit undoes its own rotations in reverse order, as an echo does.

    Of the rotations about one axis of the frame, the first is paired with the last, and so on. A
    Clifford circuit has no rotations, and is no mirror. ``angles`` is shaped (rotations,).
    """
    centred = centre(frame, angles[None])
    turns = (centred.angles[0] + np.pi / 2) % np.pi - np.pi / 2
    # Equal axes have phases that differ by 0 or 2, and the latter reverses the angle.
    turns = turns * (1.0 - (centred.frame.axis_phases & 2))
    by_axis: dict[bytes, list[float]] = {}
    for axis, turn in zip(centred.frame.axes, turns.tolist(), strict=True):
        if abs(turn) > _SAME_ANGLE:
            by_axis.setdefault(axis.tobytes(), []).append(turn)
    undone = [
        abs(first + last) < _SAME_ANGLE
        for turns_about in by_axis.values()
        for first, last in zip(turns_about, turns_about[::-1], strict=True)
    ]
    return bool(undone and np.mean(undone) >= _UNDONE)
