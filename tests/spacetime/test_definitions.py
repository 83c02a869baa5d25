"""A gate is what its definition says, and a device's own instructions are kept."""

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import DensityMatrix, Operator, random_unitary
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_stpec import EDPECError, EDPECWarning, generate_edpec_pass_manager
from qiskit_stpec.storage.circuits import read_circuit, write_circuit
from tests.benchmarks.compiling import counts, rzz_chain
from tests.support.common import layered, unboxed
from tests.transpiler.support import device

BACKEND = device("cz", 2)
PATHS = {
    "estimator": lambda circuit: circuit,
    "stage": generate_edpec_pass_manager().run,
    **{
        f"level {level}": generate_edpec_pass_manager(
            BACKEND, optimization_level=level, initial_layout=[0, 1]
        ).run
        for level in (0, 1)
    },
    "auto": generate_edpec_pass_manager(BACKEND, add_checks="auto", initial_layout=[0, 1]).run,
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", ["reset_x", "reset"])
def test_a_block_named_like_a_reset_runs_its_own_gates(path, name):
    block = QuantumCircuit(1, name=name)
    block.reset(0)
    block.h(0)
    circuit = QuantumCircuit(2)
    circuit.append(block.to_instruction(), [0])
    circuit.cx(0, 1)
    state = DensityMatrix(unboxed(PATHS[path](circuit)))
    assert state.expectation_value(Operator.from_label("XX")) == pytest.approx(1)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "name", ["rzz", "cz", "cx", "swap", "box", "barrier", "delay", "unitary", "measure_x", "h"]
)
def test_a_gate_with_a_reserved_name_is_its_definition(path, name):
    body = QuantumCircuit(2)
    body.ry(0.3, 0)
    body.cx(0, 1)
    body.rz(0.8, 1)
    gate = Gate(name, 2, [0.4] if name == "rzz" else [])
    gate.definition = body
    circuit = QuantumCircuit(2)
    circuit.append(gate, [0, 1])
    assert Operator(unboxed(PATHS[path](circuit))).equiv(body)


class OnlyAMatrix(Gate):
    def __init__(self, matrix):
        super().__init__("matrix", len(matrix).bit_length() - 1, [])
        self.matrix = matrix

    def __array__(self, dtype=None, copy=None):
        return self.matrix


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", ["my_step", "cz", "measure"])
@pytest.mark.parametrize("kind", [UnitaryGate, OnlyAMatrix])
def test_a_gate_is_its_matrix_whatever_its_name(path, name, kind):
    circuit, wanted = QuantumCircuit(2), QuantumCircuit(2)
    for qubits in [1], [1, 0]:
        matrix = random_unitary(2 ** len(qubits), seed=1).data
        gate = kind(matrix)
        gate.name = name
        circuit.append(gate, qubits)
        wanted.unitary(matrix, qubits)
    isa = PATHS[path](circuit)
    assert Operator(unboxed(isa)).equiv(wanted) and counts(isa)[0] == 3


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("angle", [float("nan"), -float("inf")])
@pytest.mark.parametrize("name", ["rx", "rzz", "cp"])
def test_an_angle_that_is_not_finite_is_refused_with_its_gate(path, angle, name):
    circuit = QuantumCircuit(2)
    getattr(circuit, name)(angle, *range(1 + (name != "rx")))
    with pytest.raises(EDPECError, match=f"'{name}' on qubits .* angle {angle}"):
        layered(PATHS[path](circuit))


def test_a_matrix_with_nan_is_refused():
    circuit = QuantumCircuit(1)
    circuit.append(UnitaryGate([[float("nan"), 0], [0, 1]], check_input=False), [0])
    with pytest.raises(EDPECError, match="not unitary"):
        layered(circuit)


def test_a_files_own_rzz_is_not_mediated_as_qiskits():
    circuit = qasm2.loads(
        """OPENQASM 2.0; include "qelib1.inc";
        gate rzz(t) a,b { cx a,b; rz(2*t) b; cx a,b; }
        qreg q[2]; h q; rzz(0.4) q[0],q[1];"""
    )
    with pytest.warns(EDPECWarning, match="found no rzz"):
        isa = generate_edpec_pass_manager(add_checks="mediators").run(circuit)
    assert Operator(unboxed(isa)).equiv(circuit)


@pytest.mark.parametrize("angle", [0.5, Parameter("t")])
def test_an_rzz_from_openqasm_3_is_coloured_and_mediated(angle):
    circuit = rzz_chain(4, 1)
    circuit.rzz(angle, 1, 2)
    loaded = qasm3.loads(qasm3.dumps(circuit))
    for add_checks in None, "mediators":
        manager = generate_edpec_pass_manager(add_checks=add_checks)
        assert counts(manager.run(loaded)) == counts(manager.run(circuit))
    assert len(manager.run(loaded).metadata["stpec"]["checks"]) == 3


@pytest.mark.parametrize("path", PATHS)
def test_a_matrix_gate_survives_openqasm_3(path):
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(2, seed=1), [0])
    circuit.unitary(random_unitary(4, seed=2), [0, 1])
    loaded = qasm3.loads(qasm3.dumps(circuit))
    assert Operator(unboxed(PATHS[path](loaded))).equiv(circuit, atol=1e-7)


def test_a_gate_without_a_definition_is_refused_whatever_its_name():
    circuit = QuantumCircuit(2)
    circuit.append(Gate("rzz", 2, [0.4]), [0, 1])
    with pytest.raises(EDPECError, match=r"'rzz'.*no definition"):
        layered(circuit)


def measured_twice():
    circuit = QuantumCircuit(2, 2)
    circuit.rzz(0.3, 0, 1)
    circuit.append(MidCircuitMeasure(), [0], [0])
    circuit.measure(1, 1)
    circuit.rxx(0.3, 0, 1)
    return circuit


def test_a_devices_own_measurement_is_kept():
    for backend in None, FakeBoston():
        isa = generate_edpec_pass_manager(backend).run(measured_twice())
        assert unboxed(isa).count_ops()["measure_2"] == 1
        read = layered(isa)
        (layer,) = (layer for layer in read.layers if layer.gate == "measure")
        own = isa.layout.final_index_layout()[0] if backend else 0
        assert layer.instructions[layer.pairs.index((read.wires[own],))] == "measure_2"
        assert sorted(layer.instructions) == ["measure", "measure_2"]
        assert read_circuit(write_circuit(read)).layers == read.layers


def test_another_devices_measurement_is_replaced_with_a_warning():
    with pytest.warns(EDPECWarning, match="no 'measure_2'"):
        isa = generate_edpec_pass_manager(BACKEND).run(measured_twice())
    assert unboxed(isa).count_ops()["measure"] == 2
