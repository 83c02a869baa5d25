"""Plans against the workloads' independent figures."""

import re

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECWarning,
    LogicalNoise,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.support.common import figures, gadget, gate_noise, simulated

TARGETS = {"ising49": (1.62, 7.2, 61), "ising144": (1.84, 20.1, 2700)}


def plan(name, steps, checks="auto", precision=None, **options):
    workload = load_workload(name)
    circuit = generate_edpec_pass_manager(checks=checks).run(workload.lattice.circuit(steps))
    pub = circuit, workload.lattice.site_observables()
    return simulated(workload.noise, **options).plan([pub], precision)[0]


@pytest.mark.parametrize("steps", [2, 4, 6])
def test_the_papers_estimator_has_the_files_figures(steps):
    found, known = plan("ising49", steps, order=1, light_cone=False), figures("ising49")[steps]
    assert found.gamma**2 == pytest.approx(np.full(22, known["gamma_squared"]), rel=1e-5)
    assert found.pec_overhead == pytest.approx(known["pec_overhead"], rel=1e-5)
    assert found.acceptance == pytest.approx(known["acceptance_first_order"], rel=1e-5)
    assert found.overhead == pytest.approx(known["overhead"], rel=1e-5)
    assert found.paper_overhead == pytest.approx(found.overhead)
    assert (found.second_order_bounds < 2.01 * known["B2"]).all()
    assert len(found.checks) == len(found.logical_noise.checks) == 27


@pytest.mark.parametrize("name", TARGETS)
def test_light_cones_beat_the_simple_recipe(name):
    for steps, target in zip((2, 4, 6), TARGETS[name], strict=True):
        found, known = plan(name, steps, order=1), figures(name)[steps]["mean_site_overhead"]
        assert found.overhead.mean() < min(target, *known.values())
        assert (found.overhead <= found.paper_overhead).all()


@pytest.mark.parametrize("order", [2, 3, 4, "exact"])
def test_no_order_costs_more_than_the_papers_estimator(order):
    ours, paper = (plan("ising49", 4, order=order, light_cone=cone) for cone in (True, False))
    assert (ours.overhead < paper.overhead).all()


def test_a_plan_names_what_it_will_learn_beside_a_given_model():
    full = synthetic_noise(gadget())
    given = PhysicalNoise(full.layers, readout=full.readout)
    estimator = EDPECEstimator(PauliNoiseSimulator(full), {"noise": given})
    (plan,) = estimator.plan([(gadget(), "IIX")])
    assert "lacks the preparation of qubits [0, 1, 2]. The run learns" in " ".join(plan.notes)


def test_the_parity_symmetry_is_used_where_it_pays():
    for steps, ratio in (2, 5.8 / 11.8), (4, 56 / 125), (6, 1):
        plain, symmetric = (
            plan("ising49", steps, checks, order="exact", light_cone=False)
            for checks in ("auto", "symmetries")
        )
        assert symmetric.overhead / plain.overhead == pytest.approx(ratio, rel=0.02)
        assert len(symmetric.checks) == 27 + (steps < 6)
    assert len(plan("ising49", 4, "symmetries", order=1, light_cone=False).checks) == 27


def test_auto_takes_the_cheapest_order_that_fits():
    orders = []
    for precision in 0.3, 0.02, 0.0005:
        found = plan("ising49", 6, precision=precision, light_cone=False)
        assert found.bias_bounds.max() <= precision / 4
        orders.append(found.order)
    assert orders[0] == 1
    assert orders[-1] == "exact"
    assert orders[1] in (2, 3)


def test_shots_are_shared_among_bases_by_their_weight():
    estimator = simulated(
        gate_noise([(0, 2), (1, 2)], {}), measure_mitigation=False, adaptive=False, validation=False
    )
    job = estimator.run([(gadget(), SparsePauliOp(["IIX", "IIZ"], [0.9, 0.1]))], precision=0.002)
    counts = [piece.randomizations for pieces in job._run.manifest.jobs for piece in pieces]
    assert max(counts) / min(counts) == pytest.approx(9, rel=0.02)
    assert job.result()[0].metadata["shots"] == pytest.approx(0.002**-2, rel=0.01)


