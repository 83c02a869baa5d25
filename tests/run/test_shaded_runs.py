"""Shaded runs on the simulator give the value that their shade implies, and keep it when stored."""

import numpy as np
import pytest
from qiskit.circuit import Parameter

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from tests.support.common import RAW, exact, quiet, quietly, sigmas, simulated
from tests.support.small_cases import ising, mediated, pauli
from tests.support.symmetric import ising_chain
from tests.support.transfer import Transfer, design_of, term_biases

CIRCUIT = ising(6, 5, 0.3, 0.25)
NOISE = synthetic_noise(CIRCUIT, 2)
SITES = [pauli("Z", [qubit], 6) for qubit in range(6)]
TRUTH = exact(CIRCUIT, SITES)


def test_the_values_have_exactly_the_bias_of_their_shade_and_of_the_other_terms_corrections():
    circuit = mediated(3, 4, 0.3, 0.3)
    noise, sites = synthetic_noise(circuit, 3), [pauli("Z", [q], 5) for q in range(3)]
    options = {"shading": "estimated", "bias_tolerance": 0.08, "order": 1}
    (setting,) = design_of((circuit, sites), noise, **options).settings
    with quiet():
        job = simulated(noise, **options).run([(circuit, sites)], precision=0.002)
        result = job.result()[0]
    truth = exact(circuit, sites)
    assert setting.used.any()
    assert sigmas(result, truth + term_biases(Transfer(circuit), setting)).max() < 3
    assert sigmas(result, truth).max() > 6
    assert "estimated bias of 3 value(s) exceeds the error bar" in result.metadata["warnings"][0]


@pytest.fixture(scope="module")
def learned():
    options = {"seed": 2, "shading": "estimated"}
    return EDPECEstimator(PauliNoiseSimulator(NOISE, 2), options).run(
        [(CIRCUIT, SITES[2])], precision=0.01
    )


def test_a_run_that_learns_reports_its_bias_under_the_final_model(learned):
    result = learned.result()[0]
    assert result.metadata["rounds"] > 1 and sigmas(result, TRUTH[2]) < 3
    assert 0.001 < result.metadata["bias_estimates"] < 0.004 < result.data.bias_bounds
    merged = EDPECJob.merge([learned, simulated(NOISE).run([(CIRCUIT, SITES[2])])])[0]
    assert merged.metadata["bias_estimates"] < merged.data.bias_bounds
    for each in result, merged:
        assert "held to an ESTIMATE" in repr(each) and "held to an ESTIMATE" in each._repr_html_()


def test_a_saved_run_keeps_its_values_whatever_the_influences_then_are(
    learned, tmp_path, monkeypatch
):
    learned.save(tmp_path / "run.stpec")
    before, after = learned.result()[0], EDPECJob.load(tmp_path / "run.stpec").result()[0]
    assert (after.data.evs, after.data.bias_bounds) == (before.data.evs, before.data.bias_bounds)
    monkeypatch.setattr("qiskit_stpec.spacetime.propagation._PAULIS", 2)
    other = EDPECJob.load(tmp_path / "run.stpec")._run.reduction.analyses[0]
    assert (other.estimates.evs, other.estimates.stds) == (before.data.evs, before.data.stds)
    assert other.tallies.bound("bias_estimates") != before.metadata["bias_estimates"]


def test_reanalysis_counts_the_shade_and_refuses_a_term_that_it_would_bias():
    job = simulated(NOISE).run([(CIRCUIT, SITES[:3])], precision=0.01)
    result, own = job.result()[0], job.reanalyse(SITES[1])
    assert own.data.evs == pytest.approx(result.data.evs[1])
    assert own.data.bias_bounds == pytest.approx(result.data.bias_bounds[1])

    new = job.reanalyse(pair := pauli("ZZ", [0, 1], 6))
    assert sigmas(new, exact(CIRCUIT, [pair])) < 3 and 0 < new.data.bias_bounds < 0.0025
    with pytest.raises(EDPECError, match="do not cover it"):
        job.reanalyse(SITES[5])
    assert sigmas(job.reanalyse(**RAW), TRUTH[:3]).max() > 6
    # A model with half the rates halves the shade's own faults, but not the other terms' draws.
    with quiet():
        halved = job.reanalyse(noise=synthetic_noise(CIRCUIT, 1)).data.bias_bounds
    assert (0.55 * result.data.bias_bounds < halved).all() and (
        halved < result.data.bias_bounds
    ).all()


def test_mid_circuit_checks_at_second_order_and_their_reanalysis():
    circuit = mediated(4, 6, 0.15, 0.2, reset_every=3)
    sites = [pauli("Z", [qubit], 7) for qubit in (0, 1)]
    truth = exact(mediated(4, 6, 0.15, 0.2), sites)
    estimator = simulated(synthetic_noise(circuit, 2), order=2, shading="bounded")
    job = estimator.run([(circuit, sites)])
    result = job.result()[0]
    assert result.metadata["shading"] == "bounded" and result.metadata["acceptance"] < 0.9
    assert sigmas(result, truth).max() < 3
    with quiet():
        first = job.reanalyse(order=1)
    assert (np.abs(first.data.evs - truth) < 3 * first.data.stds + first.data.bias_bounds).all()
    with pytest.raises(EDPECError, match="do not cover it"):
        job.reanalyse(post_select=False)


def test_a_guess_far_below_the_noise_shows_in_the_bound_and_warns():
    circuit = ising(4, 4, 0.3, 0.25)
    options = {"seed": 1, "bias_tolerance": 0.004, "adaptive": False, "validation": False}
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit, 5), 1), options)
    result = quietly(estimator, (circuit, pauli("Z", [1], 4)), 0.05)
    assert result.data.bias_bounds > 0.008
    assert any("far above bias_tolerance=0.004" in text for text in result.metadata["warnings"])


def test_a_sweep_with_a_symmetry():
    circuit, mean = ising_chain(4, 8, 0.3, Parameter("field"))
    isa = generate_edpec_pass_manager(checks="symmetries").run(circuit)
    pub = isa, mean.apply_layout(isa.layout), [[0.2], [0.3]]
    result = simulated(synthetic_noise(isa, 3), validation=False).run([pub]).result()[0]
    truth = [exact(circuit.assign_parameters(point), [mean])[0] for point in pub[2]]
    assert result.metadata["shading"] == "bounded" and sigmas(result, truth).max() < 3
    assert (result.metadata["symmetry_savings"] > 1.1).all()
