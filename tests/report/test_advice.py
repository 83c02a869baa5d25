"""The expected bill, and the advice on it. Each remedy is taken, and has to do what it says."""

import re

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_stpec import EDPECError, EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.support import trotter
from tests.support.common import gate_noise, simulated
from tests.support.small_cases import ising, kicked, pauli

CIRCUIT = ising(8, 10, 0.2, 0.2)
NOISE, PUB = synthetic_noise(CIRCUIT, 2), (CIRCUIT, pauli("Z", [4], 8))


def figure(pattern, plan):
    return float(re.search(pattern, " ".join(plan.advice))[1])


@pytest.fixture(scope="module")
def boston():
    return FakeBoston()


def test_the_expected_bill_lies_near_what_is_spent_and_far_below_the_plan():
    energy = sum(pauli(2 * letter, [q, q + 1], 4) for letter in "XYZ" for q in range(3))
    circuit = ising(4, 4, 0.5, 0.4)
    estimator = simulated(synthetic_noise(circuit), shots_per_randomization=32)
    (plan,) = estimator.plan([(circuit, energy)], 0.03)
    spent = estimator.run([(circuit, energy)], precision=0.03).result()[0].metadata
    assert (
        0.7
        < plan.expected_shots / spent["total_shots"]
        < 2
        < plan.total_shots / plan.expected_shots
    )
    assert plan.expected_qpu_seconds / plan.qpu_seconds == pytest.approx(
        plan.expected_shots / plan.total_shots, rel=0.01
    )
    estimator.options.adaptive = False
    (whole,) = estimator.plan([(circuit, energy)], 0.03)
    assert whole.expected_shots == whole.total_shots == plan.total_shots


def test_a_cap_is_judged_on_the_expected_bill_unless_the_run_cannot_stop():
    circuit = kicked(4, 6, 0.5)
    pub, noise = (circuit, sum(pauli("Z", [q], 4) for q in range(4))), synthetic_noise(circuit)
    (plan,) = simulated(noise).plan([pub], 0.02)
    cap = 1.2 * plan.expected_qpu_seconds
    result = simulated(noise, max_qpu_seconds=cap).run([pub], precision=0.02).result()[0]
    assert result.metadata["qpu_seconds"] <= cap < plan.qpu_seconds and result.data.stds < 0.022
    with pytest.raises(EDPECError, match="above max_qpu_seconds"):
        simulated(noise, max_qpu_seconds=cap, adaptive=False).run([pub], precision=0.02)


@pytest.mark.parametrize("cap", [{"max_qpu_seconds": 10}, {"max_shots": 30_000, "adaptive": False}])
def test_a_refusal_names_a_precision_that_fits_and_never_less_mitigation(cap):
    estimator = simulated(NOISE, **cap)
    with pytest.raises(EDPECError, match="Z4 sets the bill") as refusal:
        estimator.run([PUB], precision=0.002)
    assert "order" not in str(refusal.value)
    precision = float(re.search(r"A precision of (\S+) would fit", str(refusal.value))[1])
    assert f"{precision:g} would fit" in str(estimator.plan([PUB], 0.002)[0])
    assert not any("cap" in text for text in estimator.plan([PUB], precision)[0].advice)
    assert any("cap" in text for text in estimator.plan([PUB], precision / 2)[0].advice)


def test_a_cap_below_the_smallest_run_gets_no_precision():
    with pytest.raises(EDPECError, match="No useful precision"):
        simulated(NOISE, max_shots=20).run([PUB])


def test_the_figure_for_estimated_shading_is_what_it_then_saves():
    bounded, estimated = (simulated(NOISE, shading=k).plan([PUB])[0] for k in ("auto", "estimated"))
    promised = figure(r'"estimated" that term would need about (\S+) times', bounded)
    assert promised == pytest.approx(float(bounded.overhead / estimated.overhead), rel=0.01)
    assert not any("shading" in text for text in estimated.advice)


def test_a_poor_coupler_is_named_with_what_it_costs():
    def plan(rate):
        pairs, circuit = trotter.chain(5), QuantumCircuit(5)
        for pair in pairs * 8:
            circuit.rx(0.8, range(5))
            circuit.cz(*pair)
            circuit.barrier()
        layers = [gate_noise([p], {"XY": rate if p == (2, 3) else 0.002}).layers[0] for p in pairs]
        noise = type(NOISE)(layers)
        return simulated(noise, shading=False).plan([(circuit, "ZZZZZ")])[0]

    poor, usual = plan(0.04), plan(0.002)
    assert re.search(r"faults are at coupler 2-3 \(8\d%\)", str(poor))
    promised = figure(r"coupler 2-3: 20 times.* would need (\S+) times", poor)
    assert promised == pytest.approx(float(poor.overhead / usual.overhead), rel=0.01)
    assert "Leave out" not in str(usual)


def test_the_costliest_observable_is_named_on_the_users_qubits_and_its_row_is_kept(boston):
    circuit = QuantumCircuit(16)
    for _ in range(30):
        circuit.rx(0.8, [14, 15])
        circuit.cz(14, 15)
    circuit.rx(0.5, circuit.qubits)
    isa = generate_edpec_pass_manager(boston, initial_layout=range(15, -1, -1)).run(circuit)
    sites = [pauli("Z", [qubit], 16).apply_layout(isa.layout) for qubit in range(16)]
    (plan,) = EDPECEstimator(boston).plan([(isa, sites)])
    assert plan.observables.tolist() == [f"Z{qubit}" for qubit in range(16)]
    assert re.match("Z1[45] sets the bill.*coupler 0-1", plan.advice[0])
    assert "[14] Z14 " in str(plan) and "[15] Z15 " in str(plan) and "… 4 more" in str(plan)
    assert plan.paper_overhead == pytest.approx(plan.pec_overhead)
    assert re.search(r"At half or twice those rates, expect about \S+ s or \S+ s", str(plan))


def test_a_bond_on_a_dead_coupler_is_named(boston):
    def advice(edges):
        circuit, site = trotter.ising(edges, 2, 0.3, 0.3, 50)
        isa = generate_edpec_pass_manager(boston, seed_transpiler=1).run(circuit)
        return " ".join(
            EDPECEstimator(boston).plan([(isa, site.apply_layout(isa.layout))])[0].advice
        )

    edges = sorted({tuple(sorted(edge)) for edge in boston.coupling_map if max(edge) < 100})
    assert re.search(r"12 gates deep.* your qubits 84-85 lie on dead couplers", advice(edges))
    assert "Swaps" not in advice([edge for edge in edges if edge != (84, 85)])


def test_added_checks_are_named_only_where_they_were_not_tried(boston):
    def advice(steps, **options):
        circuit = IsingLattice.hexagonal(1, 2).plain_circuit(steps)
        isa = generate_edpec_pass_manager(boston, seed_transpiler=1, **options).run(circuit)
        pub = isa, pauli("X", [3], 10).apply_layout(isa.layout)
        return " ".join(EDPECEstimator(boston).plan([pub])[0].advice)

    assert "add_checks" in advice(8, add_checks=None)
    assert "add_checks" not in advice(1, add_checks=None) + advice(8, add_checks="mediators")
