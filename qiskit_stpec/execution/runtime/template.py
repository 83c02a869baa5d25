"""The parametric circuit that serves every experiment of one skeleton."""

from __future__ import annotations

from functools import lru_cache

from qiskit.circuit import ClassicalRegister, ParameterVector, QuantumCircuit
from qiskit.transpiler import PassManager
from qiskit_mitigation.postselection.passes import AddPostCircuitNonMarkovianErrorChecks

from ...spacetime.circuit import Layer, LayeredCircuit
from .samplex import FINAL, MIDDLE


def build_template(circuit: LayeredCircuit, leakage_pulse: str | None) -> QuantumCircuit:
    """Lay out the slots and layers between barriers, with three parameters for each gate."""
    qubits = circuit.qubits
    template = QuantumCircuit(qubits[-1] + 1)
    template.add_register(final := ClassicalRegister(circuit.width, FINAL))
    if middle := len(circuit.record_wires) - circuit.width:
        template.add_register(ClassicalRegister(middle, MIDDLE))
    record = circuit.width
    for slot, layer in enumerate(circuit.layers):
        template.compose(_slot(qubits, slot), inplace=True, copy=False)
        gates = _layer(qubits, layer)
        clbits = range(record, record := record + gates.num_clbits)
        template.compose(gates, clbits=clbits, inplace=True, copy=False)
    template.compose(_slot(qubits, len(circuit.layers)), inplace=True, copy=False)
    template.measure(qubits, final)
    if leakage_pulse is not None:
        remeasure = AddPostCircuitNonMarkovianErrorChecks(
            leakage_pulse, ignore_creg_suffixes=[MIDDLE]
        )
        template = PassManager([remeasure]).run(template)
    return template


# Templates on the same qubits share their parts, since composing is far faster than appending.
@lru_cache(256)
def _slot(qubits: tuple[int, ...], slot: int) -> QuantumCircuit:
    gates = QuantumCircuit(qubits[-1] + 1)
    # A circuit sorts its parameters by name, and the samplex relies on that order.
    angles = iter(ParameterVector(f"slot{slot:07}", 3 * len(qubits)))
    for qubit in qubits:
        for _ in range(2):
            gates.rz(next(angles), qubit)
            gates.sx(qubit)
        gates.rz(next(angles), qubit)
    gates.barrier(qubits)
    return gates


@lru_cache(256)
def _layer(qubits: tuple[int, ...], layer: Layer) -> QuantumCircuit:
    measuring = layer.gate == "measure"
    gates = QuantumCircuit(qubits[-1] + 1, len(layer.pairs) * measuring)
    for index, pair in enumerate(layer.pairs):
        getattr(gates, layer.gate)(*(qubits[wire] for wire in pair), *[index] * measuring)
    gates.barrier(qubits)
    return gates
