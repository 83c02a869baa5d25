"""Write any two-qubit Clifford gate with CZ."""

from __future__ import annotations

from functools import cache

from ..spacetime.definitions import STANDARD
from ..spacetime.flatten import Operation, flatten

CZ = Operation.of(STANDARD["cz"], 0, 1)


def by_cz(op: Operation) -> list[Operation]:
    """Return a gate as one-qubit gates and CZ. A one-qubit gate stays as it is."""
    if len(op.qubits) == 1 or op.name == "cz":
        return [op]
    return [step.moved(op.qubits) for step in _cz_form(op.name)]


# One entry for each standard gate. It takes 0.1 ms to make, and is read for every such gate.
@cache
def _cz_form(name: str) -> list[Operation]:
    if name == "cx":
        hadamard = Operation.of(STANDARD["h"], 1)
        return [hadamard, CZ, hadamard]
    steps = flatten(STANDARD[name].definition, {"cx", "cz"})
    return [part for op in steps for part in by_cz(op)]
