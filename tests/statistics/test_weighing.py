"""Corrections that are drawn from a guess and weighed by another model."""

import numpy as np
import pytest

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    PauliNoiseSimulator,
    PhysicalNoise,
    learn_noise,
)
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from qiskit_stpec.logical.groups import Groups
from tests.benchmarks.tasks import clifford_mean
from tests.support.common import (
    budget,
    checked_midway,
    exact,
    gadget,
    gate_noise,
    modelled_stds,
    sigmas,
    simulated,
)
from tests.support.devices import altered

PAIRS = [(0, 2), (1, 2)]
OBSERVABLES = ["IIX", "IZZ", "IXI"]
TERMS = {"ZI": 0.012, "IZ": 0.03, "YY": 0.008, "XI": 0.006, "ZZ": 0.02}
FLIPS = {"readout": dict.fromkeys(range(3), 0.01), "preparation": dict.fromkeys(range(3), 0.004)}
NOISE = gate_noise(PAIRS, TERMS, **FLIPS)

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_stpec.EDPECWarning")


def drawn_from(guess, circuit, seed=1, **options):
    options = {"noise": guess, "seed": seed, "validation": False, **budget(60_000, 2), **options}
    return EDPECEstimator(PauliNoiseSimulator(NOISE, seed), options).run([(circuit, OBSERVABLES)])


def gaps(first, second):
    return np.abs(first.data.evs - second.data.evs) / np.hypot(*map(modelled_stds, (first, second)))


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("light_cone", [False, True])
@pytest.mark.parametrize("middle", [False, True])
def test_the_exact_order_is_unbiased_from_a_wrong_guess(factor, light_cone, middle):
    circuit, truth = (
        checked_midway() if middle else gadget(steps=2),
        exact(gadget(steps=2), OBSERVABLES),
    )
    job = drawn_from(altered(NOISE, factor), circuit, order="exact", light_cone=light_cone)
    weighed = job.reanalyse(noise=NOISE)
    print("weighed", sigmas(weighed, truth), "as drawn", sigmas(job.result()[0], truth))
    assert sigmas(weighed, truth).max() < 4 < 8 < sigmas(job.result()[0], truth).max()


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_finite_order_gives_what_drawing_from_the_model_gives(factor, order):
    options = {"order": order, "light_cone": False}
    job = drawn_from(altered(NOISE, factor), gadget(steps=2), **options)
    direct, weighed = (
        drawn_from(NOISE, gadget(steps=2), 2, **options).result()[0],
        job.reanalyse(noise=NOISE),
    )
    assert gaps(weighed, direct).max() < 4 < 8 < gaps(job.result()[0], direct).max()
    error = np.abs(weighed.data.evs - exact(gadget(steps=2), OBSERVABLES))
    assert (error < 4 * weighed.data.stds + weighed.data.bias_bounds).all()


@pytest.mark.parametrize("order", [1, 2, "exact"])
def test_negative_rates_are_weighed(order):
    device = gate_noise(PAIRS, TERMS | {"XZ": 0.001, "YZ": 0.001, "YI": 0.001}, **FLIPS)
    moved = {"ZI": -0.02, "XZ": -0.01, "IZ": -0.02}
    signed = gate_noise(PAIRS, TERMS | moved, **FLIPS)
    options = {"order": order, "light_cone": False}
    job = drawn_from(altered(device, 1.5), gadget(steps=2), **options)
    direct = drawn_from(signed, gadget(steps=2), 2, **options).result()[0]
    assert (
        gaps(job.reanalyse(noise=signed), direct).max()
        < 4
        < 8
        < gaps(job.result()[0], direct).max()
    )


def test_a_model_that_the_draws_do_not_cover_is_refused():
    job = simulated(gate_noise(PAIRS, {"ZI": 0.01}, **FLIPS)).run([(gadget(), OBSERVABLES)])
    with pytest.raises(EDPECError, match="do not cover this model"):
        job.reanalyse(noise=gate_noise(PAIRS, {"ZI": 0.01, "XI": 0.01}, **FLIPS))
    with pytest.raises(EDPECError, match="no entry for the cz layer on 1-2"):
        job.reanalyse(noise=gate_noise(PAIRS[:1], {"ZI": 0.01}))
    with pytest.raises(EDPECError, match="must be a PhysicalNoise"):
        job.reanalyse(noise="noise.json")


def test_a_run_that_learns_depends_on_its_own_jobs_alone(tmp_path):
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1})
    pub, truth = (gadget(steps=2), OBSERVABLES), exact(gadget(steps=2), OBSERVABLES)
    jobs = []
    for precision in 0.02, 0.01:
        jobs.append(estimator.run([pub], precision=precision))
        jobs[-1].save(tmp_path / f"{precision}")
    for job, precision in zip(jobs, (0.02, 0.01), strict=True):
        result, loaded = job.result()[0], EDPECJob.load(tmp_path / f"{precision}")
        assert sigmas(result, truth).max() < 4
        for again in loaded.result()[0], loaded.reanalyse():
            assert again.data.evs == pytest.approx(result.data.evs, abs=1e-9)
            assert again.data.stds == pytest.approx(result.data.stds, abs=1e-9)
        assert sigmas(loaded.reanalyse(noise=NOISE), truth).max() < 4
        assert sigmas(loaded.reanalyse(order=0), truth).max() > 6
    # The second run rests on the first one's learning, so that error does not average away.
    errors = [job.result()[0].metadata["model_stds"] for job in jobs]
    assert (EDPECJob.merge(jobs)[0].metadata["model_stds"] >= np.min(errors, axis=0)).all()


