"""python -m tests.benchmarks.precision"""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.benchmarks.common import main
from tests.support.common import exact, quietly

MODELS = "given", "learned", "kept"


def ising(width, steps, _):
    chain = IsingLattice.from_edges([(q, q + 1) for q in range(width - 1)])
    return chain.plain_circuit(steps)


def bricks(width, steps, rng):
    circuit = QuantumCircuit(width)
    for step in range(2 * steps):
        for qubit in range(width):
            circuit.u(*rng.uniform(0, 2, 3), qubit)
        for qubit in range(step % 2, width - 1, 2):
            circuit.cx(qubit, qubit + 1)
    return circuit


def small_angles(width, steps, rng):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(rng.uniform(0.05, 0.3), range(width))
        for qubit in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.rzz(0.3, qubit, qubit + 1)
    return circuit


def arithmetic(width, steps, rng):
    """Values of 0 and ±1, whose error bars rest on rare events."""
    circuit = QuantumCircuit(width)
    circuit.x([0, 1])
    for _ in range(min(steps, 2)):
        first = int(rng.integers(width - 2))
        (circuit.cswap if rng.random() < 0.5 else circuit.ccx)(first, first + 1, first + 2)
    return circuit


def ghz(width, *_):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def observables(width, rng):
    def term(letters, first, size=1):
        return letters, range(first, first + len(letters)), size

    sites = [term(letter, q) for letter in "XZ" for q in range(width)]
    bonds = [term(2 * letter, q, 1 / width) for letter in "XYZ" for q in range(width - 1)]
    kinds = [[[term("Z", 1)]], [[site] for site in sites], [bonds], [[term("X" * width, 0)], bonds]]
    return [SparsePauliOp.from_sparse_list(terms, width) for terms in kinds[rng.integers(4)]]


class Outcome(NamedTuple):
    model: str
    widest: float
    errors: np.ndarray
    shots: int
    rounds: int


def run(seed):
    """Draw a circuit, observables, a noise level and a precision, and run at default options."""
    rng, model = np.random.default_rng(seed), MODELS[seed % 3]
    width, family = (
        int(rng.integers(3, 6)),
        (ising, bricks, small_angles, arithmetic, ghz)[seed % 5],
    )
    circuit, measured = family(width, int(rng.integers(1, 5)), rng), observables(width, rng)
    angles = np.linspace(0, 1, 4 if rng.random() < 0.2 else 1)
    circuit.ry(Parameter("t"), 1)
    truth = np.array([exact(circuit.assign_parameters([t]), measured) for t in angles])
    isa = generate_edpec_pass_manager(add_checks=rng.choice([None, "auto"])).run(circuit)
    pub = isa, [o.apply_layout(isa.layout) for o in measured], angles[:, None, None]
    noise, precision = synthetic_noise(isa, rng.choice([0.3, 1, 2, 4])), rng.choice([0.007, 0.02])
    options = {
        "seed": seed,
        "noise": noise if model == "given" else None,
        # A backend repeats each randomization at least this often.
        "shots_per_randomization": 32 if rng.random() < 0.4 else None,
    }
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), options)
    if model == "kept":
        quietly(estimator, pub, 0.03)
    result = quietly(estimator, pub, precision)
    errors = ((result.data.evs - truth) / result.data.stds).ravel()
    spent = result.metadata
    widest = result.data.stds.max() / precision
    return Outcome(model, widest, errors, spent["total_shots"], spent["rounds"])


def measure(small):
    """Whether runs of varied circuits end at their precision."""
    outcomes = [run(seed) for seed in range(3 if small else 200)]
    for model in MODELS:
        _, widest, errors, shots, rounds = zip(
            *(outcome for outcome in outcomes if outcome.model == model), strict=True
        )
        squares = [np.mean(each**2) for each in errors]
        yield (
            f"Model {model}",
            f"{np.sum(~(np.array(widest) <= 1.15))} of {len(widest)} runs ended above 1.15 times "
            f"the precision (mean {np.mean(widest):.2f}, at most {np.max(widest):.2f}), true error "
            f"{np.sqrt(np.mean(squares)):.2f} bars, {np.mean(rounds):.1f} rounds (at most "
            f"{max(rounds)}), geometric mean {np.exp(np.log(shots).mean()):,.0f} shots",
        )


if __name__ == "__main__":
    main(measure)
