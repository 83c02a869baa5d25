"""Values and error bars on the simulator."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_stpec import (
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.support.common import (
    ED,
    RAW,
    budget,
    exact,
    gadget,
    gate_noise,
    modelled_stds,
    quietly,
    sigmas,
    simulated,
)

CHAIN = IsingLattice.from_edges([(k, k + 1) for k in range(5)])
PAIRS = [(0, 2), (1, 2)]


def repeated(noise, pub, runs, precision=None, **options):
    estimator = simulated(noise, **options)
    results = [quietly(estimator, pub, precision) for _ in range(runs)]
    # The tests of the model give false alarms in up to one run of a hundred.
    assert sum(bool(result.metadata["warnings"]) for result in results) <= 1 + runs // 50
    return np.array([r.data.evs for r in results]), np.array([r.data.stds for r in results])


@pytest.mark.parametrize("light_cone", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(("randomizations", "shots"), [(1500, 1), (120, 160)])
def test_error_bars_match_the_spread_over_200_runs(randomizations, shots, light_cone):
    lattice = IsingLattice.from_edges([(0, 1), (1, 2), (2, 3)])
    circuit = lattice.circuit(2)
    observables = [lattice.site_observables()[1], lattice.magnetisation()]
    options = {"light_cone": light_cone, "order": "exact", **budget(randomizations, shots)}
    values, stds = repeated(synthetic_noise(circuit, 8), (circuit, observables), 200, **options)
    spread = values.std(axis=0, ddof=1)
    print("reported over true spread:", stds.mean(axis=0) / spread)
    assert stds.mean(axis=0) == pytest.approx(spread, rel=0.15)
    assert (np.abs(values.mean(axis=0) - exact(circuit, observables)) < 4 * spread / 200**0.5).all()


def test_error_bars_cover_rare_signs():
    """With about two negative signs in a run, a run that has none must not look sharp."""
    circuit = gadget(phi=0, theta=0)
    noise = gate_noise(PAIRS, {"ZI": 0.004})
    values, stds = repeated(noise, (circuit, "IIX"), 200, **budget(250, 200))
    assert (np.abs(values - 1) / stds).max() < 4


@pytest.mark.parametrize("options", [{"default_precision": 0.002}, budget(64, 64)])
def test_the_error_bar_of_a_rare_outcome_is_near_the_truth(options):
    """Every correction here flips the outcome, so no negative sign has to be allowed for."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.1, 0)
    circuit.cx(0, 1)
    pub, truth = (circuit, SparseObservable("11")), np.sin(0.05) ** 2
    values, stds = repeated(synthetic_noise(circuit), pub, 100, validation=False, **options)
    assert 0.85 < np.sqrt(np.mean(stds**2) / np.mean((values - truth) ** 2)) < 1.4
    assert (np.abs(values - truth) / stds).max() < 4


def test_a_projector_that_no_shot_has_hit_does_not_look_sharp():
    circuit = QuantumCircuit(6)
    circuit.ry(0.06, 0)
    circuit.cx(range(5), range(1, 6))
    pub, truth = (circuit, SparseObservable("1" * 6)), np.sin(0.03) ** 2
    values, stds = repeated(
        synthetic_noise(circuit, 0), pub, 20, validation=False, **budget(32, 64)
    )
    assert (values == 0).any() and (np.abs(values - truth) / stds).max() < 3


def test_error_bars_cover_flipping_signs_that_were_not_drawn():
    """About four signs are drawn, and in one run of ten none of them flips the outcome."""
    circuit = QuantumCircuit(2)
    for step in range(4):
        if step:
            circuit.cz(0, 1)
        circuit.rx(np.pi / 2 + 0.03, 0)
        circuit.ry(0.1, 1)
    observables = ["IZ", "ZI", "ZZ"]
    noise = gate_noise([(0, 1)], {"XI": 0.004, "ZI": 0.004, "YY": 0.002})
    options = {"measure_mitigation": False, "validation": False, **budget(300, 500)}
    estimator = simulated(noise, **options)
    results = [quietly(estimator, (circuit, observables)) for _ in range(60)]
    assert max(sigmas(result, exact(circuit, observables)).max() for result in results) < 4


def test_the_calibrations_uncertainty_is_in_the_error_bar():
    circuit = QuantumCircuit(3)
    noise = PhysicalNoise(readout=dict.fromkeys(range(3), 0.15))
    values, stds = repeated(noise, (circuit, "ZZZ"), 200, **budget(64, 32))
    assert stds.mean() == pytest.approx(values.std(), rel=0.15)
    assert stds.mean() > 1.25 * np.sqrt(0.7**-6 - 1) / np.sqrt(64 * 32)


