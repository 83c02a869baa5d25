"""The input frame and the syndromes, against state vectors, stim and IBM's mask."""

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Pauli
from qiskit_mitigation.noise import create_postselected_noise_mask

from qiskit_stpec import Check, LogicalNoise, PhysicalNoise, generate_edpec_pass_manager
from qiskit_stpec.library import load_workload
from qiskit_stpec.logical.classes import syndromes_of
from qiskit_stpec.logical.noise import faults_of
from qiskit_stpec.noise.layer import local_generators
from qiskit_stpec.spacetime.bits import in_span, multiply, null_space, pack, set_bits, unpack
from qiskit_stpec.spacetime.frame import build_frame
from tests.support.common import exact, layered
from tests.support.peers import mask_inputs


@given(st.integers(0, 10**6), st.text("XYZ", min_size=3, max_size=3))
def test_the_frame_is_the_circuit(seed, basis):
    circuit = random_circuit(3, 4, seed=seed)
    frame = build_frame(layered(circuit, range(3)))

    def matrix(image, phase):
        x, z = unpack(image.reshape(2, 1), 3)
        none = np.zeros(3, bool)
        return 1j ** int(phase) * Pauli((none, x)).to_matrix() @ Pauli((z, none)).to_matrix()

    state = np.eye(8, dtype=complex)[0]
    for axis, phase, angle in zip(frame.axes, frame.axis_phases, frame.circuit.angles, strict=True):
        state = np.cos(angle / 2) * state - 1j * np.sin(angle / 2) * matrix(axis, phase) @ state
    observable = matrix(*frame.product(frame.record_sites, frame.record_letters(basis)))
    assert state.conj() @ observable @ state == pytest.approx(
        exact(circuit, [basis[::-1]])[0], abs=1e-7
    )


@given(st.integers(0, 10**6), st.integers(1, 140), st.integers(1, 140))
def test_packed_algebra_matches_plain_algebra(seed, inner, outer):
    rng = np.random.default_rng(seed)
    left, right = rng.random((9, inner)) < 0.5, rng.random((inner, outer)) < 0.5
    assert (unpack(multiply(pack(left), pack(right)), outer) == left.astype(int) @ right % 2).all()
    vectors = rng.integers(32, size=9)
    subsets = null_space(vectors.tolist())
    assert not any(np.bitwise_xor.reduce(vectors[set_bits(subset)]) for subset in subsets)
    every = [np.bitwise_xor.reduce(vectors[set_bits(subset)]) for subset in range(512)]
    assert every.count(0) == 1 << len(subsets)


@pytest.mark.parametrize("angle", [0.3, Parameter("a")])
@pytest.mark.parametrize("basis", [["u"], ["rz", "sx"], ["rx", "ry"], ["r"]])
def test_a_check_survives_merged_and_unbound_rotations(angle, basis):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.cz([0, 1], 2)
    circuit.rx(angle, 2)
    circuit.cz([0, 1], 2)
    circuit.h(2)
    circuit.ry(0.4, [0, 1])
    isa = generate_edpec_pass_manager(basis_gates=[*basis, "cz"], optimization_level=2).run(circuit)
    assert [check["qubits"] for check in isa.metadata["stpec"]["checks"]] == [[2]]


@pytest.mark.parametrize("steps", [2, 4, 6])
def test_the_classification_equals_ibms_mask_fault_for_fault(aachen, steps):
    workload = load_workload("ising49")
    manager = generate_edpec_pass_manager(aachen, add_checks=None, initial_layout=list(range(156)))
    isa = manager.run(workload.lattice.circuit(steps))
    masks, gamma_squared = create_postselected_noise_mask(*mask_inputs(isa, workload))
    model = LogicalNoise(isa, workload.noise)
    detected = syndromes_of(
        faults_of(model).frame, faults_of(model).table, faults_of(model).checks
    ).any(axis=1)
    theirs = np.concatenate([masks[f"r{index}"] for index in range(6 * steps)])
    assert (theirs == ~detected[: len(theirs)]).all()
    assert len(theirs) == 2070 * steps
    assert model.gamma**2 == pytest.approx(gamma_squared)


