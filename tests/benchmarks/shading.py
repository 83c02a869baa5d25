"""Run qiskit-addon-slc, which shades an observable's light cone, on an Ising workload."""

import logging
import time
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap
from samplomatic import InjectNoise, Twirl

# The Pauli terms that the peer keeps while it evolves a fault. They set its running time.
TERMS = 1000
# Bounds from the initial state are slow, and of use only in the first layers.
BACKWARD_LAYERS = 12


class Shading(NamedTuple):
    """The peer's result for one observable, with the layers where it chose backward bounds."""

    overhead: float
    bias: float
    backward_layers: int
    seconds: float


def boxed(workload, steps):
    """Box each layer, on the active qubits alone. Return the circuit, noise and qubits' places."""
    lattice, layers = workload.lattice, workload.noise.layers
    place = {q: k for k, q in enumerate(sorted({q for bond in lattice.bonds for q in bond}))}
    refs = {
        frozenset(map(frozenset, layer["pairs"])): f"layer{k}" for k, layer in enumerate(layers)
    }
    rates = {
        ref: PauliLindbladMap.from_sparse_list(
            [(p, [place[q] for q in on], rate) for p, on, rate in layer["generators"]], len(place)
        )
        for ref, layer in zip(refs.values(), layers, strict=True)
    }
    source, circuit, pairs = lattice.circuit(steps), QuantumCircuit(len(place)), []
    for number, instruction in enumerate(source.data):
        qubits = [source.find_bit(qubit).index for qubit in instruction.qubits]
        if instruction.name == "cz":
            pairs.append(qubits)
        elif instruction.name != "barrier":
            circuit.append(instruction.operation, [place[q] for q in qubits])
        else:
            noise = InjectNoise(
                refs[frozenset(map(frozenset, pairs))], f"box{number}", site="after"
            )
            with circuit.box([Twirl(), noise]):
                circuit.noop(circuit.qubits)
                for a, b in pairs:
                    circuit.cz(place[a], place[b])
            pairs = []
    return circuit, rates, place


def shade(workload, steps, sites, bias):
    """Give the peer the true noise and all of its bounds, for X on each of some sites."""
    from qiskit_addon_slc import bounds

    # Every merge logs that a finer one is not implemented.
    logging.getLogger("qiskit_addon_slc.bounds.merge").setLevel(logging.ERROR)
    circuit, rates, place = boxed(workload, steps)
    paulis = {ref: noise.generators() for ref, noise in rates.items()}
    start = time.perf_counter()
    backward = bounds.compute_backward_bounds(
        circuit, paulis, evolution_max_terms=TERMS, max_num_boxes=BACKWARD_LAYERS
    )
    shared = time.perf_counter() - start
    for site in sites:
        start = time.perf_counter()
        observable = Pauli("I" * circuit.num_qubits).compose(Pauli("X"), [place[site]])
        forward = bounds.compute_forward_bounds(
            circuit, paulis, observable, evolution_max_terms=TERMS
        )
        forward = bounds.tighten_with_speed_limit(forward, circuit, paulis, observable)
        merged = bounds.merge_bounds(circuit, forward, backward, rates)
        _, overhead, left = bounds.compute_local_scales(circuit, merged, rates, bias_tolerance=bias)
        early = sum(merged[box] is backward[box] for box in merged)
        yield Shading(overhead, left, early, shared + time.perf_counter() - start)
