"""python -m tests.benchmarks.budget, or that with the name of one part, such as `curve`."""

from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit_ibm_runtime import Batch, Session

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.execution.experiment import Device
from qiskit_stpec.library import synthetic_noise
from tests.benchmarks import tasks
from tests.benchmarks.common import main
from tests.support.common import exact, quiet, quietly, quietly_all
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


def qaoa_loop(steps, seed=1, drift_at=None):
    """The results of a loop on six qubits at a precision of 0.05, and their exact values."""
    edges, (gamma, beta) = [(0, 1), (2, 3), (4, 5), (1, 2), (3, 4)], ParameterVector("a", 2)
    circuit = QuantumCircuit(6)
    circuit.h(range(6))
    for layer in 1, 2:
        for edge in edges:
            circuit.rzz(gamma * layer, *edge)
        circuit.rx(beta / layer, range(6))
    cost = sum(pauli("ZZ", edge, 6) for edge in edges)
    isa = generate_edpec_pass_manager().run(circuit)
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(isa), seed), {"seed": seed})
    # A session's jobs do not queue, but each has its fixed time and a backend's least shots.
    with tasks.as_backend(), mock.patch.object(Device, "job_overhead", 2.0):
        for step in range(steps):
            if step == drift_at:
                estimator.mode = PauliNoiseSimulator(synthetic_noise(isa, 4), seed)
            angles = [0.2 + 0.012 * step, -0.3 - 0.025 * step]
            result = quietly(estimator, (isa, cost.apply_layout(isa.layout), angles), 0.05)
            yield result, exact(circuit.assign_parameters(angles), [cost])[0]


def loop(small):
    """Thirty steps of QAOA, as in a Session, for each of five seeds."""
    seeds, steps = (1, 2) if small else (5, 30)
    runs = [each for seed in range(1, seeds + 1) for each in qaoa_loop(steps, seed)]
    shots, own = (sum(r.metadata[key] for r, _ in runs) / seeds for key in ("total_shots", "shots"))
    scores = [(result.data.evs - truth) / result.data.stds for result, truth in runs]
    yield (
        "The loop",
        f"{shots:,.0f} shots, of which the circuit has {own / shots:.0%}; error over stds "
        f"{np.sqrt(np.mean(np.square(scores))):.2f}",
    )


def input_states(count, seed=1):
    """A PUB that starts a chain of four in random product states, and its exact mean."""
    circuit, angles = QuantumCircuit(4), ParameterVector("a", 4)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    circuit.compose(kicked(4, 3), inplace=True)
    points, site = np.random.default_rng(seed).uniform(0, 2, (count, 4)), pauli("Z", [1], 4)
    isa = generate_edpec_pass_manager().run(circuit)
    truth = np.mean([exact(circuit.assign_parameters(point), [site])[0] for point in points])
    return (isa, site.apply_layout(isa.layout), points), truth


def average(small):
    """The mean over input states at a precision of 0.01, with learning and a backend's shots."""
    for count in [1, 4] if small else [1, 32, 256]:
        (pub, truth), rows = input_states(count), []
        device = PauliNoiseSimulator(synthetic_noise(pub[0]), 1)
        for seed in range(1 if small else 20):
            with tasks.as_backend():
                estimator = EDPECEstimator(device, {"seed": seed, "average": True})
                result = quietly(estimator, pub, 0.05 if small else 0.01)
            rows.append(
                (
                    result.metadata["total_shots"],
                    ((result.data.evs - truth) / result.data.stds) ** 2,
                )
            )
        shots, square = np.mean(rows, axis=0)
        yield f"{count} states", f"{shots:,.0f} shots, error over stds {square**0.5:.2f}"


PARTS = {part.__name__: part for part in (curve, varied, loop, average)}


def measure(small):
    """What a budget buys, and whether a run keeps to it."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
