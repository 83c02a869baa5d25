"""Devices with room for several copies of a short chain."""

from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.noise.physical import as_physical, model_of
from tests.support.common import exact

TERMS = [SparsePauliOp(label) for label in ("IIZ", "IZI", "ZZI", "IYI")]


def chain(width=3, steps=3, field=0.5, gate="cz"):
    """Two layers in each step, with a field before each. `gate` is "cz", "cx" or an rzz's angle."""
    circuit = QuantumCircuit(width)
    for start in (0, 1) * steps:
        circuit.rx(field, range(width))
        circuit.barrier()
        for qubit in range(start, width - 1, 2):
            pair = qubit, qubit + 1
            getattr(circuit, gate)(*pair) if isinstance(gate, str) else circuit.rzz(gate, *pair)
        circuit.barrier()
    return circuit


def line_noise(width=15, scale=4, gate="cz", worse=None):
    """Noise on a line, for the layers of `chain`. `worse` has a factor for some qubits' faults."""
    model = model_of(synthetic_noise(chain(width, 1, gate=gate), scale))

    def scaled(layer):
        factors = [max((worse or {}).get(q, 1) for q in on) for _, on in layer.generators]
        return replace(layer, rates=layer.rates * factors)

    return as_physical(replace(model, layers=tuple(map(scaled, model.layers))))


def chain_pub(**shape):
    """A PUB on the line's first three qubits, and its exact values."""
    return (chain(**shape), TERMS), exact(chain(**shape), TERMS)


def clifford_pub(backend, width=3, steps=6):
    """A transpiled Clifford circuit whose values are ±1, since it undoes itself, and those."""
    half = chain(width, steps // 2, np.pi / 2)
    circuit = half.compose(half.inverse())
    circuit.x(0)
    terms = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in (0, 1)]
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit)
    return (isa, [term.apply_layout(isa.layout) for term in terms]), exact(circuit, terms)
