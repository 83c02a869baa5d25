"""Extrapolation through the Estimator, against exact values."""

import pickle
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime import Batch

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.extrapolation.choice import Choice
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.rounds import methods
from qiskit_stpec.statistics import gains
from qiskit_stpec.strategy import planner
from qiskit_stpec.visualization import plot_gains
from tests.logical import test_gain as logical
from tests.support import symmetric
from tests.support.cloud import Chip
from tests.support.common import (
    RAW,
    exact,
    gadget,
    gate_noise,
    quiet,
    quietly,
    quietly_all,
    sigmas,
    simulated,
)
from tests.support.devices import Drifting, altered
from tests.support.hardware import fresh_service
from tests.support.small_cases import pauli

SITES = [pauli("Z", [0], 3), pauli("Z", [1], 3), pauli("Z", [2], 3) + 2 * pauli("I", [0], 3)]
ON = {"extrapolation": True, "default_precision": 0.05}


def chain(steps, field=0.3, coupling=0.7):
    circuit = QuantumCircuit(3)
    for _ in range(steps):
        circuit.rx(field, range(3))
        circuit.rzz(coupling, [0, 1], [1, 2])
    return circuit


def compiled(circuit, **options):
    return generate_edpec_pass_manager(**options).run(circuit)


DEEP = compiled(chain(16))
NOISE, TRUTH = synthetic_noise(DEEP, 10), exact(chain(16), SITES)


@cache
def learned(seed=1):
    """An Estimator that has learned its noise, and its finished job."""
    options = {"seed": seed, "extrapolation": "auto", "budget_qpu_seconds": 12}
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, seed), options)
    with quiet():
        job = estimator.run([(DEEP, SITES)])
        job.result()
    return estimator, job


def test_a_budget_buys_an_extrapolated_value_whose_error_bar_has_all_its_parts():
    estimator, job = learned()
    (result,) = job.result()
    found, data = result.metadata, result.data
    assert found["method"] == "extrapolation" and found["qpu_seconds"] <= 12
    assert (sigmas(result, TRUTH) < 3).all() and np.isinf(data.bias_bounds).all()
    parts = [found[f"{name}_stds"] for name in ("statistical", "model", "misfit", "extrapolation")]
    assert np.linalg.norm(parts, axis=0) == pytest.approx(data.stds)
    assert np.min([parts[0], parts[1], parts[3]]) > 0
    assert (np.abs(data.evs - [0, 0, 2]) <= 1).all()
    curves = found["extrapolation"]
    assert curves["values"].shape == curves["stds"].shape == (3, len(curves["gains"]))
    # The noise was learned in a round of its own, and serves the next run.
    assert {piece.part for piece in job._run.manifest.rounds[0].pieces} == {"learning"}
    assert not estimator.plan([(DEEP, SITES)])[0].rough


def test_a_saved_run_gives_the_same_values_and_answers_other_questions(tmp_path):
    (result,) = (job := learned()[1]).result()
    job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    with quiet():
        kept, again = loaded.result()[0], loaded.reanalyse(SITES)
        other = loaded.reanalyse(pauli("ZZ", [0, 1], 3), bias_tolerance=0.1)
        raw = loaded.reanalyse(**RAW)
    for each in kept, again, pickle.loads(pickle.dumps(result)):
        assert each.data.evs == pytest.approx(result.data.evs, abs=1e-3)
        assert each.data.stds == pytest.approx(result.data.stds, rel=0.02)
    assert other.metadata["method"] == "extrapolation"
    assert sigmas(other, exact(chain(16), [pauli("ZZ", [0, 1], 3)])) < 3
    device = quietly(simulated(NOISE, 5, **RAW), (DEEP, SITES), 0.01)
    gaps = np.abs(raw.data.evs - device.data.evs) / np.hypot(raw.data.stds, device.data.stds)
    assert (gaps < 4).all() and (raw.data.stds < 0.1).all()
    with pytest.raises(EDPECError, match="was extrapolated"):
        loaded.reanalyse(post_select=False)


def test_merging_averages_the_shots_and_not_the_extrapolations_own_error():
    with quiet():
        jobs = [
            simulated(NOISE, seed, **ON).run([(DEEP, SITES[0])], precision=0.2) for seed in (1, 2)
        ]
        (merged,), runs = EDPECJob.merge(jobs), [job.result()[0].metadata for job in jobs]
    assert merged.metadata["method"] == "extrapolation" and np.isinf(merged.data.bias_bounds).all()
    assert merged.metadata["extrapolation"] is None
    assert all(len(run["extrapolation"]["gains"]) > 1 for run in merged.metadata["runs"])
    least = {name: np.minimum(*(run[name] for run in runs)) for name in runs[0] if "stds" in name}
    assert (merged.metadata["extrapolation_stds"] >= least["extrapolation_stds"] - 1e-12).all()
    assert (merged.data.stds > merged.metadata["extrapolation_stds"]).all()
    assert (sigmas(merged, TRUTH[0]) < 3).all()


