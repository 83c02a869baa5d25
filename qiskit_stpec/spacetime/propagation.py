"""An estimate of each fault's influence on a Pauli term, from one propagation of the term.

Carried back to a fault, the term is a sum Σ a_P P, and A is its part that anticommutes with the
fault. The *share* is p = Σ a_P² over A. It is what ⟨A⟩ is on average over the term's eigenstates,
and it bounds nothing. The *shift* is ⟨A⟩ itself, as far as the Paulis that are kept can tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .bits import fixed_generator, multiply, to_ints, unpack
from .centring import Centred
from .faults import FaultTable
from .frame import Frame, anticommuting

# Amplitudes below this are rounding errors, as from a rotation by a half turn.
_NEGLIGIBLE = 1e-9
# The Paulis that are kept. Four times as many change ln Γ of deep circuits by a few per cent.
_PAULIS = 1000
# Faults with a smaller bound keep it as their estimate. Even at a total rate of 100 they take only
# a twentieth of the default tolerance.
_SLIGHT = 1e-6


class Estimate(NamedTuple):
    """What a propagation says of a term. The arrays are shaped (faults,).

    Attributes:
        shares: p, from 0 to 1.
        shifts: ⟨A⟩. A fault that is certain changes the value by −2⟨A⟩.
        value: The term's ideal value, as far as the Paulis that are kept can tell.
    """

    shares: np.ndarray
    shifts: np.ndarray
    value: float


class Derivatives(NamedTuple):
    """How a term's value depends on the angles. The arrays are shaped (rotations,).

    Attributes:
        slopes: Its derivative in each angle, as far as the Paulis that are kept can tell.
        shares: p for each rotation's axis, from 0 to 1.
        lost: The share of the term's squared coefficients that was not kept.
    """

    slopes: np.ndarray
    shares: np.ndarray
    lost: float


def estimate_influence(
    centred: Centred, table: FaultTable, term: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Return each fault's estimated influence on a term, at its worst point: (faults,).

    It is max(p, |⟨A⟩|), and at most the fault's rigorous bound. ``term`` holds letter codes, shaped
    (wires,), and ``bounds`` is shaped (faults,).
    """
    frame = centred.frame
    locations = table.locations(frame.circuit)
    rows = np.flatnonzero((bounds > _SLIGHT) & (locations >= 0))
    images, propagator = table.combine(frame.images)[rows], Propagator(frame, _PAULIS)
    worst = np.zeros(len(rows), np.float32)
    for angles in centred.angles:
        shares, shifts, _ = propagator.estimate(term, angles, images, locations[rows])
        worst = np.maximum(worst, np.maximum(shares, np.abs(shifts)))
    estimates = bounds.copy()
    estimates[rows] = np.minimum(worst, bounds[rows])
    return estimates


class _Turn(NamedTuple):
    """One rotation, which mixed the Paulis at ``first`` with those at ``second``."""

    first: np.ndarray
    second: np.ndarray
    cosine: float
    sines: np.ndarray
    rotation: int = -1

    def carry_forward(self, values: np.ndarray) -> None:
        """Turn the values of the Paulis before the rotation into those after it."""
        first, second = values[self.first], values[self.second]
        values[self.first] = self.cosine * first + self.sines * second
        values[self.second] = self.cosine * second - self.sines * first


class _Thinning(NamedTuple):
    """Of ``before`` Paulis, the indices of those that were ``kept``."""

    before: int
    kept: np.ndarray

    def carry_forward(self, values: np.ndarray) -> None:
        """Put the values of the kept Paulis back in their places, with 0 for the others."""
        kept, values[: self.before] = values[: len(self.kept)].copy(), 0
        values[self.kept] = kept


class _Reading(NamedTuple):
    """The sum as some faults see it. ``against`` has packed bits for each fault and Pauli."""

    faults: np.ndarray
    against: np.ndarray
    amplitudes: np.ndarray


