"""The samplex that twirls the circuits of one item, which share a skeleton.

It makes the gates that ``backend/twirl.py`` describes. Each node acts on all slots and wires.
``samplomatic.build`` makes nodes for each box instead, and takes several times as long to sample.

The service reads each input number by number, in Python, for every randomization. So an input holds
only its distinct columns, and the samplex spreads them over the places or the rotations.

The circuits here are lowered, so an rzz gate is one layer.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector
from samplomatic.distributions import UniformPauli, UniformPauliSubset
from samplomatic.samplex import Samplex, nodes
from samplomatic.samplex.nodes.change_basis_node import LOCAL_CLIFFORD, BasisChange
from samplomatic.synths import RzSxSynth
from samplomatic.tensor_interface import TensorSpecification
from samplomatic.virtual_registers import PauliRegister, U2Register, VirtualType

from ...noise.layer import RZZ
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.gates import PAULI_MATRICES, X, Z
from ..backend.leakage import FINAL, MIDDLE
from ..lowering import ECHO_START, PULSE_LAYERS, count_pulses

# The names of the inputs.
CLIFFORD_GATES, PAULIS, ANGLES = "gates.cliffords", "local_cliffords.inserted", "parameter_values"
PAULIS_PER_BYTE = 4

_PAULI, _C1, _U2, _Z2 = VirtualType.PAULI, VirtualType.C1, VirtualType.U2, VirtualType.Z2
# For each letter P, a unitary V = V† with V Z V = P.
_FROM_Z = (PAULI_MATRICES + PAULI_MATRICES[Z]) / np.sqrt(2)
_FROM_Z[Z] = np.eye(2)
_NATIVE = {Z: "rz", X: "rx"}

# For each register to multiply, in matrix order: its indices, the product's indices, and its type.
Operands = dict[str, tuple[Any, Any, VirtualType]]


class _Chain:
    """A samplex whose nodes act in the order in which they are added."""

    def __init__(self) -> None:
        self.samplex = Samplex()
        self._sources: list[int] = []

    def add(self, node: nodes.Node) -> None:
        index = self.samplex.add_node(node)
        if isinstance(node, nodes.SamplingNode):
            self._sources.append(index)
            return
        for source in self._sources:
            self.samplex.add_edge(source, index)
        if not isinstance(node, nodes.CollectionNode):
            self._sources = [index]

    def add_input(self, name: str, size: int, dtype: type) -> None:
        self.samplex.add_input(TensorSpecification(name, (size,), np.dtype(dtype)))

    def add_output(self, name: str, shape: tuple[int, ...], dtype: type) -> None:
        shaped = ("num_randomizations", *shape)
        self.samplex.add_output(TensorSpecification(name, shaped, np.dtype(dtype)))

    def multiply(self, kind: VirtualType, name: str, size: int, operands: Operands) -> None:
        self.add(nodes.CombineRegistersNode(kind, name, size, operands))

    def take(self, source: str, kind: VirtualType, name: str, indices: Any) -> None:
        """Copy some gates of a register into a new one of unitaries."""
        self.add(nodes.SliceRegisterNode(kind, _U2, source, name, indices, force_copy=True))

    def collect(self, name: str, places: np.ndarray) -> None:
        """Give the template the three angles of each unitary in a register."""
        angles, every = 3 * places[:, None] + np.arange(3), np.arange(len(places))
        self.add(nodes.CollectTemplateValues(ANGLES, angles, name, _U2, every, RzSxSynth()))


def build_samplex(circuit: LayeredCircuit, columns: Mapping[str, np.ndarray]) -> Samplex:
    """Build the samplex of a lowered circuit's skeleton.

    ``columns`` has, for each input that is sent, the column that holds each place's Clifford, each
    inserted letter of ``Lowered.paulis``, or each angle. Those of rzz gates follow the rotations'.
    """
    chain, width, size = _Chain(), circuit.width, circuit.cliffords.size
    every = np.arange(size)
    chain.add_output(ANGLES, (3 * size + count_pulses(circuit),), np.float32)
    if ANGLES in columns:
        _add_angles(chain, columns[ANGLES], len(circuit.rotations), 3 * size)
    _add_twirl(chain, circuit)
    before = _add_layers(chain, circuit)
    after: Operands = {"twirl": (every, every, _PAULI)}
    inserted = _add_insertions(chain, columns[PAULIS]) if PAULIS in columns else {}
    for name, (indices, places, kind) in inserted.items():
        first, second = places < size, places >= size
        before[name] = indices[first], places[first], kind
        if second.any():
            # A product names a register only once.
            whole = np.arange(indices.max() + 1)
            chain.add(nodes.SliceRegisterNode(kind, kind, name, f"{name}.rzz", whole))
            after[f"{name}.rzz"] = indices[second], places[second] - size, kind
    count = int(columns[CLIFFORD_GATES].max()) + 1
    chain.add_input(CLIFFORD_GATES, count, np.uint8)
    chain.add(nodes.ChangeBasisNode("own", LOCAL_CLIFFORD, CLIFFORD_GATES, count))
    # Products of Cliffords are looked up, so only the places with rotations multiply matrices.
    turned = np.unique(circuit.rotations[:, :2] @ [width, 1])
    if len(still := np.setdiff1d(every, turned)):
        factors = after | {"own": (columns[CLIFFORD_GATES], every, _C1)} | before
        chain.multiply(_C1, "cliffords", len(still), _at(still, factors))
        chain.take("cliffords", _C1, "still", np.arange(len(still)))
        chain.collect("still", still)
    if len(turned):
        factors = after | _add_rotations(chain, circuit, columns)
        if paulis := _at(turned, before):
            chain.multiply(_PAULI, "before", len(turned), paulis)
            factors["before"] = np.arange(len(turned)), turned, _PAULI
        chain.multiply(_U2, "turned", len(turned), _at(turned, factors))
        chain.collect("turned", turned)
    _add_flips(chain, FINAL, every[-width:])
    if len(measured := _places(circuit, "measure")):
        _add_flips(chain, MIDDLE, measured.ravel())
    return chain.samplex.finalize()


def _at(places: np.ndarray, operands: Operands) -> Operands:
    """Return the operands of a product that holds only some places, which are sorted."""
    return {
        name: (indices[kept], np.searchsorted(places, own[kept]), kind)
        for name, (indices, own, kind) in operands.items()
        if (kept := np.isin(own, places)).any()
    }


def _places(circuit: LayeredCircuit, gate: str) -> np.ndarray:
    """Return, for each gate of a kind, the places in the register that come just before it."""
    layers = enumerate(circuit.layers)
    found = [np.add(layer.pairs, k * circuit.width) for k, layer in layers if layer.gate == gate]
    return np.concatenate(found) if found else np.zeros((0, 1), int)


def _add_angles(chain: _Chain, columns: np.ndarray, rotations: int, first_pulse: int) -> None:
    """Take the angles of the rotations, and then those of the rzz gates, which pass straight on."""
    angles = ParameterVector("angle", int(columns.max()) + 1)
    chain.add_input(ANGLES, len(angles), np.float64)
    for angle in angles[: columns[:rotations].max(initial=-1) + 1]:
        chain.samplex.append_parameter_expression(angle)
    if pulses := [angles[column] for column in columns[rotations:].tolist()]:
        chain.samplex.set_passthrough_params(list(enumerate(pulses, first_pulse)))


def _add_twirl(chain: _Chain, circuit: LayeredCircuit) -> None:
    """Draw a Pauli for each place, and a copy to undo it. Before rzz, it commutes with ZZ."""
    size, paired = circuit.cliffords.size, _places(circuit, RZZ).ravel()
    if not len(paired):
        chain.add(nodes.TwirlSamplingNode("twirl", "undo", UniformPauli(size)))
        return
    free = np.setdiff1d(np.arange(size), paired)
    commuting = UniformPauliSubset.from_name(len(paired), RZZ)
    chain.add(nodes.DistributionSamplingNode("free", UniformPauli(len(free))))
    chain.add(nodes.DistributionSamplingNode("paired", commuting))
    parts = ("free", free), ("paired", paired)
    for name in "twirl", "undo":
        operands = {part: (np.arange(len(places)), places, _PAULI) for part, places in parts}
        chain.multiply(_PAULI, name, size, operands)


def _add_layers(chain: _Chain, circuit: LayeredCircuit) -> Operands:
    """Carry each twirl through its layer, into the next slot."""
    gates = {layer.gate for layer in circuit.layers if len(layer.pairs[0]) == 2}
    for gate in sorted(gates.difference(PULSE_LAYERS)):
        chain.add(nodes.PauliPastCliffordNode(gate, "undo", _places(circuit, gate)))
    width, reset = circuit.width, _places(circuit, "reset").ravel()
    echoed = _places(circuit, ECHO_START).ravel()
    carried = np.setdiff1d(np.arange(len(circuit.layers) * width), np.r_[reset, echoed])
    operands: Operands = {"undo": (carried, carried + width, _PAULI)}
    if len(echoed):
        chain.add(nodes.SliceRegisterNode(_PAULI, _PAULI, "undo", "echoed", echoed))
        operands["echoed"] = np.arange(len(echoed)), echoed + 2 * width, _PAULI
    # A measured or reset qubit has no phase, so a random Z twirls away any that its noise leaves.
    if len(collapsed := np.r_[_places(circuit, "measure").ravel(), reset]):
        phases = UniformPauliSubset(len(collapsed), np.array([[0], [Z]]))
        chain.add(nodes.DistributionSamplingNode("phases", phases))
        operands["phases"] = np.arange(len(collapsed)), collapsed + width, _PAULI
    return operands


def _add_insertions(chain: _Chain, columns: np.ndarray) -> Operands:
    """Unpack the inserted Paulis. Runtime's compression costs the client 10 ns for each byte."""
    indices, parts = np.divmod(columns, PAULIS_PER_BYTE)
    count = int(indices.max()) + 1
    chain.add_input(PAULIS, count, np.uint8)
    operands: Operands = {}
    for part in range(parts.max() + 1):
        letters = PauliRegister((np.arange(256, dtype=np.uint8)[:, None] >> 2 * part) & 3)
        name, places = f"{PAULIS}{part}", np.flatnonzero(parts == part)
        chain.add(nodes.ChangeBasisNode(name, BasisChange(range(256), letters), PAULIS, count))
        operands[name] = indices[places], places, _PAULI
    return operands


