"""The pass that puts each interaction through an ancilla."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import UnitaryGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..errors import EDPECError, warn
from ..noise.layer import DEVICE_GATES
from ..spacetime.flatten import Operation, flatten, rebuild
from ..spacetime.layering import unroll
from .rotations import TURNS_TO_Z

# The properties that hold the ancilla of each set of qubits, and the pass that added them.
MEDIATORS, MEDIATING = "stpec_mediators", "stpec_mediating"
_INTERACTIONS = {"rzz": "ZZ", "rxx": "XX", "ryy": "YY", "rzx": "ZX"}
_EVOLUTION = "PauliEvolution"
_MEDIATED = {*_INTERACTIONS, "cp", "crz", "xx_plus_yy", _EVOLUTION}

Rotation = tuple[str, tuple[int, ...], Any]


class AddMediators(TransformationPass):
    """Give each interacting set of qubits an ancilla, which returns to 0 and is a check.

    Args:
        check_every: Measure and reset an ancilla after this many of its interactions.
    """

    def __init__(self, check_every: int | None = None) -> None:
        super().__init__()
        self._check_every = check_every

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        if self.property_set["layout"] is not None:
            raise EDPECError("Add mediators to the circuit as you wrote it, before it is laid out.")
        original = dag_to_circuit(dag, copy_operations=False)
        steps = _steps(original)
        if not (uses := _uses(steps)):
            warn(
                'add_checks="mediators" found no rzz, rxx, ryy, rzx, cp, crz, xx_plus_yy or '
                "PauliEvolutionGate to mediate. Pass the circuit as you wrote it, before any "
                "decomposition."
            )
        mediators = {bond: original.num_qubits + index for index, bond in enumerate(uses)}
        self.property_set[MEDIATORS], self.property_set[MEDIATING] = mediators, self

        circuit = original.copy_empty_like()
        period = self._check_every or uses.total() + 1
        readings = sum((count - 1) // period for count in uses.values())
        for kind, size, name in (
            (QuantumRegister, len(uses), "mediator"),
            (ClassicalRegister, readings, "mediator_check"),
        ):
            taken = {register.name for register in (*circuit.qregs, *circuit.cregs)}
            while name in taken:
                name += "_"
            circuit.add_register(*[kind(size, name)][:size])
        spare = iter(circuit.clbits[original.num_clbits :])

        done: Counter[tuple[int, ...]] = Counter()
        for step in steps:
            if isinstance(step, Operation):
                if step.name == "barrier":
                    inside = (a for bond, a in mediators.items() if set(bond) <= set(step.qubits))
                    step = step._replace(qubits=(*step.qubits, *inside))
                circuit.append(step.placed(circuit), copy=False)
            elif len(step[1]) == 1:
                getattr(circuit, f"r{step[0].lower()}")(step[2], step[1][0])
            else:
                ancilla = mediators[bond := tuple(sorted(step[1]))]
                _mediate(circuit, step, ancilla)
                done[bond] += 1
                if done[bond] % period == 0 and done[bond] < uses[bond]:
                    circuit.measure(ancilla, next(spare))
                    circuit.reset(ancilla)
        instructions = [op.placed(circuit) for op in unroll(circuit, DEVICE_GATES)]
        return circuit_to_dag(rebuild(circuit, instructions, original), copy_operations=False)


def mediated_gates(circuit: QuantumCircuit) -> int:
    """Return the two-qubit gates that a circuit has with mediators, or 0 if it would get none."""
    steps = _steps(circuit)
    mediated = sum(2 * len(bond) * count for bond, count in _uses(steps).items())
    return mediated and mediated + sum(isinstance(s, Operation) and s.is_pair_gate for s in steps)


def _steps(circuit: QuantumCircuit) -> list[Operation | Rotation]:
    flat = flatten(circuit, DEVICE_GATES | _MEDIATED, (UnitaryGate,))
    return [step for op in flat for step in _expand(op)]


def _uses(steps: list[Operation | Rotation]) -> Counter[tuple[int, ...]]:
    return Counter(tuple(sorted(s[1])) for s in steps if not isinstance(s, Operation) and s[1][1:])


def _expand(op: Operation) -> Iterator[Operation | Rotation]:
    """Write an interaction as Pauli rotations, up to a global phase."""
    angles = op.instruction.params if op.name in _MEDIATED else []
    if op.name in _INTERACTIONS:
        yield _INTERACTIONS[op.name], op.qubits, angles[0]
    elif op.name in ("cp", "crz"):
        yield from (("Z", (qubit,), angles[0] / 2) for qubit in op.qubits[op.name == "crz" :])
        yield "ZZ", op.qubits, -angles[0] / 2
    elif op.name == "xx_plus_yy":
        yield "Z", op.qubits[:1], angles[1]
        yield from ((letters, op.qubits, angles[0] / 2) for letters in ("XX", "YY"))
        yield "Z", op.qubits[:1], -angles[1]
    elif op.name == _EVOLUTION:
        gate = op.instruction.operation
        terms = gate.synthesis.expand(gate) if hasattr(gate.synthesis, "expand") else None
        if terms is None or any(set(letters) - set("XYZ") for letters, _, _ in terms):
            raise EDPECError(
                "Only a product formula of Pauli terms can be mediated. Give the "
                "PauliEvolutionGate a SparsePauliOp, and LieTrotter or SuzukiTrotter synthesis."
            )
        for letters, indices, angle in terms:
            if letters:
                yield letters, tuple(op.qubits[index] for index in indices), angle
    else:
        yield op


def _mediate(circuit: QuantumCircuit, rotation: Rotation, ancilla: int) -> None:
    """Append a rotation. With the ancilla in |+⟩, CZ gates turn its rx into one about Z…Z."""
    letters, qubits, angle = rotation
    turned = [(TURNS_TO_Z[p], q) for p, q in zip(letters, qubits, strict=True) if p != "Z"]
    for (into, _), qubit in turned:
        getattr(circuit, into)(qubit)
    circuit.h(ancilla)
    circuit.cz(qubits, ancilla)
    circuit.rx(angle, ancilla)
    circuit.cz(qubits, ancilla)
    circuit.h(ancilla)
    for (_, back), qubit in turned:
        getattr(circuit, back)(qubit)
