"""Probes with several distinct layers, and what they add to a fit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy import sparse

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.learning import study
from qiskit_stpec.learning.paths import PathProbe, cycle_probes
from qiskit_stpec.learning.scope import scope_of
from qiskit_stpec.learning.solver import Hessian
from qiskit_stpec.learning.unknowns import Unknowns
from qiskit_stpec.library import load_workload, synthetic_noise
from qiskit_stpec.logical.stabilisers import noisy_values
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import to_codes
from tests.support.common import budget, layered, quiet
from tests.support.small_cases import mediated, pauli


def ladder(gate, size=4):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(size - 1):
        getattr(circuit, gate)(*[qubit, qubit + 1][:: -1 if gate == "ecr" and qubit % 2 else 1])
    return circuit


@pytest.mark.parametrize("gate_level", [False, True])
@pytest.mark.parametrize("gate", ["cz", "cx", "ecr"])
def test_a_cycle_fixes_all_its_parities_and_the_fit_predicts_them_as_the_model_does(
    gate, gate_level
):
    circuit = layered(ladder(gate))
    unknowns = Unknowns(scope_of([circuit], (), gate_level))
    rates = np.random.default_rng(1).uniform(0, 0.002, unknowns.size)
    rates[list(unknowns.joint.values())] = 0
    model = unknowns.to_noise(rates)
    probes = list(cycle_probes(circuit.qubits, circuit.layer_keys, 6))
    assert len(probes) == 4
    for probe in probes:
        assert len(probe.stabilisers.records) == len(probe.supports) == 6
        terms = np.array([np.isin(range(4), on) * to_codes(probe.basis) for on in probe.supports])
        faults = TermFaults(build_frame(probe.circuit), model, probe.basis, (), terms, False)
        factors = noisy_values(faults, np.zeros((0, 6), bool)).factors
        expected = factors * faults.flip_factors(model.readout)
        assert np.exp(-2 * unknowns.rows(probe) @ rates) == pytest.approx(expected)


def test_the_hessian_with_wide_rows_is_the_dense_one():
    rng = np.random.default_rng(1)
    root, wide, vector = rng.normal(size=(8, 6)), rng.normal(size=(3, 6)), rng.normal(size=6)
    dense = root.T @ root + wide.T @ wide
    hessian = Hessian(sparse.csr_array(root.T @ root), sparse.csr_array(wide))
    assert hessian.times(vector) == pytest.approx(dense @ vector)
    assert hessian.diagonal() == pytest.approx(np.diag(dense))
    assert hessian.among([1, 4]).inverse()(vector[:2]) == pytest.approx(
        np.linalg.solve(dense[np.ix_([1, 4], [1, 4])], vector[:2])
    )


def learn(circuit, observable, randomizations=256):
    """The job of a Clifford circuit, whose model error is then free of sampling noise."""
    learning = {"num_randomizations": randomizations, "shots_per_randomization": 64}
    options = {"seed": 1, "learning": learning, "validation": False, **budget(500, 16)}
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit), 1), options)
    with quiet():
        (job := estimator.run([(circuit, observable)])).result()
    return job


def model_error(*pub):
    return learn(*pub).result()[0].metadata["model_stds"]


def test_paths_pin_down_a_term_that_grows_through_the_circuit(monkeypatch):
    pub = ladder("cx", 5), pauli("ZZ", [0, 4], 5)
    usual = model_error(*pub)
    monkeypatch.setattr("qiskit_stpec.parts.learning.find_path_probes", lambda pubs: [])
    assert usual < 0.75 * model_error(*pub)


def test_cycles_pin_down_a_bond_whose_mediator_joins_in_one_layer_and_leaves_in_the_next(
    monkeypatch,
):
    circuit = QuantumCircuit(3)
    circuit.h([0, 2])
    for _ in range(16):
        circuit.cz(0, 1)
        circuit.cz(1, 2)
        circuit.barrier()
    monkeypatch.setattr("qiskit_stpec.parts.learning.find_path_probes", lambda pubs: [])
    usual = model_error(circuit, "XIX")
    monkeypatch.setattr(study, "cycle_probes", lambda *given: [])
    assert usual < 0.75 * model_error(circuit, "XIX")


def test_a_wide_device_gets_few_enough_readings_across_layers_to_fit_quickly():
    workload = load_workload("ising144")
    pub = workload.lattice.circuit(1), workload.lattice.site_observables()
    sizer = EDPECEstimator(PauliNoiseSimulator(workload.noise))._size([pub], 0.1, False)
    probes = [
        p for p in sizer.parts.buy(sizer.least).manifest.study.probes if isinstance(p, PathProbe)
    ]
    assert 480 < sum(len(probe.supports) for probe in probes) <= 960


def test_paths_are_not_the_twins_and_are_kept_with_the_fit(tmp_path):
    circuit = mediated(3, 4, 0.7, 0.7)
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit), 1), {"seed": 1})
    for _ in range(2):
        (job := estimator.run([(circuit, pauli("Z", [1], 5))], precision=0.03)).result()
    manifest = job._run.manifest
    paths = {
        r.probe.cliffords for r in manifest.study.kept.readings if isinstance(r.probe, PathProbe)
    }
    assert len(paths) >= 12
    assert paths.isdisjoint(twin.circuit.cliffords.tobytes() for twin in manifest.designs[0].twins)
    job.save(tmp_path / "run.stpec")
    assert job.load(tmp_path / "run.stpec").result()[0].data.evs == pytest.approx(
        job.result()[0].data.evs
    )
    assert isinstance(estimator.noise, PhysicalNoise)
