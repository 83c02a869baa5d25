"""Group a PUB's terms into measurement bases, and find the checks that each basis reveals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..spacetime.checks import Parity, record_matrix, validate
from ..spacetime.discovery import choose_basis, find_checks, independent_of
from ..spacetime.frame import Frame
from ..spacetime.gates import LETTERS
from ..spacetime.requests import Request

# More symmetries than this are tried only all together.
_TRIED_ALONE = 4


@dataclass(frozen=True, eq=False)
class Basis:
    """Terms that commute qubit by qubit, and the checks that can be read with them.

    Attributes:
        letters: The letter in which each wire is measured.
        terms: Indices into the PUB's terms.
        checks: The checks that the paper's estimator uses.
        ancilla_checks: Those that share no bit with a term.
        symmetries: Further sets of checks, each of which may be added if it pays.
    """

    letters: str
    terms: np.ndarray
    checks: tuple[Parity, ...]
    ancilla_checks: tuple[Parity, ...]
    symmetries: tuple[tuple[Parity, ...], ...]


def group_terms(frame: Frame, terms: np.ndarray, request: Request) -> list[Basis]:
    """Put each term, the widest first, in the first basis that fits it."""
    partial = np.zeros((0, terms.shape[1]), np.uint8)
    labels = np.zeros(len(terms), int)
    for index in np.argsort(-np.count_nonzero(terms, axis=1), kind="stable"):
        support = np.flatnonzero(term := terms[index])
        taken = partial[:, support]
        fits = np.flatnonzero(((taken == 0) | (taken == term[support])).all(axis=1))
        if not len(fits):
            partial, fits = np.r_[partial, term[None]], np.array([len(partial)])
        labels[index] = fits[0]
        partial[fits[0]] |= term
    if not isinstance(request, str):
        request = tuple(validate(frame, check) for check in request)
    return [
        _with_checks(frame, codes, np.flatnonzero(labels == label), terms > 0, request)
        for label, codes in enumerate(partial)
    ]


def _with_checks(
    frame: Frame, codes: np.ndarray, members: np.ndarray, supports: np.ndarray, request: Request
) -> Basis:
    basis = choose_basis(frame, "".join(LETTERS[code] for code in codes), request)
    symmetries: list[tuple[Parity, ...]] = []
    if isinstance(request, str):
        checks = find_checks(frame, basis, supports, symmetries=False)
        if request == "symmetries":
            more = independent_of(frame, checks, find_checks(frame, basis, supports, True))
            symmetries = [(check,) for check in more] if len(more) <= _TRIED_ALONE else []
            symmetries += [tuple(more)] * (len(more) > 1)
    else:
        checks = [check for check in request if check.readable(frame, basis)]
    shared = record_matrix(frame, checks)[:, : len(codes)] @ (codes > 0)
    ancilla = tuple(check for check, reads in zip(checks, shared, strict=True) if not reads)
    return Basis(basis, members, tuple(checks), ancilla, tuple(symmetries))