@pytest.mark.parametrize("options", [{}, {"light_cone": False}, RAW, ED, {"post_select": False}])
@pytest.mark.parametrize("precision", [0.05, 0.01])
def test_the_precision_is_met(options, precision):
    circuit = gadget(phi=0.1, theta=0.1, steps=2)
    observables = ["IIX", SparsePauliOp(["IIX", "IXI", "IXX", "IZZ", "IYI"], [2, 2, 1, 1, 0.5])]
    noise = synthetic_noise(circuit, 12)
    _, stds = repeated(noise, (circuit, observables), 3, precision, **options)
    print("stds over precision:", stds.max() / precision)
    assert precision / 4 < stds.max() <= 1.2 * precision


def test_the_exact_order_removes_what_the_first_leaves():
    circuit = CHAIN.circuit(2)
    noise = gate_only = synthetic_noise(circuit, 6)
    strong = [
        layer
        | {
            "generators": [
                [p, q, r * (14 if p == "Z" and q[0] > 5 else 1)] for p, q, r in layer["generators"]
            ]
        }
        for layer in gate_only.layers
    ]
    noise = PhysicalNoise(strong, readout=noise.readout, preparation=noise.preparation)
    pub, truth = (circuit, CHAIN.magnetisation()), CHAIN.exact_values(2)[0].mean()
    options = {"light_cone": False, **budget(150_000, 4)}
    with pytest.warns(EDPECWarning, match="bias bound .* exceeds the error bar"):
        first = simulated(noise, order=1, **options).run([pub]).result()[0]
    print("order 1:", sigmas(first, truth))
    assert 5 < sigmas(first, truth) < first.data.bias_bounds / first.data.stds
    detected = simulated(noise, **ED, **options).run([pub]).result()[0]
    for order in 2, 3, 4, "exact":
        result = quietly(simulated(noise, order=order, **options), pub)
        print("order", order, sigmas(result, truth))
        assert (
            sigmas(result, truth)
            < 4 + (order != "exact") * result.data.bias_bounds / result.data.stds
        )
        assert result.metadata["acceptance"] == pytest.approx(
            detected.metadata["acceptance"], abs=0.004
        )


def test_light_cones_save_what_the_plan_says():
    lattice = IsingLattice.from_edges([(k, k + 1) for k in range(8)])
    circuit = lattice.circuit(1)
    noise, pub = synthetic_noise(circuit, 10), (circuit, lattice.site_observables())
    truth, costs, planned = lattice.exact_values(1)[0], [], []
    for light_cone in False, True:
        options = {"light_cone": light_cone, "order": 1, "measure_mitigation": False}
        estimator = simulated(PhysicalNoise(noise.layers), **options, **budget(100_000, 1))
        result = quietly(estimator, pub)
        assert (
            np.abs(result.data.evs - truth) < 4 * result.data.stds + result.data.bias_bounds
        ).all()
        plan = estimator.plan([pub])[0]
        costs.append((modelled_stds(result) ** 2).mean() * result.metadata["shots"])
        planned.append((plan.overhead - truth**2 / plan.acceptance).mean())
    print("measured and planned saving:", costs[0] / costs[1], planned[0] / planned[1])
    # The control variate takes a little more off.
    assert np.divide(costs, planned) == pytest.approx([0.9, 0.9], abs=0.14)
    assert costs[0] > 3 * costs[1]


@pytest.mark.parametrize("light_cone", [False, True])
def test_symmetries_stay_unbiased_and_readout_is_corrected_once(light_cone):
    circuit = generate_edpec_pass_manager(checks="symmetries").run(CHAIN.circuit(3))
    noise = synthetic_noise(circuit, 4)
    pub = circuit, [*CHAIN.site_observables()[:3], CHAIN.bond_observables()[1]]
    sites, bonds = CHAIN.exact_values(3)
    truth = np.r_[sites[:3], bonds[1]]
    estimator = simulated(noise, order="exact", light_cone=light_cone)
    result = estimator.run([pub], precision=0.004).result()[0]
    assert "X0 X1 X2 X3 X4 X5" in result.metadata["checks"]
    assert sigmas(result, truth).max() < 4
    # Correcting the readout once more would scale a site by over 2%.
    assert (0.02 * truth / result.data.stds).min() > 3


