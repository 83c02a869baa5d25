"""Move inserted Paulis to the places where Runtime can apply them.

A box applies its Paulis after its one-qubit gates and before its layer. A Pauli that belongs
directly after a two-qubit layer goes backward through it. One that follows preparation, a
measurement or a reset goes forward through the next one-qubit gates, and reverses the rotations
that it anticommutes with. One that reaches the final measurement flips its bit. No gate is added.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...spacetime.gates import ANTICOMMUTES, PUSHED_LETTER, pulled_pair, to_codes
from ..experiment import Experiment


@dataclass(frozen=True, eq=False)
class Placement:
    """An experiment's insertions, as Runtime takes them.

    Attributes:
        paulis: Letters shaped (layers, randomizations, wires).
        angles: Shaped (randomizations, rotations), or with one row if all rows are the same.
        flips: The records to flip, shaped (randomizations, records).
    """

    paulis: np.ndarray
    angles: np.ndarray
    flips: np.ndarray


def place(experiment: Experiment) -> Placement:
    """Place an experiment's insertions."""
    circuit, count = experiment.circuit, experiment.randomizations
    width, depth = circuit.width, len(circuit.layers)
    angles = np.array([circuit.angles], float)
    flips = np.zeros((count, len(circuit.record_wires)), bool)
    boxes = np.zeros((depth + 1, count, width), np.uint8)
    rows, sites, letters = experiment.insertions.T
    locations = np.minimum(sites // width, depth + 2)
    for location in np.unique(locations).tolist():
        here = locations == location
        row, wire, letter = rows[here], sites[here] - location * width, letters[here]
        if location == depth + 2:
            np.logical_xor.at(flips, (row, width + wire), True)
        elif location == depth + 1:
            np.bitwise_xor.at(boxes[depth], (row, wire), letter.astype(np.uint8))
        elif location and len((layer := circuit.layers[location - 1]).pairs[0]) == 2:
            first, second, _ = pulled_pair(layer.gate)
            a, b = np.transpose(layer.pairs)
            partner, own = np.arange(width), np.tile(np.arange(4, dtype=np.uint8), (width, 1))
            other = np.zeros_like(own)
            partner[a], own[a], other[a] = b, first[:, 0], second[:, 0]
            partner[b], own[b], other[b] = a, second[0], first[0]
            np.bitwise_xor.at(boxes[location - 1], (row, wire), own[wire, letter])
            np.bitwise_xor.at(boxes[location - 1], (row, partner[wire]), other[wire, letter])
        else:
            pushed = PUSHED_LETTER[circuit.cliffords[location, wire], letter]
            np.bitwise_xor.at(boxes[location], (row, wire), pushed.astype(np.uint8))
            for index in np.flatnonzero(circuit.rotations[:, 0] == location):
                _, turned, axis = circuit.rotations[index]
                if len(reversing := row[(wire == turned) & ANTICOMMUTES[axis, letter]]):
                    angles = angles if len(angles) == count else np.repeat(angles, count, axis=0)
                    np.multiply.at(angles[:, index], reversing, -1)
    flips[:, :width] = ANTICOMMUTES[boxes[depth], to_codes(experiment.basis)]
    return Placement(boxes[:depth], angles, flips)
