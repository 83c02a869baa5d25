"""python -m tests.benchmarks.backend, or that with the name of one part, such as `expected`."""

from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.benchmarks import tasks
from tests.benchmarks.common import main
from tests.support import trotter, tutorials
from tests.support.common import as_guessed, budget, exact, quiet, quietly, simulated
from tests.support.small_cases import mirror, pauli
from tests.support.symmetric import DATA, molecule

RING = IsingLattice.hexagonal(1, 1)


def sites(width, staggered=False):
    return [(-1) ** ((q + 1) * staggered) * pauli("Z", [q], width) for q in range(width)]


def mean(observables):
    return sum(observables) / len(observables)


def bonds(letters, width):
    return sum(pauli(2 * p, pair, width) for p in letters for pair in trotter.chain(width))


def chain(width, steps, coupling, field):
    return trotter.ising(trotter.chain(width), steps, coupling, field, 0)[0]


def compiled(circuit, observables, fractional=False):
    isa = generate_edpec_pass_manager(fractional=fractional).run(circuit)
    return isa, [observable.apply_layout(isa.layout) for observable in observables]


def repeats(small):
    """A shot's variance at 64 and at 2 shots in a randomization, and the error bars at 64."""
    cases = {
        "kicked Ising chain of 6": (chain(6, 16, -np.pi / 2, 0.68), sites(6), 2),
        "Heisenberg chain of 6": (trotter.heisenberg(6, 5, 0.09, 0)[0], sites(6, True), 2),
        "plaquette": (RING.circuit(6), RING.site_observables(), 1.5),
    }
    for name, (circuit, each, scale) in list(cases.items())[: 1 if small else 3]:
        observables = [each[2], mean(each)]
        pub, truth = compiled(circuit, observables), exact(circuit, observables)
        # Unshaded and exact, so that any bias is the estimator's.
        options = {"shading": False, "order": "exact", "validation": False}
        estimator = partial(simulated, synthetic_noise(pub[0], scale), **options)
        count = 50 if small else 2000
        few, many = (quietly(estimator(**budget(count, s)), pub) for s in (2, 64))
        ratios = 32 * (many.data.stds / few.data.stds) ** 2
        repeated = estimator(**budget(200, 64))
        runs = [quietly(repeated, pub).data for _ in range(2 if small else 400)]
        evs, stds = (np.array([run[key] for run in runs]) for key in ("evs", "stds"))
        reported = np.sqrt((stds**2).mean(axis=0))
        yield (
            f"{name}, a site and the mean, of values {truth.round(2)}",
            f"Γ {many.metadata['overhead'].round(1)}, variance ratio {ratios.round(2)}, reported "
            f"over true spread {(reported / evs.std(axis=0, ddof=1)).round(2)}, mean error "
            f"{((evs.mean(axis=0) - truth) / reported).round(2)} bars",
        )


def varied_tasks():
    """Each is a name, a circuit, observables and a precision."""
    yield "plaquette, a site", RING.circuit(4), RING.site_observables()[:1], 0.01
    yield "plaquette, the mean", RING.circuit(6), [RING.magnetisation()], 0.005
    yield "Ising chain, the mean", chain(8, 8, 0.5, 0.4), [mean(sites(8))], 0.004
    yield "kicked Ising, every site", (kicked := chain(8, 12, -np.pi / 2, 0.5)), sites(8), 0.01
    yield "kicked Ising, the mean", kicked, [mean(sites(8))], 0.005
    yield "Heisenberg energy", trotter.heisenberg(6, 3, 0.2, 0)[0], [bonds("XYZ", 6)], 0.04
    ansatz = efficient_su2(8, reps=2)
    angles = np.random.default_rng(1).uniform(0, 6.28, ansatz.num_parameters)
    yield "variational energy", ansatz.assign_parameters(angles), [bonds("XYZ", 8)], 0.04
    ghz = QuantumCircuit(6)
    ghz.h(0)
    ghz.cx(range(5), range(1, 6))
    yield "GHZ state, its ends", ghz, [pauli("ZZ", [0, 5], 6)], 0.005
    yield "mirror circuit", mirror(6, 3, 0.4, 0.4), sites(6)[2:3], 0.005
    qaoa = QuantumCircuit(10)
    qaoa.h(range(10))
    qaoa.compose(chain(10, 1, 0.7, 0), inplace=True)
    qaoa.rx(-0.8, range(10))
    yield "QAOA cost", qaoa, [bonds("Z", 10)], 0.02
    circuit, energy = molecule(DATA / "h4.json")
    yield "H₄ energy", circuit, [energy], 0.03
    floquet, _ = trotter.floquet(6, ("0-1 2-3 4-5 6-7", "1-2 3-4 5-6"), 8)
    yield "Floquet chain of 8, the mean", floquet, [mean(sites(8))], 0.008
    floquet, _ = trotter.floquet(4, ("0-1 2-3 4-5", "1-2 3-4"), 6)
    yield "Floquet chain of 6, a site", floquet, sites(6)[2:3], 0.01
    yield "Ising chain of 10, the mean", chain(10, 4, 0.5, 0.4), [mean(sites(10))], 0.005


