"""Unroll a Qiskit circuit to the operations that layers are made of."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from math import isfinite, pi
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import (
    Barrier,
    BoxOp,
    CircuitInstruction,
    ControlFlowOp,
    Delay,
    Gate,
    Measure,
    QuantumCircuit,
    Reset,
    Store,
)
from qiskit.circuit.library import GlobalPhaseGate, RZGate, UGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info.operators.predicates import is_unitary_matrix
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import TranspilerError
from qiskit.transpiler.passes import HighLevelSynthesis

from ..errors import EDPECError
from ..noise.layer import PAIR_GATES
from .definitions import (
    STANDARD,
    acts_as_named,
    definition_of,
    device_readout,
    is_library_gate,
    must_bind,
)

# Among the gates to keep, this asks for a circuit's delays too.
DELAY = "delay"
_EULER = OneQubitEulerDecomposer("U")


class Operation(NamedTuple):
    """An instruction with the indices of its bits in the outermost circuit.

    A device's ``measure_2`` has the name "measure", and keeps its own in ``instruction``.
    """

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    instruction: CircuitInstruction

    @classmethod
    def of(cls, gate: Gate, *qubits: int) -> Operation:
        """Put a gate on qubits."""
        return cls(gate.name, qubits, (), CircuitInstruction(gate))

    @property
    def wires(self) -> tuple[int, ...]:
        """Its qubits, and its classical bits as negative numbers."""
        return self.qubits + tuple([~index for index in self.clbits])

    @property
    def is_one_qubit_gate(self) -> bool:
        """Whether this is a unitary gate on one qubit."""
        return len(self.qubits) == 1 and self.name not in ("barrier", "measure", "reset")

    @property
    def is_pair_gate(self) -> bool:
        """Whether this is a gate on two qubits."""
        return len(self.qubits) == 2 and self.name != "barrier"

    def moved(self, places: Sequence[int]) -> Operation:
        """Return the operation with each qubit q at ``places[q]``."""
        qubits = tuple([places[qubit] for qubit in self.qubits])
        return Operation(self.name, qubits, self.clbits, self.instruction)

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


def flatten(
    circuit: QuantumCircuit, keep: Collection[str] = PAIR_GATES, whole: tuple[type, ...] = ()
) -> list[Operation]:
    """List standard one-qubit gates, the gates named in ``keep``, measure, reset and barrier.

    A box becomes its body between two barriers. A gate that only bears a standard name is
    unrolled by its own definition or matrix. Two-qubit gates of the classes in ``whole`` are listed
    too.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise EDPECError(f"Expected a QuantumCircuit, and got a {type(circuit).__name__}.")
    operations: list[Operation] = []
    qubits, clbits = range(circuit.num_qubits), range(circuit.num_clbits)
    _unroll(circuit, qubits, clbits, keep, whole, operations)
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


