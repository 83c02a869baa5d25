"""The user's choice of checks, and the annotation that carries it with a circuit."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from qiskit.circuit import ClassicalRegister, Clbit, QuantumCircuit, QuantumRegister, Qubit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp
from qiskit.transpiler import TranspileLayout

from ..errors import EDPECError
from ..noise.layer import PAIR_GATES, RZZ
from .checks import Parity, validate
from .circuit import LayeredCircuit
from .flatten import Slice
from .frame import build_frame
from .reader import read_slices

METADATA_KEY = "stpec"
# Version 2 added "fractional", and version 3 "delays", "entangled" and "mediators".
METADATA_VERSION = 3
MODES = ("auto", "symmetries")

# One of MODES, or checks that were asked for and are valid.
Request = str | tuple[Parity, ...]


@dataclass(frozen=True, init=False)
class Check:
    """A parity of classical bits whose value the ideal circuit fixes.

    Args:
        clbits: The bits, or their indices. Each stands for the last measurement written to it,
            which may be in mid-circuit.
        value: The ideal parity, 0 or 1. It is derived from the circuit, and verified if given.
    """

    clbits: tuple[Clbit | int, ...]
    value: int | None

    def __init__(self, clbits: Iterable[Clbit | int], value: int | None = None) -> None:
        bits = tuple(clbits) if isinstance(clbits, Iterable) else ()
        if not bits or not all(isinstance(bit, Clbit | Integral) for bit in bits):
            raise EDPECError(f"A Check takes a list of classical bits or indices, not {clbits!r}.")
        if value not in (None, 0, 1):
            raise EDPECError(f"The value of a Check is a parity, 0 or 1, not {value!r}.")
        object.__setattr__(self, "clbits", bits)
        object.__setattr__(self, "value", None if value is None else int(value))


def coerce_checks(checks: Any) -> str | list[Any]:
    """Validate the form of a ``checks`` argument."""
    if isinstance(checks, QuantumRegister | ClassicalRegister | Pauli | Check):
        return [checks]
    if isinstance(checks, PauliList):
        return list(checks)
    if checks in MODES if isinstance(checks, str) else isinstance(checks, Iterable):
        return checks if isinstance(checks, str) else list(checks)
    raise EDPECError(
        f'checks is {checks!r}, but must be "auto", "symmetries", or a list of qubits, registers, '
        "Paulis or Check objects."
    )


def resolve(
    checks: str | Sequence[Any],
    circuit: QuantumCircuit,
    layout: TranspileLayout | None,
    slices: Sequence[Slice],
) -> Request:
    """Place checks that are given on the user's own bits on the transpiled circuit."""
    if isinstance(checks, str):
        return checks
    layered = read_slices(slices)
    resolver = _Resolver(circuit, layout, layered)
    parities = [parity for item in checks for parity in resolver.parities(item)]
    frame = build_frame(read_slices(slices, requested_qubits(tuple(parities))))
    return tuple(validate(frame, parity) for parity in parities)


def name_bit(bit: Qubit | Clbit | None) -> str:
    """Return a bit's name, as "anc[0]", or "" unless the user has named its register."""
    register = bit and bit._register
    if bit is None or register is None or re.fullmatch(r"[qc]\d*", register.name):
        return ""
    return f"{register.name}[{bit._index}]"


def requested_qubits(request: Request) -> list[int]:
    """List the qubits that must be measured for a request, idle or not."""
    return [] if isinstance(request, str) else [q for check in request for q in check.qubits]


def write_check(check: Parity) -> dict[str, Any]:
    """Return a check as JSON types, in the form that annotations and manifests store."""
    return {
        "name": check.name,
        "letters": check.letters,
        "qubits": list(check.qubits),
        "middle": list(check.middle),
        "value": check.value,
    }


def read_check(tree: Mapping[str, Any]) -> Parity:
    """Return the check that :func:`write_check` stored."""
    return Parity(
        name=tree["name"],
        letters=tree["letters"],
        qubits=tuple(tree["qubits"]),
        middle=tuple(tree["middle"]),
        value=tree["value"],
    )


def annotation(request: Request, checks: Sequence[Parity], fractional: bool) -> dict[str, Any]:
    """Return a request, the checks that it gives, and whether rzz is native, as JSON types."""
    return {
        "version": METADATA_VERSION,
        "mode": request if isinstance(request, str) else "given",
        "checks": list(map(write_check, checks)),
        "fractional": fractional,
    }


