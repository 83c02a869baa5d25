"""Shaded plans: their exact bias, their tolerance, and what they save."""

import numpy as np
import pytest
from pydantic import ValidationError
from qiskit.circuit import Parameter

from qiskit_stpec import EDPECError, EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical import influence
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.strategy import basis_search, search
from qiskit_stpec.strategy.cost import local_overhead
from tests.support.common import budget, simulated
from tests.support.small_cases import ising, mediated, pauli, small_case

CIRCUIT = ising(8, 6, 0.2, 0.2)
NOISE, SITE = synthetic_noise(CIRCUIT), pauli("Z", [4], 8)
SITES = [pauli("Z", [qubit], 8) for qubit in range(8)]


def plan(pub=(CIRCUIT, SITE), noise=NOISE, **options):
    return simulated(noise, validation=False, **options).plan([pub])[0]


def worst(cases, name):
    return np.array([(np.abs(c.bias) / (getattr(c, name) + 1e-10)).max() for c in cases])


def test_the_exact_bias_is_within_the_bound_and_the_estimate():
    cases = [small_case(seed, ("bounded", "estimated")[seed % 2], 4) for seed in range(14)]
    assert worst(cases, "bounds").max() <= 1
    assert 0.5 < worst(cases, "estimates").max() < 1.1
    assert all((case.estimates <= case.bounds).all() for case in cases)
    assert any(case.checked for case in cases) and any(len(case.bias) > 1 for case in cases)


def test_a_shade_that_is_too_bold_is_caught(monkeypatch):
    gather = influence.Influence._gather
    monkeypatch.setattr(influence.Influence, "_gather", lambda *given: gather(*given) / 8)
    assert worst([small_case(seed, "bounded", 4) for seed in (0, 1)], "bounds").max() > 1
    assert worst([small_case(5, "estimated", 4)], "estimates").max() > 2.5


def test_each_shading_is_cheaper_and_says_what_it_holds_to_the_tolerance():
    none, bounded, estimated = (plan(shading=kind) for kind in (False, "auto", "estimated"))
    assert none.overhead > 1.4 * bounded.overhead > 1.5 * estimated.overhead
    assert none.bias_bounds == 0 and "uncancelled" not in repr(none)
    assert 0.95 / 256 < bounded.bias_estimates == bounded.bias_bounds <= 1 / 256
    assert 0.95 / 256 < estimated.bias_estimates <= 1 / 256 < estimated.bias_bounds
    for text in repr, lambda each: each._repr_html_():
        assert "held to a rigorous bound" in text(bounded) and "bias est." not in text(bounded)
        assert "held to an ESTIMATE" in text(estimated) and "bias est." in text(estimated)
    assert bounded.unchecked_overhead == bounded.overhead


def test_auto_shades_only_with_light_cones_and_the_automatic_order():
    assert plan(order=1).bias_bounds == plan(light_cone=False).bias_bounds == 0
    assert plan(order=1, shading="bounded").overhead == plan().overhead
    assert plan(order=0, shading="estimated").overhead == 1
    assert plan(bias_tolerance=0).bias_bounds == 0


def test_bad_options_are_refused():
    with pytest.raises(EDPECError, match="light_cone=True, or shading=False"):
        plan(shading="bounded", light_cone=False)
    for options in {"shading": True}, {"bias_tolerance": -0.1}, {"bias_tolerance": np.nan}:
        with pytest.raises(ValidationError, match=next(iter(options))):
            plan(**options)


def test_a_sum_and_its_terms_each_keep_to_a_given_tolerance():
    both = plan((CIRCUIT, [sum(SITES), 0.1 * SITES[0]]), bias_tolerance=0.02)
    assert 0.019 < both.bias_bounds[0] <= 0.02 and both.bias_bounds[1] < 0.001


def test_terms_that_share_shots_leave_room_for_the_corrections_of_the_others():
    together, alone = plan((CIRCUIT, [SITES[3], SITES[4]])), plan()
    assert alone.overhead < together.overhead[1] < plan(shading=False).overhead
    assert (together.bias_bounds <= 1 / 256).all()


