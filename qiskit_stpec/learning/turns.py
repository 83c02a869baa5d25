"""Probes that repeat a layer of rzz gates without an echo, so that its angles add up.

In each pair one qubit starts in |+⟩ and its partner in |0⟩. The first then turns about Z, and a
one-qubit rotation turns it back. What is left shows the angle's error. A flip of the partner
reverses the turn, which tells a flip at its preparation from one at its readout.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..noise.layer import RZZ, LayerKey, angle_of, kind_of
from ..spacetime.circuit import RZZ_OPENING, Layer, LayeredCircuit
from ..spacetime.gates import X, Z, clifford_index
from .probes import AnyProbe, Label, Probe, clifford_probes, on_wires
from .scope import Edges, Support
from .stabilisers import Stabilisers

# The kinds of probe: for the fit of the rates, and for the angles.
TURN, ANGLE = "turn", "angle"
_HADAMARD = clifford_index(np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]]))


@dataclass(frozen=True)
class TurnProbe(Probe):
    """A probe whose ``first`` puts the turning qubits in |+⟩. Its layer states the angle."""

    @property
    def layer(self) -> LayerKey:
        """The layer, with its angle."""
        assert self.label.layer is not None
        return self.label.layer

    @cached_property
    def pairs(self) -> np.ndarray:
        """The turning wire of each pair, and then its partner, shaped (pairs, 2)."""
        pairs = np.array(on_wires(self.layer, self.qubits).pairs)
        return np.where(np.take(self.first, pairs[:, :1]) > 0, pairs, pairs[:, ::-1])

    @cached_property
    def circuit(self) -> LayeredCircuit:
        """The circuit, which has rotations."""
        pairs, angle = on_wires(self.layer, self.qubits).pairs, angle_of(self.layer[0])
        layers = (Layer(RZZ_OPENING, pairs), Layer(RZZ, pairs)) * self.depth
        cliffords = np.zeros((len(layers) + 1, len(self.qubits)), np.uint8)
        cliffords[0] = self.first
        rotations = [(slot, wire, Z) for slot in range(1, len(layers), 2) for _, wire in pairs]
        back = [(len(layers), wire, Z) for wire in sorted(self.pairs[:, 0].tolist())]
        angles = (angle,) * len(rotations) + (-self.depth * angle,) * len(back)
        return LayeredCircuit(self.qubits, layers, cliffords, np.array(rotations + back), angles)

    @cached_property
    def stabilisers(self) -> Stabilisers:
        """Each wire by itself. For the angles: each turning wire, and then each pair's parity."""
        width = len(self.qubits)
        records = np.c_[np.arange(width), np.full(width, width)]
        if self.label.kind == ANGLE:
            records = np.r_[records[self.pairs[:, 0]], self.pairs]
        no_layers = np.zeros((width, 4, width, 0), np.uint64)
        return Stabilisers(
            records, np.ones(len(records), int), np.eye(width, dtype=bool), no_layers
        )

    def flips(self, letters: np.ndarray) -> np.ndarray:
        """Return how often each generator flips each wire's reading, shaped (wires, generators).

        ``letters`` are the generators' codes, shaped (wires, generators). A fault that comes when
        the angle t of φ is done, and flips the turning qubit or its partner, leaves the phase off
        by 2t or by 2(φ − t). An error δ counts as (1 − cos δ)/2 of a flip.
        """
        done = angle_of(self.layer[0]) * np.arange(self.depth + 1)
        # Half of a gate's noise comes before it, and half after.
        weights = np.r_[0.5, np.ones(self.depth - 1), 0.5]
        own, partner = np.indices((4, 4))[..., None]
        phases = np.pi * (own & Z) + done * (own & X) + (done[-1] - done) * (partner & X)
        table = (1 - np.cos(phases)) @ weights / 2
        counts = self.depth * (letters & X > 0).astype(float)
        turning, partners = self.pairs.T
        counts[turning] = table[letters[turning], letters[partners]]
        return counts

    @property
    def partner_flips(self) -> float:
        """The same count for a flip at the partner's preparation: sin²φ."""
        return float(np.sin(self.depth * angle_of(self.layer[0])) ** 2)


def is_for_angles(probe: AnyProbe) -> bool:
    """Return whether a probe measures angles, and so has no part in the fit of the rates."""
    return isinstance(probe, TurnProbe) and probe.label.kind == ANGLE


def turn_probe(
    label: Label, qubits: tuple[int, ...], edges: Edges, depth: int, side: int, letter: str = "X"
) -> TurnProbe:
    """Return the probe that turns qubit ``side``, 0 or 1, of each pair, and reads ``letter``."""
    assert label.layer is not None
    turning = {pair[side] for pair in label.layer[1]}
    first = tuple(_HADAMARD * (qubit in turning) for qubit in qubits)
    basis = "".join(letter if qubit in turning else "Z" for qubit in qubits)
    return TurnProbe(label, qubits, edges, depth, first, (), basis)


def layer_probes(
    support: Support, depths: Sequence[int], auxiliary: int, rng: np.random.Generator, odd: bool
) -> list[Probe]:
    """Return a layer's :func:`clifford_probes`, and the auxiliary ones of a layer of rzz gates.

    Those turn each side of the pairs by about π/2, if the greatest depth allows that.
    """
    key, qubits, edges = support
    listed = list(clifford_probes(support, depths, auxiliary, rng, odd))
    if auxiliary and kind_of(key[0]) == RZZ:
        depth = int(np.clip(np.rint(np.pi / 2 / angle_of(key[0])), 1, max(depths)))
        listed += [
            turn_probe(Label(key, TURN, side), qubits, edges, depth, side) for side in (0, 1)
        ]
    return listed
