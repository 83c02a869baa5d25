"""A PUB's measurement bases, and the checks and symmetries that each reveals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..spacetime.bits import in_span, null_space, pack, set_bits, to_ints
from ..spacetime.checks import Parity, record_matrix, validate
from ..spacetime.discovery import complete_basis, find_checks, independent_of, list_symmetries
from ..spacetime.frame import Frame
from ..spacetime.gates import LETTERS, X, Z, to_codes
from ..spacetime.requests import Request
from .task import Observables


@dataclass(frozen=True, eq=False)
class Basis:
    """Terms that commute qubit by qubit, and the checks that can be read with them.

    Attributes:
        letters: The letter in which each wire is measured.
        terms: Indices into the PUB's terms, shaped (terms,).
        checks: The checks that the paper's estimator uses.
        ancilla_checks: Those that share no bit with a term.
        symmetries: Further checks, which post-select too if that pays.
        parities: Generators of what syndrome weights may use beside the ancilla checks.
        committed: Whether earlier shots tie the basis to its checks and its symmetries.
    """

    letters: str
    terms: np.ndarray
    checks: tuple[Parity, ...]
    ancilla_checks: tuple[Parity, ...]
    symmetries: tuple[Parity, ...] = ()
    parities: tuple[Parity, ...] = ()
    committed: bool = False


class Survey:
    """The ways to measure a PUB's terms. It needs no noise model, and reads no angle.

    Attributes:
        frame: The circuit's frame.
        bases: Those that hold each term once, and need the fewest shots without noise.
    """

    def __init__(self, frame: Frame, observables: Observables, request: Request) -> None:
        self.frame, self._terms = frame, observables.terms
        squares = np.zeros(len(self._terms))
        np.maximum.at(squares, observables.sizes.indices, observables.sizes.data**2)
        self._request = request
        if not isinstance(request, str):
            self._request = tuple(validate(frame, check) for check in request)
        self._checks: dict[Hashable, tuple[Parity, ...]] = {}
        self.bases = [self._basis(members) for members in group_terms(self._terms, squares)]

    def checks(self, letters: str) -> tuple[Parity, ...]:
        """Return the checks that the paper's estimator uses in a basis."""
        if isinstance(self._request, str):
            return self._find(letters, False)
        return tuple(check for check in self._request if check.readable(self.frame, letters))

    @cached_property
    def _generators(self) -> np.ndarray:
        """Generators of the Paulis whose final value is fixed, as letters: (generators, wires)."""
        listed, circuit = list_symmetries(self.frame), self.frame.circuit
        codes = np.zeros((len(listed), circuit.width), np.uint8)
        for row, check in zip(codes, listed, strict=True):
            row[check.records(circuit)] = to_codes(check.letters)
        return codes

    def _readable(self, codes: np.ndarray) -> list[int]:
        """Return a basis of the generators' products that commute with ``codes`` on each wire.

        ``codes`` is shaped (wires,). Each product is a mask with a bit for each generator.
        """
        generators = self._generators
        clashes = ((generators & X > 0) & (codes & Z > 0)) ^ (
            (generators & Z > 0) & (codes & X > 0)
        )
        return null_space(to_ints(pack(clashes)))

    def _complete(self, codes: np.ndarray) -> str:
        """Return ``codes`` as a string, with letters on the free wires that reveal checks.

        Short symmetries come first.
        """
        if self._request != "symmetries":
            given = () if isinstance(self._request, str) else self._request
            return complete_basis(self.frame, _spell(codes), given)
        options = _products(self._generators, self._readable(codes))
        for option in options[np.argsort(np.count_nonzero(options, axis=1), kind="stable")]:
            if ((option == codes) | (option * codes == 0)).all():
                codes = codes | option
        return _spell(codes).replace("I", "Z")

    def _find(self, letters: str, symmetries: bool) -> tuple[Parity, ...]:
        """Return a basis's checks, with or without those that share bits with the terms.

        The search runs once for all the bases that can read the same group of checks.
        """
        circuit = self.frame.circuit
        final = len(circuit.record_wires) == circuit.width
        key = symmetries, tuple(self._readable(to_codes(letters))) if final else letters
        if key not in self._checks:
            supports = (self._terms[:0] if symmetries else self._terms) > 0
            self._checks[key] = tuple(find_checks(self.frame, letters, supports, symmetries))
        return self._checks[key]

    def _basis(self, members: np.ndarray) -> Basis:
        """Return the basis that reads the terms with the indices ``members``."""
        letters = self._complete(np.bitwise_or.reduce(self._terms[members]))
        checks, supports = self.checks(letters), self._terms[members] > 0
        shared = record_matrix(self.frame, checks)[:, : len(letters)] @ supports.any(axis=0)
        ancilla = tuple(check for check, reads in zip(checks, shared, strict=True) if not reads)
        if self._request != "symmetries" or not (every := self._find(letters, True)):
            return Basis(letters, members, checks, ancilla)
        more = self._beside(checks, every, supports)
        parities = more if ancilla == checks else self._beside(ancilla, every, supports)
        return Basis(letters, members, checks, ancilla, more, parities)

    def _beside(
        self, known: Sequence[Parity], more: Sequence[Parity], supports: np.ndarray
    ) -> tuple[Parity, ...]:
        """Return those of ``more`` that add to ``known``, while no product fixes a term's value.

        ``supports`` says whether each term reads each wire, and is shaped (terms, wires).
        """
        more = independent_of(self.frame, known, more)
        records = to_ints(pack(record_matrix(self.frame, [*known, *more])))
        span, term_records = records[: len(known)], to_ints(pack(supports))
        kept = []
        for check, record in zip(more, records[len(known) :], strict=True):
            if not any(in_span([*span, record], term_records)):
                kept.append(check)
                span.append(record)
        return tuple(kept)


