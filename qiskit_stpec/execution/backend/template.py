"""The parametric circuit that serves every experiment of one skeleton."""

from __future__ import annotations

from functools import partial

from qiskit.circuit import ClassicalRegister, ParameterVector, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_ibm_runtime.executor.dynamical_decoupling import generate_dd_pass_manager
from qiskit_ibm_runtime.options_models import DynamicalDecouplingOptions

from ..._cache import Cache
from ...noise.layer import RZZ
from ...spacetime.circuit import Layer, LayeredCircuit
from ..lowering import PULSE_LAYERS, lower_circuit
from .forms import Form
from .leakage import FINAL, MIDDLE, Filter, filtered_readout
from .support import oriented


class Templates:
    """Builds the templates for one backend, one form of its gates and one kind of decoupling.

    It keeps the latest, since a run's jobs repeat their skeletons. On 49 qubits, a program of 11
    skeletons takes 0.3 s to write at first and 0.01 s after that.

    Args:
        own_instructions: Whether the backend runs its own kinds of measure and reset.
    """

    def __init__(
        self,
        backend: BackendV2,
        target: Target,
        form: Form,
        decoupling: DynamicalDecouplingOptions | None,
        own_instructions: bool,
    ) -> None:
        self._backend, self._form, self._decoupling = backend, form, decoupling
        self._target, self._own_instructions = target, own_instructions
        self._built: Cache[QuantumCircuit] = Cache(64)
        self._layers: Cache[QuantumCircuit] = Cache(256)
        # Templates on the same qubits share their slots, since composing is faster than appending.
        self._slots: Cache[QuantumCircuit] = Cache(256)
        # They share the leakage filter too, whose passes take 10 ms.
        self._readouts: Cache[QuantumCircuit] = Cache(16)

    def get(self, circuit: LayeredCircuit, leakage: Filter | None) -> QuantumCircuit:
        """Return the template of a circuit's skeleton."""
        return self._built.get((circuit.skeleton, leakage), lambda: self._build(circuit, leakage))

    def layer(self, qubits: tuple[int, ...], layer: Layer) -> QuantumCircuit:
        """Return a layer of a lowered circuit between barriers, with any decoupling pulses."""
        return self._layers.get((qubits, layer), partial(self._layer, qubits, layer))

    def _build(self, circuit: LayeredCircuit, leakage: Filter | None) -> QuantumCircuit:
        body = self._body(lower_circuit(circuit))
        if leakage is None:
            body.measure(circuit.qubits, body.cregs[0])
            return body
        key = circuit.qubits, leakage
        readout = self._readouts.get(key, lambda: filtered_readout(*key))
        template = QuantumCircuit(*readout.qregs, *body.cregs, *readout.cregs[1:])
        template.compose(body, range(body.num_qubits), body.clbits, inplace=True, copy=False)
        # Spectators wait for the circuit's end, whichever way the service schedules.
        if spectators := {b for _, b in leakage.edges} - set(circuit.qubits):
            template.barrier(sorted({*circuit.qubits, *spectators}))
        template.compose(readout, clbits=readout.clbits, inplace=True, copy=False)
        return template

    def _body(self, circuit: LayeredCircuit) -> QuantumCircuit:
        """Lay out the slots and layers between barriers, with parameters for each gate."""
        qubits = circuit.qubits
        body = QuantumCircuit(qubits[-1] + 1)
        body.add_register(ClassicalRegister(circuit.width, FINAL))
        if middle := len(circuit.record_wires) - circuit.width:
            body.add_register(ClassicalRegister(middle, MIDDLE))
        record = circuit.width
        for slot, layer in enumerate(circuit.layers):
            body.compose(self._slot(qubits, slot), inplace=True, copy=False)
            gates = self.layer(qubits, layer)
            if gates.num_parameters:
                # These names sort after those of all slots, where the twirl writes them.
                gates = gates.assign_parameters(ParameterVector(f"turn{slot:07}", len(layer.pairs)))
            clbits = range(record, record := record + gates.num_clbits)
            body.compose(gates, clbits=clbits, inplace=True, copy=False)
        body.compose(self._slot(qubits, len(circuit.layers)), inplace=True, copy=False)
        body.barrier(qubits)
        return body

    def _layer(self, qubits: tuple[int, ...], layer: Layer) -> QuantumCircuit:
        """Build a layer. Qubits idle only here, so it has the same pulses in every template."""
        measuring = layer.gate == "measure"
        gates = QuantumCircuit(qubits[-1] + 1, len(layer.pairs) * measuring)
        gates.barrier(qubits)
        angles = ParameterVector("turn", len(layer.pairs))
        for index, pair in enumerate(layer.pairs):
            gate, bits = RZZ if layer.gate in PULSE_LAYERS else layer.gate, [index] * measuring
            on = oriented(self._target, gate, tuple(qubits[wire] for wire in pair))
            own = layer.instructions and self._own_instructions
            name = layer.instructions[index] if own else layer.gate
            if name in PULSE_LAYERS:
                gates.rzz(angles[index], *on)
            elif name != layer.gate:
                gates.append(self._target.operation_from_name(name), on, bits)
            else:
                getattr(gates, layer.gate)(*on, *bits)
        gates.barrier(qubits)
        if self._decoupling is None:
            return gates
        padded = generate_dd_pass_manager(self._backend, self._decoupling).run(gates)
        # The pass also pulses the qubits outside the circuit, which must stay in |0⟩.
        decoupled, used = gates.copy_empty_like(), {gates.qubits[qubit] for qubit in qubits}
        for instruction in padded.data:
            if instruction.qubits[0] in used:
                decoupled.append(instruction, copy=False)
        return decoupled

    def _slot(self, qubits: tuple[int, ...], slot: int) -> QuantumCircuit:
        return self._slots.get((qubits, slot), lambda: self._build_slot(qubits, slot))

    def _build_slot(self, qubits: tuple[int, ...], slot: int) -> QuantumCircuit:
        # A circuit sorts its parameters by name, and the twirl relies on that order.
        form, each = self._form.circuit, self._form.circuit.num_parameters
        names = ParameterVector(f"slot{slot:07}", each * len(qubits))
        if slot:
            return self._slot(qubits, 0).assign_parameters(names)
        gates = QuantumCircuit(qubits[-1] + 1)
        for wire, qubit in enumerate(qubits):
            own = form.assign_parameters(names[wire * each : (wire + 1) * each])
            gates.compose(own, [qubit], inplace=True, copy=False)
        return gates
