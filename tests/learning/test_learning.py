"""Learning planted noise, and mitigating with what was learned."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import pauli_error
from qiskit_ibm_runtime import Executor, Session
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise, Twirl
from scipy import sparse

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECWarning,
    LogicalNoise,
    PauliNoiseSimulator,
    PhysicalNoise,
    learn_noise,
)
from qiskit_stpec.learning import noise_fit
from qiskit_stpec.learning.probes import covering_bases
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.noise.physical import model_of
from tests.support.common import (
    RAW,
    aer,
    aer_seed,
    checked_midway,
    exact,
    gadget,
    gate_noise,
    overspends,
    quietly,
    sigmas,
)

PAIRS = [(0, 2), (1, 2)]
FLIPS = {"preparation": {0: 0.02, 1: 0.01, 2: 0.03}, "readout": {0: 0.01, 1: 0.03, 2: 0.02}}
# XZ and XI are conjugate, as are IY and ZY, and the check sees only one of each.
LOPSIDED = gate_noise(PAIRS, {"XZ": 0.02, "ZY": 0.015, "YX": 0.01}, **FLIPS)
OBSERVABLES = ["IIX", "IZZ", "IYZ"]
RICH = {"num_randomizations": 64, "shots_per_randomization": 1000, "seed": 1}


def mitigated(device, noise, circuit, observables=OBSERVABLES, precision=0.004, **options):
    estimator = EDPECEstimator(device, {"noise": noise, "seed": 1, **options})
    return quietly(estimator, (circuit, observables), precision)


@pytest.mark.parametrize("rates", ["auto", "signed"])
def test_lopsided_noise_is_mitigated_where_the_symmetric_fit_fails(rates):
    circuit, device = gadget(steps=2), PauliNoiseSimulator(LOPSIDED, 1)
    truth = exact(circuit, OBSERVABLES)
    joint = mitigated(device, learn_noise(device, circuit, rates=rates, **RICH), circuit)
    plain = mitigated(device, learn_noise(device, circuit, auxiliary_settings=0, **RICH), circuit)
    print(
        "joint",
        joint.data.evs - truth,
        joint.metadata["statistical_stds"],
        joint.metadata["model_stds"],
    )
    print(
        "symmetric",
        plain.data.evs - truth,
        plain.metadata["statistical_stds"],
        plain.metadata["model_stds"],
    )
    assert sigmas(joint, truth).max() < 4
    assert (joint.metadata["model_stds"] > 0).all()
    assert joint.data.stds == pytest.approx(
        np.hypot(joint.metadata["statistical_stds"], joint.metadata["model_stds"])
    )
    assert (np.abs(plain.data.evs - truth) / joint.data.stds).max() > 6


@pytest.mark.parametrize("gate", ["cz", "cx", "ecr"])
def test_the_design_leaves_only_the_gauge_open(gate, monkeypatch):
    circuit = QuantumCircuit(4)
    getattr(circuit, gate)([0, 3], [1, 2])
    getattr(circuit, gate)(1, 2)
    seen, fit = [], noise_fit.Solution
    monkeypatch.setattr(noise_fit, "Solution", lambda *args: seen.append(args) or fit(*args))
    learn_noise(PauliNoiseSimulator(synthetic_noise(circuit), 1), circuit, seed=1)
    unknowns, data = seen[0][:2]
    matrix = sparse.vstack([unknowns.rows(readings.probe) for readings in data]).toarray()
    assert not (matrix @ unknowns.gauge()).any()
    assert np.linalg.matrix_rank(matrix.astype(float)) == unknowns.size - 4


def test_the_gauge_lowers_the_overhead_and_changes_no_prediction(monkeypatch):
    circuit, models = gadget(np.pi / 2, np.pi / 2, steps=2), []
    for gauged in True, False:
        if not gauged:
            monkeypatch.setattr(noise_fit, "choose_gauge", lambda unknowns, rates, *_: rates)
        noise = learn_noise(PauliNoiseSimulator(LOPSIDED, 1), circuit, rates="signed", **RICH)
        models.append(LogicalNoise(circuit, noise, "exact", checks=["ZII", "IXX"]))
    chosen, free = models
    assert chosen.acceptance.value == pytest.approx(free.acceptance.value, abs=1e-9)
    assert chosen.gamma < 0.99 * free.gamma


def test_the_reported_model_error_covers_the_spread():
    circuit = gadget(steps=3)
    observables = ["IIX", SparsePauliOp(["IIX", "IXI"], [1, -1])]
    truth, scores = exact(circuit, observables), []
    device = PauliNoiseSimulator(synthetic_noise(circuit, 5), 1)
    for seed in range(12):
        noise = learn_noise(device, circuit, num_randomizations=8, seed=seed)
        result = mitigated(device, noise, circuit, observables, seed=seed)
        assert (result.metadata["model_stds"] > result.metadata["statistical_stds"]).all()
        scores.append(sigmas(result, truth))
    assert 0.15 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.slow
def test_negative_rates_are_kept_when_the_data_demand_them():
    # Independent X and Z flips give Y more than this channel has, so Y's rate is negative.
    backend = aer({"cz": pauli_error([("IX", 0.12), ("IZ", 0.12), ("II", 0.76)])})
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    options = {
        "num_randomizations": 8,
        "shots_per_randomization": 1000,
        "depths": (2,),
        "auxiliary_settings": 18,
    }
    noise = learn_noise(backend, circuit, **options, **aer_seed(1))
    rates = {(p, *q): rate for p, q, rate in noise.layers[0]["generators"]}
    assert noise.provenance["rates"] == "signed"
    assert rates["Y", 0] == pytest.approx(np.log(0.52 / 0.76**2) / 4, abs=0.012)


def test_mid_circuit_flips_and_idle_noise_are_learned():
    circuit = checked_midway()
    idle = {"gate": "measure", "pairs": [[2]], "generators": [["Z", [0], 0.03], ["X", [2], 0.01]]}
    planted = PhysicalNoise(
        [*LOPSIDED.layers, idle], mid_circuit_readout={2: 0.05}, reset={2: 0.04}, **FLIPS
    )
    device = PauliNoiseSimulator(planted, 1)
    noise = learn_noise(device, circuit, **RICH)
    assert noise.mid_circuit_readout[2] == pytest.approx(0.05, abs=0.003)
    assert noise.reset[2] == pytest.approx(0.04, abs=0.003)
    assert model_of(noise).deviations_of_flip("reset", 2).std() > 1e-4
    truth = exact(gadget(steps=2), OBSERVABLES)
    assert sigmas(mitigated(device, noise, circuit), truth).max() < 4
    silent = PhysicalNoise([*LOPSIDED.layers, idle | {"generators": []}], **FLIPS)
    assert sigmas(mitigated(device, silent, circuit, adaptive=False), truth).max() > 6


@overspends
def test_only_a_mode_is_needed_on_aer_and_nothing_is_learned_twice(capsys, tmp_path):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cz(0, 1)
    circuit.h(1)
    circuit.cz(0, 1)
    circuit.cz(0, 1)
    circuit.h(1)
    circuit.cz(0, 1)
    backend = aer({"cz": {"ZI": 0.02, "XZ": 0.004, "IY": 0.01}}, readout=(0.01, 0.03))
    pub, truth = (circuit, "IX", [1.2]), exact(circuit.assign_parameters([1.2]), ["IX"])
    with Session(backend) as session:
        estimator = EDPECEstimator(mode=session)
        estimator.options.update(**aer_seed(1))
        result = estimator.run([pub], precision=0.04).result()[0]
        assert "Learning noise: 49 settings" in capsys.readouterr().err
        noise = estimator.noise
        estimator.run([pub, pub], precision=0.2).result()
        raw = EDPECEstimator(session, RAW | aer_seed(1)).run([pub], precision=0.02).result()[0]
    assert sigmas(result, truth) < 4 < abs(raw.data.evs - truth) / result.data.stds
    assert estimator.noise is noise
    assert not capsys.readouterr().err
    print("learned on Aer:", result.data.evs, result.data.stds, truth, "raw", raw.data.evs)
    noise.save(tmp_path / "noise.json")
    assert PhysicalNoise.load(tmp_path / "noise.json") == noise


def test_a_later_circuit_learns_only_what_is_new():
    other = gadget()
    other.barrier()
    other.cz(0, 1)
    device = PauliNoiseSimulator(gate_noise([*PAIRS, (0, 1)], {"XZ": 0.02, "ZY": 0.01}, **FLIPS), 1)
    estimator = EDPECEstimator(device, {"seed": 1})
    learned = []
    for circuit in gadget(), gadget(), other:
        job = estimator.run([(circuit, OBSERVABLES)], precision=0.03 if learned else 0.015)
        assert sigmas(job.result()[0], exact(circuit, OBSERVABLES)).max() < 4
        manifest = job._run.manifest
        probes = [p.place[0] for p in manifest.pieces if p.part == "learning"]
        learned.append({k for p in probes for k in manifest.study.probes[p].circuit.layer_keys})
    assert [len(layers) for layers in learned[:2]] == [2, 0]
    assert ("cz", ((0, 1),)) in learned[2]
    assert len(estimator.noise.layers) == 3


@pytest.mark.slow
def test_the_plain_fit_agrees_with_qiskit_noise_learning():
    backend = aer({"cz": {"XI": 0.008, "ZZ": 0.006, "IZ": 0.004, "XY": 0.005}}, (0.01, 0.02))
    circuit = QuantumCircuit(2)
    with circuit.box([Twirl(), InjectNoise("layer")]):
        circuit.cz(0, 1)
    description = GenericBackendV2(2, ["cz", "rz", "sx", "x"], seed=1)
    program = prepare_vanilla_program(description, [circuit[0]], 16, 256, (0, 1, 2, 8))
    result = Executor(backend, {"simulator": {"seed_simulator": 1}}).run(program).result()
    theirs = PhysicalNoise.from_runtime(process_vanilla_result(result), [circuit[0]])
    options = {"auxiliary_settings": 0, "num_randomizations": 16, "shots_per_randomization": 256}
    ours = learn_noise(backend, circuit, **options, **aer_seed(1))
    first, second = ({(p, *q): r for p, q, r in n.layers[0]["generators"]} for n in (ours, theirs))
    print(
        "largest difference in a rate:", max(abs(first[key] - second.get(key, 0)) for key in first)
    )
    assert first == pytest.approx(dict.fromkeys(first, 0) | second, abs=8e-4)
    assert [first["X", 0], first["XZ", 0, 1]] == pytest.approx([0.004, 0.004], abs=6e-4)


def test_the_filter_applies_to_learning_and_cannot_be_mismatched():
    circuit = gadget(steps=2)
    device = PauliNoiseSimulator(LOPSIDED, 1, leakage=0.02)
    noise = learn_noise(device, circuit, leakage_filter=True, **RICH)
    result = mitigated(device, noise, circuit, leakage_filter=True)
    assert sigmas(result, exact(circuit, OBSERVABLES)).max() < 4
    assert result.metadata["acceptance"] == pytest.approx(
        result.metadata["predicted_acceptance"], abs=0.01
    )
    with pytest.raises(EDPECError, match="learned with leakage_filter=True"):
        mitigated(device, noise, circuit)


def test_part_of_a_learned_layer_is_not_taken_for_the_layer():
    whole, part = QuantumCircuit(4), QuantumCircuit(4)
    whole.cz([0, 2], [1, 3])
    part.cz(0, 1)
    noise = learn_noise(PauliNoiseSimulator(synthetic_noise(whole), 1), whole, seed=1)
    assert LogicalNoise(part, noise).num_faults
    part.h(2)
    with pytest.raises(EDPECError, match="no entry"):
        LogicalNoise(part, noise)
    with pytest.warns(EDPECWarning, match="split a gate"):
        noise.restrict([0, 1, 2])


@pytest.mark.parametrize(("size", "bases"), [(3, 9), (4, 9), (6, 27)])
def test_the_bases_show_every_edge_all_nine_pairs(size, bases):
    edges = [(a, b) for b in range(size) for a in range(b)]
    found = covering_bases(range(size), edges)
    assert len(found) == bases
    assert all(len(set(map(tuple, found[:, edge].tolist()))) == 9 for edge in edges)


def test_the_cost_is_stated_and_a_dead_qubit_is_refused():
    circuit = IsingLattice.hexagonal(1, 1).circuit(1)
    with pytest.raises(EDPECError, match="takes 372,736 shots"):
        learn_noise(PauliNoiseSimulator(synthetic_noise(circuit)), circuit, max_shots=0)
    dead = PhysicalNoise(LOPSIDED.layers, readout={1: 0.4999})
    with pytest.raises(EDPECError, match=r"qubits \[.*1.*\] is lost"):
        learn_noise(PauliNoiseSimulator(dead, 1), gadget(), seed=1)
