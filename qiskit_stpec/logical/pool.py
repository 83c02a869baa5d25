"""The faults that many measurement bases share, so that each table is worked out once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..noise.model import NoiseModel
from ..spacetime.bits import pack, unpack
from ..spacetime.checks import Parity, record_matrix
from ..spacetime.cones import light_cones
from ..spacetime.faults import FaultTable, list_faults
from ..spacetime.frame import Frame
from ..spacetime.gates import LETTERS, X, Y, Z, to_codes
from .classes import classify, syndromes_of

_TERMS_AT_ONCE = 2048


class CheckedFaults:
    """A circuit's faults as one set of checks sees them, with the cones of any of ``terms``.

    The last ``weighed`` checks are symmetries for syndrome weights. They do not split the classes.

    Attributes:
        read: Whether each check reads each wire.
        marks: For each fault, a bit for each weighed check that it flips.
    """

    def __init__(
        self,
        frame: Frame,
        noise: NoiseModel,
        basis: str,
        checks: Sequence[Parity],
        terms: np.ndarray,
        merge: bool,
        weighed: int,
    ) -> None:
        self._frame, self._terms = frame, terms
        records, selecting = record_matrix(frame, checks), len(checks) - weighed
        self.records = np.flatnonzero(records.any(axis=0)).tolist()
        self.read, self._weighed = records[:, : frame.circuit.width], checks[selecting:]
        self.table = list_faults(frame.circuit, noise, basis, self.records)
        faults = classify(frame, self.table, checks[:selecting], merge)
        self.faults = replace(faults, syndromes=np.pad(faults.syndromes, ((0, 0), (0, weighed))))
        self.marks = self.marks_of(self.table)[faults.rows]
        self._blocks: dict[int, np.ndarray] = {}

    def marks_of(self, table: FaultTable) -> np.ndarray:
        """Return the mark of each row of a table."""
        return syndromes_of(self._frame, table, self._weighed)[:, 0].astype(np.uint8)

    @cached_property
    def _places(self) -> dict[bytes, int]:
        return {term.tobytes(): place for place, term in enumerate(self._terms)}

    def cones(self, terms: np.ndarray) -> np.ndarray:
        """Say whether each fault can change each of some terms."""
        count = len(self.faults.rates)
        places = (divmod(self._places[term.tobytes()], _TERMS_AT_ONCE) for term in terms)
        rows = np.array([self._block(block)[row] for block, row in places], np.uint64)
        return unpack(rows, count).T if len(terms) else np.zeros((count, 0), bool)

    def _block(self, index: int) -> np.ndarray:
        """Return a row of packed faults for each term of a block."""
        if index not in self._blocks:
            terms = self._terms[index * _TERMS_AT_ONCE :][:_TERMS_AT_ONCE]
            found = light_cones(self._frame, self.table, term_images(self._frame, terms))
            words = self.faults.gather_cones(found).T
            columns = (np.ascontiguousarray(unpack(word[:, None], 64).T) for word in words)
            self._blocks[index] = np.vstack(list(map(pack, columns)))
        return self._blocks[index]


def term_images(frame: Frame, terms: np.ndarray) -> np.ndarray:
    """Carry each term back to the input."""
    width = frame.circuit.width
    parts = [frame.parities(terms == code, LETTERS[code] * width) for code in (X, Y, Z)]
    return np.bitwise_xor.reduce(parts)


class FaultPool:
    """The faults of one circuit under one model, for any bases of ``terms``."""

    def __init__(self, frame: Frame, noise: NoiseModel, terms: np.ndarray, merge: bool) -> None:
        self.frame, self.noise, self.merge, self._terms = frame, noise, merge, terms
        self._found: dict[Hashable, CheckedFaults] = {}

    def checked(self, basis: str, checks: Sequence[Parity], weighed: int = 0) -> CheckedFaults:
        """Return the faults for some checks, which can be read in ``basis``."""
        wires = self.frame.circuit.wires
        needed = {wires[q]: p for c in checks for p, q in zip(c.letters, c.qubits, strict=True)}
        # Only a joint flip makes the table depend on a letter that no check reads.
        partners = [wires[q] for pair in self.noise.joint_readout for q in pair if q in wires]
        key = tuple(checks), weighed, *(basis[wire] for wire in partners if needed)
        if key not in self._found:
            letters = self._terms[:, list(needed)]
            fits = ((letters == 0) | (letters == to_codes("".join(needed.values())))).all(axis=1)
            given = basis, checks, self._terms[fits], self.merge, weighed
            self._found[key] = CheckedFaults(self.frame, self.noise, *given)
        return self._found[key]
