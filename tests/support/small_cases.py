"""Seeded small circuits and observables, on which the bias of a shade is known exactly."""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec.library import synthetic_noise
from tests.support.transfer import Transfer, design_of, term_biases


def layer(circuit, pairs):
    for pair in pairs:
        circuit.cz(*pair)
    circuit.barrier()


def bonds(size):
    return [[(q, q + 1) for q in range(start, size - 1, 2)] for start in (0, 1)]


def couple(circuit, angle, pairs):
    """exp(−iθZZ/2) on each pair."""
    targets = [pair[1] for pair in pairs]
    circuit.h(targets)
    layer(circuit, pairs)
    circuit.rx(angle, targets)
    layer(circuit, pairs)
    circuit.h(targets)


def ising(size, steps, coupling, field, tilt=0.0):
    circuit = QuantumCircuit(size)
    circuit.ry(tilt, circuit.qubits)
    for _ in range(steps):
        circuit.rx(field, circuit.qubits)
        for pairs in bonds(size):
            couple(circuit, coupling, pairs)
    return circuit


def kicked(size, steps, field):
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(field, circuit.qubits)
        for pairs in bonds(size):
            circuit.sdg([qubit for pair in pairs for qubit in pair])
            layer(circuit, pairs)
    return circuit


def heisenberg(size, steps, angle):
    circuit = QuantumCircuit(size)
    circuit.x(range(0, size, 2))
    for pairs in bonds(size) * steps:
        # Three turns by a third about (1, 1, 1) give XX, YY and ZZ, and restore the axes.
        for _ in range(3):
            couple(circuit, angle, pairs)
            circuit.h(circuit.qubits)
            circuit.s(circuit.qubits)
    return circuit


def variational(size, steps, spread, rng):
    circuit = QuantumCircuit(size)
    for pairs in bonds(size) * steps:
        for qubit in range(size):
            circuit.ry(rng.normal(0, spread), qubit)
            circuit.rz(rng.normal(0, spread), qubit)
        layer(circuit, pairs)
    return circuit


def mirror(size, steps, coupling, field):
    circuit = ising(size, steps, coupling, field)
    for _ in range(steps):
        for pairs in bonds(size)[::-1]:
            couple(circuit, -coupling, pairs)
        circuit.rx(-field, circuit.qubits)
    return circuit


def mediated(sites, steps, coupling, field, reset_every=None):
    """An Ising chain whose bonds act through ancillas. They follow the sites, and are checks."""
    circuit = QuantumCircuit(2 * sites - 1, (sites - 1) * bool(reset_every))
    ancillas = range(sites, 2 * sites - 1)
    for step in range(1, steps + 1):
        circuit.rx(field, range(sites))
        circuit.h(ancillas)
        for turn in coupling, 0:
            for side in 0, 1:
                layer(circuit, [(a - sites + side, a) for a in ancillas])
            circuit.rx(turn, ancillas)
        circuit.h(ancillas)
        if reset_every and step % reset_every == 0 and step < steps:
            circuit.measure(ancillas, circuit.clbits)
            circuit.barrier()
            circuit.reset(ancillas)
            circuit.barrier()
    return circuit


def pauli(letters, qubits, width):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], width)


FAMILIES = "ising", "tilted", "kicked", "heisenberg", "variational", "mirror", "mediated"
READINGS = "Z", "ZZ", "X", "Y", "every Z"


class Case(NamedTuple):
    """Arrays have an entry for each observable."""

    family: str
    reading: str
    checked: bool
    ideal: np.ndarray
    bias: np.ndarray
    bounds: np.ndarray
    estimates: np.ndarray
    tolerance: float


def small_case(seed, shading, size):
    """The seeds go through all pairs of a family and a reading. X is mostly near 0."""
    rng = np.random.default_rng(seed)
    family, reading = FAMILIES[seed % len(FAMILIES)], READINGS[seed % len(READINGS)]
    steps, (first, second) = int(rng.integers(3, 8)), rng.uniform(0.05, 0.6, 2)
    sites = (size + 1) // 2 if family == "mediated" else size
    circuit = {
        "ising": lambda: ising(size, steps, first, second),
        "tilted": lambda: ising(size, steps, first, second, rng.uniform(0, np.pi)),
        "kicked": lambda: kicked(size, 2 * steps, second),
        "heisenberg": lambda: heisenberg(size, steps // 2 + 1, first),
        "variational": lambda: variational(size, steps, first, rng),
        "mirror": lambda: mirror(size, steps // 2 + 1, first, second),
        "mediated": lambda: mediated(sites, steps, first, second),
    }[family]()
    site, width = int(rng.integers(sites - 1)), circuit.num_qubits
    if reading == "every Z":
        observables = [pauli("Z", [qubit], width) for qubit in range(sites)]
    else:
        observables = [pauli(reading, range(site, site + len(reading)), width)]
    noise = synthetic_noise(circuit, rng.uniform(0.5, 2), seed)
    tolerance = float(2 ** rng.uniform(-8, -5))
    options = {"shading": shading, "bias_tolerance": tolerance, "order": 1}
    (setting,) = design_of((circuit, observables), noise, **options).settings

    transfer, prediction = Transfer(circuit), setting.prediction
    labels = [observable.paulis[0].to_label()[::-1] for observable in observables]
    ideal = np.array([transfer.state()[tuple(map("IXYZ".index, label))] for label in labels])
    figures = term_biases(transfer, setting), prediction.bias_bounds, prediction.bias_estimates
    return Case(family, reading, bool(setting.used.any()), ideal, *figures, tolerance)
