"""Commutation-aware light cones."""

from __future__ import annotations

import numpy as np

from .bits import group_rows, unpack
from .faults import FaultTable
from .frame import Frame, anticommuting


def light_cones(frame: Frame, table: FaultTable, terms: np.ndarray) -> np.ndarray:
    """Mark, for each fault and each term's image, whether the fault can change the term.

    Going backward, a term's set starts as the term and gains each rotation axis that anticommutes
    with a member. A fault that commutes with the whole set at its place changes nothing, whatever
    other faults occur.
    """
    circuit = frame.circuit
    # Trotter steps repeat their axes, so the sets stay small at any depth.
    first, axis_of = group_rows(frame.axes)
    axes = frame.axes[first]
    crossing = unpack(anticommuting(axes, axes), len(axes))
    meets_term = unpack(anticommuting(axes, terms), len(terms))
    members = np.zeros((len(axes), len(terms)), bool)

    images = table.combine(frame.images)
    cones = unpack(anticommuting(images, terms), len(terms))
    location = table.locations(circuit)
    cones[location < 0] = True
    if not len(axes):
        return cones

    against_axes = anticommuting(images, axes)
    order = np.argsort(location, kind="stable")
    slots = np.arange(len(circuit.layers) + 2)
    faults_at = np.searchsorted(location[order], slots)
    rotations_at = np.searchsorted(circuit.rotations[:, 0], slots)
    for slot in slots[-2::-1]:
        for axis in axis_of[rotations_at[slot] : rotations_at[slot + 1]][::-1]:
            members[axis] |= meets_term[axis] | members[crossing[axis]].any(axis=0)
        faults = order[faults_at[slot] : faults_at[slot + 1]]
        live = members.any(axis=1)
        hits = unpack(against_axes[faults], len(axes))[:, live].astype(np.float32)
        cones[faults] |= hits @ members[live].astype(np.float32) > 0
    return cones
