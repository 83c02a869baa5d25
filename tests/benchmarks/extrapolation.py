"""python -m tests.benchmarks.extrapolation

Runtime's own Estimator with ZNE and with PEA, beside ours, over the stand-in service. Its chip has
gates from a master equation, which no method's model describes exactly.
"""

from functools import partial

import numpy as np
from qiskit import generate_preset_pass_manager
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import Estimator

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager, learn_noise
from tests.benchmarks.common import main
from tests.support import cloud, trotter
from tests.support.common import exact, quietly
from tests.support.pulse_chip import PulseChip

WIDTH = 4
# The chip's first qubits alone, since Runtime measures every qubit that a circuit has.
LINE = {
    "basis_gates": ["cz", "rz", "sx", "x"],
    "coupling_map": CouplingMap.from_line(WIDTH),
    "initial_layout": range(WIDTH),
}
# Each has its Trotter steps, its gate error and what ends our runs. A cap leaves out the learning.
CASES = {
    "rough": (1, 0.003, {"default_precision": 0.1}),
    "shallow": (3, 0.003, {"max_shots": 10_500}),
    "deep_and_rough": (10, 0.003, {"max_shots": 11_500}),
    "quiet_and_rough": (16, 0.001, {"max_shots": 11_500}),
    "deep": (16, 0.003, {"max_shots": 84_000}),
    "deepest": (32, 0.003, {"max_shots": 36_000}),
    "noisy": (5, 0.01, {"max_shots": 131_000}),
    "deep_and_noisy": (14, 0.01, {"max_shots": 93_000}),
}
# These spend up to a cap.
TO_THE_CAP = {"adaptive": True, "default_precision": 1e-3, "copies": 1}
# Our best mode learns before it draws, and leaves out the twins, for which Runtime has no match.
BEST = {"extrapolation": True, "validation": False}
# Runs come in batches, until two true errors are so many standard errors apart. A method gets at
# most so many runs, and so many shots in all of them.
BATCH, APART, MOST_RUNS, MOST_SHOTS = 4, 3, 24, 1.8e6
# Runtime's defaults: three noise factors, and this many shots in each twirl at the least.
FACTORS, SHOTS = 3, 64


def task(steps):
    """A chain whose bonds alternate, and Z on each site."""
    circuit, _ = trotter.ising(trotter.chain(WIDTH), steps, 0.9, 0.5, 0)
    return circuit, [trotter.z_on(site, WIDTH) for site in range(WIDTH)]


def placed(isa, observables):
    return isa, [SparsePauliOp(observable).apply_layout(isa.layout) for observable in observables]


def layer_model(estimator, pub, noise):
    """Give each of Runtime's boxes the learned rates of the layer with the same gates."""
    for box in estimator.find_unique_layers([pub]):
        qubits = [pub[0].find_bit(qubit).index for qubit in box.qubits]
        body, order = box.operation.body, sorted(qubits)
        gates = (step.qubits for step in body.data if step.name == "cz")
        pairs = sorted(sorted(qubits[body.find_bit(q).index] for q in on) for on in gates)
        (layer,) = (each for each in noise.layers if sorted(map(sorted, each["pairs"])) == pairs)
        terms = [
            (letters, [order.index(q) for q in on], max(rate, 0))
            for letters, on, rate in layer["generators"]
            if set(on) <= set(order)
        ]
        yield box, PauliLindbladMap.from_sparse_list(terms, len(order))


def extrapolated(backend, pub, shots, noise=None):
    """Runtime's result at resilience level 2, with PEA if there is a model."""
    estimator = Estimator(backend, {"resilience_level": 2})
    if noise is not None:
        estimator.options.resilience.zne.amplifier = "pea"
        estimator.options.resilience.layer_noise_model = list(layer_model(estimator, pub, noise))
    estimator.options.default_shots = shots
    return estimator.run([pub]).result()[0]


