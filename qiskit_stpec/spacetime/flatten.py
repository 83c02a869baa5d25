"""Unroll a Qiskit circuit to the operations that layers are made of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from qiskit.circuit import CircuitInstruction, QuantumCircuit

from ..errors import EDPECError
from .gates import CLIFFORD_PAIR_GATES

_PRIMITIVES = CLIFFORD_PAIR_GATES | {"measure", "reset", "barrier"}
# Neither changes an ideal expectation value.
_IGNORED = frozenset({"delay", "global_phase"})


class Operation(NamedTuple):
    """An instruction with the indices of its bits in the outermost circuit."""

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    instruction: CircuitInstruction


def flatten(circuit: QuantumCircuit) -> list[Operation]:
    """List one-qubit gates, two-qubit Clifford gates, measurements, resets and barriers.

    A box becomes its body between two barriers.
    """
    operations: list[Operation] = []
    _unroll(circuit, range(circuit.num_qubits), range(circuit.num_clbits), operations)
    return operations


def _unroll(
    circuit: QuantumCircuit, outer: Sequence[int], outer_bits: Sequence[int], out: list[Operation]
) -> None:
    qubit_index = dict(zip(circuit.qubits, outer, strict=True)).__getitem__
    clbit_index = dict(zip(circuit.clbits, outer_bits, strict=True)).__getitem__
    for instruction in circuit.data:
        name = instruction.name
        qubits = tuple(map(qubit_index, instruction.qubits))
        if instruction.is_standard_gate() and (len(qubits) == 1 or name in _PRIMITIVES):
            out.append(Operation(name, qubits, (), instruction))
            continue
        clbits = tuple(map(clbit_index, instruction.clbits))
        operation = instruction.operation
        if name in _IGNORED:
            continue
        if name == "box":
            out.append(Operation("barrier", qubits, (), instruction))
            _unroll(operation.body, qubits, clbits, out)
            out.append(Operation("barrier", qubits, (), instruction))
        elif name in ("measure", "reset", "barrier"):
            out.append(Operation(name, qubits, clbits, instruction))
        elif instruction.is_control_flow():
            raise EDPECError(f"The circuit has {name!r}: classical feed-forward is not supported.")
        elif getattr(operation, "definition", None) is not None:
            _unroll(operation.definition, qubits, clbits, out)
        else:
            raise EDPECError(f"The instruction {name!r} has no definition. Transpile it first.")
