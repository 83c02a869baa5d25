"""By how much each rzz gate turns too far, and what to send it in order to get an angle.

A *pulse* is an rzz gate's angle once it is folded into the device's range, 0 to π/2.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .knots import knot_weights

Pair = tuple[int, ...]
# Runtime sends angles in single precision, in which π/2 rounds up and is refused.
LARGEST_PULSE = float(np.nextafter(np.float32(np.pi / 2), np.float32(0)))
# Each step gains the factor by which the error changes with the angle, a few per cent.
_STEPS = 4
# A pulse that is missed by less than this is reached, but for rounding.
_REACHED = 1e-6


class AngleError(NamedTuple):
    """Sent ``angle``, the gate on ``pair`` turns by ``angle + error``. All are in radians."""

    pair: Pair
    angle: float
    error: float
    std: float


class Compensation(NamedTuple):
    """How to get some pulses. Each field is shaped (gates,).

    A gate that turns too far cannot reach the angles next to 0, and one that falls short cannot
    reach those next to π/2. It gets as near as it can, to a distance r from that end, and is
    mirrored about the end at random. For a wanted distance w, the chance (1 − tan w / tan r)/2
    gives exactly the wanted rotation, and ZZ faults that leave the fidelity cos r / cos w.

    Attributes:
        sent: The angles to send.
        mirror_chances: The chance of mirroring each gate, which is 0 if its pulse is reached.
        at_top: Whether the end is π/2.
        zz_rates: The rate of those faults.
    """

    sent: np.ndarray
    mirror_chances: np.ndarray
    at_top: np.ndarray
    zz_rates: np.ndarray


@dataclass(frozen=True)
class AngleErrors:
    """The errors at some angles, which are interpolated. A gate that is not listed has none."""

    entries: tuple[AngleError, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.entries)

    def updated(self, newer: Iterable[AngleError]) -> AngleErrors:
        """Return these errors, with ``newer`` ones in the place of any at their pair and angle."""
        by_place = {(entry.pair, entry.angle): entry for entry in (*self.entries, *newer)}
        return AngleErrors(tuple(sorted(by_place.values())))

    @cached_property
    def _tables(self) -> dict[Pair, np.ndarray]:
        """The angles, errors and standard errors of each pair, shaped (3, knots)."""
        rows: dict[Pair, list[Sequence[float]]] = defaultdict(list)
        for entry in sorted(self.entries):
            rows[entry.pair].append(entry[1:])
        return {pair: np.transpose(listed) for pair, listed in rows.items()}

    def has(self, pair: Pair, angle: float) -> bool:
        """Return whether a gate's error is stated at this very angle."""
        return pair in self._tables and angle in self._tables[pair][0]

    def largest(self, pair: Pair) -> float:
        """Return the size of a gate's largest error."""
        return float(np.abs(self._tables[pair][1]).max()) if pair in self._tables else 0.0

    def errors(self, pairs: Sequence[Pair], sent: np.ndarray) -> np.ndarray:
        """Return the error of each gate at the angle that it is sent, shaped (gates,)."""
        errors = np.zeros(len(pairs))
        for gates, (knots, stated, _) in self._by_pair(pairs):
            errors[gates] = knot_weights(knots, sent[gates]) @ stated
        return errors

    def variances(self, pairs: Sequence[Pair], sent: np.ndarray) -> np.ndarray:
        """Return the variance of each of :meth:`errors`, shaped (gates,)."""
        variances = np.zeros(len(pairs))
        for gates, (knots, _, stds) in self._by_pair(pairs):
            variances[gates] = knot_weights(knots, sent[gates]) ** 2 @ stds**2
        return variances

    def _by_pair(self, pairs: Sequence[Pair]) -> list[tuple[list[int], np.ndarray]]:
        gates: dict[Pair, list[int]] = defaultdict(list)
        for gate, pair in enumerate(pairs):
            gates[pair].append(gate)
        return [(own, self._tables[pair]) for pair, own in gates.items() if pair in self._tables]

    def compensate(self, pairs: Sequence[Pair], pulses: np.ndarray) -> Compensation:
        """Return how the gates on ``pairs`` get their ``pulses``, which are shaped (gates,)."""
        sent, errors = pulses, self.errors(pairs, pulses)
        for _ in range(_STEPS):
            sent = np.clip(pulses - errors, 0, LARGEST_PULSE)
            errors = self.errors(pairs, sent)
        reached = sent + errors
        at_top = (sent == LARGEST_PULSE) & (reached < pulses - _REACHED)
        missed = at_top | ((sent == 0) & (reached > pulses + _REACHED))
        wanted, nearest = (np.where(at_top, np.pi / 2 - a, a)[missed] for a in (pulses, reached))
        chances, rates = np.zeros((2, len(pulses)))
        chances[missed] = (1 - np.tan(wanted) / np.tan(nearest)) / 2
        rates[missed] = np.log(np.cos(wanted) / np.cos(nearest)) / 2
        return Compensation(sent, chances, at_top, rates)