def u_gate(unitary: np.ndarray) -> UGate:
    """Write a 2 × 2 unitary as a standard gate."""
    return UGate(*_EULER.angles(unitary))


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
    whole: tuple[type, ...],
    out: list[Operation],
) -> None:
    qubit_index = dict(zip(circuit.qubits, outer, strict=True)).__getitem__
    clbit_index = dict(zip(circuit.clbits, outer_bits, strict=True)).__getitem__
    for instruction in circuit.data:
        name = instruction.name
        qubits = tuple(map(qubit_index, instruction.qubits))
        for angle in instruction.params:
            if isinstance(angle, float) and not isfinite(angle):
                raise EDPECError(
                    f"The gate {name!r} on qubits {list(qubits)} has the angle {angle}. Give it a "
                    "finite one."
                )
        if instruction.is_standard_gate() and (len(qubits) == 1 or name in keep):
            out.append(Operation(name, qubits, (), instruction))
            continue
        clbits = tuple(map(clbit_index, instruction.clbits))
        operation = instruction.operation
        if isinstance(operation, Delay) and DELAY in keep:
            out.append(Operation(DELAY, qubits, (), instruction))
        elif isinstance(operation, Delay | GlobalPhaseGate):
            # Neither changes an ideal expectation value.
            continue
        elif isinstance(operation, UnitaryGate):
            out += _by_matrix(operation, qubits, keep, whole)
        elif isinstance(operation, whole) and len(qubits) == 2:
            out.append(Operation(name, qubits, (), instruction))
        elif isinstance(operation, BoxOp):
            out.append(Operation("barrier", qubits, (), instruction))
            _unroll(operation.body, qubits, clbits, keep, whole, out)
            out.append(Operation("barrier", qubits, (), instruction))
        elif isinstance(operation, Barrier):
            out.append(Operation("barrier", qubits, (), instruction))
        elif isinstance(operation, Measure | Reset) and name in ("measure", "reset"):
            out.append(Operation(name, qubits, clbits, instruction))
        elif isinstance(operation, ControlFlowOp | Store):
            raise _feed_forward(name)
        elif parts := device_readout(operation):
            for kind, part in parts:
                bits = clbits[: part.num_clbits]
                out.append(Operation(kind, qubits, bits, CircuitInstruction(part)))
        elif name in keep and is_library_gate(operation):
            out.append(Operation.of(operation.copy(), *qubits))
        elif name in keep and name not in PAIR_GATES and acts_as_named(operation):
            out.append(Operation.of(STANDARD[name].base_class(*operation.params), *qubits))
        elif name == "rzz" and acts_as_named(operation):
            out += _rzz_by_cz(operation.params[0], qubits)
        elif (definition := definition_of(operation)) is not None:
            _unroll(definition, qubits, clbits, keep, whole, out)
        elif (synthesised := _synthesise(operation)) is not None:
            _unroll(synthesised, qubits, clbits, keep, whole, out)
        elif hasattr(operation, "__array__"):
            out += _by_matrix(operation, qubits, keep, whole)
        else:
            raise EDPECError(
                f"The instruction {name!r} on qubits {list(qubits)} has no definition in standard "
                "gates. Give it a definition, or remove it."
            )


def _by_matrix(
    gate: Gate, qubits: tuple[int, ...], keep: Collection[str], whole: tuple[type, ...]
) -> list[Operation]:
    """Return the operations of a gate that is given by its matrix, whatever its name."""
    if gate.is_parameterized():
        raise must_bind(gate)
    if not is_unitary_matrix(matrix := gate.to_matrix()):
        raise EDPECError(
            f"The matrix of the gate {gate.name!r} on qubits {list(qubits)} is not unitary, or "
            "holds NaN or infinity. Give it a unitary matrix."
        )
    if len(qubits) == 1:
        return [Operation.of(u_gate(matrix), *qubits)]
    plain = gate
    if not (isinstance(gate, UnitaryGate) and gate.name == "unitary"):
        plain = UnitaryGate(matrix, check_input=False)
    if len(qubits) == 2 and UnitaryGate in whole:
        return [Operation.of(plain, *qubits)]
    return [op.moved(qubits) for op in flatten(plain.definition, keep, whole)]


def _synthesise(operation: Any) -> QuantumCircuit | None:
    """Have Qiskit write out an abstract operation, such as a permutation or an annotated gate."""
    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    try:
        found = HighLevelSynthesis(basis_gates=list(STANDARD), qubits_initially_zero=False)(circuit)
    except TranspilerError:
        return None
    except (TypeError, QiskitError) as error:
        if circuit.num_parameters:
            raise must_bind(operation) from error
        raise
    return None if operation.name in found.count_ops() else found


def _rzz_by_cz(angle: Any, qubits: tuple[int, ...]) -> list[Operation]:
    """Write rzz in the gates that every fractional-gate device has."""
    quarter = Operation.of(RZGate(pi / 2), qubits[1])
    hadamard = [quarter, Operation.of(STANDARD["sx"], qubits[1]), quarter]
    cnot = [*hadamard, Operation.of(STANDARD["cz"], *qubits), *hadamard]
    return [*cnot, Operation.of(RZGate(angle), qubits[1]), *cnot]


def rebuild(
    like: QuantumCircuit,
    instructions: Iterable[CircuitInstruction],
    source: QuantumCircuit | None = None,
) -> QuantumCircuit:
    """Make a circuit with the bits of ``like``, and its parameters or those of ``source``."""
    circuit = like.copy_empty_like()
    # Qiskit documents this fast path for a circuit that only its caller holds.
    for instruction in instructions:
        circuit._append(instruction)
    # A parameter that only set a phase must stay, or the user's values would not fit.
    for parameter in set((like if source is None else source).parameters) - set(circuit.parameters):
        circuit.global_phase += parameter
    return circuit
