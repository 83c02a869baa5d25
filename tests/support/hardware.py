"""A small Clifford PUB on the stand-in service."""

import functools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import EDPECEstimator, PhysicalNoise
from qiskit_stpec.execution.runtime import job, sending
from tests.support.cloud import Chip, connect
from tests.support.common import with_zeros

# Raw values on it are 0.2 too low, which is about eight of the tests' error bars.
CHIP = Chip(scale=3)


def chain(steps=6, qubits=(0, 1, 2)):
    """Two sites with an ancilla between them. X on either site is ideally 1."""
    left, ancilla, right = qubits
    circuit = QuantumCircuit(max(qubits) + 1)
    circuit.h([left, right])
    for _ in range(steps):
        circuit.h(ancilla)
        for turn in np.pi, 0:
            circuit.cz([left, right], ancilla)
            circuit.rx(turn, ancilla)
        circuit.h(ancilla)
    sites = [SparsePauliOp.from_sparse_list([("X", [q], 1)], len(circuit.qubits)) for q in qubits]
    return circuit, sites[::2]


PUB = chain()
MODEL = CHIP.model([[(0, 1)], [(1, 2)]], range(3))
GIVEN = {"noise": with_zeros(PhysicalNoise(MODEL["layers"], readout=MODEL["readout"]))}
connection = functools.cache(connect)


def estimator_on(mode, **options):
    # The stand-in's time goes by randomizations.
    few = {"shots_per_randomization": 64}
    return EDPECEstimator(mode, {"seed": 1, "default_precision": 0.03, **few, **options})


def right(result):
    data = result[0].data
    return bool((np.abs(data.evs - 1) < 4 * data.stds + data.bias_bounds).all())


def numbers(result):
    return np.r_[result[0].data.evs, result[0].data.stds].tolist()


def fresh_service(chip=CHIP, seed=0):
    """The backend is slow to make, so it stays, and the service forgets everything."""
    backend, api = connection(slow_pulse=True)
    api.__init__(chip, seed, slow_pulse=True)
    sending._unanswered.clear()
    job._unclaimed.clear()
    return backend, api
