"""python -m tests.benchmarks.gains, or that with the name of one part, such as `coverage`.

Extrapolation through the Estimator. Every run learns its noise, and every device is simulated.
"""

import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp
from qiskit_ibm_runtime import Session

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.extrapolation.fit import extrapolate
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.report.tables import duration
from qiskit_stpec.rounds.methods import with_methods
from tests.benchmarks import budget
from tests.benchmarks.common import main
from tests.benchmarks.curves import summary
from tests.support import cloud, symmetric, trotter
from tests.support.common import exact, quiet, quietly, quietly_all
from tests.support.pulse_chip import PulseChip
from tests.support.small_cases import pauli

WIDTH, SECONDS = 5, 40
# It is bound to 0, and gives a Clifford circuit the light cones of a general one.
IDLE_ANGLE = Parameter("angle")
BONDS = [(q, q + 1) for start in (0, 1) for q in range(start, WIDTH - 1, 2)]


def curve(small):
    """The `budget` benchmark's curve, with and without extrapolation, for five seeds."""
    times, seconds = ([24], 20) if small else (range(3, 31, 3), 300)
    sites = [pauli("Z", [q], 4) for q in range(4)]
    pubs, truths = budget.compiled([budget.kicked(4, n) for n in times], sites)
    noise = synthetic_noise(pubs[-1][0], scale=3)
    for seed in range(1, 2 if small else 6):
        for method in ["auto"] if small else [False, "auto"]:
            options = {"seed": seed, "budget_qpu_seconds": seconds, "extrapolation": method}
            results = quietly_all(EDPECEstimator(PauliNoiseSimulator(noise, seed), options), pubs)
            evs, stds = (np.array([each.data[k] for each in results]) for k in ("evs", "stds"))
            yield (
                f"Seed {seed}, extrapolation={method}",
                f"{np.isfinite(evs).all(axis=1).sum()} times have values, at most "
                f"{np.nanmax(np.abs(evs - truths) / stds):.1f} error bars off; the last three have "
                f"mean error bars {stds[-3:].mean(axis=1).round(3)}, and widest "
                f"{stds[-3:].max(axis=1).round(3)}",
            )


def on_boston(circuit, observables, **layout):
    backend, _ = cloud.connect(fractional=True)
    isa = generate_edpec_pass_manager(backend, fractional=True, seed_transpiler=1, **layout)
    isa = isa.run(circuit)
    return backend, (isa, [each.apply_layout(isa.layout) for each in observables])


def reach(small):
    """Plans for ten minutes on a fractional Boston, learning included."""
    cases = {"A Floquet chain": (trotter.floquet(60, ("0-1 2-3", "1-2"), 4), {})}
    if not small:
        ising = trotter.ising(trotter.heavy_hex(136), 20, 0.2, 0.2, 71)
        cases = {f"Floquet, {cycles} cycles": (trotter.floquet(cycles), {}) for cycles in (16, 30)}
        cases["Ising, 20 steps"] = ising, {"initial_layout": range(136)}
    for name, ((circuit, observable), layout) in cases.items():
        backend, pub = on_boston(circuit, [observable], **layout)
        for method in ["auto"] if small else [False, "auto"]:
            options = {"extrapolation": method, "budget_qpu_seconds": 600}
            with quiet():
                (plan,) = EDPECEstimator(backend, options).plan([pub], 0.005)
            found = f"±{plan.expected_stds[0]:.3g}" if plan.shots else "no shots"
            yield (
                f"{name}, extrapolation={method}",
                f"{plan.method}, {found} in {duration(plan.expected_qpu_seconds)}, "
                f"Γ {plan.overhead[0]:.3g}",
            )


def speed(small):
    """The seconds that extrapolation adds for Z on every site of the Ising circuit of 20 steps."""
    width, steps = (4, 4) if small else (136, 20)
    circuit, _ = trotter.ising(trotter.heavy_hex(width), steps, 0.2, 0.2, 0)
    sites = [trotter.z_on(q, circuit.num_qubits) for q in range(circuit.num_qubits)]
    backend, pub = on_boston(circuit, sites, initial_layout=range(circuit.num_qubits))
    estimator = EDPECEstimator(backend, {"extrapolation": True, "budget_qpu_seconds": 600})
    times = [time.perf_counter()]
    sizer = estimator._size([pub], None, running=False)
    times.append(time.perf_counter())
    prior = with_methods(sizer).parts.prospects.at_gains(0).prior
    times.append(time.perf_counter())
    gains = np.array([0.8, 1.4, 2.4, 4])
    values = 0.5 * np.exp(-0.55 * prior.typical[:, None] * gains)
    extrapolate(prior, gains, values, np.tile(1e-5 * np.eye(4), (len(values), 1, 1)))
    design, choice, fit = np.diff([*times, time.perf_counter()])
    yield (
        f"{len(sites)} sites",
        f"{design:.1f} s to design, as for cancellation, {choice:.1f} s for the dampings and the "
        f"gains, {fit:.2f} s to fit",
    )