def test_a_fit_that_never_narrows_stops_at_its_plan(monkeypatch):
    fit = gains.extrapolate
    monkeypatch.setattr(
        gains,
        "extrapolate",
        lambda *given: fit(*given)._replace(
            own_stds=np.ones(1), sensitivities=np.array([[8.0, -8, 8, -8]])
        ),
    )
    estimator, pub = simulated(NOISE, **ON), (DEEP, SITES[0])
    (plan,), result = estimator.plan([pub], 0.15), quietly(estimator, pub, 0.15)
    assert plan.expected_shots < result.metadata["shots"] < 1.1 * plan.shots
    assert "leave the extrapolation in more doubt" in result.metadata["warnings"][0]


def test_each_gain_measures_the_value_under_that_much_noise():
    """A Bell pair's XX falls as exp(−2λ) at each gate, and its readout stays corrected."""
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    for _ in range(20):
        circuit.cz(0, 1)
        circuit.barrier()
    rates = {"ZI": 0.02, "XI": 0.1}
    noise = gate_noise([(0, 1)], rates, readout={0: 0.05, 1: 0.05})
    estimator = simulated(noise, extrapolation=True, light_cone=False, post_select=False)
    result = quietly(estimator, (circuit, "IX"), 0.1)
    found = result.metadata["extrapolation"]
    expected = np.exp(-2 * 20 * rates["ZI"] * found["gains"])
    assert found["prior"]["typical"] == pytest.approx(2 * 20 * rates["ZI"])
    assert (np.abs(found["values"] - expected) < 4 * found["stds"] + 0.01).all()
    assert found["stds"].max() < 0.1 and sigmas(result, 1) < 3


@pytest.fixture
def at_three_gains(monkeypatch):
    """Make a run on a budget take the gains 0.5, 2 and 3."""

    def choose(prior, variances, shots):
        return Choice(np.array([0.5, 2, 3]), np.ones(3) / 3, shots, np.ones(len(variances)))

    monkeypatch.setattr(methods, "choose_for_shots", choose)


def with_a_check(**options):
    """Three terms of two sites, whose mediator is a check that a pair of faults passes."""
    terms = [pauli("".join(term.values()), list(term), 3) for term in logical.TERMS]
    options |= {"extrapolation": True, "order": "exact", "light_cone": False, "validation": False}
    return quietly(simulated(logical.NOISE, **options), (logical.CIRCUIT, terms), 1e-3)


def test_accepted_shots_have_the_scaled_logical_noise_at_each_gain(at_three_gains):
    result = with_a_check(budget_qpu_seconds=80, shots_per_randomization=2)
    found = result.metadata["extrapolation"]
    for factor, agrees in (1, True), (0.7, False):
        truth = [logical.logical_values(factor * g, "exact", True) for g in (0.5, 2, 3)]
        gaps = np.abs(found["values"].T - truth) / found["stds"].T
        assert (gaps.max(axis=1) < 4).tolist() == [agrees] * 3
    passing = (1 + np.exp(-2 * sum(rate for *_, rate in logical.DETECTED))) / 2
    assert result.metadata["acceptance"] == pytest.approx(passing, abs=0.005)


def test_a_forecast_narrows_the_values_at_the_gains(at_three_gains, monkeypatch):
    def stds():
        result = with_a_check(budget_qpu_seconds=40, shots_per_randomization=128)
        return result.metadata["extrapolation"]["stds"]

    with_forecast = stds()
    monkeypatch.setattr(planner, "forecast_terms", lambda *_: None)
    assert np.median(with_forecast / stds()) < 0.8


def test_an_order_that_the_learned_noise_rules_out_gives_way():
    """Corrections that were still drawn from the guess would give an error bar of over 10¹²."""
    isa, observable, circuit, _, options = with_checks()
    options |= {"seed": 1, "extrapolation": True, "budget_qpu_seconds": 4}
    device = PauliNoiseSimulator(synthetic_noise(isa, 12), 1)
    result = quietly(EDPECEstimator(device, options), (isa, observable))
    assert result.data.stds < 0.5 and sigmas(result, exact(circuit, [observable])) < 3
    assert any("rules out order='exact'" in text for text in result.metadata["warnings"])


