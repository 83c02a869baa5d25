"""python -m tests.benchmarks.error_bars"""

from itertools import product

import numpy as np

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.benchmarks.common import main
from tests.support.common import budget, exact, quiet, quietly_all
from tests.support.devices import altered

CHAIN = IsingLattice.from_edges([(0, 1), (1, 2)])
CIRCUIT = CHAIN.circuit(3)
OBSERVABLES = [CHAIN.site_observables()[1], CHAIN.magnetisation()]
TRUTH = exact(CIRCUIT, OBSERVABLES)


def repeat(noise, given, runs, **options):
    """Each run has a PUB for one Pauli and one for a sum, and learns from nothing if it learns."""
    device, pubs = PauliNoiseSimulator(noise, 1), [(CIRCUIT, o) for o in OBSERVABLES]
    options = {"noise": noise if given else None, "default_precision": 0.01, **options}
    return [
        quietly_all(EDPECEstimator(device, options | {"seed": seed}), pubs) for seed in range(runs)
    ]


def summary(results):
    evs, stds = (np.array([[pub.data[k] for pub in r] for r in results]) for k in ("evs", "stds"))
    reported = np.sqrt((stds**2).mean(axis=0))
    ratios, errors = reported / evs.std(axis=0, ddof=1), (evs.mean(axis=0) - TRUTH) / reported
    warned = sum(bool(pub.metadata["validation"]["warnings"]) for r in results for pub in r)
    return (
        f"reported over true spread {ratios[0]:.2f} and {ratios[1]:.2f}, mean error "
        f"{errors[0]:+.2f} and {errors[1]:+.2f} bars, {warned} of {evs.size} results warned"
    )


def model_errors(runs):
    """Each run's own shots, weighed by the true model, show what its learning did to the value."""
    noise = synthetic_noise(CIRCUIT, 2)
    device, gaps, stds = PauliNoiseSimulator(noise, 1), [], []
    learning = {"num_randomizations": 8, "shots_per_randomization": 16}
    options = {"learning": learning, "validation": False, "order": 2, **budget(8000, 16)}
    for seed in range(runs):
        job = EDPECEstimator(device, options | {"seed": seed}).run([(CIRCUIT, OBSERVABLES)])
        with quiet():
            gaps.append(job.result()[0].data.evs - job.reanalyse(noise=noise).data.evs)
        stds.append(job.result()[0].metadata["model_stds"])
    ratios = np.sqrt(np.mean(np.square(stds), axis=0)) / np.std(gaps, axis=0, ddof=1)
    return f"{ratios[0]:.2f} and {ratios[1]:.2f}"


def measure(small):
    """Error bars against the true spread, for one Pauli and for a sum."""
    runs, noise = 2 if small else 400, synthetic_noise(CIRCUIT, 1.5)
    for given, rounds in product((True, False), (False, True)):
        label = f"Model {'given' if given else 'learned'}, {'in rounds' if rounds else 'one round'}"
        yield label, summary(repeat(noise, given, runs, adaptive=rounds))
    poor = altered(noise, readout=dict.fromkeys(noise.readout, 0.03))
    yield "3% readout error, 150 × 64 shots", summary(repeat(poor, True, runs, **budget(150, 64)))
    yield "model_stds over the spread that learning causes", model_errors(max(runs // 2, 2))


if __name__ == "__main__":
    main(measure)