def circuit_of(family, rng):
    """A circuit on a chain. No family in NEW is like any that set a constant."""
    circuit, sites, (a, b) = QuantumCircuit(WIDTH), range(WIDTH), rng.uniform(0.2, 0.6, 2)
    fields = rng.uniform(-2, 2, WIDTH)

    def bonds(*gates):
        for bond in BONDS:
            for gate, angle in gates:
                getattr(circuit, gate)(angle, *bond)

    def each(gate, angles):
        for site, angle in zip(sites, np.broadcast_to(angles, WIDTH), strict=True):
            getattr(circuit, gate)(angle, site)

    def cz():
        for bond in BONDS:
            circuit.cz(*bond)

    steps, neel, step = {
        "ising": (8, 0, lambda _: (each("rx", b), bonds(("rzz", a)))),
        "floquet": (7, 0, lambda _: (each("rx", 1 + b), each("rz", 0.3), bonds(("rzz", 1.05)))),
        "heisenberg": (5, 1, lambda _: bonds(("rxx", a / 2), ("ryy", a / 2), ("rzz", a / 2))),
        "ansatz": (12, 1, lambda _: (each("ry", rng.normal(0, b / 2, WIDTH)), cz())),
        "time crystal": (
            8,
            1,
            lambda _: (each("rx", 3.1 - b), each("rz", fields), bonds(("rzz", 1 + a))),
        ),
        "mirror": (4, 0, lambda _: (each("rx", 2 * b), bonds(("rzz", 2 * a)))),
        "annealing": (
            8,
            0,
            lambda s: (
                each("rx", 1.5 * b * np.sin(np.pi * s)),
                each("rz", a * fields * s),
                bonds(("rzz", 2 * a * s)),
            ),
        ),
        "tilted hopping": (
            7,
            1,
            lambda _: (bonds(("rxx", a), ("ryy", a)), each("rz", b * np.arange(WIDTH))),
        ),
        "cross resonance": (
            8,
            0,
            lambda _: (bonds(("rzx", a)), each("ry", b / 2), each("rz", fields / 3)),
        ),
        "quasiperiodic drive": (
            8,
            0,
            lambda s: (
                each("ry", 0.7 * b * np.cos(31 * s + np.arange(WIDTH))),
                bonds(("rzz", 2 * a)),
            ),
        ),
    }[family]
    if neel:
        circuit.x(sites[::2])
    for k in range(steps):
        step((k + 0.5) / steps)
    if family == "mirror":
        back = circuit.inverse()
        circuit.barrier()
        circuit.rz(0.5, 2)
        circuit.barrier()
        circuit.compose(back, inplace=True)
    return circuit


KNOWN = "ising", "floquet", "heisenberg", "ansatz", "time crystal", "mirror"
NEW = "annealing", "tilted hopping", "cross resonance", "quasiperiodic drive"
FAMILIES = (*KNOWN, *NEW, "symmetry", "clifford on 50 qubits", "pulse chip")


def with_sums(terms, rng):
    """The terms, their mean, and a sum of them with random weights whose Σ|c| is 1."""
    weights = rng.normal(size=len(terms))
    sums = np.full(len(terms), 1 / len(terms)), weights / np.abs(weights).sum()
    return [*terms, *(SparsePauliOp.sum(list(map(SparsePauliOp.__mul__, terms, c))) for c in sums)]


