"""Experiments for the tests of the Runtime device, and their exact answers."""

from dataclasses import replace

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import DensityMatrix, Pauli, random_clifford
from qiskit_ibm_runtime.options_models import ExecutorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_stpec.execution.experiment import Experiment
from qiskit_stpec.spacetime.circuit import Layer, LayeredCircuit
from qiskit_stpec.spacetime.gates import LETTERS, bloch_rotation, clifford_index

CONVERTER = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
UNITARIES = {
    clifford_index(bloch_rotation(unitary)): unitary
    for unitary in (random_clifford(1, seed).to_matrix() for seed in range(200))
}
CZ = Layer("cz", ((0, 1),))


def serialised(program):
    return CONVERTER.encoder(program, ExecutorOptions()).model_dump_json()


def through_the_converter(program):
    return CONVERTER.decoder(CONVERTER.model.model_validate_json(serialised(program)))[0]


def flipped(randomizations=2, layers=(CZ, CZ), qubits=(0, 1, 2)):
    """An experiment that reads 1 on its first wire and 0 on the others."""
    circuit = LayeredCircuit.of_cliffords(qubits, layers, np.zeros((len(layers) + 1, len(qubits))))
    insertions = np.array([[row, 0, LETTERS.index("X")] for row in range(randomizations)])
    return Experiment(circuit, "Z" * len(qubits), randomizations, insertions)


def unpacked(outcomes):
    """The bits, shaped (records, randomizations, shots)."""
    return np.unpackbits(outcomes.bits, 2, outcomes.shots, "little")


def random_skeleton(rng, qubits, layers, rotations):
    slots = np.sort(rng.integers(len(layers) + 1, size=rotations))
    table = np.c_[slots, rng.integers(len(qubits), size=rotations), rng.integers(1, 4, rotations)]
    cliffords = np.zeros((len(layers) + 1, len(qubits)), np.uint8)
    return LayeredCircuit(tuple(qubits), tuple(layers), cliffords, table, (0.0,) * rotations)


def random_experiment(rng, skeleton, randomizations, density=0.3):
    """Draw Cliffords, angles, a basis and insertions, some of which share a site."""
    circuit = replace(
        skeleton,
        cliffords=rng.integers(24, size=skeleton.cliffords.shape, dtype=np.uint8),
        angles=tuple(rng.uniform(-4, 4, len(skeleton.angles))),
    )
    sites = circuit.cliffords.size + len(circuit.record_wires)
    count = int(density * sites * randomizations)
    rows = np.sort(rng.integers(randomizations, size=count))
    insertions = np.c_[rows, rng.integers(sites, size=count), rng.integers(1, 4, count)]
    insertions[insertions[:, 1] >= circuit.num_wire_sites, 2] = LETTERS.index("X")
    basis = "".join(rng.choice(list("XYZ"), circuit.width))
    return Experiment(circuit, basis, randomizations, insertions)


def exact_distribution(experiment, row):
    """The chance of each value of the records, with further qubits for the mid-circuit ones."""
    circuit, width = experiment.circuit, experiment.circuit.width
    state, record = DensityMatrix.from_label("0" * len(circuit.record_wires)), width
    inserted = experiment.insertions[experiment.insertions[:, 0] == row, 1:].tolist()
    two_qubit = get_standard_gate_name_mapping()

    def insert(state, first, count):
        for site, letter in inserted:
            if first <= site < first + count:
                state = state.evolve(Pauli(LETTERS[letter]), [site - first])
        return state

    for slot, layer in enumerate([*circuit.layers, None]):
        state = insert(state, slot * width, width)
        for (at, wire, letter), angle in zip(circuit.rotations, circuit.angles, strict=True):
            if at == slot:
                axis = Pauli(LETTERS[letter]).to_matrix()
                turn = np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * axis
                state = state.evolve(turn, [int(wire)])
        for wire, clifford in enumerate(circuit.cliffords[slot]):
            state = state.evolve(UNITARIES[clifford], [wire])
        for pair in layer.pairs if layer else ():
            if layer.gate == "reset":
                state = state.reset(list(pair))
            elif layer.gate == "measure":
                state, record = state.evolve(two_qubit["cx"], [*pair, record]), record + 1
            else:
                state = state.evolve(two_qubit[layer.gate], list(pair))
    state = insert(state, circuit.cliffords.size, record)
    for wire, letter in enumerate(experiment.basis):
        if letter != "Z":
            state = state.evolve((Pauli(letter).to_matrix() + np.diag([1, -1])) / 2**0.5, [wire])
    return state.probabilities()