def from_stim(code):
    """Translate a code, and give each of its layers every one-qubit fault, in stim too."""
    qubits = sorted({t.value for op in code for t in op.targets_copy() if t.is_qubit_target})
    circuit = QuantumCircuit(qubits[-1] + 1, code.num_measurements)
    noisy, checks, measured = stim.Circuit(), [], 0
    last = max(index for index, op in enumerate(code) if op.name in ("M", "MX", "MR"))
    for index, op in enumerate(code):
        targets = [target.value for target in op.targets_copy()]
        if op.name == "DETECTOR":
            checks.append(Check([measured + offset for offset in targets]))
            noisy.append(op)
            continue
        parts = {"MR": ["M", "R"], "RX": ["R", "H"], "MX": ["H", "M"]}.get(op.name, [op.name])
        for name in set(parts) & {"H", "CX", "M", "R"} and parts:
            if name == "M":
                noisy.append("M", targets, 0.01)
                circuit.measure(targets, range(measured, measured := measured + len(targets)))
            else:
                noisy.append(name, targets)
                gate = {"H": circuit.h, "CX": circuit.cx, "R": circuit.reset}[name]
                gate(*([targets[::2], targets[1::2]] if name == "CX" else [targets]))
            if name != "H" and index != last:
                circuit.barrier(qubits)
                for qubit in qubits:
                    for letter in "XYZ":
                        noisy.append(f"{letter}_ERROR", [qubit], 0.01)
    return circuit, checks, noisy, qubits


@pytest.mark.parametrize(
    "task",
    ["repetition_code:memory", "surface_code:rotated_memory_z", "surface_code:rotated_memory_x"],
)
def test_each_faults_syndrome_equals_stims(task):
    code = stim.Circuit.generated(task, distance=3, rounds=3).flattened()
    circuit, checks, noisy, qubits = from_stim(code)
    generators = [[*generator, 0.01] for generator in local_generators(qubits, ())]
    noise = PhysicalNoise(
        [
            {"gate": g, "pairs": p, "generators": generators}
            for g, p in set(layered(circuit).layer_keys)
        ],
        readout=dict.fromkeys(qubits, 0.01),
    )
    model = LogicalNoise(circuit, noise, checks=checks)
    ours = unpack(
        syndromes_of(faults_of(model).frame, faults_of(model).table, faults_of(model).checks),
        len(checks),
    )

    # Stim sees each fault alone: one in each shot of its flip simulator.
    gates = 3 * len(qubits) * len(faults_of(model).frame.circuit.layers)
    simulator = stim.FlipSimulator(batch_size=gates, disable_stabilizer_randomization=True)
    shot = 0
    for op in noisy:
        for target in op.targets_copy() if op.name.endswith("_ERROR") else ():
            before = simulator.peek_pauli_flips(instance_index=shot)
            letter = (before * stim.PauliString(f"{op.name[0]}{target.value}"))[target.value]
            simulator.set_pauli_flip(letter, qubit_index=target.value, instance_index=shot)
            shot += 1
        if not op.name.endswith("_ERROR"):
            simulator.do(stim.CircuitInstruction(op.name, op.targets_copy()))
    assert shot == gates
    assert (ours[:gates] == simulator.get_detector_flips().T).all()
    assert ours[:gates].any(axis=1).mean() > 0.2

    errors = (e for e in noisy.detector_error_model() if e.type == "error")
    theirs = {frozenset(target.val for target in error.targets_copy()) for error in errors}
    assert {frozenset(np.flatnonzero(row).tolist()) for row in ours} - {frozenset()} == theirs
    found = LogicalNoise(circuit, noise)
    assert len(found.checks) >= len(checks)


@given(st.lists(st.integers(0, 63), max_size=5))
def test_a_span_holds_the_xor_of_each_subset_and_nothing_else(span):
    reached = {0}
    for vector in span:
        reached |= {vector ^ other for other in reached}
    assert in_span(span, range(64)) == [vector in reached for vector in range(64)]
