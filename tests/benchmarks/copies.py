"""python -m tests.benchmarks.copies, or that with the name of one part, such as `bills`.

Copies of a circuit side by side, against one copy. Every figure is planned or simulated.
"""

import time
from dataclasses import dataclass

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeNighthawk

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.transpiler.free_places import further_places
from tests.benchmarks.common import compare, main, seconds
from tests.support import cloud, trotter
from tests.support.common import aer_seed, layered, quietly, whole_sigmas
from tests.support.copies import chain_pub, clifford_pub, line_noise


def energy():
    ansatz = efficient_su2(10, reps=3)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, ansatz.num_parameters)
    bonds = [(letter * 2, [q, q + 1], 1) for q in range(9) for letter in "XYZ"]
    return ansatz.assign_parameters(angles), SparsePauliOp.from_sparse_list(bonds, 10)


WORKLOADS = {
    "An energy, 10 qubits": (energy, 0.012),
    "Ising, 6 qubits, 40 steps": (lambda: trotter.ising(trotter.chain(6), 40, 0.4, 0.4, 2), 0.005),
    "Ising, 20 qubits, 12 steps": (
        lambda: trotter.ising(trotter.chain(20), 12, 0.4, 0.4, 10),
        0.005,
    ),
    "Heisenberg, 12 qubits, 12 steps": (lambda: trotter.heisenberg(12, 12, 0.3, 5), 0.005),
}


def transpiled(backend, circuit, observable):
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit)
    return isa, observable.apply_layout(isa.layout)


def bills(small):
    """The expected QPU time on FakeBoston, and the time that a new Estimator takes to plan it."""
    backend = FakeBoston()
    for name, (workload, precision) in list(WORKLOADS.items())[: 1 if small else None]:
        pub = transpiled(backend, *workload())

        def plan(copies, pub=pub, precision=precision):
            return EDPECEstimator(backend, {"copies": copies}).plan([pub], precision)[0]

        one, auto = plan(1), plan("auto")
        dear, cheap = one.expected_qpu_seconds, auto.expected_qpu_seconds
        yield (
            name,
            f"{len(auto.copies)} copies, {cheap:.0f} s against {dear:.0f} s: {dear / cheap:.2f}",
        )
        times = (seconds(lambda k=k: plan(k), 1 if small else 3) for k in ("auto", 1))
        yield compare("  planning", *times)


def on_service(chip, seed, precision, copies):
    """A run that learns, in job mode. Its errors, the stand-in, and its plan."""
    backend, api = cloud.connect(chip=chip, seed=seed)
    pub, truth = clifford_pub(backend, 4, 10)
    estimator = EDPECEstimator(backend, {"seed": seed, "copies": copies})
    (plan,) = estimator.plan([pub], precision)
    result = quietly(estimator, pub, precision)
    return result, result.data.evs - truth, api, plan


def service(small):
    """A Clifford circuit over the stand-in service: its count of shots, and the error bars."""
    seeds, precision = (2, 0.1) if small else (100, 0.002)
    one = [on_service(cloud.Chip(), seed, precision, 1) for seed in range(1 if small else 3)]
    auto = [on_service(cloud.Chip(), seed, precision, "auto") for seed in range(seeds)]
    counted = [np.mean([run[2].shots for run in runs]) for runs in (one, auto)]
    planned = one[0][3].expected_shots / auto[0][3].expected_shots
    yield (
        f"Shots of one copy and of {len(auto[0][3].copies)}, as the service counts them",
        f"{counted[0]:,.0f} and {counted[1]:,.0f}: {counted[0] / counted[1]:.2f}, where "
        f"{planned:.2f} was planned",
    )
    errors, stds = np.array([[run[1], run[0].data.stds] for run in auto]).transpose(1, 0, 2)
    spread = errors.std(axis=0, ddof=1)
    yield (
        f"Over {seeds} seeds",
        f"reported over true spread {(np.sqrt((stds**2).mean(axis=0)) / spread).round(2)}; mean "
        f"error {(errors.mean(axis=0) / spread * seeds**0.5).round(1)} of its standard error; "
        f"{sum(bool(run[0].metadata['validation']['warnings']) for run in auto)} false alarms",
    )


@dataclass
class WithBadPlace(cloud.Chip):
    """A chip whose faults on some qubits are ten times as many."""

    bad: tuple = ()

    def generators(self, pairs, qubits):
        for letters, on, rate in super().generators(pairs, qubits):
            yield letters, on, rate * (10 if on[0] in self.bad else 1)


