"""Syndrome weights from end to end, against density matrices and state vectors."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, SparsePauliOp

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.support.cloud import Chip, connect
from tests.support.common import budget, exact, overspends, sigmas, simulated, with_zeros
from tests.support.symmetric import bonds, ising_chain, operator

# The least overhead at Λ, for η = 1 and 0.5, from a direct solution with 24 counts and 40 powers.
LEAST = {0.6: (3.488, 5.796), 1.3: (27.02, 50.4), 2: (257.6, 491.9)}


def with_symmetries(circuit, backend=None, **options):
    return generate_edpec_pass_manager(backend, checks="symmetries", **options).run(circuit)


def noisy_chain(rate, flip):
    """Three sites whose odd faults all lie in the cone of X₁, and that term's noisy value."""
    slices = [QuantumCircuit(3)]
    slices[0].h(range(3))
    for _ in range(3):
        for a, b in bonds(3):
            for half in range(2):
                slices[-1].cx(a, b)
                slices.append(QuantumCircuit(3))
                slices[-1].rz(0.5 * (1 - half), b)
        slices[-1].rx(0.8, range(3))
    # The flip of the term's own bit is one of its odd faults.
    each = (rate + np.log(1 - 2 * flip) / 2) / 6
    faults = [(layer, "ZY"[q % 2], q) for layer in (3, 7) for q in range(3)]
    circuit, state = QuantumCircuit(3), DensityMatrix.from_label("000")
    for layer, part in enumerate(slices):
        circuit.compose(part, inplace=True)
        circuit.barrier()
        state = state.evolve(part)
        for letter, qubit in (fault[1:] for fault in faults if fault[0] == layer):
            hit = state.evolve(SparsePauliOp(letter).to_operator(), [qubit])
            state = state + (1 - np.exp(-2 * each)) / 2 * (hit - state)
    noise = PhysicalNoise(
        [{"gate": "cx", "pairs": [bond], "generators": []} for bond in bonds(3)],
        spacetime=[{"rate": each, "parts": [[layer, p, [q]]]} for layer, p, q in faults],
        readout=dict.fromkeys(range(3), flip),
    )
    return circuit, noise, state.expectation_value(SparsePauliOp("IXI")).real * (1 - 2 * flip)


@pytest.mark.parametrize("readout", [False, True])
@pytest.mark.parametrize("rate", LEAST)
def test_a_chain_is_unbiased_at_the_least_variance(rate, readout):
    # Two flips at this chance give η = 0.5.
    circuit, noise, noisy = noisy_chain(rate, readout * (1 - np.sqrt(0.5)) / 2)
    pub, (truth,), count = (with_symmetries(circuit), "IXI"), exact(circuit, ["IXI"]), 150_000
    estimator = simulated(noise, validation=False, **budget(count, 1))
    plan, result = estimator.plan([pub], 1e-3)[0], estimator.run([pub], precision=1e-3).result()[0]
    variance = result.data.stds**2 * count
    print(rate, readout, plan.overhead, variance + truth**2, sigmas(result, truth))
    assert sigmas(result, truth) < 4
    assert sigmas(result, noisy) > 8
    assert plan.overhead < 1.1 * LEAST[rate][readout]
    # The control variate takes some off where the noisy value is still large.
    assert (0.75 if rate < 1 else 0.9) < (variance + truth**2) / plan.overhead < 1.1
    assert plan.symmetries == result.metadata["symmetries"] == "X0 X1 X2"
    assert plan.symmetry_savings == pytest.approx(np.exp(4 * rate) / plan.overhead)
    assert result.metadata["symmetry_savings"] == pytest.approx(plan.symmetry_savings)
    raw = simulated(noise, order=0, measure_mitigation=False, post_select=False)
    assert sigmas(raw.run([pub]).result()[0], noisy) < 4


def sectors(count, steps=3):
    """Pairs of qubits that each keep their particle, and interact through phases."""
    circuit = QuantumCircuit(2 * count)
    circuit.x(range(0, 2 * count, 2))
    for _ in range(steps):
        for first in range(0, 2 * count, 2):
            circuit.rxx(0.15, first, first + 1)
            circuit.ryy(0.15, first, first + 1)
        for first in range(1, 2 * count - 1, 2):
            circuit.rzz(0.7, first, first + 1)
    return circuit


@pytest.mark.parametrize(("count", "scale"), [(2, 20), (3, 20)])
def test_several_parities_are_weighed_at_once(count, scale, monkeypatch):
    circuit = sectors(count)
    terms = [("Z", [2], 1), ("ZZ", [1, 2], 1), ("Z" * count, range(0, 2 * count, 2), 1)]
    observables = [operator([term], 2 * count) for term in terms]
    pub = (isa := with_symmetries(circuit)), observables
    noise, truth = synthetic_noise(isa, scale), exact(circuit, observables)
    estimator = simulated(noise, **budget(80_000, 1))
    plan, result = estimator.plan([pub], 1e-3)[0], estimator.run([pub], precision=1e-3).result()[0]
    assert plan.symmetries[2] == "; ".join(f"Z{2 * k} Z{2 * k + 1}" for k in range(count))
    assert "weighs the shots" in repr(plan)
    assert sigmas(result, truth).max() < 4
    assert (
        sigmas(simulated(noise, order=0).run([(circuit, observables)]).result()[0], truth).min() > 8
    )
    assert result.data.stds**2 * 80_000 + truth**2 == pytest.approx(plan.overhead, rel=0.15)
    monkeypatch.setattr("qiskit_stpec.strategy.parities._WORTH_ADDING", 2)
    single = simulated(noise, **budget(80_000, 1)).plan([pub], 1e-3)[0]
    assert single.overhead[2] > 1.15 * plan.overhead[2]