def _add_rotations(
    chain: _Chain, circuit: LayeredCircuit, columns: Mapping[str, np.ndarray]
) -> Operands:
    """Multiply out the Clifford and the rotations of each place, once for all that are alike.

    The first pass takes the last rotation of every run, the next the one before it, and so on.
    """
    turns = list(zip(circuit.rotations[:, 2].tolist(), columns[ANGLES].tolist(), strict=False))
    alike: dict[tuple[int, tuple[tuple[int, int], ...]], list[int]] = {}
    for (slot, wire), run in sorted(circuit.runs().items(), key=lambda run: -len(run[1])):
        place = slot * circuit.width + wire
        gate = columns[CLIFFORD_GATES][place], tuple(turns[index] for index in reversed(run))
        alike.setdefault(gate, []).append(place)
    places = np.concatenate(list(alike.values()))
    gates = np.repeat(np.arange(len(alike)), list(map(len, alike.values())))
    lengths = np.array([len(run) for _, run in alike])
    operands: Operands = {}
    source, kind, taken = "own", _C1, np.array([clifford for clifford, _ in alike])
    for rank in range(lengths[0]):
        name = f"gates{rank}"
        letters, angles = np.array([run[rank] for _, run in alike if len(run) > rank]).T.tolist()
        chain.take(source, kind, name, taken[: len(angles)])
        if len(set(letters)) == 1 and letters[0] in _NATIVE:
            chain.add(nodes.RightU2ParametricMultiplicationNode(_NATIVE[letters[0]], name, angles))
        else:
            axes = U2Register(_FROM_Z[letters, None])
            chain.add(nodes.RightMultiplicationNode(axes, name))
            chain.add(nodes.RightU2ParametricMultiplicationNode("rz", name, angles))
            chain.add(nodes.RightMultiplicationNode(axes, name))
        ended = lengths[gates] == rank + 1
        operands[name] = gates[ended], places[ended], _U2
        source, kind, taken = name, _U2, np.arange(len(angles))
    return operands


def _add_flips(chain: _Chain, register: str, places: Sequence[int] | np.ndarray) -> None:
    """Report which measurements the twirl has flipped."""
    name, bits = f"measurement_flips.{register}", np.arange(len(places))
    chain.add_output(name, (1, len(places)), np.bool_)
    chain.add(nodes.SliceRegisterNode(_PAULI, _Z2, "twirl", name, places))
    chain.add(nodes.CollectZ2ToOutputNode(name, bits, name, bits))
