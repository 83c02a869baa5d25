"""Small devices, random circuits, and a plain twin of the search for checks."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    PauliEvolutionGate,
    UnitaryGate,
    XXMinusYYGate,
    XXPlusYYGate,
    get_standard_gate_name_mapping,
)
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_unitary
from qiskit.transpiler import CouplingMap

from qiskit_stpec._cache import Cache
from qiskit_stpec.noise.layer import PAIR_GATES
from qiskit_stpec.strategy.changes import describe_changes
from qiskit_stpec.strategy.task import read_pub
from tests.support.common import layered, unboxed

GATES = get_standard_gate_name_mapping()
LETTERS = {letter: Pauli(letter).to_matrix() for letter in "IXYZ"}


def device(gate, size=9):
    line = CouplingMap.from_line(size, bidirectional=gate != "ecr")
    return GenericBackendV2(size, [gate, "rz", "sx", "x"], coupling_map=line, seed=3)


def couplers(isa):
    return set(layered(isa).edges)


def task_of(isa, observable=None, values=None):
    observable = (
        SparsePauliOp("I" * (isa.num_qubits - 1) + "Z") if observable is None else observable
    )
    return read_pub((isa, observable, values), 0.1, PAIR_GATES, Cache(1))


def changes(isa):
    """What the plan is to say of the changes to a circuit."""
    return " ".join(describe_changes(task_of(isa)))


def operator(isa):
    """The unitary on the user's qubits and on any spare ones, with the layout undone."""
    return Operator.from_circuit(unboxed(isa))


def is_check(isa, pauli):
    """Carry a Pauli on the user's qubits back to the input, by Qiskit's matrices alone.

    It must be a Pauli after every two-qubit gate, and stabilise the input.
    """
    pauli = pauli.apply_layout(isa.layout) if isa.layout else pauli
    circuit = unboxed(isa)
    held = [LETTERS[letter] for letter in pauli.to_label().lstrip("-")[::-1]]

    def letter(qubit):
        overlaps = {p: abs(np.trace(m @ held[qubit])) / 2 for p, m in LETTERS.items()}
        return next((p for p, overlap in overlaps.items() if overlap > 1 - 1e-12), None)

    for step in reversed(circuit.data):
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        if step.name == "barrier":
            continue
        if len(qubits) == 1:
            held[qubits[0]] = step.matrix.conj().T @ held[qubits[0]] @ step.matrix
        elif None in (letters := [letter(qubit) for qubit in reversed(qubits)]):
            return False
        else:
            label = Pauli("".join(letters)).evolve(step.operation).to_label()
            held[qubits[1]], held[qubits[0]] = (LETTERS[p] for p in label[-2:])
    return all(letter(qubit) in ("I", "Z") for qubit in range(circuit.num_qubits))


def angle(rng):
    """Clifford and repeated angles are the ones that let gates merge and cancel."""
    return rng.choice([rng.uniform(-3, 3), 0.4, -0.4, np.pi / 2 * rng.integers(-2, 3)])


def standard(name, rng):
    return GATES[name].base_class(*(angle(rng) for _ in GATES[name].params))


def parity_gate(rng):
    """A gate that commutes with Z on all of its qubits."""
    kind = rng.integers(10)
    if kind == 0:
        matrix = np.zeros((4, 4), complex)
        for sector in [0, 3], [1, 2]:
            matrix[np.ix_(sector, sector)] = random_unitary(2, seed=rng).data
        return UnitaryGate(matrix)
    if kind == 1:
        return (XXPlusYYGate, XXMinusYYGate)[rng.integers(2)](angle(rng), angle(rng))
    if kind == 2:
        terms = SparsePauliOp(["XX", "YY", "ZZ"], [1, 1, rng.choice([0.5, 1])])
        return PauliEvolutionGate(terms, angle(rng))
    names = ["rz", "rz", "rzz", "rxx", "ryy", "cp", "crz", "cz", "cs", "swap", "iswap"]
    return standard(rng.choice(names), rng)


def conserving(rng, size, gates):
    """Gates that conserve the product of Z, on any pairs and often twice on the same."""
    circuit = QuantumCircuit(size)
    qubits = rng.permutation(size)
    for _ in range(gates):
        qubits = rng.permutation(size) if rng.random() < 0.5 else qubits
        gate = parity_gate(rng)
        circuit.append(gate, rng.permutation(qubits[:2])[: gate.num_qubits].tolist())
    return circuit


def with_ancilla(rng, size, gates):
    """Any gates on the data, among gadgets that return the last qubit to 0."""
    circuit, ancilla = QuantumCircuit(size), size - 1
    names = ["h", "s", "rx", "rz", "u", "cx", "cx", "cz", "ecr", "rzz", "rzx", "cry", "swap", "ccx"]
    for _ in range(gates):
        data = rng.permutation(size - 1).tolist()
        if rng.random() < 0.3:
            circuit.cx(controls := data[: rng.integers(1, 3)], ancilla)
            circuit.rz(angle(rng), ancilla)
            circuit.cx(rng.permutation(controls).tolist(), ancilla)
        else:
            gate = standard(rng.choice(names), rng)
            circuit.append(gate, data[: gate.num_qubits])
    return circuit