def test_the_plan_prints_a_table():
    found = plan("ising49", 2, order=1)
    lines = str(found).splitlines()
    assert lines[0] == f"Plan: order 1, {len(found.checks)} checks, 3 distinct layers"
    assert re.match(r"observable +shots kept \(%\) +overhead \(× shots\) +no checks", lines[1])
    worst = np.argmax(found.overhead)
    site = load_workload("ising49").lattice.sites[worst]
    assert sum(line.startswith(f"[{worst}] X{site} ") for line in lines[2:14]) == 1
    assert [line.split()[0] for line in lines[15:23]] == [
        *(
            "mean",
            "Expected:",
            "Shots,",
            "circuit",
            "calibration",
            "validation",
            "learning",
            "total",
        )
    ]
    assert f"{found.expected_shots:,}" in lines[16] and f"{found.total_shots:,}" in lines[22]
    unchecked = plan("ising49", 2, order=1, post_select=False)
    assert found.unchecked_overhead == pytest.approx(unchecked.overhead)
    assert unchecked.checks == []


def test_without_a_model_the_plan_is_rough_and_bills_the_learning(aachen):
    circuit = IsingLattice.from_edges([(0, 1), (1, 2)]).plain_circuit(3)
    isa = generate_edpec_pass_manager(aachen, add_checks="mediators").run(circuit)
    pub = isa, SparsePauliOp("IXI").apply_layout(isa.layout)
    estimator = EDPECEstimator(aachen)
    (rough,) = estimator.plan([pub])
    assert 0 < rough.learning_shots < rough.total_shots - rough.shots
    assert rough.shots_per_randomization >= 32
    # Each of its two rounds costs 2 s beside its shots.
    assert 250e-6 < (rough.qpu_seconds - 4) / rough.total_shots < 270e-6
    estimator.options.executor.execution.rep_delay = 500e-6
    assert 1.9 < (estimator.plan([pub])[0].qpu_seconds - 4) / (rough.qpu_seconds - 4) < 2
    assert rough.rough
    assert str(rough).startswith("ROUGH")
    assert 1 < rough.overhead < rough.pec_overhead < 3
    assert estimator.noise is None


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("order", [1, "auto"])
@pytest.mark.parametrize("rate", [12.4, 1e5])
def test_a_failed_fit_is_refused_without_overflow(rate, order):
    noise = gate_noise([(0, 2), (1, 2)], {"ZI": rate, "IZ": rate, "XI": -rate / 4})
    estimator = simulated(gate_noise([(0, 2), (1, 2)], {}), order=order)
    estimator.options.noise = noise
    with pytest.raises(EDPECError, match=r"refused.*cz layer on 0-2.*qubits \[0, 2\].*failed fit"):
        estimator.plan([(gadget(steps=3), "IIX")])


def test_a_failed_fit_that_does_not_matter_only_warns():
    with pytest.warns(EDPECWarning, match="failed fit"):
        found = simulated(gate_noise([(0, 2), (1, 2)], {"ZI": 0.7})).plan(
            [(gadget(theta=0), "IIZ")]
        )
    assert found[0].overhead == 1


def test_mid_circuit_checks_lower_the_pair_weight():
    circuit = IsingLattice.hexagonal(1, 1).plain_circuit(12)
    weights = []
    for every in None, 1:
        boxed = generate_edpec_pass_manager(add_checks="mediators", check_every=every).run(circuit)
        noise = synthetic_noise(generate_edpec_pass_manager(add_checks="mediators").run(circuit))
        model = LogicalNoise(boxed, noise, "exact")
        assert len(model.checks) == 6 * (12 if every else 1)
        pub = boxed, SparsePauliOp("IIIIIX").apply_layout(boxed.layout)
        assert simulated(noise).plan([pub])[0].overhead > 1
        weights.append(model.pair_weight)
    assert weights[1] < 0.8 * weights[0]
