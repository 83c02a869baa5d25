"""Find a circuit's checks without being told."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..noise.layer import ONE_QUBIT_LAYERS
from .bits import group_rows, in_span, null_space, set_bits, to_ints
from .checks import Parity, parity_of, record_matrix, validate
from .circuit import LayeredCircuit
from .frame import Frame, anticommuting
from .gates import LETTERS, X, Z


def _obstructions(frame: Frame, sites: np.ndarray, letters: np.ndarray) -> list[int]:
    """Return a vector for each Pauli such that a product is a valid check iff they XOR to zero."""
    images = frame.images[sites, letters]
    axes = frame.axes[group_rows(frame.axes)[0]]
    return to_ints(np.c_[images[:, : images.shape[1] // 2], anticommuting(images, axes)])


def find_checks(frame: Frame, basis: str, terms: np.ndarray, symmetries: bool) -> list[Parity]:
    """Find independent checks, none of whose products fixes the value of a term.

    Args:
        basis: The letters in which the wires are finally measured.
        terms: The wires that each observable term reads, as a Boolean matrix.
        symmetries: Admit every parity of the records. Otherwise a parity is one wire in Z, or is
            made of bits that the user's circuit measures.
    """
    circuit = frame.circuit
    width = circuit.width
    vectors = _obstructions(frame, frame.record_sites, frame.record_letters(basis))
    observed = set(np.flatnonzero(terms.any(axis=0)).tolist())
    measured = {record for record in circuit.clbits.values() if record < width}
    middle = range(width, len(vectors))
    finals = [
        wire
        for wire in range(width)
        if (symmetries or (basis[wire] == "Z" and (wire in measured or not vectors[wire])))
        and (vectors[wire] or wire not in observed)
    ]
    # With the observed wires first, any check that has another bit has one to itself.
    order = (
        [w for w in finals if w in observed] + [*middle] + [w for w in finals if w not in observed]
    )
    groups = [
        [order[index] for index in set_bits(subset)]
        for subset in _shorten(null_space(vectors[record] for record in order))
    ]
    inner = [sum(1 << record for record in group) for group in groups if observed >= set(group)]
    wanted = [sum(1 << int(wire) for wire in np.flatnonzero(term)) for term in terms]
    if any(in_span(inner, [term for term in wanted if term])):
        groups = [group for group in groups if not observed >= set(group)]
    singles = {group[0] for group in groups if len(group) == 1}
    for earlier, later in _repeated_readings(circuit):
        if {earlier, later} <= singles:
            groups[groups.index([later])] = [later, earlier]
    return [parity_of(frame, group, basis) for group in sorted(groups, key=sorted)]


def _repeated_readings(circuit: LayeredCircuit) -> Iterator[tuple[int, int]]:
    """Pair each record with the one before it on its wire, unless a reset lies between them."""
    last: dict[int, int] = {}
    record = circuit.width
    for layer in circuit.layers:
        for (wire,) in layer.pairs if layer.gate in ONE_QUBIT_LAYERS else ():
            earlier = last.pop(wire, None)
            if layer.gate == "measure":
                yield from [] if earlier is None else [(earlier, record)]
                last[wire], record = record, record + 1
    yield from ((earlier, wire) for wire, earlier in last.items())


def _shorten(subsets: list[int]) -> list[int]:
    """Compare a repeated measurement with its last reading instead of its first.

    The group of checks is the same, but a fault then triggers few of them.
    """
    last: dict[int, int] = {}
    short = []
    for subset in subsets:
        own = 1 << (subset.bit_length() - 1)
        rest = subset ^ own
        short.append(own | last[rest] if rest and rest in last else subset)
        last[rest] = own
    return short


def independent_of(frame: Frame, known: Sequence[Parity], more: Sequence[Parity]) -> list[Parity]:
    """Keep those of ``more`` that do not follow from ``known`` and from each other."""
    rows = record_matrix(frame, [*known, *more])
    vectors = to_ints(np.packbits(rows, axis=1))
    implied = {subset.bit_length() - 1 for subset in null_space(vectors)}
    return [check for index, check in enumerate(more, len(known)) if index not in implied]


def list_symmetries(frame: Frame) -> list[Parity]:
    """Return generators of the Paulis at the circuit's end whose value is fixed."""
    circuit = frame.circuit
    sites = np.repeat(frame.record_sites[: circuit.width], 2)
    letters = np.tile([Z, X], circuit.width)
    found = []
    for subset in null_space(_obstructions(frame, sites, letters)):
        codes = np.zeros(circuit.width, int)
        for index in set_bits(subset):
            codes[index // 2] ^= letters[index]
        basis = "".join(LETTERS[code] for code in codes)
        found.append(parity_of(frame, np.flatnonzero(codes).tolist(), basis))
    return found


def complete_basis(frame: Frame, partial: str, checks: Sequence[Parity]) -> str:
    """Choose letters for the wires marked I, so that as many checks as possible can be read."""
    basis = list(partial)
    for check in sorted(checks, key=lambda check: len(check.qubits)):
        needs = dict(zip(check.records(frame.circuit), check.letters, strict=False))
        if all(basis[wire] in ("I", letter) for wire, letter in needs.items()):
            for wire, letter in needs.items():
                basis[wire] = letter
    return "".join(basis).replace("I", "Z")


def checks_without_observables(
    frame: Frame, request: str | Sequence[Parity]
) -> tuple[str, list[Parity]]:
    """Return a basis and the checks of a request, when no observable is known yet.

    The request is "auto", "symmetries", or given checks.
    """
    free, symmetries = "I" * frame.circuit.width, request == "symmetries"
    if not isinstance(request, str):
        return complete_basis(frame, free, request), [validate(frame, check) for check in request]
    basis = complete_basis(frame, free, list_symmetries(frame) if symmetries else ())
    return basis, find_checks(frame, basis, np.zeros((0, len(free)), bool), symmetries)
