"""Error rates from a backend's calibration data."""

from __future__ import annotations

from collections.abc import Iterable

from qiskit.transpiler import Target

from .layer import DEVICE_GATES

# Calibration data gives a dead part the error 1, and a blind readout 1/2.
DEAD = 0.5


def _errors(target: Target, names: Iterable[str]) -> dict[tuple[int, ...], float]:
    return {
        qubits: properties.error
        for name in sorted(set(names) & set(target.operation_names))
        for qubits, properties in target[name].items()
        if qubits is not None and properties is not None and properties.error is not None
    }


def readout_errors(target: Target) -> dict[int, float]:
    """Return each qubit's readout error."""
    return {qubit: error for (qubit,), error in _errors(target, ["measure"]).items()}


def pulse_errors(target: Target) -> dict[int, float]:
    """Return the average infidelity of each qubit's sx gate."""
    return {qubit: error for (qubit,), error in _errors(target, ["sx"]).items()}


def gate_errors(target: Target) -> dict[tuple[int, ...], float]:
    """Return the average infidelity of each two-qubit gate, under both orders of its qubits."""
    errors = _errors(target, DEVICE_GATES)
    return {qubits[::-1]: error for qubits, error in errors.items()} | errors
