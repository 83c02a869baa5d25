"""Fake backends and Aer simulate the qubits in use, and agree with Runtime's own local mode."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.rehearsal.aer import choose_method, noise_on
from qiskit_stpec.spacetime.circuit import Layer
from tests.execution.cases import flipped, unpacked
from tests.support.common import sigmas
from tests.support.executor import through_the_executor


@pytest.mark.parametrize("as_aer", [False, True])
def test_the_qubits_in_use_keep_their_own_noise_and_the_others_have_none(as_aer):
    backend = FakeManilaV2()
    whole = NoiseModel.from_backend(backend)
    part = noise_on(AerSimulator.from_backend(backend) if as_aer else backend, {3, 4})
    assert set(part._local_readout_errors) == {(3,), (4,)}
    assert part._local_readout_errors[3,] == whole._local_readout_errors[3,]
    for name, errors in whole._local_quantum_errors.items():
        assert part._local_quantum_errors[name] == {o: e for o, e in errors.items() if min(o) > 2}


@pytest.mark.parametrize("decoupling", [None, {"enable": True}])
def test_the_bits_are_those_of_the_executor(decoupling, monkeypatch):
    experiment = flipped(150, (Layer("cx", ((0, 1),)),) * 16, (2, 3, 4))

    def errors():
        device = as_device(FakeManilaV2(), {"simulator": {"seed_simulator": 1}}, decoupling)
        bits = unpacked(device.submit([experiment], 64, False, {}).result()[0][0]).mean(axis=2)
        return np.abs(bits.mean(axis=1) - [1, 0, 0]), bits.std(axis=1) / np.sqrt(150)

    ours, spread = errors()
    through_the_executor(monkeypatch)
    assert (np.abs(ours - errors()[0]) < 4 * np.sqrt(2) * spread).all()
    # The qubits differ by far more than that, so another qubit's noise would show.
    assert np.ptp(ours) > 15 * spread.max()


def test_a_change_of_the_backends_calibration_reaches_the_next_job():
    device = as_device(backend := FakeManilaV2(), {"simulator": {"seed_simulator": 1}})

    def misread():
        return unpacked(device.submit([flipped(20, ())], 64, False, {}).result()[0][0])[1].mean()

    before = misread()
    backend.target.update_instruction_properties("measure", (1,), InstructionProperties(1e-6, 0.3))
    assert before < 0.05 and misread() == pytest.approx(0.3, abs=0.05)


def test_a_fake_backend_without_rz_and_sx():
    backend, circuit = GenericBackendV2(2, ["cx", "u"], seed=1), QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    isa = generate_edpec_pass_manager(backend).run(circuit)
    estimator = EDPECEstimator(backend, {"seed": 1, "simulator": {"seed_simulator": 1}})
    (result,) = estimator.run([(isa, SparsePauliOp("XX").apply_layout(isa.layout))]).result()
    assert sigmas(result, np.sin(0.7)) < 4


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ((4, 32, False, False), "density_matrix"),
        ((7, 32, False, True), "density_matrix"),
        ((10, 32, False, False), "statevector"),
        ((4, 32, True, True), "statevector"),
        ((14, 10**6, False, False), "statevector"),
        ((49, 32, False, True), None),
    ],
)
def test_the_method_suits_the_width(case, method):
    assert choose_method(*case).get("method") == method


def test_a_method_that_the_user_chose_stays(monkeypatch):
    aer = AerSimulator.from_backend(FakeManilaV2(), method="matrix_product_state")
    used, run = [], AerSimulator._execute_circuits
    monkeypatch.setattr(
        AerSimulator, "_execute_circuits", lambda *a: used.append(a[3].method) or run(*a)
    )
    as_device(aer).submit([flipped(layers=())], 8, False, {}).result()
    assert used == ["matrix_product_state"]
