"""The tasks of the `bill` benchmark, and the conditions that benchmarks run under."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.execution.experiment import Device
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise


def plaquette():
    lattice = IsingLattice.hexagonal(1, 1)
    isa = generate_edpec_pass_manager(add_checks="mediators").run(lattice.plain_circuit(4))
    pub = isa, SparsePauliOp("IIIIIX").apply_layout(isa.layout)
    return synthetic_noise(isa), pub, 0.01, lattice.exact_values(4)[0][0]


def two_plaquettes():
    lattice = IsingLattice.hexagonal(1, 2)
    circuit = lattice.circuit(6)
    truth = lattice.exact_values(6)[0].mean()
    return synthetic_noise(circuit), (circuit, lattice.magnetisation()), 0.005, truth


def clifford_mean(lattice, steps):
    """The mean over sites with the general cones, at angles where every term is ideally 1."""
    degrees = [sum(site in bond[:2] for bond in lattice.bonds) for site in lattice.sites]
    signs = (-1) ** (np.array(degrees) * steps // 2)
    mean = sum(s * o for s, o in zip(signs.tolist(), lattice.site_observables(), strict=True))
    circuit = lattice.circuit(steps, Parameter("phi"), Parameter("theta"))
    return circuit, mean / len(signs), [-np.pi / 2, 0]


def ising49():
    workload = load_workload("ising49")
    return workload.noise, clifford_mean(workload.lattice, 6), 0.005, 1.0


TASKS = {"plaquette": plaquette, "two_plaquettes": two_plaquettes, "ising49": ising49}
# Clifford angles that stand in for general ones must not shade the cones.
STAND_IN = {"shading": False}


@contextmanager
def without_clifford_gain():
    """Leave out the forecast and the path probes, which are exact at stand-in Clifford angles."""
    with (
        mock.patch("qiskit_stpec.strategy.forecasting._ROTATIONS_PER_SHOT", 0),
        mock.patch("qiskit_stpec.parts.learning.find_path_probes", lambda pubs: []),
    ):
        yield


def as_backend(queues=False):
    """Give the simulator a backend's least shots in a randomization, and perhaps its queue."""
    return mock.patch.multiple(Device, least_shots=lambda *_: 32, queues=queues)


def run(name, seeds):
    """Learn and estimate at the default settings, once for each seed."""
    noise, pub, precision, truth = TASKS[name]()
    device = PauliNoiseSimulator(noise, 1)
    for seed in seeds:
        estimator = EDPECEstimator(device, {"seed": seed} | (STAND_IN if name == "ising49" else {}))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EDPECWarning)
            result = estimator.run([pub], precision=precision).result()[0]
        found = result.metadata
        yield {
            "error": float(result.data.evs - truth) / precision,
            "std": float(result.data.stds) / precision,
            "learning": found["learning_shots"],
            "total": found["total_shots"],
            "warned": bool(found["warnings"]),
        }
