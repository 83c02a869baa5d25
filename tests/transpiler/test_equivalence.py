"""Whatever is merged, reordered or routed, the operator and every check stay."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Kraus, Operator, Pauli, SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_stpec import generate_edpec_pass_manager
from qiskit_stpec.spacetime.discovery import list_symmetries
from qiskit_stpec.spacetime.frame import build_frame
from tests.benchmarks.compiling import xxz_chain
from tests.support.common import layered, unboxed
from tests.transpiler.support import conserving, device, is_check, operator, with_ancilla

SIZE = 4
DEVICES = [None, *(device(gate, SIZE) for gate in ("cz", "cx", "ecr")), device("cz", SIZE + 1)]


def compiled(circuit, rng, **options):
    backend = DEVICES[rng.integers(len(DEVICES))]
    if backend and rng.random() < 0.3:
        options["initial_layout"] = rng.permutation(backend.num_qubits)[:SIZE].tolist()
    isa = generate_edpec_pass_manager(
        backend,
        optimization_level=int(rng.choice([0, 1, 1, 1, 2, 3])),
        boxes=bool(rng.integers(2)),
        seed_transpiler=int(rng.integers(100)),
        **options,
    ).run(circuit)
    assert backend is None or not is_isa_circuit(unboxed(isa), backend.target)
    return isa


def padded(circuit, width):
    wide = QuantumCircuit(width).compose(circuit.decompose("PauliEvolution"))
    return Operator(wide)


def symmetries(circuit):
    found = list_symmetries(build_frame(layered(circuit)))
    terms = ([(check.letters, check.qubits, 1)] for check in found)
    return [SparsePauliOp.from_sparse_list(term, SIZE).paulis[0] for term in terms]


@pytest.mark.parametrize("seed", range(120))
def test_the_output_equals_the_input_and_has_its_checks(seed):
    rng = np.random.default_rng(seed)
    make, planted = [(conserving, "ZZZZ"), (with_ancilla, "ZIII")][seed % 2]
    circuit = make(rng, SIZE, rng.integers(3, 16))
    if seed % 5 == 0:
        circuit.barrier()
        circuit.compose(make(rng, SIZE, 4), inplace=True)
    isa = compiled(circuit, rng, checks="symmetries")
    assert operator(isa).equiv(padded(circuit, isa.num_qubits), atol=1e-7)
    for pauli in Pauli(planted), *symmetries(circuit):
        assert is_check(isa, pauli), pauli
    assert make is with_ancilla or isa.metadata["stpec"]["checks"]


@pytest.mark.parametrize("seed", range(30))
def test_routing_keeps_the_operator_and_the_parity(seed):
    rng = np.random.default_rng(seed)
    circuit = conserving(rng, 5 + seed % 2, 16)
    for _ in range(3):
        circuit.swap(*rng.permutation(5)[:2].tolist())
        circuit.compose(conserving(rng, 5, 3), inplace=True)
    isa = generate_edpec_pass_manager(device("cz", 6), seed_transpiler=seed).run(circuit)
    assert operator(isa).equiv(padded(circuit, 6), atol=1e-7)
    assert is_check(isa, Pauli("Z" * circuit.num_qubits))


@pytest.mark.parametrize("seed", range(20))
def test_unbound_angles_are_merged_around(seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(SIZE)
    for name in "abc":
        circuit.compose(conserving(rng, SIZE, 3), inplace=True)
        gate = getattr(circuit, rng.choice(["rzz", "rxx", "cp", "crz"]))
        gate(2 * Parameter(name), *rng.permutation(SIZE)[:2].tolist())
    isa, values = compiled(circuit, rng), rng.uniform(0, 3, 3)
    bound = isa.assign_parameters(values)
    assert operator(bound).equiv(padded(circuit.assign_parameters(values), isa.num_qubits))
    assert is_check(bound, Pauli("ZZZZ"))


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_merged_across_a_measurement_or_a_reset(seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(SIZE, 1)
    circuit.ry(1.1, circuit.qubits)
    part = with_ancilla(rng, SIZE, 5)
    circuit.compose(part, inplace=True)
    circuit.measure(int(rng.integers(SIZE)), 0)
    circuit.reset(int(rng.integers(SIZE)))
    circuit.compose(part.inverse(), inplace=True)
    isa = compiled(circuit, rng)
    places = isa.layout.final_index_layout() if isa.layout else range(SIZE)
    assert mixed_state(unboxed(isa), places) == pytest.approx(mixed_state(circuit, range(SIZE)))


def mixed_state(circuit, qubits):
    """The state when the measured bits are not looked at."""
    plain = QuantumCircuit(circuit.qubits)
    for step in circuit.decompose(["cry", "rzx"]).data:
        if step.name == "measure":
            plain.append(Kraus([np.diag([1, 0]), np.diag([0, 1])]), step.qubits)
        else:
            plain.append(step)
    plain.save_density_matrix(list(qubits))
    result = AerSimulator(method="density_matrix").run(plain, shots=1).result()
    return result.data()["density_matrix"].data


def test_a_merged_xxz_chain_has_qiskits_gates_and_its_own_parity():
    circuit, backend, parity = xxz_chain(4, 2), device("cz", 4), Pauli("ZZZZ")
    ours = generate_edpec_pass_manager(backend, checks="symmetries").run(circuit)
    theirs = generate_preset_pass_manager(3, backend, seed_transpiler=1).run(circuit)
    assert unboxed(ours).count_ops()["cz"] == theirs.count_ops()["cz"] == 18
    assert is_check(ours, parity)
    assert not is_check(ours, Pauli("IIZZ"))
    assert [check["letters"] for check in ours.metadata["stpec"]["checks"]] == ["ZZZZ"]
