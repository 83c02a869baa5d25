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
from ..spacetime.frame import Frame, anticommuting
from .classes import classify, syndromes_of

_TERMS_AT_ONCE = 2048


class _Cones:
    """The cones of any of ``terms`` over a table's merged faults, worked out in blocks of terms.

    Attributes:
        faults: The table's faults, without checks.
    """

    def __init__(self, frame: Frame, table: FaultTable, terms: np.ndarray, merge: bool) -> None:
        self._frame, self._terms, self.table = frame, terms, table
        self.faults = classify(frame, table, (), merge)
        self._places = {term.tobytes(): place for place, term in enumerate(terms)}
        self._blocks: dict[int, np.ndarray] = {}

    def of(self, terms: np.ndarray) -> np.ndarray:
        """Return whether each fault can change each of some terms, shaped (terms, faults)."""
        places = (divmod(self._places[term.tobytes()], _TERMS_AT_ONCE) for term in terms)
        rows = np.array([self._block(block)[row] for block, row in places], np.uint64)
        return unpack(rows, len(self.faults.rates))

    def _block(self, index: int) -> np.ndarray:
        """Return the cones of a block of terms, with a bit for each fault: (terms, words)."""
        if index not in self._blocks:
            terms = self._terms[index * _TERMS_AT_ONCE :][:_TERMS_AT_ONCE]
            row_cones = light_cones(self._frame, self.table, term_images(self._frame, terms))
            words = self.faults.gather_cones(row_cones).T
            columns = (np.ascontiguousarray(unpack(word[:, None], 64).T) for word in words)
            self._blocks[index] = np.vstack(list(map(pack, columns)))
        return self._blocks[index]


class CheckedFaults:
    """A circuit's faults as one set of checks sees them.

    Its table is that of ``shared``, and then the flips of the bits that the checks read. The last
    ``weighed`` checks are symmetries for syndrome weights. They do not split the classes.

    Attributes:
        records: The measured bits that any check reads.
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
        shared: _Cones,
        merge: bool,
        weighed: int,
    ) -> None:
        self._frame, self._shared = frame, shared
        records, num_selecting = record_matrix(frame, checks), len(checks) - weighed
        self.records = np.flatnonzero(records.any(axis=0)).tolist()
        self.read, self._weighed = records[:, : frame.circuit.width], checks[num_selecting:]
        self.table, faults = shared.table, shared.faults
        if checks:
            self.table = list_faults(frame.circuit, noise, basis, self.records)
            faults = classify(frame, self.table, checks[:num_selecting], merge)
        self.faults = replace(faults, syndromes=np.pad(faults.syndromes, ((0, 0), (0, weighed))))
        self.marks = self.marks_of(self.table)[faults.rows]

        # A merged fault stands for its first row, so only a flip of bits alone is not shared.
        first_flip = len(shared.table)
        self._places = np.r_[shared.faults.fault_of_row, 0][np.minimum(faults.rows, first_flip)]
        self._only_flips = faults.rows >= first_flip
        flips = first_flip + np.flatnonzero(faults.fault_of_row[first_flip:] >= 0)
        self._flipping = faults.fault_of_row[flips]
        self._flip_images = (
            self.table.combine(frame.images)[flips] if len(flips) else frame.axes[:0]
        )

    def marks_of(self, table: FaultTable) -> np.ndarray:
        """Return the mark of each row of a table, shaped (rows,)."""
        if not self._weighed:
            return np.zeros(len(table), np.uint8)
        return syndromes_of(self._frame, table, self._weighed)[:, 0].astype(np.uint8)

    def cones(self, terms: np.ndarray) -> np.ndarray:
        """Return whether each fault can change each of some terms, shaped (faults, terms).

        ``terms`` holds letter codes, shaped (terms, wires). See docs/method.md, "Light cones".
        """
        cones = np.ones((len(terms), len(self._places)), bool)
        if len(terms) and len(self._shared.faults.rates):
            cones = self._shared.of(terms)
            if self.table is not self._shared.table:
                cones = cones.take(self._places, axis=1) | self._only_flips
        if len(terms) and len(self._flipping):
            images = term_images(self._frame, terms)
            flipped = unpack(anticommuting(self._flip_images, images), len(terms))
            # The rows of a merged fault act alike, so it is outside a cone if any of them is.
            np.logical_and.at(cones.T, self._flipping, flipped)
        return cones.T


def term_images(frame: Frame, terms: np.ndarray) -> np.ndarray:
    """Return each term carried back to the input, packed and shaped (terms, words).

    ``terms`` holds letter codes, shaped (terms, wires).
    """
    width = frame.circuit.width
    return np.bitwise_xor.reduce(frame.images[frame.record_sites[:width], terms], axis=1)


class FaultPool:
    """The faults of one circuit under one model, for any bases of ``terms``.

    ``terms`` holds letter codes, shaped (terms, wires). With ``merge``, faults that act alike are
    one.
    """

    def __init__(self, frame: Frame, noise: NoiseModel, terms: np.ndarray, merge: bool) -> None:
        self.frame, self.noise, self.merge, self._terms = frame, noise, merge, terms
        self._checked: dict[Hashable, CheckedFaults] = {}

    @cached_property
    def _shared(self) -> _Cones:
        """The faults that no basis and no check changes, with their cones."""
        table = list_faults(self.frame.circuit, self.noise, "", ())
        return _Cones(self.frame, table, self._terms, self.merge)

    def checked(self, basis: str, checks: Sequence[Parity], weighed: int = 0) -> CheckedFaults:
        """Return the faults as some checks see them. Bases with the same table share them.

        The checks must be readable in ``basis``, and the last ``weighed`` give syndrome weights.
        """
        wires = self.frame.circuit.wires
        read = {qubit for check in checks for qubit in check.qubits}
        # A joint flip beside a check's bit is a Z on a wire that is read in X, and else an X.
        joint = (pair for pair in self.noise.joint_readout if not read.isdisjoint(pair))
        in_x = (basis[wires[qubit]] == "X" for pair in joint for qubit in pair if qubit in wires)
        if (key := (tuple(checks), weighed, *in_x)) not in self._checked:
            arguments = basis, checks, self._shared, self.merge, weighed
            self._checked[key] = CheckedFaults(self.frame, self.noise, *arguments)
        return self._checked[key]
