"""The tasks whose whole bill is measured. They use only what release 0.1.0 has too.

python tests/benchmarks/tasks.py TASK SEED... prints a line of JSON for each seed.
"""

import json
import sys
import warnings

import numpy as np
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECEstimator,
    EDPECOptions,
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise


def readme():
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


TASKS = {"readme": readme, "two_plaquettes": two_plaquettes, "ising49": ising49}
# Clifford angles that stand in for general ones must not shade the cones. 0.1.0 has no shading.
STAND_IN = {"shading": False} if "shading" in EDPECOptions.model_fields else {}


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
        learning = found.get("learning_shots") or estimator.noise.provenance["shots"]
        yield {
            "error": float(result.data.evs - truth) / precision,
            "std": float(result.data.stds) / precision,
            "learning": learning,
            "total": found.get(
                "total_shots", learning + found["shots"] + found["calibration_shots"]
            ),
            "warned": bool(found["warnings"]),
        }


if __name__ == "__main__":
    for row in run(sys.argv[1], map(int, sys.argv[2:])):
        print(json.dumps(row), flush=True)
