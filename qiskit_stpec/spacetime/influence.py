"""A rigorous bound on how much each fault can change each Pauli term.

A fault F changes the value by 2⟨A⟩, with A the part of the term, carried back to F, that
anticommutes with F. Only the part of the state that F does not fix can feel A, so

    |⟨A⟩| ≤ c_F b_F,    with    c_F ≥ ‖A‖    and    b_F ≥ √(1 − ⟨F⟩²).

c is bounds backward from the term, and b forward from the input, by one recursion. It reads only
the sizes of the angles. Other faults change only their signs, so it holds whatever else occurs.
"""

from __future__ import annotations

from functools import cached_property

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
        bounds = self._for_faults(self._for_rotations(meets, True), True, self._locations >= 0)
        bounds[unpack(anticommuting(self._images, terms), len(terms)) | self._spanning[:, None]] = 1
        return bounds

    def of_state(self, wanted: np.ndarray) -> np.ndarray:
        """Return b for each fault, shaped (faults,). It is 1 for those that are not ``wanted``."""
        wanted = wanted & ~_flips_input(self._images) & ~self._spanning
        rotations = self._for_rotations(_flips_input(self._axes)[:, None], False)
        return np.where(wanted, self._for_faults(rotations, False, wanted)[:, 0], np.float32(1))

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

    def _for_rotations(self, starts: np.ndarray, backward: bool) -> np.ndarray:
        """Return the bound for each rotation's axis, shaped (rotations, columns).

        It is 1 where ``starts``, shaped (axes, columns), marks the axis. Any other axis P would
        have no influence if the rotations k that anticommute with it were taken out. Each one
        that is put back turns the term, or the state, by a bounded angle, and angles add up:

            c_P = sin Σ_k 2 arcsin(sin(θ_k/2) c_k).

        Here c_k is for the circuit without those rotations, in which the rotations about P do
        nothing either. So the sum for c_k may leave out P: a path never turns straight back.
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
            return bounds

        # An entry for each axis and each neighbour: the angle that has come from that neighbour.
        offsets = np.cumsum(degrees) - degrees
        neighbours = np.flatnonzero(unpack(self._crossing, len(degrees))) % max(len(degrees), 1)
        opposite = np.argsort(neighbours, kind="stable")
        turns = np.zeros((len(neighbours), starts.shape[1]))
        for wave in waves:
            axes = self._axis_of[wave]
            entries = ranges(offsets[axes], degrees[axes])
            owners = np.repeat(np.arange(len(wave)), degrees[axes])
            sums = _RIGHT_ANGLE * starts[axes]
            np.add.at(sums, owners, turns[entries])
            bounds[wave] = _sine(sums)
            others = _sine(np.maximum(sums[owners] - turns[entries], 0))
            turns[opposite[entries]] += 2 * np.arcsin(halves[wave[owners]] * others)
        return bounds

    def _for_faults(self, rotations: np.ndarray, backward: bool, wanted: np.ndarray) -> np.ndarray:
        """Return sin Σ_k arcsin(|sin θ_k| c_k), over the rotations k that each fault reverses.

        Those are the later ones if ``backward``, and else the earlier ones.
        """
        steps = np.arcsin(np.sin(self._sizes)[:, None] * rotations)
        steps = np.where(steps > 0, np.maximum(steps, _LEAST), 0).astype(np.float32)
        bounds = np.zeros((len(wanted), steps.shape[1]), np.float32)
        felt = np.flatnonzero(steps.any(axis=1))
        kept, axis_of = np.unique(self._axis_of[felt], return_inverse=True)
        rows = np.flatnonzero(wanted)
        against = anticommuting(self._images[rows], self._axes[kept])
        # A fault at location k lies between the rotations of the slots k − 1 and k.
        times, after = self._slots[felt] + 0.5, self._locations[rows]
        if backward:
            times, after = -times, -after
        faults, turning = np.argsort(after, kind="stable"), np.argsort(times, kind="stable")
        # The faults that have the same rotations behind them are summed together.
        passed = np.searchsorted(times[turning], after[faults])
        turns, done = np.zeros((len(kept), steps.shape[1]), np.float32), 0
        for count, start, size in zip(*np.unique(passed, True, False, True), strict=True):
            np.add.at(turns, axis_of[turning[done:count]], steps[felt[turning[done:count]]])
            done, live, group = count, turns.any(axis=1), faults[start : start + size]
            group = group[(against[group] & pack(np.asarray(live))).any(axis=1)]
            sums = unpack(against[group], len(kept))[:, live].astype(np.float32) @ turns[live]
            bounds[rows[group]] = _sine(_ROUNDING * sums)
        return bounds


def _sine(angles: np.ndarray) -> np.ndarray:
    return np.sin(np.minimum(angles, _RIGHT_ANGLE))


def _flips_input(images: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce(images[:, : images.shape[1] // 2] != 0, axis=1)