class Propagator:
    """Carries terms back through one circuit, on at most about twice ``size`` Paulis."""

    def __init__(self, frame: Frame, size: int) -> None:
        self._frame, self._size = frame, size
        self._words = words = frame.axes.shape[1] // 2
        shape = 128 * words, 1
        self._tags = fixed_generator().integers(1 << 64, size=shape, dtype=np.uint64)
        self._keys = multiply(frame.axes, self._tags)[:, 0]
        self._swapped = np.roll(frame.axes, words, axis=1)
        self._masks, self._supports = to_ints(self._swapped), to_ints(frame.axes)
        self._signs = 1 - _hermitian_phases(frame.axes, frame.axis_phases)

    def estimate(
        self, term: np.ndarray, angles: np.ndarray, images: np.ndarray, locations: np.ndarray
    ) -> Estimate:
        """Return the share and the shift of each fault.

        Args:
            term: The term's letter codes, shaped (wires,).
            angles: One point's angle for each rotation of the frame.
            images: The faults' images, shaped (faults, words).
            locations: The faults' locations, none of which is negative.
        """
        total = self._start(term)
        sign = total.amplitudes[0, 0]
        tape = list(self._sweep(total, angles, images, locations))
        values = self._input_values(total)
        readings = np.zeros((len(images), 2), np.float32)
        for step in reversed(tape):
            if not isinstance(step, _Reading):
                step.carry_forward(values)
            else:
                resampled, cut = step.amplitudes
                weights = np.c_[resampled**2, cut * values[: len(cut)]].astype(np.float32)
                readings[step.faults] = unpack(step.against, len(cut)).astype(np.float32) @ weights
        return Estimate(np.minimum(readings[:, 0], 1), readings[:, 1], float(sign * values[0]))

    def differentiate(self, term: np.ndarray, angles: np.ndarray) -> Derivatives:
        """Return how a term's value depends on each angle, with arguments as for :meth:`estimate`.

        A rotation by a multiple of π is passed over, and gets no slope.
        """
        total, no_faults = self._start(term), (self._frame.axes[:0], np.zeros(0, int))
        slopes, shares = np.zeros((2, len(angles)))
        tape: list[tuple[_Turn | _Thinning, np.ndarray]] = []
        for step in self._sweep(total, angles, *no_faults):
            if isinstance(step, _Turn):
                turned = total.amplitudes[:, np.array([step.first, step.second])]
                shares[step.rotation] = (turned[0] ** 2).sum()
                tape.append((step, turned[1] * np.sign(step.sines * np.sin(angles[step.rotation]))))
            elif isinstance(step, _Thinning):
                tape.append((step, np.zeros(0)))
        values = self._input_values(total)
        for step, amplitudes in reversed(tape):
            if isinstance(step, _Turn):
                first, second = amplitudes
                slopes[step.rotation] = first @ values[step.second] - second @ values[step.first]
            step.carry_forward(values)
        lost = 1 - (total.amplitudes[1, : total.count] ** 2).sum()
        return Derivatives(slopes, np.minimum(shares, 1), max(float(lost), 0.0))

    def _start(self, term: np.ndarray) -> _Sum:
        """Return a term as a sum of one Pauli."""
        wires = np.flatnonzero(term)
        image, phase = self._frame.product(self._frame.record_sites[wires], term[wires])
        total = _Sum(image[None], self._tags, 4 * self._size + 4)
        total.amplitudes[:, 0] = 1 - _hermitian_phases(image[None], np.array([phase]))[0]
        return total

    def _input_values(self, total: _Sum) -> np.ndarray:
        """Return the values of a sum's Paulis at the input: 1 if one is made of Z, and else 0.

        The steps that brought it there, taken in time order, carry those values forward.
        """
        values = np.zeros(len(total.keys))
        values[: total.count] = ~total.rows[: self._words, : total.count].any(axis=0)
        return values

    def _sweep(
        self, total: _Sum, angles: np.ndarray, images: np.ndarray, locations: np.ndarray
    ) -> Iterator[_Turn | _Thinning | _Reading]:
        """Carry the sum back to the input, and yield each step that it takes."""
        rng, support = fixed_generator(), to_ints(total.rows[:, :1].T)[0]
        # A fault is read once the rotations from its location on have been passed.
        passed = np.searchsorted(self._frame.circuit.rotations[:, 0], locations)
        order = np.argsort(passed, kind="stable")
        edges = np.searchsorted(passed[order], np.arange(len(angles) + 2)).tolist()
        waiting: list[np.ndarray] = []
        for index in range(len(angles), -1, -1):
            if edges[index + 1] > edges[index]:
                waiting.append(order[edges[index] : edges[index + 1]])
            k = index - 1
            if index and not (angles[k] and support & self._masks[k]):
                continue
            if waiting:
                yield total.read(np.concatenate(waiting), images)
                waiting = []
            if not index:
                return
            given = self._frame.axes[k], self._swapped[k], self._keys[k]
            if (turn := total.rotate(*given, self._signs[k] * angles[k])) is not None:
                support |= self._supports[k]
                yield turn._replace(rotation=k)
            if total.count > 2 * self._size:
                yield total.thin(self._size, rng)