def case_of(family, rng):
    """A circuit, its observables, and their exact values."""
    if family == "clifford on 50 qubits":
        # Each bond has an even number of gates, so every Z is a stabiliser, up to its sign.
        circuit = QuantumCircuit(50)
        circuit.h(circuit.qubits)
        for layer in range(8):
            for q in range(layer % 2, 49, 2):
                circuit.cz(q, q + 1)
            circuit.rx(IDLE_ANGLE, circuit.qubits)
            circuit.barrier()
            circuit.s(rng.choice(50, 10, replace=False).tolist() * 2)
        circuit.h(circuit.qubits)
        terms, state = (
            [pauli("Z", [q], 50) for q in range(2, 50, 6)],
            Clifford(circuit.assign_parameters([0])),
        )
        signs = {
            p: (-1) ** (Pauli(p).evolve(state).phase // 2)
            for t in terms
            for p in t.paulis.to_labels()
        }
        observables = with_sums(terms, rng)
        truth = [sum(c.real * signs[p] for p, c in each.to_list()) for each in observables]
        return circuit, observables, np.array(truth)
    if family == "symmetry":
        circuit, _ = symmetric.ising_chain(4, 10, *rng.uniform(0.2, 0.9, 2))
        terms = [pauli("X", [q], 4) for q in range(4)]
    elif family == "pulse chip":
        circuit, _ = trotter.ising(trotter.chain(4), 10, *rng.uniform(0.2, 0.9, 2), 0)
        terms = [pauli("Z", [q], 4) for q in range(4)] + [pauli("ZZ", [1, 2], 4)]
    else:
        circuit = circuit_of(family, rng)
        terms = [pauli("Z", [q], WIDTH) for q in range(WIDTH)]
        terms += [pauli("ZZ", bond, WIDTH) for bond in BONDS[1:3]]
    return circuit, (observables := with_sums(terms, rng)), exact(circuit, observables)


def scored(family, seed, seconds):
    """Each value's T, error and error bar, those two of cancellation, and whether it is a sum."""
    rng = np.random.default_rng([seed, *family.encode()])
    circuit, observables, truth = case_of(family, rng)
    checks = "auto" if family == "symmetry" else None
    line = {"initial_layout": range(4)} if family == "pulse chip" else {}
    backend = cloud.connect(chip=PulseChip(error=0.038, seed=seed), seed=seed)[0] if line else None
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1, add_checks=checks, **line).run(
        circuit
    )
    pub = isa, [each.apply_layout(isa.layout) for each in observables], [0] * isa.num_parameters
    if not line:
        # The noise is scaled to where cancellation's ln Γ is 5 to 10.
        known = {"noise": synthetic_noise(isa, 1, seed), "shading": False, "max_shots": None}
        (plan,) = EDPECEstimator(PauliNoiseSimulator(known["noise"]), known).plan([pub], 1)
        noise = synthetic_noise(
            isa, min(rng.uniform(5, 10) / np.log(plan.overhead.max()), 20), seed
        )
    options = {"seed": seed, "budget_qpu_seconds": seconds, "extrapolation": "auto", "copies": 1}
    options["shading"] = False if isa.num_parameters else "auto"
    estimator = EDPECEstimator(
        Session(backend) if line else PauliNoiseSimulator(noise, seed), options
    )
    ours = quietly(estimator, pub, 0.005)
    if (curves := ours.metadata["extrapolation"]) is None:
        return np.zeros((6, 0))
    # Cancellation starts from the model that has just been learned, which favours it.
    estimator.options.extrapolation = False
    theirs = quietly(estimator, pub, 0.005)
    columns = ours.data.evs - truth, ours.data.stds, theirs.data.evs - truth, theirs.data.stds
    sums = [len(each) > 1 for each in observables]
    return np.array([curves["prior"]["typical"], *columns, sums])


def coverage(small):
    """Values with T from 0.3 to 3 that "auto" extrapolates, beside cancellation on that budget."""
    rows = {}
    for family in ["symmetry"] if small else FAMILIES:
        seeds = 1 if small else 2 if family in FAMILIES[-2:] else 4
        runs = [scored(family, seed, 6 if small else SECONDS) for seed in range(seeds)]
        found = np.hstack(runs)
        rows[family] = own = found[:, (found[0] >= 0.3) & (found[0] <= 3)]
        yield family, summary(*own[1:3]) if own.size else "0 values"
    every = np.hstack(list(rows.values()))
    if new := [rows[family] for family in NEW if family in rows]:
        yield "New families", summary(*np.hstack(new)[1:3])
    if not every.size:
        return
    yield "Sums", summary(*every[1:3, every[5] > 0])
    yield f"All, with T from {every[0].min():.1f} to {every[0].max():.1f}", summary(*every[1:3])
    both = every[:, np.isfinite(every[4])]
    if both.size:
        yield "Where cancellation gives a value too", summary(*both[1:3])
        yield "Cancellation there", summary(*both[3:5])


PARTS = {part.__name__: part for part in (curve, reach, speed, coverage)}


def measure(small):
    """What extrapolation reaches, how long it takes to plan, and whether its error bars hold."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
