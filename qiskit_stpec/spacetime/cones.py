"""Commutation-aware light cones, and which faults act alike within one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .bits import fixed_generator, group_rows, pack, unpack
from .faults import FaultTable
from .frame import Frame, anticommuting


def light_cones(frame: Frame, table: FaultTable, terms: np.ndarray) -> np.ndarray:
    """Mark, for each fault and each term's image, in packed bits, whether it can change the term.

    Going backward, a term's set starts as the term and gains each rotation axis that anticommutes
    with a member. A fault that commutes with the whole set at its place changes nothing, whatever
    other faults occur.
    """
    first, axis_of = group_rows(frame.axes)
    axes = frame.axes[first]
    crossing = unpack(anticommuting(axes, axes), len(axes))
    meets_term = anticommuting(axes, terms)
    members = np.zeros_like(meets_term)

    images = table.combine(frame.images)
    found, against_axes = anticommuting(images, terms), anticommuting(images, axes)
    found[table.locations(frame.circuit) < 0] = pack(np.ones(len(terms), bool))
    for rotations, faults in _backward(frame, table):
        for axis in axis_of[rotations]:
            members[axis] |= meets_term[axis] | np.bitwise_or.reduce(members[crossing[axis]])
        # The sets soon fill up, so most axes belong to the same terms.
        alike: dict[bytes, list[int]] = {}
        for axis in np.flatnonzero(members.any(axis=1)).tolist():
            alike.setdefault(members[axis].tobytes(), []).append(axis)
        against, reached = unpack(against_axes[faults], len(axes)).T.copy(), found[faults]
        for group in alike.values():
            reached[against[group].any(axis=0)] |= members[group[0]]
        found[faults] = reached
    return found


def _backward(frame: Frame, table: FaultTable) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each slot's rotations and the faults before them, from the circuit's end."""
    location = table.locations(frame.circuit)
    order = np.argsort(location, kind="stable")
    slots = np.arange(len(frame.circuit.layers) + 2)
    faults_at = np.searchsorted(location[order], slots)
    rotations_at = np.searchsorted(frame.circuit.rotations[:, 0], slots)
    for slot in slots[-2::-1]:
        rotations = np.arange(rotations_at[slot], rotations_at[slot + 1])[::-1]
        yield rotations, order[faults_at[slot] : faults_at[slot + 1]]


def signatures(frame: Frame, table: FaultTable, terms: np.ndarray) -> np.ndarray:
    """Hash what each fault does to each term: whether it flips it, and which rotations it reverses.

    Only the later rotations in the term's set count. Faults with equal hashes act alike on the
    term, whatever other faults occur, and the hash is zero outside the cone.
    """
    count = len(frame.axes) + 1
    # Their sum stays exact in floating point, so one matrix product adds them.
    tags = fixed_generator().integers(1, (1 << 53) // count, count).astype(float)
    found = _reversed_tags(frame, table, terms, tags).astype(np.uint64)
    spanning = np.flatnonzero(table.locations(frame.circuit) < 0)
    found[spanning] = (1 << 53) + spanning[:, None]
    return found


def unflipped(frame: Frame, table: FaultTable, terms: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Bound |v' + v|/2 for each fault and term, with v' the term's value v under that fault.

    It is 0 if the fault just flips the term, and at most 1. Reversing a rotation moves a value by
    at most 2|sin θ|, and ``sines`` holds |sin θ| for each. The result is shaped (faults, terms).
    """
    own = len(sines) + 1.0
    beyond_flip = _reversed_tags(frame, table, terms, np.r_[sines, own]) - own
    beyond_flip[table.locations(frame.circuit) < 0] = 1
    return np.where(beyond_flip < -0.5, 1, np.clip(beyond_flip, 0, 1))


def _reversed_tags(
    frame: Frame, table: FaultTable, terms: np.ndarray, tags: np.ndarray
) -> np.ndarray:
    """Sum the tags of the rotations that each fault reverses. The last tag is the term's own."""
    circuit = frame.circuit
    # Trotter steps repeat their axes, so the sets stay small at any depth.
    first, axis_of = group_rows(frame.axes)
    axes = frame.axes[first]
    crossing = unpack(anticommuting(axes, axes), len(axes))
    meets_term = unpack(anticommuting(axes, terms), len(terms))
    members = np.zeros((len(axes), len(terms)), tags.dtype)

    images = table.combine(frame.images)
    sums = unpack(anticommuting(images, terms), len(terms)) * tags[-1]
    location = table.locations(circuit)
    sums[location < 0] = tags[-1]
    if not len(axes):
        return sums

    against_axes = anticommuting(images, axes)
    for rotations, faults in _backward(frame, table):
        for rotation in rotations:
            axis = axis_of[rotation]
            joins = meets_term[axis] | members[crossing[axis]].any(axis=0)
            members[axis] += tags[rotation] * joins
        live = members.any(axis=1)
        sums[faults] += unpack(against_axes[faults], len(axes))[:, live] @ members[live]
    return sums