def test_the_parity_pays_on_the_deep_lattice():
    workload = load_workload("ising49")
    circuit, sites = workload.lattice.circuit(8), workload.lattice.site_observables()[::3]
    plain, weighed = simulated(workload.noise, validation=False).plan(
        [(circuit, sites), (with_symmetries(circuit), sites)]
    )
    assert (plain.symmetries == "").all()
    assert "weighs the shots" in repr(weighed)
    assert weighed.overhead.mean() < 0.7 * plain.overhead.mean()
    assert weighed.bias_bounds.max() < 1 / 256


LATTICE = IsingLattice.from_edges(bonds(4))


@pytest.mark.parametrize("order", [1, 2, "exact"])
def test_weights_go_with_ancilla_checks_and_a_saved_run(order, tmp_path):
    circuit, sites = with_symmetries(LATTICE.circuit(5, 0.4, 0.9)), LATTICE.site_observables()
    usual, (truth, on_bonds) = synthetic_noise(circuit, 0.7), LATTICE.exact_values(5, 0.4, 0.9)
    layers = usual.layers
    for row in (row for layer in layers for row in layer["generators"]):
        # Dephasing of a site passes the ancillas, and flips the parity.
        row[2] += 0.014 * (row[0] == "Z" and row[1][0] in LATTICE.sites)
    noise = PhysicalNoise(layers, readout=usual.readout, preparation=usual.preparation)
    estimator = simulated(noise, order=order, **budget(20_000, 4))
    plan = estimator.plan([(circuit, sites)], 0.1)[0]
    assert "weighs the shots" in repr(plan)
    assert len(plan.checks) == 4
    job = estimator.run([(circuit, sites)], precision=0.1)
    job.save(tmp_path / "run.stpec")
    loaded, result = EDPECJob.load(tmp_path / "run.stpec"), job.result()[0]
    assert loaded.result()[0].data.evs == pytest.approx(result.data.evs, abs=1e-9)
    assert sigmas(result, truth).max() < 4
    assert sigmas(loaded.reanalyse(LATTICE.bond_observables()), on_bonds).max() < 4
    assert sigmas(loaded.reanalyse(order=0), truth).min() > 4
    with pytest.raises(EDPECError, match="drawn for syndrome weights"):
        loaded.reanalyse(post_select=False)


def test_a_learned_model_weighs_the_shots_in_rounds(tmp_path):
    circuit, mean = ising_chain(5, 6)
    pub, truth = (isa := with_symmetries(circuit), mean), exact(circuit, [mean])
    noise = synthetic_noise(isa, 4)
    job = EDPECEstimator(PauliNoiseSimulator(noise, 1), {"seed": 1}).run([pub], precision=0.012)
    result, plan = job.result()[0], simulated(noise).plan([pub])[0]
    assert result.metadata["rounds"] > 1
    assert result.metadata["validation"]["passed"]
    assert sigmas(result, truth) < 4
    assert result.metadata["symmetry_savings"] == pytest.approx(plan.symmetry_savings, rel=0.25)
    job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    assert loaded.result()[0].data.evs == pytest.approx(result.data.evs, abs=1e-9)
    assert sigmas(loaded.reanalyse(order=0), truth) > 8


@overspends
def test_a_learned_model_is_right_through_the_service():
    phi, theta = Parameter("phi"), Parameter("theta")
    circuit, mean = ising_chain(4, 8, phi, theta)
    backend, _ = connect(chip=Chip(scale=3))
    isa = with_symmetries(circuit, backend, seed_transpiler=1)
    pub = isa, mean.apply_layout(isa.layout), {phi: np.pi / 2, theta: 0}
    # These Clifford angles stand in for general ones, so they must not shade the cones.
    options = {"seed": 1, "shading": False, "max_qpu_seconds": None}
    job = EDPECEstimator(backend, options).run([pub], precision=0.05)
    result = job.result()[0]
    print(result.data.evs, result.data.stds, result.metadata["total_shots"])
    assert result.metadata["symmetry_savings"] > 1.3
    assert sigmas(result, 1) < 4
    assert sigmas(job.reanalyse(order=0), 1) > 4
    recovered = EDPECJob.recover(job.job_ids, backend.service).result()[0]
    assert recovered.data.evs == pytest.approx(result.data.evs, abs=1e-9)


def test_a_weighed_parity_needs_the_readout_of_all_its_qubits():
    circuit, noise, _ = noisy_chain(1.3, 0)
    tree = [{"rate": 0.3, "parts": [[k, "Z", [q]]]} for k in (3, 7) for q in range(3)]
    partial = PhysicalNoise(noise.layers, spacetime=tree, readout={1: 0.01})
    with pytest.warns(
        EDPECWarning, match=r"the readout of qubits \[0, 2\]. That cannot be learned"
    ):
        EDPECEstimator(PauliNoiseSimulator(partial), {"noise": partial}).plan(
            [(with_symmetries(circuit), "IXI")]
        )


def test_a_parity_that_contradicts_the_model_gets_a_warning():
    circuit, stale, _ = noisy_chain(1.3, 0)
    device = PauliNoiseSimulator(noisy_chain(1.6, 0)[1], 1)
    options = {"noise": with_zeros(stale), "seed": 1, "validation": False, **budget(40_000, 2)}
    job = EDPECEstimator(device, options).run([(with_symmetries(circuit), "IXI")], precision=1e-3)
    with pytest.warns(EDPECWarning, match="acceptance disagrees.*X0 X1 X2"):
        result = job.result()[0]
    assert sigmas(result, exact(circuit, ["IXI"])) > 3