def test_a_plan_expects_about_the_error_bars_that_its_run_gives():
    estimator = simulated(NOISE, extrapolation="auto", budget_qpu_seconds=8)
    (plan,), result = estimator.plan([(DEEP, SITES)]), quietly(estimator, (DEEP, SITES))
    assert plan.method == result.metadata["method"] == "extrapolation"
    assert 2 / 3 < np.median(result.data.stds / plan.expected_stds) < 3 / 2


def test_runs_that_learn_first_side_by_side_both_leave_their_learning():
    options = {"seed": 1, "extrapolation": True}
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), options)
    with quiet():
        jobs = [estimator.run([(compiled(chain(1)), SITES[0])], precision=0.3) for _ in range(2)]
        for job in jobs:
            job.result()
    paid = (p.total for job in jobs for p in job._run.manifest.pieces if p.part == "learning")
    assert estimator.noise.provenance["shots"] == sum(paid)


def test_the_models_error_passes_through_the_fit():
    """Weighed by rates that are a tenth too low, a value falls as cancellation's would."""
    with quiet():
        job = simulated(NOISE, shading=False, **ON).run([(DEEP, SITES[:1])], precision=0.1)
        right, low = job.result()[0], job.reanalyse(noise=altered(NOISE, 0.9))
    curves = [each.metadata["extrapolation"] for each in (right, low)]
    moved = (curves[1]["values"] - curves[0]["values"])[0]
    # They cancel less below a gain of 1, and amplify less above it.
    assert moved[0] <= 0 < moved[-1]
    assert low.data.evs < right.data.evs


@pytest.mark.parametrize("average", [False, True])
def test_a_sweep_is_extrapolated_at_each_point_or_as_a_mean(average):
    circuit, fields = chain(16, Parameter("h")), [[0.1], [0.3]]
    truth = np.array([exact(chain(16, h), SITES[:1])[0] for (h,) in fields])
    estimator = simulated(NOISE, average=average, **ON)
    result = quietly(estimator, (compiled(circuit), SITES[0], fields), 0.15)
    assert result.metadata["method"] == "extrapolation"
    assert (sigmas(result, truth.mean() if average else truth) < 3).all()
    assert (result.data.stds < 0.25).all()


def with_checks():
    circuit, options = gadget(0.1, 0.15, 20), {"light_cone": False, "order": "exact"}
    return compiled(circuit), pauli("X", [0], 3), circuit, 8, options


def with_symmetry():
    circuit, observable = symmetric.ising_chain(4, 14, 0.2, 0.9)
    return compiled(circuit, add_checks="auto"), observable, circuit, 7, {}


def with_rzz():
    return compiled(chain(20), fractional=True), SITES[1], chain(20), 15, {}


@pytest.mark.parametrize("case", [with_checks, with_symmetry, with_rzz])
def test_it_works_with_what_cancellation_uses(case):
    isa, observable, circuit, scale, options = case()
    options |= {"extrapolation": "auto", "budget_qpu_seconds": 8}
    estimator = simulated(synthetic_noise(isa, scale), **options)
    with quiet():
        job = estimator.run([(isa, observable)])
        (result,), raw = job.result(), job.reanalyse(**RAW)
    truth = exact(circuit, [observable])
    assert result.metadata["method"] == "extrapolation"
    assert sigmas(result, truth) < 3 < sigmas(raw, truth) and result.data.stds < 0.45
    assert not result.metadata["validation"]["warnings"]
    assert (len(result.metadata["checks"]) > 1) == (case is not with_rzz)


def test_angles_and_then_the_noise_are_measured_before_the_gains():
    isa, options = compiled(chain(20), fractional=True), {"seed": 1, "extrapolation": "auto"}
    device = PauliNoiseSimulator(synthetic_noise(isa, 12), 1)
    with quiet():
        job = EDPECEstimator(device, options | {"budget_qpu_seconds": 12}).run([(isa, SITES[0])])
        (result,) = job.result()
    rounds = [{piece.part for piece in each.pieces} for each in job._run.manifest.rounds]
    assert rounds[:2] == [{"angles"}, {"learning"}] and result.metadata["method"] == "extrapolation"
    assert sigmas(result, exact(chain(20), SITES[:1])) < 3 and result.data.stds < 0.3


def test_a_drift_after_the_learning_is_not_hidden():
    options = {"seed": 1, "extrapolation": "auto", "budget_qpu_seconds": 12}
    result = quietly(EDPECEstimator(Drifting(NOISE, [1, 1.4], 1), options), (DEEP, SITES))
    assert result.metadata["method"] == "extrapolation" and (sigmas(result, TRUTH) < 3).all()
    assert any("the noise has changed" in text for text in result.metadata["warnings"])