def annotation_of(circuit: QuantumCircuit) -> Mapping[str, Any]:
    """Return the annotation that our passes left on a circuit, which is empty if there is none."""
    tree = (getattr(circuit, "metadata", None) or {}).get(METADATA_KEY)
    return tree if isinstance(tree, Mapping) else {}


def native_gates(circuit: QuantumCircuit, gates: Collection[str] = PAIR_GATES) -> frozenset[str]:
    """Return the two-qubit gates that run as they are: ``gates``, and rzz if it is marked so."""
    fractional = annotation_of(circuit).get("fractional") is True
    return frozenset(gates).union([RZZ] * fractional)


def annotated_request(circuit: QuantumCircuit) -> Request:
    """Read the request that travels with a circuit. A circuit without one asks for "auto"."""
    tree = (circuit.metadata or {}).get(METADATA_KEY)
    if tree is None:
        return "auto"
    try:
        if tree["version"] <= METADATA_VERSION:
            if tree["mode"] in MODES:
                return tree["mode"]
            return tuple(map(read_check, tree["checks"]))
    except (KeyError, TypeError):
        pass
    raise EDPECError(
        f"circuit.metadata[{METADATA_KEY!r}] is damaged or comes from a newer release. Transpile "
        "the circuit again, or upgrade qiskit-stpec."
    )


class _Resolver:
    def __init__(
        self, circuit: QuantumCircuit, layout: TranspileLayout | None, layered: LayeredCircuit
    ) -> None:
        self._layered = layered
        self._clbits = {bit: index for index, bit in enumerate(circuit.clbits)}
        if layout is None:
            self._virtual = {qubit: index for index, qubit in enumerate(circuit.qubits)}
            self._physical = list(range(circuit.num_qubits))
        else:
            self._virtual = layout.input_qubit_mapping
            self._physical = layout.final_index_layout()

    def parities(self, item: Any) -> Iterator[Parity]:
        if isinstance(item, QuantumRegister | ClassicalRegister):
            for bit in item:
                yield from self.parities(bit)
        elif isinstance(item, Qubit | Integral):
            index = self._virtual.get(item, -1) if isinstance(item, Qubit) else int(item)
            if not 0 <= index < len(self._physical):
                raise EDPECError(
                    f"The check {item!r} is not one of the circuit's {len(self._physical)} qubits. "
                    "Give checks on your own qubits, as they are before transpiling."
                )
            qubit = next((bit for bit, own in self._virtual.items() if own == index), None)
            name = name_bit(qubit) or f"qubit {index}"
            yield Parity(f"Z on {name}", "Z", (self._physical[index],))
        elif isinstance(item, Clbit | Check):
            yield self._from_clbits(item if isinstance(item, Check) else Check([item]))
        else:
            yield self._from_pauli(item)

    def _from_clbits(self, check: Check) -> Parity:
        layered = self._layered
        indices = [
            self._clbits.get(b, -1) if isinstance(b, Clbit) else int(b) for b in check.clbits
        ]
        records: set[int] = set()
        for bit, index in zip(check.clbits, indices, strict=True):
            if index not in layered.clbits:
                raise EDPECError(
                    f"A check reads the classical bit {bit!r}, which the circuit never measures. "
                    "Measure into it, or take it out of the check."
                )
            records ^= {layered.clbits[index]}
        qubits = tuple(layered.qubits[r] for r in sorted(records) if r < layered.width)
        middle = tuple(r - layered.width for r in sorted(records) if r >= layered.width)
        bits = list(self._clbits)
        names = [name_bit(bits[index]) for index in indices]
        name = f"on {', '.join(names)}" if all(names) else f"on bits {indices}"
        return Parity(name, "Z" * len(qubits), qubits, middle, check.value)

    def _from_pauli(self, item: Any) -> Parity:
        if isinstance(item, SparsePauliOp) and len(item) == 1 and item.coeffs[0] in (1, -1):
            item = item.paulis[0] if item.coeffs[0] == 1 else -item.paulis[0]
        try:
            pauli = Pauli(item) if isinstance(item, str | Pauli) else None
        except QiskitError:
            pauli = None
        if pauli is None or pauli.phase % 2 or pauli.num_qubits != len(self._physical):
            raise EDPECError(
                f"The check {item!r} must be a qubit, a register, a Check, or a Hermitian Pauli on "
                f"the circuit's own {len(self._physical)} qubits."
            )
        label = pauli.to_label().lstrip("-")[::-1]
        qubits = tuple(q for q, letter in zip(self._physical, label, strict=True) if letter != "I")
        parity = Parity(pauli.to_label(), label.replace("I", ""), qubits)
        return replace(parity, value=1) if pauli.phase else parity
