"""python -m tests.benchmarks.budget, or that with the name of one part, such as `curve`."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Batch, Session

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from tests.benchmarks.common import main
from tests.support.common import exact, quiet, quietly_all
from tests.support.hardware import fresh_service
from tests.support.small_cases import pauli


def kicked(width, steps, field=0.5, coupling=1.0):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(field, range(width))
        for qubit in range(width - 1):
            circuit.rzz(coupling, qubit, qubit + 1)
    return circuit


def compiled(circuits, observables, backend=None, **options):
    """The PUBs and their exact values."""
    isas = generate_edpec_pass_manager(backend, seed_transpiler=1, **options).run(circuits)
    pubs = [(isa, [each.apply_layout(isa.layout) for each in observables]) for isa in isas]
    return pubs, [exact(circuit, observables) for circuit in circuits]


def curve(small, **options):
    """All four sites of a chain at ten times, on a noisy device, for 300 s."""
    times, seconds = ([3, 30], 5) if small else (range(3, 31, 3), 300)
    pubs, truths = compiled([kicked(4, n) for n in times], [pauli("Z", [q], 4) for q in range(4)])
    device = PauliNoiseSimulator(synthetic_noise(pubs[-1][0], scale=3), 1)
    estimator = EDPECEstimator(device, {"seed": 1, "budget_qpu_seconds": seconds, **options})
    results = quietly_all(estimator, pubs)
    for steps, result, truth in zip(times, results, truths, strict=True):
        data, found = result.data, result.metadata
        if not found["shots"]:
            yield f"{steps} steps", "0 shots"
            continue
        yield (
            f"{steps} steps",
            f"{found['qpu_seconds']:.1f} s, error bars up to {data.stds.max():.3f}, worst value "
            f"{np.abs((data.evs - truth) / data.stds).max():.1f} error bars off",
        )
    yield "In all", f"{sum(each.metadata['qpu_seconds'] for each in results):.1f} s of {seconds}"


def varied_run(seed):
    """A run of one to four PUBs in some mode, and what it spent, promised and gave."""
    rng, kind = np.random.default_rng(seed), seed % 4
    seconds, precision = rng.uniform(8, 30), rng.choice([0.002, 0.004, 0.02])
    depths = rng.integers(1, 12, rng.integers(1, 5))
    observables = [pauli("Z", [1], 3), pauli("ZZ", [0, 1], 3) + pauli("X", [2], 3)]
    options = {"seed": seed, "budget_qpu_seconds": seconds, "default_precision": precision}
    if kind == 0:
        pubs, truths = compiled([kicked(3, n) for n in depths], observables)
        mode, api = PauliNoiseSimulator(synthetic_noise(pubs[depths.argmax()][0]), seed), None
    else:
        # The stand-in's chip takes only Clifford angles.
        backend, api = fresh_service(seed=seed)
        api.charge = lambda job: 2 + 258e-6 * job["shots"]
        circuits = [kicked(3, n, np.pi, np.pi / 2) for n in depths]
        pubs, truths = compiled(
            circuits, observables, backend, initial_layout=range(3), optimization_level=0
        )
        mode = [backend, Batch(backend), Session(backend)][kind - 1]
    estimator = EDPECEstimator(mode, options)
    with quiet():
        plans, results = estimator.plan(pubs), estimator.run(pubs).result()
    spent = api.charged if api else sum(each.metadata["qpu_seconds"] for each in results)
    stds = np.concatenate([each.data.stds for each in results])
    errors = np.concatenate(
        [each.data.evs - truth for each, truth in zip(results, truths, strict=True)]
    )
    expected = np.concatenate([plan.expected_stds for plan in plans])
    return spent / seconds, bool(np.any(~(stds <= 1.2 * precision))), stds / expected, errors / stds


def varied(small):
    """Runs of varied PUBs and budgets, on the simulator and over the stand-in in every mode."""
    used, missed, ratios, scores = zip(*map(varied_run, range(1 if small else 50)), strict=True)
    near = [np.all(np.abs(np.log(each[np.isfinite(each)])) < np.log(1.5)) for each in ratios]
    ratios, scores = np.concatenate(ratios), np.concatenate(scores)
    least = np.min(used, where=missed, initial=1)
    within = np.mean(np.abs(np.log(ratios)) < np.log(1.5))
    yield (
        "Share of the budget spent",
        f"at most {max(used):.2f}; at least {least:.2f} in the {sum(missed)} runs that missed",
    )
    yield (
        "stds within a factor of 1.5 of expected_stds",
        f"{within:.0%} of {len(ratios)} values, and every value in {sum(near)} of {len(near)} runs",
    )
    spread, worst = np.sqrt(np.nanmean(scores**2)), np.nanmax(np.abs(scores))
    yield "Error over stds", f"{spread:.2f} as a root mean square, and at most {worst:.1f}"


PARTS = {part.__name__: part for part in (curve, varied)}


def measure(small):
    """What a budget buys, and whether a run keeps to it."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
