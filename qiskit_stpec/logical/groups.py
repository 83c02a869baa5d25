"""Faults that act alike on a Pauli term, which another model reweighs together."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..spacetime.bits import fixed_generator
from ..spacetime.cones import signatures
from .strategy import Strategy
from .terms import TermFaults

# An odd constant that scatters a mark over a whole key, so that each mark has its own groups.
_MARK_TAG = np.uint64(0x9E3779B97F4A7C15)
# Another, which parts the shaded faults from those that act alike and are cancelled.
_SHADE_TAG = np.uint64(0xC2B2AE3D27D4EB4F)


class Groups:
    """For each Pauli term, the faults that it weighs, sorted by what they do to it.

    A *group* holds faults that act alike on one term. Group 0 holds those that are not weighed.

    Attributes:
        chosen: The strategy that was given.
        strategy: The one at whose rates ``chosen`` draws.
        effects: The distinct hashes of what a fault does to the state, in ascending order.
        fault_of_effect: The fault that has each of those, or −1 if it is trivial.
        labels: The group of each fault for each term, shaped (faults, terms).
        members: Whether each group holds each fault, sparse and shaped (groups, faults).
        sizes: Each fault's q, or 0 if it is never drawn, shaped (faults,).
        terms: The term of each group, shaped (groups,), as are the attributes below.
        drawn: Each group's Σq.
        first_order: Whether a group's faults are drawn singly.
        inside: Whether they can change the term by themselves.
        marks: Their mark.
    """

    def __init__(self, term_faults: TermFaults, strategy: Strategy) -> None:
        self.term_faults, self.chosen = term_faults, strategy
        self.strategy = strategy = strategy.drawing
        frame, table, faults = term_faults.frame, term_faults.table, strategy.faults
        effects = table.combine(frame.effects)
        order = np.argsort(effects, kind="stable")
        self.effects, starts = np.unique(effects[order], return_index=True)
        self.fault_of_effect = faults.fault_of_row[order[starts]]
        # Faults with one effect on the state share the simplest of their signatures.
        by_row = signatures(frame, table, term_faults.images)
        by_effect = np.minimum.reduceat(by_row[order], starts, axis=0) if len(starts) else by_row
        by_fault = by_effect[np.searchsorted(self.effects, effects[faults.rows])]

        joint = (faults.classes > 0) & (strategy.joint is not None)
        fault, term = np.nonzero(strategy.wanted | joint[:, None])
        # The checks' tags are the generator's own first numbers, and would cancel these.
        (rng,) = fixed_generator().spawn(1)
        tags = rng.integers(1 << 64, size=by_fault.shape[1], dtype=np.uint64)
        keys = (by_fault[fault, term] + tags[term]) ^ (faults.keys[faults.classes] * joint)[fault]
        keys += _MARK_TAG * term_faults.marks[fault].astype(np.uint64)
        if strategy.shade is not None:
            keys += _SHADE_TAG * strategy.shade.left[fault, term]
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        self.labels = np.zeros(by_fault.shape, np.int32)
        self.labels[fault, term] = labels + 1
        shape = len(first) + 1, len(by_fault)
        self.members = sparse.csr_array((np.ones(len(fault)), (labels + 1, fault)), shape)
        self.terms = np.r_[0, term[first]]
        self.first_order = np.r_[False, ~joint[fault[first]]]
        self.inside = np.r_[False, by_fault[fault[first], term[first]] != 0]
        self.marks = np.r_[0, term_faults.marks[fault[first]]]
        self.sizes = np.abs(faults.rates) * (strategy.sampled | joint)
        self.drawn = self.members @ self.sizes

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """Return Σ values over each term's first-order groups: (terms,) from (groups,)."""
        return np.bincount(self.terms, values * self.first_order, self.labels.shape[1])
