"""Choose the angles at which each layer of rzz gates is learned."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from qiskit.circuit import ParameterExpression

from ..noise.knots import knot_weights
from ..noise.layer import RZZ, LayerKey, angle_of, at_angle, kind_of
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.pulses import fold_gates

# Evenly spaced, and far enough from the ends that a gate with an error of 0.1 can reach them all.
GRID = np.array([0.1, 0.55, 1.0, 1.45])
# A layer with more angles than the two of a second-order Trotter step takes the grid.
_MOST_EXACT = 2
# An exact knot may lie as near to an end as the grid's do.
_MARGIN = 0.1

# For each rzz layer, its angles.
Knots = Mapping[LayerKey, Sequence[float]]


def layer_pulses(
    circuit: LayeredCircuit, angles: np.ndarray
) -> Iterator[tuple[LayerKey, np.ndarray]]:
    """Yield each rzz layer in time order, with its pulses, shaped (points, pairs).

    ``angles`` are those of the circuit's rotations, shaped (points, rotations).
    """
    pulses, done = fold_gates(circuit, angles).pulses, 0
    for layer, key in zip(circuit.layers, circuit.layer_keys, strict=True):
        if layer.gate == RZZ:
            yield key, pulses[:, done : (done := done + len(layer.pairs))]


def any_angles(circuit: LayeredCircuit) -> np.ndarray:
    """Return points at which each unbound angle visits the grid, shaped (points, rotations)."""
    columns = [GRID if isinstance(a, ParameterExpression) else GRID * 0 + a for a in circuit.angles]
    return np.reshape(columns, (-1, len(GRID))).T


def choose_knots(
    circuits: Iterable[tuple[LayeredCircuit, np.ndarray]], known: Iterable[LayerKey] = ()
) -> Knots:
    """Return the knots for some circuits, each given with angles shaped (points, rotations).

    A layer that is bound to one or two angles is learned at those. Any other takes the knots of the
    grid that lie around its angles, and so does one whose gates are ``known`` at other angles
    alone: a loop that binds its own parameters then stops learning once it has the grid.
    """
    pulses: dict[LayerKey, set[float]] = defaultdict(set)
    unbound: set[LayerKey] = set()
    for circuit, angles in circuits:
        for key, own in layer_pulses(circuit, angles):
            pulses[key].update(np.unique(own.round(6)).tolist())
        if any(isinstance(circuit.angles[k], ParameterExpression) for k in circuit.rzz_gates[0]):
            unbound.update(circuit.layer_keys)
    learned: dict[tuple[int, ...], set[float]] = defaultdict(set)
    for gate, pairs in known:
        for pair in pairs if kind_of(gate) == RZZ else ():
            learned[pair].add(angle_of(gate))
    knots = {}
    for key, used in pulses.items():
        inside = min(used) >= _MARGIN and max(used) <= np.pi / 2 - _MARGIN
        new_or_same = all(not learned[pair] or used <= learned[pair] for pair in key[1])
        if len(used) <= _MOST_EXACT and inside and new_or_same and key not in unbound:
            knots[key] = sorted(used)
        else:
            knots[key] = GRID[knot_weights(GRID, np.array(list(used))).any(axis=0)].tolist()
    return knots


def at_knots(key: LayerKey, knots: Knots) -> list[LayerKey]:
    """Return an rzz layer at each of its knots, and any other layer as it is."""
    return [(at_angle(RZZ, knot), key[1]) for knot in knots[key]] if key[0] == RZZ else [key]
