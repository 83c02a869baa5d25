"""Clifford predictions, the ring, and the workloads' independent figures."""

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import StabilizerState

from qiskit_stpec import EDPECError, LogicalNoise, PhysicalNoise
from qiskit_stpec.library import (
    IsingLattice,
    graph_stabilisers,
    load_workload,
    ring_circuit,
    synthetic_noise,
)
from tests.support.common import figures, gadget, gate_noise, layered
from tests.support.enumeration import Toy


def values(model, stabilisers, **options):
    return np.array(model.predict(stabilisers, **options)).T


def truncation_slopes(circuit, stabilisers, orders, scales):
    errors = []
    for scale in scales:
        noise = synthetic_noise(circuit, scale)
        truth = values(LogicalNoise(circuit, noise, "exact"), stabilisers)[0]
        found = [values(LogicalNoise(circuit, noise, order), stabilisers)[0] for order in orders]
        errors.append(np.abs(found - truth).mean(axis=1))
    return np.polyfit(np.log(scales), np.log(errors), 1)[0]


def test_the_ring_is_the_papers():
    ring, reference = ring_circuit(), ring_circuit(checks=0)
    assert (ring.num_qubits, ring.count_ops()["cz"], len(layered(ring).layers)) == (24, 288, 24)
    assert (reference.num_qubits, reference.count_ops()["cz"]) == (20, 200)
    gates_only = PhysicalNoise(synthetic_noise(ring).layers)
    model = LogicalNoise(ring, gates_only)
    assert model.checks == ["Z20", "Z21", "Z22", "Z23"]
    assert model.num_faults == 6912
    assert model.num_detected_faults / 6912 == pytest.approx(0.65, abs=0.015)


@pytest.mark.parametrize("seed", range(6))
def test_the_ring_prepares_any_graph(seed):
    rng = np.random.default_rng(seed)
    size, checks = [(3, 1), (4, 2), (5, 1), (6, 0), (7, 3), (10, 2)][seed]
    edges = [(0, size - 1)] + [(a, b) for a in range(size) for b in range(a) if rng.random() < 0.5]
    state = StabilizerState(ring_circuit(edges, checks))
    assert [state.expectation_value(s) for s in graph_stabilisers(edges, checks)] == [1] * size


def test_the_truncation_error_has_the_papers_slopes():
    slopes = truncation_slopes(
        ring_circuit(), graph_stabilisers(), (1, 2), np.geomspace(0.05, 0.5, 4)
    )
    assert slopes == pytest.approx([2, 3], abs=0.2)


def toy_stabilisers(toy):
    group = StabilizerState(toy.circuit).clifford.to_labels(mode="S")
    return [toy.pauli(dict(enumerate(label[:0:-1]))) for label in group]


