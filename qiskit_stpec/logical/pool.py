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
        records: The measured bits that any check reads. Only their flips are in the table.
        read: Whether each check reads each wire, shaped (checks, wires).
        table: The model's faults, unmerged.
        faults: The same by class, and merged if that was asked for.
        marks: Each fault's mark, shaped (faults,).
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
        records, num_selecting = record_matrix(frame, checks), len(checks) - weighed
        self.records = np.flatnonzero(records.any(axis=0)).tolist()
        self.read, self._weighed = records[:, : frame.circuit.width], checks[num_selecting:]
        self.table = list_faults(frame.circuit, noise, basis, self.records)
        faults = classify(frame, self.table, checks[:num_selecting], merge)
        self.faults = replace(faults, syndromes=np.pad(faults.syndromes, ((0, 0), (0, weighed))))
        self.marks = self.marks_of(self.table)[faults.rows]
        self._blocks: dict[int, np.ndarray] = {}

    def marks_of(self, table: FaultTable) -> np.ndarray:
        """Return the mark of each row of a table, shaped (rows,)."""
        return syndromes_of(self._frame, table, self._weighed)[:, 0].astype(np.uint8)

    @cached_property
    def _places(self) -> dict[bytes, int]:
        """The index of each term, by the bytes of its letters."""
        return {term.tobytes(): place for place, term in enumerate(self._terms)}

    def cones(self, terms: np.ndarray) -> np.ndarray:
        """Return whether each fault can change each of some terms, shaped (faults, terms).

        ``terms`` holds letter codes, shaped (terms, wires). See docs/method.md, "Light cones".
        """
        count = len(self.faults.rates)
        places = (divmod(self._places[term.tobytes()], _TERMS_AT_ONCE) for term in terms)
        rows = np.array([self._block(block)[row] for block, row in places], np.uint64)
        return unpack(rows, count).T if len(terms) else np.zeros((count, 0), bool)

    def _block(self, index: int) -> np.ndarray:
        """Return the cones of a block of terms, with a bit for each fault: (terms, words)."""
        if index not in self._blocks:
            terms = self._terms[index * _TERMS_AT_ONCE :][:_TERMS_AT_ONCE]
            row_cones = light_cones(self._frame, self.table, term_images(self._frame, terms))
            words = self.faults.gather_cones(row_cones).T
            columns = (np.ascontiguousarray(unpack(word[:, None], 64).T) for word in words)
            self._blocks[index] = np.vstack(list(map(pack, columns)))
        return self._blocks[index]


def term_images(frame: Frame, terms: np.ndarray) -> np.ndarray:
    """Return each term carried back to the input, packed and shaped (terms, words).

    ``terms`` holds letter codes, shaped (terms, wires).
    """
    width = frame.circuit.width
    parts = [frame.parities(terms == code, LETTERS[code] * width) for code in (X, Y, Z)]
    return np.bitwise_xor.reduce(parts)


class FaultPool:
    """The faults of one circuit under one model, for any bases of ``terms``.

    ``terms`` holds letter codes, shaped (terms, wires). With ``merge``, faults that act alike are
    one.
    """

    def __init__(self, frame: Frame, noise: NoiseModel, terms: np.ndarray, merge: bool) -> None:
        self.frame, self.noise, self.merge, self._terms = frame, noise, merge, terms
        self._checked: dict[Hashable, CheckedFaults] = {}

    def checked(self, basis: str, checks: Sequence[Parity], weighed: int = 0) -> CheckedFaults:
        """Return the faults as some checks see them. Bases with the same checks share them.

        The checks must be readable in ``basis``, and the last ``weighed`` give syndrome weights.
        """
        wires = self.frame.circuit.wires
        letter_of_wire = {
            wires[q]: p for c in checks for p, q in zip(c.letters, c.qubits, strict=True)
        }
        # Only a joint flip makes the table depend on a letter that no check reads.
        partners = [wires[q] for pair in self.noise.joint_readout for q in pair if q in wires]
        key = tuple(checks), weighed, *(basis[wire] for wire in partners if letter_of_wire)
        if key not in self._checked:
            letters = self._terms[:, list(letter_of_wire)]
            fits = ((letters == 0) | (letters == to_codes("".join(letter_of_wire.values())))).all(
                axis=1
            )
            arguments = basis, checks, self._terms[fits], self.merge, weighed
            self._checked[key] = CheckedFaults(self.frame, self.noise, *arguments)
        return self._checked[key]
