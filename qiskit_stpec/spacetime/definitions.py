"""Tell what an instruction is from its class and its definition, and never from its name alone."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from qiskit.circuit import Instruction, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..errors import EDPECError

STANDARD = get_standard_gate_name_mapping()
STANDARD_PAIRS = frozenset(name for name, gate in STANDARD.items() if gate.num_qubits == 2)


def definition_of(operation: Any) -> QuantumCircuit | None:
    """Return an instruction's definition, or refuse one that has it only with numbers."""
    try:
        return getattr(operation, "definition", None)
    except (TypeError, QiskitError) as error:
        if any(getattr(param, "parameters", None) for param in operation.params):
            raise must_bind(operation) from error
        raise


def must_bind(operation: Any) -> EDPECError:
    """Return the error for a gate that cannot be decomposed while its parameters are unbound."""
    return EDPECError(
        f"The gate {operation.name!r} cannot be decomposed while its parameters are unbound. Bind "
        "them with circuit.assign_parameters, and give a PUB for each point. For a sweep in one "
        "PUB, write it as Pauli rotations or as a PauliEvolutionGate."
    )


def is_library_gate(operation: Any) -> bool:
    """Say whether this is Qiskit's own gate of its name, with or without a label."""
    if operation.name not in STANDARD:
        return isinstance(operation, PauliEvolutionGate)
    return getattr(operation, "base_class", None) is STANDARD[operation.name].base_class


def acts_as_named(operation: Any) -> bool:
    """Say whether a gate equals the standard gate of its name, as one read from OpenQASM may."""
    if (standard := STANDARD.get(operation.name)) is None:
        return False
    if is_library_gate(operation):
        return True
    definition = definition_of(operation)
    if definition is None or _signature(operation) != _signature(standard):
        return False
    symbols = {s for p in operation.params for s in getattr(p, "parameters", ())}
    # Two different functions of the angles do not agree at a generic point.
    draws = np.random.default_rng(0).uniform(0.3, 1.3, len(symbols)).tolist()
    point = dict(zip(sorted(symbols, key=str), draws, strict=True))
    try:
        angles = [
            float(p.bind_all(point) if isinstance(p, ParameterExpression) else p)
            for p in operation.params
        ]
        own = Operator(definition.assign_parameters(point, strict=False))
    except (QiskitError, ArithmeticError, TypeError, ValueError):
        return False
    return own.equiv(standard.base_class(*angles), rtol=0, atol=1e-10)


def device_readout(operation: Any) -> list[tuple[str, Instruction]]:
    """Say whether a device's own instruction, such as ``measure_2``, measures or resets.

    One that does both is split into the plain two. A device's instruction has no definition: one
    that has is the user's block, and gives nothing.
    """
    name = operation.name
    if not name.startswith(("measure", "reset")) or _is_defined(operation):
        return []
    kind = name.partition("_")[0]
    if kind not in STANDARD or _signature(operation)[:2] != _signature(STANDARD[kind])[:2]:
        return []
    if name.startswith("measure_reset"):
        return [(part, STANDARD[part]) for part in ("measure", "reset")]
    return [(kind, STANDARD[kind] if name == kind else operation)]


def _signature(operation: Any) -> tuple[Hashable, ...]:
    return operation.num_qubits, operation.num_clbits, len(getattr(operation, "params", ()))


def _is_defined(operation: Any) -> bool:
    return definition_of(operation) is not None
