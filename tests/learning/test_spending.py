"""No run spends far more than its worst-case plan on a device that is as guessed."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import (
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from tests.support.common import as_guessed, quietly, sigmas

MOST_OVER_PLAN = 5


def random_pub(rng):
    """Gates, resets and measurements in any order. The last qubit may be idle, or have no gate."""
    width, steps = rng.integers(2, 5), rng.integers(1, 7)
    circuit = QuantumCircuit(width + 1, steps)
    for step in range(steps):
        for qubit in np.flatnonzero(rng.random(width + 1) < 0.6):
            circuit.ry(rng.choice([np.pi / 2, rng.uniform(0, 3)]), qubit)
        first = rng.integers(width - 1)
        some = np.flatnonzero(rng.random(width + 1) < 0.5).tolist() or [first]
        match rng.choice(["cz", "cz", "reset", "measure", "both"]):
            case "cz":
                circuit.cz(first, first + 1)
            case "reset":
                circuit.reset(some)
            case kind:
                circuit.measure(some[0], step)
                circuit.reset(some[0]) if kind == "both" else circuit.id(some[0])
        circuit.barrier()
    circuit.ry(0.3, range(width + rng.integers(2)))
    labels = ["".join(rng.choice(list("IIZZX"), width + 1)) for _ in range(rng.integers(1, 4))]
    return circuit, [label if label.strip("I") else "Z" * len(label) for label in labels]


def check_spending(seed):
    rng = np.random.default_rng(seed)
    pub, precision = random_pub(rng), rng.choice([0.03, 0.01, 0.004])
    noise = as_guessed(pub)
    gates = PhysicalNoise(layer for layer in noise.layers if layer["gate"] == "cz")
    options = {"seed": seed, "noise": gates if seed % 3 == 2 else None}
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), options)
    planned = estimator.plan([pub], precision)[0].total_shots
    # The cap only keeps a failure short.
    estimator.options.update(max_shots=20 * planned)
    result = quietly(estimator, pub, precision)
    assert result.metadata["total_shots"] <= MOST_OVER_PLAN * planned
    assert result.data.stds.max() <= 1.2 * precision
    return result.metadata["total_shots"] / planned


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 6)) for seed in range(200)]
)
def test_no_run_spends_over_five_times_its_plan(seed):
    check_spending(seed)


def test_a_check_on_a_mid_circuit_bit_tells_preparation_from_readout():
    # The check removes the flips of the preparation, so TREX must divide by the readout's alone.
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0), circuit.ry(0.3, 0)
    noise = PhysicalNoise(preparation={0: 0.06}, readout={0: 0.01})
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, 1), {"seed": 1, "max_shots": 10**6})
    result = quietly(estimator, (circuit, "Z"), 0.003)
    assert sigmas(result, np.cos(0.3)) < 3.5 and result.data.stds < 0.0033


def test_the_flips_of_a_reset_that_has_no_other_noise_are_learned():
    state = np.array([4, 1, 2, 2]) / 5
    circuit = QuantumCircuit(2)
    circuit.initialize(state)
    isa = generate_edpec_pass_manager().run(circuit)
    full = synthetic_noise(isa)
    noise = PhysicalNoise(full.layers, readout=full.readout, reset={0: 0.04, 1: 0.04})
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, 1), {"seed": 1, "max_shots": 10**6})
    result = quietly(estimator, (isa, "XI"), 0.01)
    assert sigmas(result, 2 * state[:2] @ state[2:]) < 3.5 and result.data.stds < 0.011
    assert result.metadata["total_shots"] < 100_000
