"""How much each fault can change each term, at the angles that a circuit is run with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

import numpy as np

from ..spacetime.centring import Centred, centre
from ..spacetime.faults import FaultTable, Kind
from ..spacetime.frame import Frame
from ..spacetime.influence import InfluenceBound
from ..spacetime.propagation import estimate_influence
from .pool import term_images

# Terms that share one sweep over the circuit. Its arrays hold a number for each fault and term.
_TERMS_AT_ONCE = 128


class Influences:
    """The influences in one circuit, over all its points, for any model, checks and terms.

    Nothing is worked out until it is asked for.

    Args:
        angles: The circuit's angles in radians, shaped (points, rotations).
    """

    def __init__(self, angles: np.ndarray) -> None:
        self._angles = angles
        self._expected: list[np.ndarray] = []
        self._by_layout: dict[bytes, TableInfluences] = {}

    def expect(self, terms: np.ndarray) -> None:
        """Announce terms, with letters shaped (terms, wires), that will be asked for.

        Their bounds are found together, which is far quicker than basis by basis.
        """
        self._expected.extend(terms)

    def for_table(self, frame: Frame, table: FaultTable) -> TableInfluences:
        """Return the influences of a table's faults, which depend on no rate and on no check."""
        table = table.head(int(np.count_nonzero(~np.isin(table.kinds, _READOUT))))
        layout = blake2b(b"".join(a.tobytes() for a in (table.starts, table.sites, table.letters)))
        if (key := layout.digest()) not in self._by_layout:
            centred = centre(frame, np.unique(self._angles, axis=0))
            self._by_layout[key] = TableInfluences(frame, centred, table, self._expected)
        return self._by_layout[key]


# These come last in a table, depend on the checks, and flip a term fully or not at all.
_READOUT = Kind.READOUT, Kind.JOINT_READOUT


class TableInfluences:
    """The influences of one table's faults. Those that act alike share the least of theirs.

    Attributes:
        effects: The distinct hashes of what a fault does to the state, in ascending order.
    """

    def __init__(
        self, frame: Frame, centred: Centred, table: FaultTable, expected: list[np.ndarray]
    ) -> None:
        self._centred, self._table, self._expected = centred, table, expected
        self._bound = InfluenceBound(centred, table)
        effects = table.combine(frame.effects)
        self._order = np.argsort(effects, kind="stable")
        self.effects, self._starts = np.unique(effects[self._order], return_index=True)
        self._bounds: dict[bytes, np.ndarray] = {}
        self._estimates: dict[bytes, np.ndarray] = {}

    def bounds(self, term: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return c × b for one term, shaped (effects,). The ``others`` will be asked for next."""
        if term.tobytes() not in self._bounds:
            listed = {letters.tobytes(): letters for letters in (*others, *self._expected)}
            missing = np.array([v for key, v in listed.items() if key not in self._bounds])
            for start in range(0, len(missing), _TERMS_AT_ONCE):
                terms = missing[start : start + _TERMS_AT_ONCE]
                by_row = self._bound.of_operator(term_images(self._centred.frame, terms))
                by_row *= self._bound.of_state(by_row.max(axis=1) > 0)[:, None]
                for letters, column in zip(terms, np.ascontiguousarray(by_row.T), strict=True):
                    self._bounds[letters.tobytes()] = self._least(column)
        return self._bounds[term.tobytes()]

    def estimates(self, term: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the estimate for one term, shaped (effects,). It never exceeds the bound."""
        if term.tobytes() not in self._estimates:
            bounds = np.empty(len(self._table), np.float32)
            sizes = np.diff(self._starts, append=len(bounds))
            bounds[self._order] = np.repeat(self.bounds(term, others), sizes)
            by_row = estimate_influence(self._centred, self._table, term, bounds)
            self._estimates[term.tobytes()] = self._least(by_row)
        return self._estimates[term.tobytes()]

    def _least(self, by_row: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(by_row[self._order], self._starts) if len(by_row) else by_row


@dataclass(frozen=True, eq=False)
class Influence:
    """Half of what each fault of one basis, if it is certain, does to each term's value.

    Both arrays run from 0 to 1, are 0 outside the cones, and are shaped (faults, terms).

    Attributes:
        rows: The row of ``table`` that stands for each fault, shaped (faults,).
        terms: The terms' letter codes, shaped (terms, wires).
        cones: The whole cones, shaped (faults, terms).
    """

    source: Influences
    frame: Frame
    table: FaultTable
    rows: np.ndarray
    terms: np.ndarray
    cones: np.ndarray

    @cached_property
    def bounds(self) -> np.ndarray:
        """A rigorous bound, which holds at every point and whatever other faults occur."""
        return self._gather(TableInfluences.bounds)

    @cached_property
    def estimates(self) -> np.ndarray:
        """An estimate from Pauli propagation, which is the largest over the points."""
        return self._gather(TableInfluences.estimates)

    def _gather(
        self, read: Callable[[TableInfluences, np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        shared = self.source.for_table(self.frame, self.table)
        effects = self.table.combine(self.frame.effects)[self.rows]
        known = np.flatnonzero(np.isin(effects, shared.effects))
        places = np.searchsorted(shared.effects, effects[known])
        by_term = np.ones((len(self.terms), len(effects)), np.float32)
        for row, term in zip(by_term, self.terms, strict=True):
            row[known] = read(shared, term, self.terms)[places]
        return by_term.T * self.cones
