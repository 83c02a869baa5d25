"""Error rates from a backend's calibration data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from qiskit.transpiler import Target

from .layer import DEVICE_GATES, RZZ

# Calibration data gives a dead part the error 1, and a blind readout 1/2.
DEAD = 0.5


def _errors(target: Target, names: Iterable[str]) -> dict[tuple[int, ...], float]:
    return {
        qubits: properties.error
        for name in sorted(set(names) & set(target.operation_names))
        for qubits, properties in target[name].items()
        if qubits is not None and properties is not None and properties.error is not None
    }


def name_part(qubits: Sequence[int]) -> str:
    """Return the name of a part of a device, as in "qubit 3" or "coupler 3-4"."""
    return f"{'coupler' if qubits[1:] else 'qubit'} {'-'.join(map(str, qubits))}"


def readout_errors(target: Target) -> dict[int, float]:
    """Return each qubit's readout error."""
    return {qubit: error for (qubit,), error in _errors(target, ["measure"]).items()}


def pulse_errors(target: Target) -> dict[int, float]:
    """Return the average infidelity of each qubit's sx gate."""
    return {qubit: error for (qubit,), error in _errors(target, ["sx"]).items()}


def gate_errors(target: Target, gate: str = "cz") -> dict[tuple[int, ...], float]:
    """Return the average infidelity of a layer's gate on each coupler, under both orders.

    That is the device's own Clifford gate, or for rzz its own figure wherever one is stated.
    """
    errors = _either_order(_errors(target, DEVICE_GATES))
    return errors | _either_order(_errors(target, [RZZ])) if gate == RZZ else errors


def _either_order(errors: dict[tuple[int, ...], float]) -> dict[tuple[int, ...], float]:
    return {qubits[::-1]: error for qubits, error in errors.items()} | errors


def pairs_without_rzz(target: Target) -> set[tuple[int, ...]]:
    """Return the ascending pairs where a device that has rzz lacks it, or gives it as dead.

    It is calibrated apart from CZ: on one snapshot of a Heron, 49 couplers had none, and 7 no CZ.
    """
    if RZZ not in target or (coupling := target.build_coupling_map()) is None:
        return set()
    errors = gate_errors(target, RZZ)
    return {
        tuple(sorted(pair))
        for pair in coupling.get_edges()
        if errors.get(pair, 0) >= DEAD
        or not any(target.instruction_supported(RZZ, on) for on in (pair, pair[::-1]))
    }
