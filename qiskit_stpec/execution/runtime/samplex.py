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
        present = {key: operand for key, operand in operands.items() if len(operand[0])}
        self.add(nodes.CombineRegistersNode(kind, name, size, present))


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
    factors: Operands = {"twirl": (every, every, _PAULI)}
    inserted = _add_insertions(chain, columns[PAULIS]) if PAULIS in columns else {}
    for name, (indices, places, kind) in inserted.items():
        first, second = places < size, places >= size
        before[name] = indices[first], places[first], kind
        if second.any():
            chain.add(nodes.SliceRegisterNode(kind, kind, name, f"{name}.rzz", indices[second]))
            factors[f"{name}.rzz"] = np.arange(second.sum()), places[second] - size, kind
    count = int(columns[CLIFFORD_GATES].max()) + 1
    chain.add_input(CLIFFORD_GATES, count, np.uint8)
    chain.add(nodes.ChangeBasisNode("own", LOCAL_CLIFFORD, CLIFFORD_GATES, count))
    factors["own"] = columns[CLIFFORD_GATES], every, _C1
    # The service hands each node to a thread, so a node that is not needed is left out.
    if len(circuit.rotations):
        # A product cannot be empty. Without layers, a twirl and its inverse give the identity.
        before = before or {name: ([0], [0], _PAULI) for name in ("twirl", "undo")}
        chain.multiply(_PAULI, "before", size, before)
        turned = _add_rotations(chain, circuit, columns[ANGLES])
        still = np.setdiff1d(every, circuit.rotations[:, :2] @ [width, 1])
        chain.multiply(_C1, "cliffords", size, factors | {"before": (still, still, _PAULI)})
        chain.multiply(_U2, "gates", size, {"cliffords": (every, every, _C1)} | turned)
    else:
        chain.multiply(_C1, "cliffords", size, factors | before)
        chain.add(nodes.SliceRegisterNode(_C1, _U2, "cliffords", "gates", every))
    angles = np.arange(3 * size).reshape(size, 3)
    chain.add(nodes.CollectTemplateValues(ANGLES, angles, "gates", _U2, every, RzSxSynth()))
    _add_flips(chain, FINAL, every[-width:])
    if len(measured := _places(circuit, "measure")):
        _add_flips(chain, MIDDLE, measured.ravel())
    return chain.samplex.finalize()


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
    operands: Operands = {"undo": (carried, carried + width, _PAULI)} if len(carried) else {}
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


def _add_rotations(chain: _Chain, circuit: LayeredCircuit, columns: np.ndarray) -> Operands:
    """Apply the first rotation of every run to ``before``, then every second one, and so on."""
    runs = sorted(circuit.runs().items(), key=lambda run: -len(run[1]))
    places = np.array([slot * circuit.width + wire for (slot, wire), _ in runs])
    lengths = np.array([len(run) for _, run in runs])
    operands: Operands = {}
    source, kind, taken = "before", _PAULI, places
    for rank in range(lengths[0]):
        name, indices = f"turned{rank}", [run[rank] for _, run in runs if len(run) > rank]
        taken = taken[: len(indices)]
        chain.add(nodes.SliceRegisterNode(kind, _U2, source, name, taken, force_copy=True))
        letters, angles = circuit.rotations[indices, 2], columns[indices].tolist()
        if (letters == letters[0]).all() and letters[0] in _NATIVE:
            chain.add(nodes.LeftU2ParametricMultiplicationNode(_NATIVE[letters[0]], name, angles))
        else:
            axes = U2Register(_FROM_Z[letters, None])
            chain.add(nodes.LeftMultiplicationNode(axes, name))
            chain.add(nodes.LeftU2ParametricMultiplicationNode("rz", name, angles))
            chain.add(nodes.LeftMultiplicationNode(axes, name))
        ended = np.flatnonzero(lengths == rank + 1)
        operands[name] = ended, places[ended], _U2
        source, kind, taken = name, _U2, np.arange(len(indices))
    return operands


def _add_flips(chain: _Chain, register: str, places: Sequence[int] | np.ndarray) -> None:
    """Report which measurements the twirl has flipped."""
    name, bits = f"measurement_flips.{register}", np.arange(len(places))
    chain.add_output(name, (1, len(places)), np.bool_)
    chain.add(nodes.SliceRegisterNode(_PAULI, _Z2, "twirl", name, places))
    chain.add(nodes.CollectZ2ToOutputNode(name, bits, name, bits))
