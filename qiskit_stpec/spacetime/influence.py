"""A rigorous bound on how much each fault can change each Pauli term.

A fault F changes the value by 2⟨A⟩, with A the part of the term, carried back to F, that
anticommutes with F. Only the part of the state that F does not fix can feel A, so

    |⟨A⟩| ≤ c_F b_F,    with    c_F ≥ ‖A‖    and    b_F ≥ √(1 − ⟨F⟩²).

c is bounded backward from the term, and b forward from the input, by one recursion. It reads only
the sizes of the angles. Other faults change only their signs, so it holds whatever else occurs.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .bits import group_rows, pack, ranges, unpack
from .centring import Centred
from .faults import FaultTable
from .frame import anticommuting

# Above this many anticommuting axes for each axis, the paths are summed with their returns. Those
# are then a small part of the sum, and leaving them out would take most of the planning's time.
_MOST_NEIGHBOURS = 32
# Covers the rounding of sums of 10⁴ single-precision numbers, and those too small to keep.
_ROUNDING, _LEAST = np.float32(1 + 1e-3), 1e-15
_RIGHT_ANGLE = np.pi / 2


class _Steps(NamedTuple):
    """Angles that add up to a fault's bound.

    A step counts for a fault that anticommutes with its rotation's axis, and commutes with the axis
    that it came ``through``. The rotations about any other have been taken out with the first.

    Attributes:
        rotations: Each step's rotation, shaped (steps,).
        through: The index of that other axis, or −1 if there is none, shaped (steps,).
        angles: In radians, shaped (steps, columns).
    """

    rotations: np.ndarray
    through: np.ndarray
    angles: np.ndarray


class InfluenceBound:
    """The bound for the faults of one table, over all the points of one circuit."""

    def __init__(self, centred: Centred, table: FaultTable) -> None:
        frame = centred.frame
        self._sizes, self._slots = centred.sizes, frame.circuit.rotations[:, 0]
        # Trotter steps repeat their axes, so there are few distinct ones at any depth.
        first, self._axis_of = group_rows(frame.axes)
        self._axes = frame.axes[first]
        self._crossing = anticommuting(self._axes, self._axes)
        self._images = table.combine(frame.images)
        self._locations = table.locations(frame.circuit)

    def of_operator(self, terms: np.ndarray) -> np.ndarray:
        """Return c for each fault and each term's image, shaped (faults, terms)."""
        meets = unpack(anticommuting(self._axes, terms), len(terms))
        bounds = self._least(meets, True, ~self._spanning)
        bounds[unpack(anticommuting(self._images, terms), len(terms)) | self._spanning[:, None]] = 1
        return bounds

    def of_state(self, wanted: np.ndarray) -> np.ndarray:
        """Return b for each fault, shaped (faults,). It is 1 for those that are not ``wanted``."""
        wanted = wanted & ~_flips_input(self._images) & ~self._spanning
        bounds = self._least(_flips_input(self._axes)[:, None], False, wanted)
        return np.where(wanted, bounds[:, 0], np.float32(1))

    def _least(self, starts: np.ndarray, backward: bool, wanted: np.ndarray) -> np.ndarray:
        """Return the least bound for each ``wanted`` fault, and else 0: (faults, columns)."""
        first, *others = self._for_rotations(starts, backward)
        bounds = self._for_faults(first, backward, wanted)
        for steps in others:
            np.minimum(
                bounds, self._for_faults(steps, backward, bounds.max(axis=1) > 0), out=bounds
            )
        return bounds

    @property
    def _spanning(self) -> np.ndarray:
        """The faults on several layers, which get the trivial bound."""
        return self._locations < 0

    @cached_property
    def _waves(self) -> list[np.ndarray]:
        """The rotations in time order, in sets whose axes are distinct and commute."""
        waves = []
        for run in np.split(np.arange(len(self._slots)), np.flatnonzero(np.diff(self._slots)) + 1):
            axes = self._axis_of[run]
            clash = unpack(self._crossing[axes], len(self._axes))[:, axes] | (axes[:, None] == axes)
            clash = np.tril(clash, -1)
            while len(run):
                waiting = clash.any(axis=1)
                waves.append(run[~waiting])
                run, clash = run[waiting], clash[waiting][:, waiting]
        return waves

    def _for_rotations(self, starts: np.ndarray, backward: bool) -> list[_Steps]:
        """Return the ways to bound what the rotations do to a fault, from a bound on each axis.

        That is 1 where ``starts``, shaped (axes, columns), marks the axis. Any other axis P
        would have no influence if the rotations k that anticommute with it were taken out. Each one
        that is put back turns the term, or the state, by a bounded angle, and angles add up:

            c_P = sin Σ_k 2 arcsin(sin(θ_k/2) c_k).

        Here c_k is for the circuit without those rotations, in which the rotations about P do
        nothing either. So the sum for c_k may leave out P: a path never turns straight back.

        A fault can be bounded by the rotations that it reverses, or be treated as such an axis.
        Then each step is at most θ_k times the sine of the angle from one of k's neighbours.
        """
        waves = self._waves[::-1] if backward else self._waves
        degrees = np.bitwise_count(self._crossing).sum(axis=1, dtype=int)
        halves = np.sin(self._sizes / 2)[:, None]
        bounds = np.zeros((len(halves), starts.shape[1]))
        if degrees.sum() > _MOST_NEIGHBOURS * len(degrees):
            turns = np.zeros(starts.shape)
            for wave in waves:
                axes, live = self._axis_of[wave], turns.any(axis=1)
                sums = unpack(self._crossing[axes], len(degrees))[:, live] @ turns[live]
                bounds[wave] = _sine(sums + _RIGHT_ANGLE * starts[axes])
                turns[axes] += 2 * np.arcsin(halves[wave] * bounds[wave])
            return [self._reversing(bounds)]

        # An entry for each axis and each neighbour: the angle that has come from that neighbour.
        offsets = np.cumsum(degrees) - degrees
        neighbours = np.flatnonzero(unpack(self._crossing, len(degrees))) % max(len(degrees), 1)
        opposite = np.argsort(neighbours, kind="stable")
        turns = np.zeros((len(neighbours), starts.shape[1]))
        everything = np.arange(len(self._sizes))
        direct = self._sizes[:, None] * starts[self._axis_of]
        removing = [_Steps(everything, np.full(len(everything), -1), direct)]
        for wave in waves:
            axes = self._axis_of[wave]
            entries = ranges(offsets[axes], degrees[axes])
            owners = np.repeat(np.arange(len(wave)), degrees[axes])
            sums = _RIGHT_ANGLE * starts[axes]
            np.add.at(sums, owners, turns[entries])
            bounds[wave] = _sine(sums)
            indirect = _sine(turns[entries]) * ~starts[axes[owners]]
            rotations = wave[owners]
            angles = self._sizes[rotations, None] * indirect
            removing.append(_Steps(rotations, neighbours[entries], angles))
            others = _sine(np.maximum(sums[owners] - turns[entries], 0))
            turns[opposite[entries]] += 2 * np.arcsin(halves[rotations] * others)
        return [self._reversing(bounds), _Steps(*map(np.concatenate, zip(*removing, strict=True)))]

    def _reversing(self, bounds: np.ndarray) -> _Steps:
        """Return the steps arcsin(|sin θ_k| c_k), by which a fault reverses each rotation k."""
        angles = np.arcsin(np.sin(self._sizes)[:, None] * bounds)
        return _Steps(np.arange(len(angles)), np.full(len(angles), -1), angles)

    def _for_faults(self, steps: _Steps, backward: bool, wanted: np.ndarray) -> np.ndarray:
        """Return the sine of the sum of the steps that count for each fault: (faults, columns).

        Those are of later rotations if ``backward``, and else of earlier ones.
        """
        felt = steps.angles.any(axis=1)
        rotations, through, angles = (part[felt] for part in steps)
        angles = np.where(angles > 0, np.maximum(angles, _LEAST), 0).astype(np.float32)
        # Steps along the same two axes count for the same faults, so they are added up first.
        routes, route_of = np.unique([self._axis_of[rotations], through], False, True, axis=1)
        kept = np.unique(routes[routes >= 0])
        own, other = np.where(routes >= 0, np.searchsorted(kept, routes), len(kept))
        rows = np.flatnonzero(wanted)
        against = anticommuting(self._images[rows], self._axes[kept])
        # A fault at location k lies between the rotations of the slots k − 1 and k.
        times, after = self._slots[rotations] + 0.5, self._locations[rows]
        if backward:
            times, after = -times, -after
        faults, turning = np.argsort(after, kind="stable"), np.argsort(times, kind="stable")
        # The faults that have the same rotations behind them are summed together.
        passed = np.searchsorted(times[turning], after[faults])
        bounds = np.zeros((len(wanted), angles.shape[1]), np.float32)
        turns, done = np.zeros((len(own), angles.shape[1]), np.float32), 0
        for count, start, size in zip(*np.unique(passed, True, False, True), strict=True):
            np.add.at(turns, route_of[turning[done:count]], angles[turning[done:count]])
            done, live, group = count, turns.max(axis=1) > 0, faults[start : start + size]
            reached = np.bincount(own[live], minlength=len(kept)) > 0
            group = group[(against[group] & pack(reached)).any(axis=1)]
            # The row after the last axis is zero, and stands for no axis.
            meets = np.ascontiguousarray(unpack(against[group], len(kept) + 1).T)
            counted = meets[own[live]] & ~meets[other[live]]
            bounds[rows[group]] = _sine(_ROUNDING * (counted.T.astype(np.float32) @ turns[live]))
        return bounds


def _sine(angles: np.ndarray) -> np.ndarray:
    return np.sin(np.minimum(angles, _RIGHT_ANGLE))


def _flips_input(images: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce(images[:, : images.shape[1] // 2] != 0, axis=1)