def test_higher_orders_have_slopes_4_and_5_against_enumeration():
    scales, errors = np.geomspace(0.005, 0.04, 4), []
    for scale in scales:
        errors.append(np.zeros(4))
        for seed in 1, 2:
            toy = Toy(seed, scale=scale, clifford=True, signed=False)
            stabilisers = toy_stabilisers(toy)
            truth = [toy.corrected(s)[0] for s in stabilisers]
            for index, order in enumerate((1, 2, 3, 4)):
                found = values(
                    LogicalNoise(toy.circuit, toy.noise, order, checks=[3, 4]), stabilisers
                )
                errors[-1][index] += np.abs(found[0] - truth).sum()
    slopes = np.polyfit(np.log(scales), np.log(errors), 1)[0]
    print("slopes:", slopes)
    assert slopes == pytest.approx([2, 3, 4, 5], abs=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_exact_and_sampled_predictions_match_enumeration_with_signed_rates(seed):
    toy = Toy(seed, scale=0.2, clifford=True)
    stabilisers = toy_stabilisers(toy)
    truth = [toy.corrected(s)[0] for s in stabilisers]
    model = LogicalNoise(toy.circuit, toy.noise, "exact", checks=[3, 4])
    assert values(model, stabilisers)[0] == pytest.approx(truth, abs=1e-12)
    sampled, stds = values(model, stabilisers, shots=400_000, seed=seed)
    assert (np.abs(sampled - truth) <= 5 * stds + 1e-12).all()
    assert stds.max() < 0.01


def test_predictions_match_a_stim_circuit():
    edges = [(0, 1), (1, 2), (2, 3), (0, 3)]
    circuit, stabiliser = ring_circuit(edges, 2), graph_stabilisers(edges, 2)[1]
    noise = PhysicalNoise(synthetic_noise(circuit, 15).layers)
    lines, depth = [], 0
    for step in circuit.data:
        if step.name != "barrier":
            lines.append(f"{step.name} " + " ".join(str(q._index) for q in step.qubits))
            continue
        for letters, qubits, rate in noise.layers[depth % 2]["generators"]:
            targets = " ".join(f"{p}{q}" for p, q in zip(letters, qubits, strict=True))
            lines.append(f"E({(1 - np.exp(-2 * rate)) / 2}) {targets}")
        depth += 1
    text = "\n".join([*lines, "M 4 5", "MPP Z0*X1*Z2"])
    bits = stim.Circuit(text).compile_sampler(seed=1).sample(400_000)
    kept = ~bits[:, :2].any(axis=1)
    model = LogicalNoise(circuit, noise, "exact")
    assert model.acceptance.value == pytest.approx(kept.mean(), abs=0.004)
    assert model.predict([stabiliser])[0].value == pytest.approx(
        1 - 2 * bits[kept, 2].mean(), abs=0.006
    )
    unchecked = LogicalNoise(circuit, noise, checks=[]).predict([stabiliser])[0].value
    assert unchecked == pytest.approx(1 - 2 * bits[:, 2].mean(), abs=0.006)
    assert unchecked < 1 - 2 * bits[kept, 2].mean() - 0.05


@pytest.mark.parametrize("name", ["ising49", "ising144"])
def test_the_workloads_figures(name):
    workload = load_workload(name)
    for steps, known in figures(name).items():
        # The figures count no flips of the preparation, which are all 0.
        noise = PhysicalNoise(workload.noise.layers, readout=workload.noise.readout)
        model = LogicalNoise(workload.lattice.circuit(steps), noise)
        checks = len(workload.lattice.bonds)
        assert model.num_faults == known["gate_faults"] + checks
        assert model.num_detected_faults == known["detected_gate_faults"] + checks
        assert model.num_cancelling_pairs == known["cancelling_pairs"]
        assert model.pair_weight == pytest.approx(known["B2"], rel=1e-5)
        assert model.gamma**2 == pytest.approx(known["gamma_squared"], rel=1e-5)
        assert model.first_order_acceptance == pytest.approx(
            known["acceptance_first_order"], rel=1e-5
        )


def test_negative_rates_cost_nothing():
    noise = gate_noise([(0, 2), (1, 2)], {"ZI": -0.01})
    assert LogicalNoise(gadget(), noise).gamma == 1


def test_orders_that_cannot_be_served_are_refused_with_a_remedy():
    strong = gate_noise([(0, 2), (1, 2)], {"IZ": 0.45, "IY": 0.45})
    with pytest.raises(EDPECError, match=r"does not converge.*order=2"):
        LogicalNoise(gadget(), strong, "exact")
    with pytest.raises(EDPECError, match="does not converge"):
        LogicalNoise(gadget(), strong, 4)
    dense = ring_circuit(checks=14)
    with pytest.raises(EDPECError, match=r"combinations of syndromes.*order=2"):
        LogicalNoise(dense, synthetic_noise(dense, 0.1), 4)
    with pytest.raises(EDPECError, match="0 to 4"):
        LogicalNoise(gadget(), strong, 5)


def test_only_stabilisers_are_predicted():
    circuit = IsingLattice.from_edges([(0, 1)]).circuit(1)
    with pytest.raises(EDPECError, match="not a stabiliser"):
        LogicalNoise(circuit, synthetic_noise(circuit)).predict(["IIX"])
    flipped = QuantumCircuit(1)
    flipped.x(0)
    model = LogicalNoise(flipped, PhysicalNoise(preparation={0: 0.1}), checks=[])
    assert values(model, ["Z", "-Z"])[0] == pytest.approx([-0.8, 0.8])