@pytest.mark.parametrize("order", [1, "exact"])
def test_a_generator_that_spans_layers_is_cancelled(order):
    parts = [[0, "Z", [0]], [3, "ZZ", [1, 2]]], [[1, "Z", [2]]], [[0, "Z", [1]], [2, "Y", [1]]]
    layers = gate_noise(PAIRS, {}).layers
    noise = PhysicalNoise(layers, spacetime=[{"rate": 0.08, "parts": part} for part in parts])
    pub, truth = (gadget(), ["IIX", "IXI"]), exact(gadget(), ["IIX", "IXI"])
    result = quietly(simulated(noise, order=order, light_cone=False), pub, 0.004)
    assert (np.abs(result.data.evs - truth) < 4 * result.data.stds + result.data.bias_bounds).all()
    assert sigmas(quietly(simulated(noise, **ED), pub, 0.001), truth).max() > 10


def test_preparation_is_not_counted_twice():
    flips = {"preparation": dict.fromkeys(range(3), 0.06), "readout": dict.fromkeys(range(3), 0.04)}
    pub, truth = (gadget(), ["IIX", "IZZ", "IYZ"]), exact(gadget(), ["IIX", "IZZ", "IYZ"])
    noise = gate_noise(PAIRS, {}, **flips)
    device = PauliNoiseSimulator(noise, 1)
    result = EDPECEstimator(device, {"noise": noise}).run([pub], precision=0.004).result()[0]
    assert sigmas(result, truth).max() < 4
    assert sigmas(quietly(simulated(noise, **RAW), pub, 0.004), truth).max() > 10


def test_with_no_survivor_the_value_is_nan():
    noise = gate_noise(PAIRS, {})
    flipped = PhysicalNoise(noise.layers, preparation={2: 0.499999})
    estimator = EDPECEstimator(
        PauliNoiseSimulator(flipped, 0), {"noise": noise, **ED, "light_cone": False, **budget(2, 1)}
    )
    with pytest.warns(EDPECWarning) as caught:
        results = [estimator.run([(gadget(), ["IIX", "III"])]).result()[0] for _ in range(20)]
    lost = [result.data for result in results if result.metadata["acceptance"] == 0]
    assert lost
    assert all(np.isnan([data.evs[0], data.stds[0]]).all() and data.evs[1] == 1 for data in lost)
    assert sum("no shot survived" in str(warning.message) for warning in caught) == len(lost)


def test_a_model_with_half_the_rates_is_noticed():
    circuit = CHAIN.circuit(2)
    device = PauliNoiseSimulator(synthetic_noise(circuit, 2), 1)
    pub = circuit, CHAIN.magnetisation()
    right, wrong = (
        quietly(EDPECEstimator(device, {"noise": synthetic_noise(circuit, scale), "seed": 1}), pub)
        for scale in (2, 1)
    )
    assert not right.metadata["warnings"]
    assert right.metadata["acceptance"] == pytest.approx(
        right.metadata["predicted_acceptance"], abs=0.015
    )
    assert len(right.metadata["checks"]) + len(right.metadata["unused_checks"]) == 1 + 5
    assert re.search("acceptance disagrees.*all checks", " ".join(wrong.metadata["warnings"]))


def test_the_leakage_filter_removes_the_bias_of_leakage():
    circuit = CHAIN.circuit(2)
    noise, truth = synthetic_noise(circuit), CHAIN.exact_values(2)[0].mean()
    pub = circuit, CHAIN.magnetisation()
    device = PauliNoiseSimulator(noise, 1, leakage=0.01)
    filtered = EDPECEstimator(device, {"noise": noise, "leakage_filter": True, "seed": 1})
    result = filtered.run([pub], precision=0.004).result()[0]
    unfiltered = quietly(EDPECEstimator(device, {"noise": noise, "seed": 1}), pub, 0.004)
    print("with and without the filter:", sigmas(result, truth), sigmas(unfiltered, truth))
    assert sigmas(result, truth) < 4 < sigmas(unfiltered, truth)
    survival = result.metadata["survival"]
    assert survival["both"] / survival["leakage_filter"] == pytest.approx(
        result.metadata["acceptance"]
    )
    assert survival["leakage_filter"] == pytest.approx(0.99**80 * 0.99**11, rel=0.05)
    quiet = simulated(synthetic_noise(circuit, 0), leakage_filter=True).run([pub]).result()[0]
    assert quiet.metadata["survival"]["leakage_filter"] == 1


def test_a_bias_from_a_poor_guess_warns_and_is_gone_in_the_next_run():
    device = PauliNoiseSimulator(gate_noise(PAIRS, {"ZZ": 0.05}), 1)
    estimator = EDPECEstimator(device, {"seed": 1, **budget(160, 128)})
    pub = gadget(steps=2), ["IIX"]
    with pytest.warns(EDPECWarning, match="bias bound .* running again may be enough"):
        estimator.run([pub]).result()
    again = estimator.run([pub]).result()[0]
    assert again.data.bias_bounds < again.data.stds and sigmas(again, exact(*pub)) < 4
