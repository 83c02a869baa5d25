"""Circuits whose layers stay as release 0.1.0 made them, since stored models name those layers.

With that release installed, this module prints the contents of data/layers-0.1.0.json.
"""

import json
import sys
from hashlib import sha256

import numpy as np
from qiskit import QuantumCircuit

from qiskit_stpec import generate_edpec_pass_manager
from tests.support.common import layered
from tests.transpiler.support import angle, conserving, device, with_ancilla

KINDS = "plain", "barriers", "mediated"


def case(kind, seed):
    """Return a circuit as the Estimator would get it."""
    rng = np.random.default_rng(seed)
    make = (conserving, with_ancilla)[seed % 2]
    if kind == "plain":
        return make(rng, 5, 14)
    backend = [None, device("cz"), device("ecr"), device("cx")][rng.integers(4)]
    options = {"optimization_level": int(rng.integers(4)), "seed_transpiler": seed}
    circuit = QuantumCircuit(4)
    if kind == "mediated":
        options |= {"add_checks": "mediators", "check_every": [None, 2][seed % 2]}
    for _ in range(3):
        if kind == "barriers" and seed % 3 == 0:
            circuit.compose(make(rng, 4, 4), inplace=True)
        for qubit in rng.permutation(3).tolist():
            getattr(circuit, rng.choice(["rzz", "rzz", "rxx"]))(angle(rng), qubit, qubit + 1)
        circuit.rx(0.3, circuit.qubits)
        if kind == "barriers":
            circuit.barrier()
    return generate_edpec_pass_manager(backend, **options).run(circuit)


def fingerprint(circuit):
    """Identify the set of distinct layers, with their gates and physical qubits."""
    return sha256(json.dumps(sorted(set(layered(circuit).layer_keys))).encode()).hexdigest()[:8]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]))
    print(json.dumps({kind: [fingerprint(case(kind, seed)) for seed in seeds] for kind in KINDS}))