class _Sum:
    """Hermitian Paulis i^(x·z) X^x Z^z, one to a column of ``rows``, with two amplitudes each.

    The first amplitude is resampled, and keeps the squares right on average. The second is merely
    cut, and keeps the signed sums free of that noise.
    """

    def __init__(self, row: np.ndarray, tags: np.ndarray, room: int) -> None:
        self.rows = np.zeros((row.shape[1], room), np.uint64)
        self.keys, self.amplitudes = np.zeros(room, np.uint64), np.zeros((2, room))
        self.rows[:, :1], self.keys[0], self.count = row.T, multiply(row, tags)[0, 0], 1

    def read(self, faults: np.ndarray, images: np.ndarray) -> _Reading:
        """Record which of the Paulis anticommute with each of some faults."""
        paulis = np.ascontiguousarray(self.rows[:, : self.count].T)
        against = anticommuting(images[faults], paulis)
        felt = against.any(axis=1)
        return _Reading(faults[felt], against[felt], self.amplitudes[:, : self.count].copy())

    def rotate(
        self, axis: np.ndarray, swapped: np.ndarray, key: np.uint64, angle: float
    ) -> _Turn | None:
        """Turn each P that anticommutes with the axis Q into P cos θ + iQP sin θ."""
        crossed = np.zeros(self.count, np.uint64)
        for word in np.flatnonzero(swapped):
            crossed ^= self.rows[word, : self.count] & swapped[word]
        hit = np.flatnonzero((np.bitwise_count(crossed) & 1).view(bool))
        if not len(hit):
            return None
        # P and QP have the same lesser key, so sorting puts them side by side.
        keys = self.keys[hit]
        lesser = np.minimum(keys, keys ^ key)
        order = np.argsort(lesser)
        hit, lesser = hit[order], lesser[order]
        pairs = np.flatnonzero(lesser[1:] == lesser[:-1])
        alone = np.ones(len(hit), bool)
        alone[pairs] = alone[pairs + 1] = False
        single = hit[alone]
        fresh = slice(self.count, self.count + len(single))
        self.rows[:, fresh] = self.rows.take(single, axis=1) ^ axis[:, None]
        self.keys[fresh], self.amplitudes[:, fresh] = self.keys[single] ^ key, 0
        self.count = fresh.stop
        first = np.concatenate([hit[pairs], single])
        second = np.concatenate([hit[pairs + 1], np.arange(fresh.start, fresh.stop)])

        words, quarters = len(axis) // 2, np.ones(len(first), np.uint8)
        for word in np.flatnonzero(axis[:words] | axis[words:]):
            x, z = self.rows[word].take(first), self.rows[words + word].take(first)
            own_x, own_z = axis[word], axis[words + word]
            quarters += np.bitwise_count(x & z) + 2 * np.bitwise_count(x & own_z)
            quarters += np.bitwise_count(own_x & own_z)
            quarters -= np.bitwise_count((x ^ own_x) & (z ^ own_z))
        cosine, sines = np.cos(angle), np.sin(angle) * (1.0 - (quarters & 2))
        for amplitudes in self.amplitudes:
            before, partner = amplitudes[first], amplitudes[second]
            amplitudes[first] = cosine * before - sines * partner
            amplitudes[second] = cosine * partner + sines * before
        return _Turn(first, second, cosine, sines)

    def thin(self, size: int, rng: np.random.Generator) -> _Thinning:
        """Keep about ``size`` Paulis, each with the chance min(1, a²/τ), and raise a² to τ."""
        count, amplitudes = self.count, self.amplitudes[0, : self.count]
        squares = amplitudes**2
        ascending = np.sort(squares)
        # τ if the j smallest are resampled. The first that exceeds none of the others is right.
        trials = np.cumsum(ascending)[count - size :] / np.arange(1, size + 1)
        level = trials[np.argmax(trials <= np.r_[ascending[count - size + 1 :], np.inf])]
        level = max(level, _NEGLIGIBLE**2)
        marks = np.floor(rng.random() + np.r_[0, np.cumsum(np.minimum(squares / level, 1))])
        kept = np.flatnonzero(np.diff(marks))
        self.count = len(kept)
        self.rows[:, : len(kept)], self.keys[: len(kept)] = self.rows[:, kept], self.keys[kept]
        raised = np.copysign(np.sqrt(np.maximum(squares[kept], level)), amplitudes[kept])
        self.amplitudes[:, : len(kept)] = raised, self.amplitudes[1, kept]
        return _Thinning(count, kept)


def _hermitian_phases(images: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Return 0 for each image that is i^(x·z) X^x Z^z, and 2 for each that is its negative."""
    x, z = np.split(images, 2, axis=1)
    return (phases - np.bitwise_count(x & z).sum(axis=1, dtype=int)) % 4