def rzz_tasks():
    """The same, for native rzz gates."""
    yield "Ising chain with rzz, the mean", chain(8, 8, 0.5, 0.4), [mean(sites(8))], 0.004
    floquet, _ = trotter.floquet(8, ("0-1 2-3 5-6", "1-2 3-4 6-7", "2-5 4-7"), 8)
    yield "Floquet circuit on 8 qubits with rzz, the mean", floquet, [mean(sites(8))], 0.008


def all_pubs(small):
    """Each task's name and PUB."""
    listed = [(task, False) for task in varied_tasks()] + [(task, True) for task in rzz_tasks()]
    for (name, circuit, observables, precision), fractional in listed[: 1 if small else None]:
        yield name, (*compiled(circuit, observables, fractional), None, precision * (1 + 4 * small))


def spend(pub, noise, seed, queues=False):
    """A run's plan, the shots of its first round, and its result's metadata."""
    with tasks.as_backend(queues), quiet():
        estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), {"seed": seed})
        (plan,), job = estimator.plan([pub]), estimator.run([pub])
        first = job._run.manifest.rounds[0]
        found = job.result()[0].metadata
    # With rzz gates, a round for their angles goes ahead.
    ahead = not any(piece.weight for piece in first.pieces)
    pieces = [piece for each in job._run.manifest.rounds[: 1 + ahead] for piece in each.pieces]
    return plan, sum(piece.total for piece in pieces), found | {"rounds": found["rounds"] - ahead}


def expected(small, seeds=3):
    """The expected bill and the first round in job mode, over what a run in rounds spends."""
    for name, pub in all_pubs(small):
        noise, rows = synthetic_noise(pub[0]), []
        for seed in range(1 if small else seeds):
            for queues in False, True:
                plan, first, found = spend(pub, noise, seed, queues)
                rows.append((found["total_shots"], first, found["rounds"] > 1))
        (spent, _, _), (queued, first, missed) = np.mean(rows[::2], 0), np.mean(rows[1::2], 0)
        yield (
            name,
            f"{spent:,.0f} shots in rounds; expected {plan.expected_shots / spent:.2f}, worst case "
            f"{plan.total_shots / spent:.1f}; job mode: first round {first / spent:.2f}, all "
            f"{queued / spent:.2f}, a second round in {missed:.0%}",
        )


def guessed(small, seeds=3):
    """The expected bill, which job mode buys first, over what a run in rounds spends.

    The device has the rates of the flat guess, or half or twice those.
    """
    for name, pub in all_pubs(small):
        ratios = []
        for factor in (1,) if small else (0.5, 1, 2):
            noise = as_guessed(pub[:2], factor)
            runs = [spend(pub, noise, seed) for seed in range(1 if small else seeds)]
            spent = np.mean([found["total_shots"] for _, _, found in runs])
            ratios.append(f"{runs[0][0].expected_shots / spent:.2f} at {factor} times the guess")
        yield name, ", ".join(ratios)


def workloads(small):
    """Plans on FakeBoston's calibration data, for circuits like those of IBM's tutorials."""
    backend = FakeBoston()
    for make in [tutorials.mirrored_ising] if small else tutorials.WORKLOADS:
        circuit, observables, precision = make(backend)
        isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit)
        pub = isa, [observable.apply_layout(isa.layout) for observable in observables]
        (plan,) = EDPECEstimator(backend).plan([pub], precision)
        yield (
            make.__name__,
            f"expected {plan.expected_qpu_seconds:.3g} s, at most {plan.qpu_seconds:.3g} s",
        )


PARTS = {part.__name__: part for part in (repeats, expected, guessed, workloads)}


def measure(small):
    """What a run costs with a backend's shots in each randomization, and what is expected of it."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