def test_a_run_without_shots_of_its_circuit_has_no_values_but_its_constants():
    options = {"seed": 1, "extrapolation": True}
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), options | {"noise": NOISE})
    with quiet():
        job = estimator.run([(DEEP, [SITES[0], 3 * pauli("I", [0], 3)])], precision=0.1)
        job.cancel()
        (result,) = job.result(partial=True)
    assert result.metadata["method"] == "extrapolation" and not result.metadata["shots"]
    assert np.isnan(result.data.evs[0]) and result.data.evs[1] == 3


def test_a_run_on_the_service_is_recovered_from_one_job():
    backend, _ = fresh_service(Chip(scale=15), seed=1)
    options = {"initial_layout": range(3), "optimization_level": 0}
    isa = generate_edpec_pass_manager(backend, **options).run(chain(8, np.pi, np.pi / 2))
    pub = isa, SITES[1].apply_layout(isa.layout)
    options = {"seed": 1, "light_cone": False, "post_select": False, "shots_per_randomization": 64}
    options |= {"extrapolation": "auto", "budget_qpu_seconds": 24}
    with quiet():
        job = EDPECEstimator(Batch(backend), options).run([pub])
        (result,) = job.result()
        (again,) = EDPECJob.recover(job.job_ids[-1:], backend.service).result()
    assert result.metadata["method"] == "extrapolation" and sigmas(result, 1) < 3
    assert again.data.evs == pytest.approx(result.data.evs)


def test_auto_keeps_cancellation_where_it_fits_and_true_only_where_it_is_cheaper():
    pubs = [(compiled(chain(1)), SITES[0]), (DEEP, SITES[0])]

    def plans(**options):
        return simulated(NOISE, **options).plan(pubs, 0.1)

    def methods(**options):
        return [plan.method[0] for plan in plans(**options)]

    assert methods(extrapolation="auto", max_shots=None) == ["c", "c"]
    assert methods(extrapolation="auto", max_qpu_seconds=60) == ["c", "e"]
    assert methods(extrapolation=True, max_shots=None) == ["c", "e"]
    cheap, dear = plans(extrapolation=True), plans()
    assert cheap.expected_shots < 0.7 * dear.expected_shots
    assert "extrapolated from the gains" in repr(cheap[1]) and np.isinf(cheap[1].bias_bounds).all()
    assert pickle.loads(pickle.dumps(cheap[1])).method == "extrapolation"


def test_a_refusal_and_a_pub_that_is_left_out_name_extrapolation_with_its_price(tmp_path):
    offer = 'With extrapolation="auto", it would take about .* of QPU time, for an error bar of'
    with pytest.raises(EDPECError, match=offer):
        simulated(NOISE, max_qpu_seconds=60).run([(DEEP, SITES[0])], precision=0.1)
    estimator, pubs = simulated(NOISE, budget_qpu_seconds=1), [(DEEP, SITES[1])]
    offer = 'With extrapolation="auto" it would get an error bar of about 0.'
    assert offer in repr(estimator.plan(pubs)[0])
    with quiet():
        estimator.run(pubs).save(tmp_path / "run.stpec")
        (result,) = EDPECJob.load(tmp_path / "run.stpec").result()
    assert np.isnan(result.data.evs) and offer in result.metadata["warnings"][0]


def test_without_the_option_a_result_has_no_extrapolation():
    (result,) = quietly_all(simulated(NOISE), [(compiled(chain(1)), SITES)], 0.1)
    found = result.metadata
    assert found["method"] == "cancellation" and found["extrapolation"] is None
    assert not found["extrapolation_stds"].any()
    with pytest.raises(EDPECError, match="no values at gains"):
        plot_gains(result)


@pytest.mark.parametrize("other", [{"order": 0}, {"default_shots": 99}, {"num_randomizations": 9}])
def test_options_that_leave_it_no_choice_are_refused(other):
    with pytest.raises(EDPECError, match="extrapolation"):
        simulated(NOISE, extrapolation="auto", **other).run([(DEEP, SITES)])


def test_the_plot_has_the_measured_values_and_a_curve_that_ends_at_the_result():
    (result,) = learned()[1].result()
    (ax,) = plot_gains(result, 2, exact=TRUTH[2]).axes
    curve, measured = ax.lines[0], ax.containers[0].lines[0]
    assert curve.get_xydata()[0] == pytest.approx([0, result.data.evs[2]])
    assert measured.get_ydata() == pytest.approx(result.metadata["extrapolation"]["values"][2])
