"""The local stabilisers that a probe's measurement reveals."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ..spacetime.bits import pack
from ..spacetime.checks import trajectories
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from ..spacetime.gates import X, Z
from .scope import Edges


class Stabilisers(NamedTuple):
    """Parities of records. Each is padded with the index after the last record.

    Attributes:
        records: The records that each stabiliser reads.
        signs: Its ideal value.
        prepared: Whether a flip of each wire's input flips each record, through the circuit.
        flipped: For each record, letter and wire, packed bits over the layers: whether that
            letter, directly after that layer, flips the record.
    """

    records: np.ndarray
    signs: np.ndarray
    prepared: np.ndarray
    flipped: np.ndarray

    def combine(self, by_record: np.ndarray) -> np.ndarray:
        """XOR a value for each record over each stabiliser."""
        padded = np.concatenate([by_record, np.zeros_like(by_record[:1])])
        return np.bitwise_xor.reduce(padded[self.records], axis=1)


def find_stabilisers(
    circuit: LayeredCircuit, basis: str, edges: Edges, paired: bool = False
) -> Stabilisers:
    """Take the stabilisers within each gate's pair, and their products across each edge.

    With ``paired``, the product of each mid-circuit bit and its qubit's final bit follows.
    """
    pairs = circuit.layers[0].pairs if circuit.layers else ()
    across = tuple((circuit.wires[a], circuit.wires[b]) for a, b in edges)
    size = len(circuit.record_wires)
    records = _candidates(size, *((pairs, across) if circuit.edges or not pairs else ((), ())))
    if paired:
        middle = list(enumerate(circuit.record_wires))[circuit.width :]
        records = np.r_[records, [[wire, record, size, size] for record, wire in middle]]
    return read_parities(circuit, basis, records)


def read_parities(circuit: LayeredCircuit, basis: str, records: np.ndarray) -> Stabilisers:
    """Return those of some parities, given as padded rows of records, that the circuit fixes."""
    frame = build_frame(circuit)
    read = frame.record_sites, frame.record_letters(basis)
    images = np.r_[frame.images[read], np.zeros_like(frame.images[:1, 0])][records]
    words = images.shape[2] // 2
    products = np.bitwise_xor.accumulate(images, axis=1)
    swaps = np.bitwise_count(products[:, :-1, words:] & images[:, 1:, :words]).sum(axis=(1, 2))
    phases = np.r_[frame.phases[read], 0][records].sum(axis=1, dtype=int) + 2 * swaps.astype(int)
    fixed = ~products[:, -1, :words].any(axis=1)

    paths = trajectories(frame, frame.images[read])
    x, z = (pack(paths[:, 1:-1].transpose(0, 2, 1) & part) for part in (X, Z))
    flipped = np.stack([0 * x, x, z, x ^ z], axis=1)
    return Stabilisers(records[fixed], 1 - (phases[fixed] & 2), paths[:, 0] & Z > 0, flipped)


def _candidates(size: int, pairs: Edges, edges: Edges) -> np.ndarray:
    through = [[frozenset([record])] for record in range(size)]
    for pair in pairs:
        for wire in pair:
            through[wire].append(frozenset(pair))
    supports = dict.fromkeys(support for options in through for support in options)
    for a, b in edges:
        supports.update(dict.fromkeys(p | q for p, q in product(through[a], through[b])))
    return np.array([[*sorted(support), *[size] * (4 - len(support))] for support in supports])
