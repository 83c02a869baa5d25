"""Predict what the drawn corrections do to each term, for a control variate (docs/weights.md).

A fault j multiplies a term's value by about 1 − 2p_j. So a randomization's mean is about in
proportion to g = ∏(1 − 2p_j) over its corrections, and its weighted mean to w g. Each correction
is a Poisson event that multiplies w by −κ_j/q_j, so E[w g] = exp(2Σ κ_j p_j) for any p at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..noise.model import NoiseModel
from ..spacetime.centring import centre
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.faults import Kind, list_faults
from ..spacetime.frame import Frame, build_frame
from ..spacetime.propagation import Propagator
from .events import Events
from .terms import TermFaults

# A stored p is a multiple of one over this.
LEVELS = 32
# The Paulis that a propagation keeps. Fewer would be no faster, and with 32 the forecast lost half
# of its benefit.
_PAULIS = 256
# A sweep has one forecast, which is the mean over this many of its points.
_POINTS = 3
# For a term whose value is below about this, p is taken from the shares. Any choice from 0.1 to 0.3
# did as well.
_SMALL_VALUE = 0.2


@dataclass(frozen=True, eq=False)
class Forecast:
    """The p of some terms. Values depend on it, so it is stored, and serves every round.

    Attributes:
        noise: The model whose fault table ``rows`` refers to.
        terms: The terms' letter codes, shaped (terms, wires).
        rows: The faults that have any p, shaped (rows,).
        levels: p × ``LEVELS``, shaped (terms, rows).
    """

    circuit: LayeredCircuit
    noise: NoiseModel
    terms: np.ndarray
    rows: np.ndarray
    levels: np.ndarray
    _by_faults: WeakKeyDictionary[TermFaults, np.ndarray | None] = field(
        default_factory=WeakKeyDictionary
    )

    @cached_property
    def _effects(self) -> np.ndarray:
        """The hash of what each of ``rows`` does to the state, which finds it in any table."""
        table = list_faults(self.circuit, self.noise, "", ())
        return table.combine(build_frame(self.circuit).effects)[self.rows]

    def influence(self, term_faults: TermFaults) -> np.ndarray | None:
        """Return p, shaped (faults, terms), or ``None`` if none of the terms has a forecast."""
        if term_faults not in self._by_faults:
            self._by_faults[term_faults] = self._look_up(term_faults)
        return self._by_faults[term_faults]

    def _look_up(self, term_faults: TermFaults) -> np.ndarray | None:
        places = {term.tobytes(): place for place, term in enumerate(self.terms)}
        own = np.array([places.get(term.tobytes(), -1) for term in term_faults.terms])
        if (own < 0).all():
            return None
        table, rows = term_faults.table, term_faults.faults.rows
        effects = table.combine(term_faults.frame.effects)[rows]
        known = np.flatnonzero(np.isin(effects, self._effects))
        order = np.argsort(self._effects)
        columns = order[np.searchsorted(self._effects, effects[known], sorter=order)]
        influence = np.zeros((len(rows), len(own)), np.float32)
        influence[known] = self.levels[own][:, columns].T / np.float32(LEVELS)
        influence[_of_readout(term_faults)] = 1
        return influence * (own >= 0)


def _of_readout(term_faults: TermFaults) -> np.ndarray:
    """Return whether each fault flips measured bits, and so flips a term whose cone it is in."""
    kinds = term_faults.table.kinds[term_faults.faults.rows]
    return (kinds == Kind.READOUT) | (kinds == Kind.JOINT_READOUT)


class Cone(NamedTuple):
    """A term's letter codes, shaped (wires,), and the rows of the faults that it heeds."""

    term: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, term_faults: TermFaults, cones: np.ndarray, column: int) -> Cone:
        """Return one term's cone, from ``cones`` shaped (faults, terms)."""
        inside = cones[:, column] & ~_of_readout(term_faults)
        return cls(term_faults.terms[column], term_faults.faults.rows[inside])


def make_forecast(
    frame: Frame, noise: NoiseModel, angles: np.ndarray, cones: Sequence[Cone]
) -> Forecast:
    """Return the forecast of some terms, for ``angles`` shaped (points, rotations).

    To first order p is exactly ⟨A⟩/v, the fault's shift over the term's value. That is noise if v
    is small, so it is mixed with the share of the term's Paulis that the fault flips.
    """
    table = list_faults(frame.circuit, noise, "", ())
    points = np.unique(np.linspace(0, len(angles) - 1, _POINTS).round().astype(int))
    centred = centre(frame, angles[points])
    images, locations = table.combine(centred.frame.images), table.locations(frame.circuit)
    propagator = Propagator(centred.frame, _PAULIS)
    levels = np.zeros((len(cones), len(table)), np.uint8)
    for own, (term, rows) in zip(levels, cones, strict=True):
        rows = rows[locations[rows] >= 0]
        found = [
            propagator.estimate(term, a, images[rows], locations[rows]) for a in centred.angles
        ]
        products = sum(e.shifts * e.value + _SMALL_VALUE**2 * e.shares for e in found)
        influence = products / sum(e.value**2 + _SMALL_VALUE**2 for e in found)
        own[rows] = np.rint(LEVELS * np.clip(influence, 0, 1))
    rows = np.flatnonzero(levels.any(axis=0))
    return Forecast(frame.circuit, noise, np.array([c.term for c in cones]), rows, levels[:, rows])


def predicted_means(
    influence: np.ndarray, rates: np.ndarray, events: Events, count: int
) -> np.ndarray:
    """Return g/E[w g] for ``count`` randomizations, shaped (randomizations, terms).

    Args:
        influence: p, shaped (faults, terms). It is 0 where a term does not cancel a fault singly.
        rates: The κ that the corrections are weighed by, shaped (faults, terms) or (faults, 1).
        events: The corrections. Joint ones are left out of g.
    """
    log_means = 2 * np.einsum("ft,ft->t", influence, rates, dtype=float)
    means = np.tile(np.exp(-log_means), (count, 1))
    single = events.select(events.sizes == 1)
    if len(single.faults):
        order = np.argsort(single.randomizations, kind="stable")
        randomizations, starts = np.unique(single.randomizations[order], return_index=True)
        ratios = 1 - 2 * influence[single.faults[order]]
        means[randomizations] *= np.multiply.reduceat(ratios, starts, axis=0, dtype=float)
    return means
