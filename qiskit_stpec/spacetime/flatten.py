"""Unroll a Qiskit circuit to the operations that layers are made of."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from math import pi
from typing import Any, NamedTuple

from qiskit.circuit import Barrier, CircuitInstruction, Instruction, QuantumCircuit
from qiskit.circuit.library import UGate, get_standard_gate_name_mapping
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import TranspilerError
from qiskit.transpiler.passes import HighLevelSynthesis

from ..errors import EDPECError
from ..noise.layer import PAIR_GATES

# Neither changes an ideal expectation value.
_IGNORED = frozenset({"delay", "global_phase"})
_STANDARD = get_standard_gate_name_mapping()


class Operation(NamedTuple):
    """An instruction with the indices of its bits in the outermost circuit."""

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    instruction: CircuitInstruction

    @property
    def wires(self) -> tuple[int, ...]:
        """Its qubits, and its classical bits as negative numbers."""
        return self.qubits + tuple([~index for index in self.clbits])

    @property
    def is_one_qubit_gate(self) -> bool:
        """Whether this is a unitary gate on one qubit."""
        return len(self.qubits) == 1 and self.name not in ("barrier", "measure", "reset")

    def placed(self, circuit: QuantumCircuit) -> CircuitInstruction:
        """Return the instruction on the bits of the outermost circuit."""
        qubits = [circuit.qubits[index] for index in self.qubits]
        clbits = [circuit.clbits[index] for index in self.clbits]
        if self.name == "barrier":
            return CircuitInstruction(Barrier(len(qubits)), qubits)
        return self.instruction.replace(qubits=qubits, clbits=clbits)


@dataclass
class Slice:
    """Runs of one-qubit gates, by qubit, and then operations of one kind on disjoint qubits."""

    runs: dict[int, list[Operation]] = field(default_factory=dict)
    operations: list[Operation] = field(default_factory=list)


def flatten(circuit: QuantumCircuit, keep: Collection[str] = PAIR_GATES) -> list[Operation]:
    """List standard one-qubit gates, the gates named in ``keep``, measure, reset and barrier.

    A box becomes its body between two barriers.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise EDPECError(f"Expected a QuantumCircuit, and got a {type(circuit).__name__}.")
    operations: list[Operation] = []
    _unroll(circuit, range(circuit.num_qubits), range(circuit.num_clbits), keep, operations)
    return operations


def active_qubits(slices: Iterable[Slice], extra: Iterable[int] = ()) -> tuple[int, ...]:
    """List the qubits that anything but a barrier acts on, with ``extra`` ones."""
    active = {int(qubit) for qubit in extra}
    for piece in slices:
        active.update(piece.runs, *(op.qubits for op in piece.operations))
    return tuple(sorted(active))


def run_key(run: Iterable[Operation]) -> Hashable:
    """Identify a run of one-qubit gates."""
    return tuple([(op.name, *op.instruction.params) for op in run])


def _feed_forward(name: str) -> EDPECError:
    return EDPECError(
        f"The circuit has the classical instruction {name!r}. Feed-forward and loops cannot be "
        "twirled, so they are not supported. Unroll loops, and replace a conditional gate by a "
        "controlled one, or a conditional X after a measurement by a reset."
    )


def _unroll(
    circuit: QuantumCircuit,
    outer: Sequence[int],
    outer_bits: Sequence[int],
    keep: Collection[str],
    out: list[Operation],
) -> None:
    qubit_index = dict(zip(circuit.qubits, outer, strict=True)).__getitem__
    clbit_index = dict(zip(circuit.clbits, outer_bits, strict=True)).__getitem__
    for instruction in circuit.data:
        name = instruction.name
        qubits = tuple(map(qubit_index, instruction.qubits))
        if instruction.is_standard_gate() and (len(qubits) == 1 or name in keep):
            out.append(Operation(name, qubits, (), instruction))
            continue
        clbits = tuple(map(clbit_index, instruction.clbits))
        operation = instruction.operation
        if name in _IGNORED:
            continue
        if name == "box":
            out.append(Operation("barrier", qubits, (), instruction))
            _unroll(operation.body, qubits, clbits, keep, out)
            out.append(Operation("barrier", qubits, (), instruction))
        elif name in ("measure", "reset", "barrier"):
            out.append(Operation(name, qubits, clbits, instruction))
        elif instruction.is_control_flow() or name == "store":
            raise _feed_forward(name)
        elif name.startswith(("measure_", "reset_")) and len(qubits) == 1:
            plain = name.partition("_")[0]
            out.append(Operation(plain, qubits, clbits, CircuitInstruction(_STANDARD[plain])))
            if name.startswith("measure_reset"):
                out.append(Operation("reset", qubits, (), CircuitInstruction(_STANDARD["reset"])))
        elif name in keep and _is_standard(operation):
            out.append(Operation(name, qubits, (), CircuitInstruction(operation.copy())))
        elif name == "rzz":
            _unroll(_rzz_by_cz(operation.params[0]), qubits, clbits, keep, out)
        elif name == "unitary" and len(qubits) == 1:
            gate = UGate(*OneQubitEulerDecomposer("U").angles(operation.to_matrix()))
            out.append(Operation("u", qubits, (), CircuitInstruction(gate)))
        elif getattr(operation, "definition", None) is not None:
            _unroll(operation.definition, qubits, clbits, keep, out)
        elif (synthesised := _synthesise(operation)) is not None:
            _unroll(synthesised, qubits, clbits, keep, out)
        else:
            raise EDPECError(
                f"The instruction {name!r} on qubits {list(qubits)} has no definition in standard "
                "gates. Give it a definition, or remove it."
            )


def _synthesise(operation: Any) -> QuantumCircuit | None:
    """Have Qiskit write out an abstract operation, such as a permutation or an annotated gate."""
    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    try:
        found = HighLevelSynthesis(basis_gates=list(_STANDARD), qubits_initially_zero=False)(
            circuit
        )
    except TranspilerError:
        return None
    return None if operation.name in found.count_ops() else found


def _is_standard(gate: Instruction) -> bool:
    """Tell a labelled standard gate from a user's own gate of the same name."""
    return gate.name not in _STANDARD or gate.base_class is _STANDARD[gate.name].base_class


def _rzz_by_cz(angle: Any) -> QuantumCircuit:
    """Write rzz in the gates that every fractional-gate device has."""
    circuit = QuantumCircuit(2)
    hadamard = QuantumCircuit(2)
    hadamard.rz(pi / 2, 1)
    hadamard.sx(1)
    hadamard.rz(pi / 2, 1)
    cnot = hadamard.copy()
    cnot.cz(0, 1)
    cnot.compose(hadamard, inplace=True)
    circuit.compose(cnot, inplace=True)
    circuit.rz(angle, 1)
    circuit.compose(cnot, inplace=True)
    return circuit


def rebuild(
    like: QuantumCircuit,
    instructions: Iterable[CircuitInstruction],
    source: QuantumCircuit | None = None,
) -> QuantumCircuit:
    """Make a circuit with the bits of ``like``, and its parameters or those of ``source``."""
    circuit = like.copy_empty_like()
    for instruction in instructions:
        circuit._append(instruction)
    # A parameter that only set a phase must stay, or the user's values would not fit.
    for parameter in set((like if source is None else source).parameters) - set(circuit.parameters):
        circuit.global_phase += parameter
    return circuit