class Runs:
    """One method's runs of a case. `once` takes a run's number, and returns its result."""

    def __init__(self, once, api, truth):
        self.once, self.api, self.truth, self.results, self.spent = once, api, truth, [], 0

    def up_to(self, count):
        before = self.api.shots
        self.results += [self.once(k) for k in range(len(self.results), count)]
        self.spent += self.api.shots - before

    @property
    def shots(self):
        return self.spent / len(self.results)

    @property
    def errors(self):
        return np.array([result.data.evs for result in self.results]) - self.truth

    @property
    def true_error(self):
        """The root mean square of the errors, and its standard error over the runs."""
        squares = (self.errors**2).mean(axis=1)
        root = squares.mean() ** 0.5
        # Few runs can miss their own spread, so it is at least that of independent Gaussian errors.
        spread = max(squares.std(ddof=1) / 2 / root, root / (2 * len(self.truth)) ** 0.5)
        return root, spread / len(squares) ** 0.5

    def apart_from(self, other):
        """By how many standard errors its true error is larger than another's."""
        (own, own_std), (theirs, their_std) = self.true_error, other.true_error
        return (own - theirs) / np.hypot(own_std, their_std)

    def __str__(self):
        stds = np.array([result.data.stds for result in self.results])
        return (
            f"{len(self.results)} runs of {self.shots:,.0f} shots, true error "
            "{:.4f} ± {:.4f}, ".format(*self.true_error)
            + f"median error bar {np.median(stds):.4f}, "
            f"{np.mean(np.abs(self.errors) <= 2 * stds):.0%} within two"
        )


def ours(backend, circuit, observables, options):
    """A function that runs our Estimator with a seed. Each run learns its own noise."""
    pub = placed(generate_edpec_pass_manager(**LINE).run(circuit), observables)
    return lambda k: quietly(EDPECEstimator(Session(backend), options | {"seed": k}), pub)


def rivals(backend, api, circuit, observables, budget):
    """The names of ZNE and PEA, each with a function that runs it on about `budget` shots."""
    # Our layers suit PEA as well, and Runtime's own boxing keeps them.
    fenced = generate_edpec_pass_manager(boxes=False, **LINE).run(circuit)
    preset = generate_preset_pass_manager(seed_transpiler=1, **LINE)
    noise = learn_noise(backend, fenced, num_randomizations=8, shots_per_randomization=1024)
    for name, isa, model in ("ZNE", preset.run(circuit), None), ("PEA", fenced, noise):
        # A trial says how many shots Runtime spends for each one that it is asked for.
        pub, before = placed(isa, observables), api.shots
        extrapolated(backend, pub, trial := min(int(budget / FACTORS), 32 * SHOTS), model)
        shots = max(int(trial * budget / (api.shots - before)), SHOTS)
        yield name, lambda _, given=(pub, shots, model): extrapolated(backend, *given)


def rows(case, small):
    steps, error, end = CASES[case]
    circuit, observables = task(steps)
    backend, api = cloud.connect(chip=PulseChip(error=error))
    truth, batch = exact(circuit, observables), 2 if small else BATCH
    best = Runs(ours(backend, circuit, observables, TO_THE_CAP | BEST | end), api, truth)
    best.up_to(batch)
    most = batch if small else min(MOST_RUNS, int(MOST_SHOTS / best.shots))
    others = rivals(backend, api, circuit, observables, best.shots)
    others = {name: Runs(once, api, truth) for name, once in others}
    for other in others.values():
        for count in range(batch, most + 1, batch):
            best.up_to(count)
            other.up_to(count)
            if abs(other.apart_from(best)) > APART:
                break
    fitted = sum(each.metadata["method"] == "extrapolation" for each in best.results)
    yield f"{case}, qiskit-stpec", f"{best}; {fitted} runs were extrapolated"
    for name, other in others.items():
        yield f"{case}, {name}", f"{other}; {other.apart_from(best):+.1f} standard errors from ours"


def variant(options, cases, count, small):
    """Ours with other options than `BEST`, in the cases where ZNE comes nearest."""
    for case in cases:
        steps, error, end = CASES[case]
        circuit, observables = task(steps)
        backend, api = cloud.connect(chip=PulseChip(error=error))
        once = ours(backend, circuit, observables, TO_THE_CAP | options | end)
        (runs := Runs(once, api, exact(circuit, observables))).up_to(2 if small else count)
        yield f"{case}, with {options or 'the defaults'}", str(runs)


NEAREST = "rough", "deep_and_rough", "quiet_and_rough"
VARIANTS = {
    "defaults": partial(variant, {}, NEAREST[1:], 2 * BATCH),
    "copies": partial(variant, BEST | {"copies": 3}, NEAREST, 4 * BATCH),
}


def measure(small):
    """The true error at equal shots, and how often twice the error bar covers it."""
    for case in list(CASES)[: 1 if small else None]:
        yield from rows(case, small)


if __name__ == "__main__":
    main(measure, {case: partial(rows, case) for case in CASES} | VARIANTS)