def group_terms(terms: np.ndarray, squares: np.ndarray) -> list[np.ndarray]:
    """Return groups of terms that commute qubit by qubit, each as indices in ascending order.

    A group whose terms have the squared coefficients w costs about √Σw, and the shots go as the
    square of the groups' sum. So each term, the largest first, joins the heaviest group that can
    read it, where it adds the least cost.

    Args:
        terms: The terms' letters, shaped (terms, wires).
        squares: Their squared coefficients w, shaped (terms,).
    """
    x, z = pack(terms & X > 0), pack(terms & Z > 0)
    # The row after the last group stays empty, and stands for a new one.
    group_x, group_z, sums = np.zeros_like(x), np.zeros_like(z), np.zeros(len(terms))
    groups: list[list[int]] = []
    for term in np.lexsort((-np.count_nonzero(terms, axis=1), -squares)).tolist():
        held_x, held_z = group_x[: len(groups) + 1], group_z[: len(groups) + 1]
        shared = (held_x | held_z) & (x[term] | z[term])
        clashes = ((held_x ^ x[term]) | (held_z ^ z[term])) & shared
        fits = np.flatnonzero(~clashes.any(axis=1))
        group = fits[np.argmax(sums[fits])]
        if group == len(groups):
            groups.append([])
        groups[group].append(term)
        group_x[group] |= x[term]
        group_z[group] |= z[term]
        sums[group] += squares[term]
    return [np.sort(members) for members in groups]


def _products(generators: np.ndarray, subsets: Sequence[int]) -> np.ndarray:
    """Return the letters of the product of each subset of generators: (subsets, wires)."""
    rows = [np.bitwise_xor.reduce(generators[set_bits(subset)]) for subset in subsets]
    return np.array(rows, np.uint8).reshape(len(subsets), generators.shape[1])


def _spell(codes: np.ndarray) -> str:
    return "".join(LETTERS[code] for code in codes.tolist())