def test_no_bias_is_taken_on_for_faults_of_full_influence():
    circuit = ising(4, 2, Parameter("a"), Parameter("b"))
    pub = circuit, pauli("Z", [1], 4), [np.pi / 2, np.pi / 2]
    assert plan(pub, synthetic_noise(circuit), bias_tolerance=0.05).bias_bounds < 1e-9


def test_an_estimator_shades_each_set_of_angles_anew_and_a_sweep_by_its_worst():
    estimator, circuit = simulated(NOISE, validation=False), ising(8, 6, 0.2, Parameter("a"))
    small, large, sweep = estimator.plan(
        [(circuit, SITE, a) for a in ([0.1], [0.4], [[0.1], [0.4]])]
    )
    assert small.overhead < 0.9 * large.overhead
    assert sweep.overhead == pytest.approx(float(large.overhead))


def test_a_guess_leaves_room_for_twice_its_rates():
    (rough,) = EDPECEstimator(PauliNoiseSimulator(NOISE)).plan([(CIRCUIT, SITE)])
    assert rough.bias_bounds == pytest.approx(1 / 512, rel=0.05)


def test_a_fixed_budget_keeps_the_bias_within_the_error_bar_that_the_shade_gives():
    strong = synthetic_noise(CIRCUIT, 8)
    fixed = plan(noise=strong, **budget(2000, 4))
    assert 1 / 256 < fixed.bias_bounds < fixed.stds / 4


def test_a_shaded_term_uses_only_the_checks_that_still_pay(monkeypatch):
    circuit = mediated(13, 8, 0.3, 0.3)
    pub, noise = (circuit, pauli("Z", [6], 25)), synthetic_noise(circuit)
    none, shaded = (plan(pub, noise, shading=kind) for kind in (False, "bounded"))
    assert 0 < len(shaded.checks) < len(none.checks) and shaded.bias_bounds <= 1 / 256
    assert shaded.order == 2 and shaded.overhead < 0.95 * shaded.unchecked_overhead
    monkeypatch.setattr(basis_search, "WORTH_SEARCHING", np.inf)
    assert shaded.overhead < 0.95 * plan(pub, noise).overhead


def test_a_shade_leaves_half_of_the_tolerance_if_the_order_needs_it(monkeypatch):
    circuit = mediated(11, 20, 0.1, 0.1)
    device, pub = PauliNoiseSimulator(synthetic_noise(circuit)), (circuit, pauli("Z", [5], 21))
    usual = EDPECEstimator(device).plan([pub])[0]
    monkeypatch.setattr(basis_search, "_FIRST_SHARES", (1.0,))
    assert 1.1 * usual.total_shots < EDPECEstimator(device).plan([pub])[0].total_shots


def test_a_large_sum_is_shaded_in_its_largest_bases(monkeypatch):
    monkeypatch.setattr(search, "_MOST_INFLUENCES", 1)
    bounds = plan((CIRCUIT, [0.5 * pauli("X", [4], 8), SITE])).bias_bounds
    assert bounds[0] == 0 < bounds[1]


def test_the_transpiler_costs_a_circuit_as_shaded_unless_its_angles_are_unknown():
    unbound = ising(8, 6, Parameter("a"), Parameter("b"))
    known, unknown = (local_overhead(c, [4], model_of(NOISE), None) for c in (CIRCUIT, unbound))
    pub = CIRCUIT, [pauli(letter, [4], 8) for letter in "XZ"]
    assert known == pytest.approx(plan(pub).overhead.mean())
    assert unknown == pytest.approx(plan(pub, shading=False).overhead.mean())


def test_the_learning_follows_what_the_term_feels():
    pub, device = (CIRCUIT, SITE), PauliNoiseSimulator(NOISE)
    none, bounded, estimated = (
        EDPECEstimator(device, {"shading": kind}).plan([pub], precision=0.002)[0].learning_shots
        for kind in (False, "bounded", "estimated")
    )
    assert none > 1.3 * bounded and bounded > estimated
