"""Turn a layered circuit into a samplomatic template and samplex."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import samplomatic
from qiskit.circuit import BoxOp, ClassicalRegister, ParameterVector, QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate, SdgGate, SGate
from qiskit.circuit.library import get_standard_gate_name_mapping as standard_gates
from qiskit.transpiler import PassManager
from qiskit_mitigation.postselection.passes import AddPostCircuitNonMarkovianErrorChecks
from samplomatic.annotations import InjectLocalClifford, Twirl
from samplomatic.samplex import Samplex

from ...spacetime.circuit import LayeredCircuit
from ...spacetime.gates import CLIFFORDS, X, Y, Z, bloch_rotation, clifford_index

FINAL, MIDDLE = "final", "middle"
# The Bloch rotations that carry each measured letter to +Z.
_TO_Z = {
    "Z": np.eye(3),
    "X": np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]]),
    "Y": np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]),
}


@dataclass(frozen=True, eq=False)
class Template:
    """A parametric circuit, and the samplex that twirls it and inserts Paulis."""

    circuit: QuantumCircuit
    samplex: Samplex


def insertion_ref(layer: int) -> str:
    """Name the Paulis that are inserted in a layer's box."""
    return f"pec{layer}"


def build_template(
    circuit: LayeredCircuit, basis: str, insertions: bool, leakage_pulse: str | None
) -> Template:
    """Box a circuit, with a parameter for each rotation, and build it."""
    template, samplex = samplomatic.build(_boxed(circuit, basis, insertions))
    if leakage_pulse is not None:
        remeasure = AddPostCircuitNonMarkovianErrorChecks(
            leakage_pulse, ignore_creg_suffixes=[MIDDLE]
        )
        template = PassManager([remeasure]).run(template)
    return Template(template, samplex)


def _boxed(circuit: LayeredCircuit, basis: str, insertions: bool) -> QuantumCircuit:
    width = circuit.width
    boxed = QuantumCircuit(circuit.qubits[-1] + 1)
    boxed.add_register(ClassicalRegister(width, FINAL))
    if middle := len(circuit.record_wires) - width:
        boxed.add_register(ClassicalRegister(middle, MIDDLE))
    angles = ParameterVector("angle", len(circuit.rotations))
    runs, gates = circuit.runs(), standard_gates()
    record = width
    for slot, cliffords in enumerate(circuit.cliffords):
        layer = circuit.layers[slot] if slot < len(circuit.layers) else None
        if layer is None:
            clbits = list(range(width))
        else:
            measured = len(layer.pairs) * (layer.gate == "measure")
            clbits = list(range(record, record := record + measured))
        body = QuantumCircuit(
            [boxed.qubits[qubit] for qubit in circuit.qubits], [boxed.clbits[c] for c in clbits]
        )
        for wire, clifford in enumerate(cliffords.tolist()):
            for index in runs.get((slot, wire), ()):
                turn = RXGate(angles[index])
                # samplomatic takes parameters only in rx and rz.
                steps = {Z: [RZGate(angles[index])], X: [turn], Y: [SdgGate(), turn, SGate()]}
                for step in steps[circuit.rotations[index, 2]]:
                    body.append(step, [wire], copy=False)
            if layer is None:
                clifford = clifford_index(_TO_Z[basis[wire]] @ CLIFFORDS[clifford])
            for name in _clifford_words()[clifford]:
                body.append(gates[name], [wire], copy=False)
        annotations = [Twirl()]
        if layer is None:
            body.measure(range(width), range(width))
        else:
            for index, pair in enumerate(layer.pairs):
                body.append(gates[layer.gate], pair, [index] if clbits else [], copy=False)
            annotations += [InjectLocalClifford(insertion_ref(slot))] * insertions
        boxed.append(BoxOp(body, annotations=annotations), body.qubits, body.clbits, copy=False)
    return boxed


@cache
def _clifford_words() -> dict[int, tuple[str, ...]]:
    """Spell each Clifford in gates without angles.

    samplomatic 0.21 gives all the ``u`` gates of a box the angles of one of them.
    """
    gates = standard_gates()
    names = "x", "y", "z", "h", "s", "sdg", "sx", "sxdg"
    words: dict[int, tuple[str, ...]] = {0: ()}
    for word in (word for length in (1, 2, 3) for word in product(names, repeat=length)):
        unitary = np.eye(2)
        for name in word:
            unitary = gates[name].to_matrix() @ unitary
        words.setdefault(clifford_index(bloch_rotation(unitary)), word)
    return words
