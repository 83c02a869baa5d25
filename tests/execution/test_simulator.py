"""The simulator against Aer's density matrix, and against Runtime on Aer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from scipy.stats import chi2

from qiskit_stpec import EDPECError, EDPECEstimator, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import Experiment, Outcomes, count
from qiskit_stpec.execution.simulator import simulation
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.support.common import RAW, budget, gadget, gate_noise, layered, sigmas, simulated

TO_Z = {"X": ["h"], "Y": ["sdg", "h"], "Z": []}


def random_case(seed, gates, clifford, middle):
    """A circuit, its noise, and the noisy circuit for Aer with its mid-circuit bits on qubits."""
    rng = np.random.default_rng(seed)
    circuit, noisy, layers = QuantumCircuit(3, 1), QuantumCircuit(4), {}
    flips = [{q: rng.uniform(0.02, 0.1) for q in range(3)} for _ in range(2)]

    def both(name, *args):
        for each in circuit, noisy:
            getattr(each, name)(*args)

    def fault(label, qubits, chance):
        noisy.append(pauli_error([(label, chance), ("I" * len(qubits), 1 - chance)]), qubits)

    for qubit, chance in flips[0].items():
        fault("X", [qubit], chance)
    for depth in range(5):
        for qubit in range(3):
            if clifford or rng.random() < 0.6:
                both(rng.choice(["h", "s", "sx", "y"]), qubit)
            else:
                both("unitary", random_unitary(2, seed=rng), qubit)
        if depth == 4:
            break
        if depth == 2 and middle:
            circuit.measure(0, 0)
            noisy.cx(0, 3)
            fault("X", [3], flips[1][0])
            if seed % 2:
                both("reset", 0)
                fault("X", [0], flips[0][0])
            circuit.barrier()
        gate, pair = rng.choice(gates), sorted(rng.permutation(3)[:2].tolist())
        pair = pair[::-1] if gate in ("cx", "ecr") and rng.random() < 0.5 else pair
        both(gate, *pair)
        circuit.barrier()
        generators = layers.setdefault(
            (gate, *pair),
            [["".join(rng.choice(list("XYZ"), 2)), rng.permutation(3)[:2].tolist(), 0.04]]
            + [[rng.choice(list("XYZ")), [qubit], 0.03] for qubit in range(3)],
        )
        for letters, qubits, rate in generators:
            fault(letters[::-1], qubits, (1 - np.exp(-2 * rate)) / 2)
    basis = "".join(rng.choice(list("XYZ"), 3))
    for qubit, letter in enumerate(basis):
        for name in TO_Z[letter]:
            getattr(noisy, name)(qubit)
        fault("X", [qubit], flips[1][qubit])
    listed = [{"gate": k[0], "pairs": [k[1:]], "generators": v} for k, v in layers.items()]
    return circuit, basis, PhysicalNoise(listed, preparation=flips[0], readout=flips[1]), noisy


def histogram(device, experiment, shots):
    device = as_device(device) if isinstance(device, PauliNoiseSimulator) else device
    (outcomes,), _ = device.submit([experiment], shots, False, {}).result()
    bits = np.unpackbits(outcomes.bits, axis=2).reshape(len(outcomes.bits), -1)
    return np.bincount(2 ** np.arange(len(bits)) @ bits, minlength=16)


@pytest.mark.parametrize("engine", ["stim", "vector", "clifft"])
@pytest.mark.parametrize("seed", range(8))
def test_it_agrees_with_aers_density_matrix(seed, engine, monkeypatch):
    if engine == "clifft":
        pytest.importorskip("clifft")
        monkeypatch.setattr(simulation, "_CLIFFT_FROM", 0)
    gates = ["cz", "cx", "ecr", "swap", "cy"]
    circuit, basis, noise, noisy = random_case(seed, gates, engine == "stim", middle=seed > 3)
    noisy.save_probabilities()
    expected = AerSimulator(method="density_matrix").run(noisy).result().data()["probabilities"]
    experiment = Experiment(layered(circuit), basis, 100)

    def misfit(model):
        counts = histogram(PauliNoiseSimulator(model, seed), experiment, 2000)
        return ((counts - 2e5 * expected) ** 2 / np.maximum(2e5 * expected, 1)).sum()

    assert misfit(noise) < chi2.isf(1e-6, 15)
    ideal = PhysicalNoise([layer | {"generators": []} for layer in noise.layers])
    assert np.ptp(expected[expected > 1e-9]) < 1e-3 or misfit(ideal) > chi2.isf(1e-6, 15)


@pytest.mark.parametrize("engine", ["stim", "vector", "clifft"])
@pytest.mark.parametrize("seed", range(5))
def test_inserted_paulis_land_in_the_same_place_on_runtime(seed, engine, monkeypatch):
    if engine == "clifft":
        pytest.importorskip("clifft")
        monkeypatch.setattr(simulation, "_CLIFFT_FROM", 0)
    circuit, basis, noise, _ = random_case(seed, ["cz", "cx", "ecr"], engine == "stim", True)
    quiet = PhysicalNoise([layer | {"generators": []} for layer in noise.layers])
    form, rng = layered(circuit), np.random.default_rng(seed)
    sites = np.r_[np.flatnonzero(rng.random(form.num_wire_sites) < 0.5), form.num_wire_sites]
    letters = np.r_[rng.integers(1, 4, len(sites) - 1), 2]
    rows = np.concatenate([np.c_[np.full(len(sites), r), sites, letters] for r in range(4)])
    aer = as_device(AerSimulator(method="statevector"), {"simulator": {"seed_simulator": seed}})
    ours, theirs = (
        histogram(device, Experiment(form, basis, 4, rows), 400)
        for device in (PauliNoiseSimulator(quiet, seed), aer)
    )
    assert ((ours - theirs) ** 2 / np.maximum(ours + theirs, 1)).sum() < chi2.isf(1e-6, 15)


@pytest.mark.parametrize("gate", ["iswap", "dcx"])
def test_other_clifford_gates(gate):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    getattr(circuit, gate)(0, 1)
    term = {"iswap": "YI", "dcx": "XI"}[gate]
    estimator = simulated(gate_noise([(0, 1)], {}, gate), **RAW)
    assert estimator.run([(circuit, term)]).result()[0].data.evs == 1


@pytest.mark.parametrize("shots", [1, 7, 8, 19])
def test_packing_keeps_every_bit(shots):
    bits = np.random.default_rng(shots).random((5, shots, 3)) < 0.5
    outcomes = Outcomes.from_bools(bits)
    assert (np.unpackbits(outcomes.bits, 2, shots, "little") == bits.transpose(2, 0, 1)).all()
    assert (count(outcomes.valid) == shots).all()


def test_it_runs_49_qubits_at_clifford_angles():
    workload = load_workload("ising49")
    pub = workload.lattice.circuit(2, np.pi / 2, np.pi), workload.lattice.magnetisation()
    ideal = simulated(PhysicalNoise([g | {"generators": []} for g in workload.noise.layers]), **RAW)
    truth = ideal.run([pub]).result()[0].data.evs
    assert abs(truth) > 0.05
    mitigated, raw = (
        simulated(workload.noise, **options).run([pub], precision=0.005).result()[0]
        for options in ({}, RAW)
    )
    assert sigmas(mitigated, truth) < 4 < sigmas(raw, truth)


def test_a_seed_gives_one_result_however_the_work_is_divided():
    distributed = pytest.importorskip("distributed")
    lattice = IsingLattice.from_edges([(0, 1), (1, 2)])
    circuit = lattice.circuit(2)
    noise = synthetic_noise(circuit, 3)

    def run(executor, seed=5):
        options = {"noise": noise, "seed": 1, "order": "exact", **budget(20_000, 20)}
        estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed, executor=executor), options)
        data = estimator.run([(circuit, lattice.site_observables())]).result()[0].data
        return np.r_[data.evs, data.stds].tolist()

    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **cluster) as client:
        assert run(client.get_executor()) == run(ThreadPoolExecutor(1)) == run(None) != run(None, 6)


def test_what_it_cannot_simulate_is_refused():
    with pytest.raises(EDPECError, match="negative rate"):
        simulated(gate_noise([(0, 2), (1, 2)], {"XI": -0.01})).run([(gadget(), "IIX")])
    workload = load_workload("ising144")
    with pytest.raises(EDPECError, match=r"span 61 qubits.*plan works at any size"):
        simulated(workload.noise).run(
            [(workload.lattice.circuit(1), workload.lattice.magnetisation())]
        )
