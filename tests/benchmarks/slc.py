"""Run qiskit-addon-slc, which shades an observable's light cone."""

import logging
import os
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, SdgGate, SGate, SXdgGate, SXGate, XGate, YGate, ZGate
from qiskit.quantum_info import Pauli, PauliLindbladMap
from samplomatic import InjectNoise, Twirl

from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.gates import LETTERS, bloch_rotation, clifford_index
from tests.support.common import layered

NAMED = HGate(), SGate(), SdgGate(), SXGate(), SXdgGate(), XGate(), YGate(), ZGate()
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


def cpu_seconds():
    """The CPU time of this process and of those that it has waited for, since the peer forks."""
    return sum(os.times()[:4])


@cache
def clifford_gates(index):
    """The shortest run of named gates that makes one of ``CLIFFORDS``."""
    for run in (run for size in range(4) for run in product(NAMED, repeat=size)):
        matrix = reduce(np.matmul, [gate.to_matrix() for gate in run[::-1]], np.eye(2))
        if clifford_index(bloch_rotation(matrix)) == index:
            return run


def boxed(circuit, noise):
    """Box each layer of a layered circuit, on its wires alone. Return it with the layers' noise."""
    found, rates, runs = QuantumCircuit(circuit.width), {}, circuit.runs()
    refs = {key: f"layer{k}" for k, key in enumerate(dict.fromkeys(circuit.layer_keys))}
    for key, ref in refs.items():
        layer = model_of(noise).require(key, circuit.wires)
        rows = zip(layer.generators, layer.rates, strict=True)
        listed = [(p, [circuit.wires[q] for q in on], rate) for (p, on), rate in rows]
        rates[ref] = PauliLindbladMap.from_sparse_list(listed, circuit.width)
    for slot, cliffords in enumerate(circuit.cliffords):
        for wire, clifford in enumerate(cliffords):
            for index in runs.get((slot, wire), ()):
                turn = getattr(found, "r" + LETTERS[circuit.rotations[index, 2]].lower())
                turn(circuit.angles[index], wire)
            for gate in clifford_gates(clifford):
                found.append(gate, [wire])
        if slot < len(circuit.layers):
            inject = InjectNoise(refs[circuit.layer_keys[slot]], f"box{slot}", site="after")
            with found.box([Twirl(), inject]):
                found.noop(found.qubits)
                for pair in circuit.layers[slot].pairs:
                    getattr(found, circuit.layers[slot].gate)(*pair)
    return found, rates


def shade(source, noise, letter, sites, bias):
    """Give the peer the true noise and all of its bounds, for a letter on each of some qubits."""
    from qiskit_addon_slc import bounds

    # Every merge logs that a finer one is not implemented.
    logging.getLogger("qiskit_addon_slc.bounds.merge").setLevel(logging.ERROR)
    source = layered(source)
    circuit, rates = boxed(source, noise)
    paulis = {ref: noise.generators() for ref, noise in rates.items()}
    start = cpu_seconds()
    backward = bounds.compute_backward_bounds(
        circuit, paulis, evolution_max_terms=TERMS, max_num_boxes=BACKWARD_LAYERS
    )
    shared = cpu_seconds() - start
    for site in sites:
        start = cpu_seconds()
        observable = Pauli("I" * circuit.num_qubits).compose(Pauli(letter), [source.wires[site]])
        forward = bounds.compute_forward_bounds(
            circuit, paulis, observable, evolution_max_terms=TERMS
        )
        forward = bounds.tighten_with_speed_limit(forward, circuit, paulis, observable)
        merged = bounds.merge_bounds(circuit, forward, backward, rates)
        _, overhead, left = bounds.compute_local_scales(circuit, merged, rates, bias_tolerance=bias)
        early = sum(merged[box] is backward[box] for box in merged)
        yield Shading(overhead, left, early, shared + cpu_seconds() - start)
