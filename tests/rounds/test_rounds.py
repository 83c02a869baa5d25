"""Rounds, caps, the bill, and what an Estimator keeps between runs."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
    learn_noise,
)
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.statistics import fits
from tests.benchmarks import tasks
from tests.support.common import RAW, budget, exact, modelled_stds, quietly, sigmas, simulated
from tests.support.devices import Drifting, altered

CHAIN = IsingLattice.from_edges([(0, 1), (1, 2), (2, 3)])
PUB = CHAIN.circuit(2), CHAIN.magnetisation()
NOISE, TRUTH = synthetic_noise(PUB[0], 3), CHAIN.exact_values(2)[0].mean()


class Counting(PauliNoiseSimulator):
    """Counts what the device is asked to run."""

    def __init__(self, noise, seed=1):
        super().__init__(noise, seed)
        self.shots, device = 0, as_device(self)
        submit = device.submit

        def counted(experiments, shots, *rest):
            self.shots += shots * sum(experiment.randomizations for experiment in experiments)
            return submit(experiments, shots, *rest)

        device.submit = counted


@pytest.mark.parametrize("noise", [NOISE, None])
def test_rounds_reach_the_precision_with_a_part_of_the_plan(noise):
    device = Counting(NOISE, seed=2)
    estimator = EDPECEstimator(device, {"noise": noise, "seed": 1})
    pubs = [(*PUB, None, 0.004), (PUB[0], CHAIN.site_observables()[0], None, 0.02)]
    plans, results = estimator.plan(pubs), estimator.run(pubs).result()
    assert sum(result.metadata["total_shots"] for result in results) == device.shots
    assert results[0].metadata["total_shots"] < plans[0].total_shots / (3 if noise else 1)
    for result, pub, truth in zip(results, pubs, (TRUTH, CHAIN.exact_values(2)[0][0]), strict=True):
        assert 0.6 * pub[3] < modelled_stds(result) <= 1.1 * pub[3]
        assert sigmas(result, truth) < 4
        assert (
            (result.metadata["learning_shots"] > 0)
            == (result.metadata["model_stds"] > 0)
            == (noise is None)
        )
        assert result.metadata["validation"]["shots"] <= 0.15 * result.metadata["total_shots"]
    assert sigmas(quietly(simulated(NOISE, **RAW), PUB, 0.004), TRUTH) > 10


def test_one_round_spends_exactly_the_plan():
    estimator = EDPECEstimator(
        device := Counting(synthetic_noise(PUB[0])), {"adaptive": False, "seed": 1}
    )
    (plan,), job = estimator.plan([PUB]), estimator.run([PUB])
    assert device.shots == plan.total_shots
    found = job.result()[0].metadata
    assert (found["total_shots"], found["learning_shots"]) == (device.shots, plan.learning_shots)
    assert found["qpu_seconds"] == pytest.approx(plan.qpu_seconds)
    assert job.result()[0].data.stds < plan.stds <= 1 / 64


def test_the_plaquette_needs_a_thirtieth_of_the_released_shots():
    (row,) = tasks.run("plaquette", [1])
    assert row["total"] < 1_535_000 / 30
    assert abs(row["error"]) / 4 < row["std"] <= 1.1


@pytest.mark.parametrize("noise", [NOISE, None])
@pytest.mark.parametrize("cap", [{"max_shots": 9000}, {"max_qpu_seconds": 4}])
def test_a_cap_refuses_the_plan_or_stops_the_rounds(noise, cap):
    estimator = EDPECEstimator(device := Counting(NOISE), {"noise": noise, "seed": 1, **cap})
    with pytest.raises(EDPECError, match=rf"above {next(iter(cap))}.*budget_qpu_seconds"):
        estimator.run([PUB], precision=0.002)
    assert device.shots == 0
    estimator.options.adaptive = True
    with pytest.warns(EDPECWarning, match="the precision"):
        result = estimator.run([PUB], precision=0.002).result()[0]
    found = result.metadata
    assert sigmas(result, TRUTH) < 4
    if "max_shots" in cap:
        assert found["learning_shots"] <= 9000
        assert 7000 < device.shots - found["learning_shots"] <= 9000
    else:
        assert 3 < found["qpu_seconds"] <= 4


def test_a_budget_that_the_user_sets_is_obeyed():
    learning = {"num_randomizations": 8, "shots_per_randomization": 64}
    estimator = EDPECEstimator(
        PauliNoiseSimulator(NOISE, 1), {"learning": learning, "seed": 1, **budget(300, 16)}
    )
    found = estimator.run([PUB]).result()[0].metadata
    assert (found["shots"], found["learning_shots"], found["rounds"]) == (4800, 91 * 8 * 64, 1)
    assert found["validation"]["shots"] > 0


def test_polling_goes_through_the_rounds():
    job = simulated(NOISE).run([PUB], precision=0.003)
    while not job.done():
        pass
    ids = job.job_ids
    assert job.result()[0].data.stds <= 0.0033
    assert job.job_ids == ids
    assert len(ids) > 1


def test_drift_between_rounds_cancels():
    values = []
    for seed in range(3):
        device = Drifting(NOISE, (1, 2.2, 1.3), seed)
        # Pooled over the rounds, the checks seem to fire in bunches, which may warn.
        result = quietly(EDPECEstimator(device, {"seed": seed}), PUB, 0.003)
        assert device.jobs > 1
        values.append(sigmas(result, TRUTH))
    assert max(values) < 4
    stale = EDPECEstimator(Drifting(NOISE, (1, 2.2, 1.3), 1), {"noise": NOISE, "seed": 1})
    assert sigmas(quietly(stale, PUB, 0.003), TRUTH) > 6


def test_a_kept_model_is_checked_and_learned_afresh_when_it_fails():
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1})
    estimator.run([PUB], precision=0.003).result()
    model = estimator.noise
    again = estimator.run([PUB], precision=0.005).result()[0].metadata
    assert 0 < again["learning_shots"] < 0.1 * again["total_shots"]
    assert estimator.noise is model

    as_device(estimator.mode).submit = as_device(PauliNoiseSimulator(altered(NOISE, 1.7), 2)).submit
    with pytest.warns(EDPECWarning, match="has changed.*learned it afresh"):
        result = estimator.run([PUB], precision=0.004).result()[0]
    assert sigmas(result, TRUTH) < 4
    assert estimator.noise != model
    assert sigmas(estimator.run([PUB], precision=0.005).result()[0], TRUTH) < 4
    stale = EDPECEstimator(estimator.mode, {"noise": model, "adaptive": False})
    assert sigmas(quietly(stale, PUB, 0.005), TRUTH) > 4


def test_a_single_round_cannot_learn_afresh_and_says_so():
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1})
    estimator.run([PUB], precision=0.005).result()
    as_device(estimator.mode).submit = as_device(PauliNoiseSimulator(altered(NOISE, 2), 2)).submit
    estimator.options.adaptive = False
    with pytest.warns(EDPECWarning) as caught:
        estimator.run([PUB]).result()
    assert any("rest on the old model" in str(warning.message) for warning in caught)
    assert estimator.noise is None


def ladder(width):
    circuit = QuantumCircuit(width)
    circuit.ry(0.4, range(width))
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
        circuit.ry(0.3, qubit + 1)
    return circuit


def gate_level_noise(width):
    layers = [
        {
            "gate": "cx",
            "pairs": (pairs := [(q, q + 1) for q in range(start, width - 1, 2)]),
            "generators": [
                [p, pair, r * (1 + pair[0] % 3)]
                for pair in pairs
                for p, r in (("XI", 0.004), ("ZX", 0.003))
            ]
            + [["X", [q], 0.001] for q in range(width) if all(q not in pair for pair in pairs)],
        }
        for start in (0, 1)
    ]
    return PhysicalNoise(layers, readout=dict.fromkeys(range(width), 0.01), model="gates")


def test_a_ladder_is_learned_gate_by_gate(tmp_path):
    circuit, observables = ladder(9), ["I" * 8 + "Z", "IIIIZIIII", "ZZ" + "I" * 7]
    gate_level_noise(9).save(tmp_path / "gates.json")
    device, truth = (
        PauliNoiseSimulator(PhysicalNoise.load(tmp_path / "gates.json"), 1),
        exact(circuit, observables),
    )
    estimator = EDPECEstimator(device, {"seed": 1})
    (plan,) = estimator.plan([(circuit, observables)])
    assert plan.num_unique_layers == 8
    assert "composed from their gates" in str(plan)
    result = estimator.run([(circuit, observables)], precision=0.01).result()[0]
    assert len(estimator.noise.layers) == 3
    estimator.noise.save(tmp_path / "learned.json")
    stored = EDPECEstimator(
        device, {"seed": 1, "noise": PhysicalNoise.load(tmp_path / "learned.json")}
    )
    raw = quietly(EDPECEstimator(device, RAW), (circuit, observables), 0.004)
    assert sigmas(result, truth).max() < 4 < sigmas(raw, truth).max()
    assert sigmas(quietly(stored, (circuit, observables)), truth).max() < 4
    assert len(learn_noise(device, circuit, model="layers", num_randomizations=8).layers) == 8


def test_a_wide_ladder_plans_little_learning(aachen):
    circuit = efficient_su2(50, reps=3)
    isa = generate_edpec_pass_manager(aachen).run(circuit)
    observable = SparsePauliOp.from_sparse_list([("Z", [25], 1)], 50).apply_layout(isa.layout)
    (plan,) = EDPECEstimator(aachen, {"max_shots": None}).plan(
        [(isa, observable, np.ones(circuit.num_parameters))]
    )
    print(plan)
    assert plan.num_unique_layers > 40
    assert 0 < plan.learning_shots <= 500_000


def test_a_model_with_other_layers_is_composed_or_is_a_guess(aachen):
    circuit, apart = QuantumCircuit(4), QuantumCircuit(4)
    for form in circuit, apart:
        form.ry(0.7, range(4))
        form.cz(0, 1)
        if form is apart:
            form.barrier()
        form.cz(2, 3)
    noise, pub = synthetic_noise(apart, 20), (circuit, "XZZX")
    result = simulated(noise).run([pub], precision=0.004).result()[0]
    assert sigmas(result, exact(circuit, ["XZZX"])) < 4
    with pytest.warns(EDPECWarning, match="serves only as a guess"):
        (plan,) = EDPECEstimator(aachen, {"noise": noise}).plan([pub])
    assert plan.learning_shots > 0


def test_a_dead_qubit_outside_every_cone_does_not_stop_a_run():
    circuit = QuantumCircuit(4)
    circuit.ry(0.7, range(4))
    circuit.cz([0, 2], [1, 3])
    noise = altered(synthetic_noise(circuit), extra=[("XY", (2, 3), 0.45), ("ZX", (2, 3), 0.45)])
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, 1), {"seed": 1})
    result = estimator.run([(circuit, "IIZX")]).result()[0]
    assert sigmas(result, exact(circuit, ["IIZX"])) < 4


def test_a_kept_model_that_the_checks_refute_is_dropped(monkeypatch):
    monkeypatch.setattr(fits, "describe_drift", lambda *_: "")
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1, "validation": False})
    estimator.run([PUB], precision=0.003).result()
    as_device(estimator.mode).submit = as_device(PauliNoiseSimulator(altered(NOISE, 1.7), 2)).submit
    with pytest.warns(EDPECWarning, match="acceptance disagrees"):
        stale = estimator.run([PUB], precision=0.004).result()[0]
    fresh = estimator.run([PUB], precision=0.004).result()[0]
    assert sigmas(fresh, TRUTH) < 4 < sigmas(stale, TRUTH)


def test_a_run_whose_model_has_failed_stops_at_its_plan():
    pub = CHAIN.circuit(2), CHAIN.site_observables()[1]
    device = PauliNoiseSimulator(altered(NOISE, 40), 1)
    estimator = EDPECEstimator(device, {"noise": NOISE, "seed": 1})
    planned = estimator.plan([pub], precision=0.01)[0].total_shots
    result = quietly(estimator, pub, 0.01)
    assert result.metadata["validation"]["passed"] is False
    assert result.metadata["total_shots"] <= planned
    assert result.data.stds > 0.015


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("rate", "rounds"), [(2.0, 1), (0.5, 2)])
def test_a_run_that_learns_of_a_dead_qubit_gives_up_and_keeps_its_shots(seed, rate, rounds):
    # A rate of 0.5 leaves a third of the signal in a layer, and a small first round sees that.
    device = Counting(altered(NOISE, extra=[("Z", [1], rate)]), seed)
    result = quietly(EDPECEstimator(device, {"seed": seed}), PUB, 0.01)
    assert any("signal on qubits [1" in text for text in result.metadata["warnings"])
    assert result.metadata["total_shots"] == device.shots < 20_000
    assert result.metadata["rounds"] <= rounds