def faults(small):
    """The same with crosstalk between the nearest qubits of copies, and with one bad copy."""
    seeds, precision = (1, 0.1) if small else (5, 0.005)
    backend, _ = cloud.connect()
    (plan,) = EDPECEstimator(backend, {"copies": 6}).plan([clifford_pub(backend, 4, 10)[0]])
    apart = backend.coupling_map.distance_matrix
    nearest = [
        min(((a, b) for a in own for b in np.concatenate(plan.copies[:k])), key=apart.__getitem__)
        for k, own in enumerate(plan.copies[1:], 1)
    ]
    chips = {
        "ZZ at 0.003 a layer between neighbours": cloud.Chip(
            crosstalk=dict.fromkeys(nearest, 3e-3)
        ),
        "The first copy ten times as noisy": WithBadPlace(bad=plan.copies[0]),
        "The third copy ten times as noisy": WithBadPlace(bad=plan.copies[2]),
    }
    for name, chip in list(chips.items())[-1 if small else 0 :]:
        runs = [on_service(chip, seed, precision, 6) for seed in range(seeds)]
        worst = max(np.abs(errors / result.data.stds).max() for result, errors, *_ in runs)
        shares = np.mean([result.metadata["copies"]["shares"] for result, *_ in runs], axis=0)
        yield name, f"at most {worst:.1f} error bars off in {seeds} runs; shares {shares.round(2)}"


def extrapolated(small):
    """Chains that learn and extrapolate on a simulated line, half of which is a fifth noisier."""
    noise, scores = line_noise(scale=9, worse=dict.fromkeys(range(8, 15), 1.2)), []
    options = {"extrapolation": "auto", "post_select": False, "copies": 4, "budget_qpu_seconds": 20}
    for seed, field in enumerate([0.1] if small else np.linspace(0.05, 0.8, 12)):
        pub, truth = chain_pub(steps=2 if small else 28, field=field)
        estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), {"seed": seed, **options})
        result = quietly(estimator, pub, 0.1 if small else 0.01)
        scores += list(whole_sigmas(result, truth)) * (result.metadata["method"] == "extrapolation")
    within, worst = sum(score < 2 for score in scores), max(scores, default=0)
    yield (
        "Extrapolated values",
        f"{within} of {len(scores)} within two error bars, at most {worst:.1f} off",
    )


def shapes(backend, width, rng):
    """A chain, a ring if the chip has one of that size, and a tree that is grown on the chip."""
    yield "chain", trotter.chain(width)
    graph = backend.coupling_map.graph.to_undirected(multigraph=False)
    ring = rx.generators.cycle_graph(width)
    if rx.is_subgraph_isomorphic(graph, ring, id_order=False, induced=False, call_limit=10**6):
        yield "ring", [(q, (q + 1) % width) for q in range(width)]
    grown, edges = [int(rng.integers(len(graph)))], []
    while len(grown) < width:
        a = int(rng.integers(len(grown)))
        if (b := int(rng.choice(graph.neighbors(grown[a])))) not in grown:
            edges.append((a, len(grown)))
            grown.append(b)
    yield "tree", edges


def places(small):
    """The time to find all the places that there are, on heavy-hex and square chips."""
    rng = np.random.default_rng(0)
    for backend in [FakeBoston()] if small else [FakeBoston(), FakeNighthawk()]:
        found = {}
        for width in [30] if small else [4, 8, 12, 20, 28, 40]:
            for name, edges in shapes(backend, width, rng):
                circuit = QuantumCircuit(width)
                for edge in edges:
                    circuit.cz(*edge)
                own = layered(generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit))
                start = time.process_time()
                ways = list(further_places([own], as_device(backend), None, [], lambda _: True))
                found[f"{name} of {width}"] = 1 + len(ways), time.process_time() - start
        listed = ", ".join(f"{name}: {count}" for name, (count, _) in found.items())
        yield backend.name, f"at most {max(t for _, t in found.values()):.2f} s. Copies: {listed}"


def rehearsal(small):
    """The README's circuit on a fake backend, at its own precision and at one that takes copies."""
    circuit, backend = QuantumCircuit(4), FakeFez()
    for _ in range(1 if small else 10):
        circuit.rx(0.5, range(4))
        for qubit in range(3):
            circuit.rzz(1.0, qubit, qubit + 1)
    pub = transpiled(backend, circuit, SparsePauliOp("IIZI"))
    for precision in [0.1] if small else [0.015, 0.006]:
        found = []
        for copies in ["auto"] if small else ["auto", 1]:
            estimator = EDPECEstimator(backend, {"copies": copies, **aer_seed(1)})
            start, (plan,) = time.process_time(), estimator.plan([pub], precision)
            result = quietly(estimator, pub, precision)
            found.append(
                f"{len(plan.copies)} place(s) plan {plan.expected_qpu_seconds:.1f} s, and give "
                f"±{result.data.stds:.4f} in {time.process_time() - start:.1f} s of processor time"
            )
        yield f"±{precision}", "; ".join(found)


PARTS = {part.__name__: part for part in (bills, service, faults, extrapolated, places, rehearsal)}


def measure(small):
    """Copies of a circuit side by side, against one copy."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