def test_the_models_error_is_that_of_refitted_models():
    """The slopes stand for weighing the shots by each of the model's plausible errors in turn."""
    lattice = IsingLattice.from_edges([(0, 1), (1, 2)])
    circuit = lattice.circuit(3)
    device = PauliNoiseSimulator(synthetic_noise(circuit, 2), 1)
    options = {"num_randomizations": 8, "shots_per_randomization": 32, "rates": "signed"}
    learned = learn_noise(device, circuit, seed=1, **options)
    guess = altered(
        synthetic_noise(circuit, 3),
        joint_readout=[
            {"qubits": [s, a], "probability": 1e-3} for *sites, a in lattice.bonds for s in sites
        ],
    )
    estimator = EDPECEstimator(device, {"noise": guess, "seed": 1, "order": 1, **budget(40_000, 4)})
    job = estimator.run([(circuit, lattice.magnetisation())])
    gates = {"readout": learned.readout, "preparation": learned.preparation}
    uncertain = job.reanalyse(noise=PhysicalNoise(learned.layers, **gates))
    shifts = []
    for column in range(32):
        layers = [
            {name: layer[name] for name in ("gate", "pairs")}
            | {
                "generators": [
                    [p, q, r + d[column]]
                    for (p, q, r), d in zip(layer["generators"], layer["deviations"], strict=True)
                ]
            }
            for layer in learned.layers
        ]
        shifts.append(
            job.reanalyse(noise=PhysicalNoise(layers, **gates)).data.evs - uncertain.data.evs
        )
    assert uncertain.metadata["model_stds"] == pytest.approx(
        np.sqrt(np.mean(np.square(shifts))), rel=0.15
    )


def test_a_flat_guess_costs_little_on_49_qubits():
    workload = load_workload("ising49")
    circuit, _, angles = clifford_mean(workload.lattice, 6)
    pub, variances = (circuit, workload.lattice.site_observables(), angles), []
    options = {"order": 1, "seed": 1, "validation": False, **budget(20_000, 4)}
    generators = [g for layer in workload.noise.layers for g in layer["generators"]]
    means = {k: np.mean([r for p, _, r in generators if len(p) == k]) for k in (1, 2)}
    layers = [
        layer | {"generators": [[p, q, means[len(p)]] for p, q, _ in layer["generators"]]}
        for layer in workload.noise.layers
    ]
    for guess in workload.noise, None, PhysicalNoise(layers, readout=workload.noise.readout):
        estimator = EDPECEstimator(
            PauliNoiseSimulator(workload.noise, 1), {"noise": guess, **options}
        )
        variances.append(
            np.mean(modelled_stds(estimator.run([pub]).reanalyse(noise=workload.noise)) ** 2)
        )
    default, even = np.divide(variances[1:], variances[0])
    print(f"variance over that from the true rates: {default:.2f} by default, {even:.2f} if even")
    assert default < 1.5


def test_error_bars_cover_large_weights_that_were_not_drawn():
    """From a third of the true rates, a run of 64 randomizations often draws no correction."""
    lattice = IsingLattice.from_edges([(0, 1)])
    pub = lattice.circuit(6, 0.0, 0.0), lattice.site_observables()[0]
    noise = synthetic_noise(pub[0], 5)
    options = {"noise": altered(noise, 0.3), "seed": 1, "validation": False, **budget(64, 64)}
    job = EDPECEstimator(PauliNoiseSimulator(noise, 1), options).run([pub] * 40)
    scores = [sigmas(job.reanalyse(pub=k, noise=noise), 1) for k in range(40)]
    assert max(scores) < 4 < max(sigmas(result, 1) for result in job.result())


@pytest.mark.parametrize("light_cone", [False, True])
def test_no_group_mixes_terms_or_syndromes(light_cone):
    lattice = IsingLattice.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)])
    pub = lattice.circuit(4), lattice.site_observables()
    estimator = simulated(synthetic_noise(pub[0], 3), order=2, light_cone=light_cone)
    (setting,) = estimator._size([pub], 0.1, running=False).designs[0].settings
    groups = Groups(setting.term_faults, setting.strategy)
    faults, terms = np.nonzero(groups.labels)
    labels, syndromes = groups.labels[faults, terms], setting.strategy.faults.classes[faults]
    assert setting.strategy.joint is not None
    assert len(set(zip(labels, terms, syndromes, strict=True))) == len(set(labels))
