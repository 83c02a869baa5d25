"""Weigh corrections that were drawn at the rates q by other rates κ.

A randomization that drew the terms j weighs exp(Σκ + Σq) ∏(−κ_j/q_j), which is unbiased for any
q > 0 and has the second moment exp(2Σκ + Σq + Σκ²/q). At q = |κ| it is the weight of the paper's
Appendix A.3. The ratio is taken over all the faults that act alike on a Pauli term, and a term of
higher order has the product of its faults' ratios.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import EDPECError
from ..noise.model import NoiseModel
from ..spacetime.bits import fixed_generator
from ..spacetime.cones import signatures
from .events import Events
from .strategy import Strategy
from .terms import TermFaults

# A group drawn less often than this share of its rate's error says little about its own effect.
_SELDOM = 0.3
_TINY = 1e-12
_MAX_LOG = 300
_MARK_TAG = np.uint64(0x9E3779B97F4A7C15)


class Groups:
    """For each Pauli term, the faults that it weighs, sorted by what they do to it.

    Attributes:
        strategy: The one at whose rates the ``chosen`` strategy draws.
        labels: The group of each fault for each term. Group 0 holds those that are not weighed.
        terms: The term of each group.
        drawn: Each group's Σq.
        first_order: Whether a group's faults are drawn singly.
        inside: Whether they can change the term by themselves.
        marks: The weighed parities that they flip.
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
        found = signatures(frame, table, term_faults.images)
        least = np.minimum.reduceat(found[order], starts, axis=0) if len(starts) else found
        found = least[np.searchsorted(self.effects, effects[faults.rows])]

        joint = (faults.classes > 0) & (strategy.joint is not None)
        fault, term = np.nonzero(strategy.wanted | joint[:, None])
        tags = fixed_generator().integers(1 << 64, size=found.shape[1], dtype=np.uint64)
        keys = (found[fault, term] + tags[term]) ^ (faults.keys[faults.classes] * joint)[fault]
        keys += _MARK_TAG * term_faults.marks[fault].astype(np.uint64)
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        self.labels = np.zeros(found.shape, np.int32)
        self.labels[fault, term] = labels + 1
        shape = len(first) + 1, len(found)
        self.members = sparse.csr_array((np.ones(len(fault)), (labels + 1, fault)), shape)
        self.terms = np.r_[0, term[first]]
        self.first_order = np.r_[False, ~joint[fault[first]]]
        self.inside = np.r_[False, found[fault[first], term[first]] != 0]
        self.marks = np.r_[0, term_faults.marks[fault[first]]]
        self.sizes = np.abs(faults.rates) * (strategy.sampled | joint)
        self.drawn = self.members @ self.sizes

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """Sum a value for each first-order group by term."""
        return np.bincount(self.terms, values * self.first_order, self.labels.shape[1])


class Weigher:
    """What one model makes of one strategy's draws.

    Attributes:
        table: The model's faults.
        lacking: Those of them that act as no drawn fault does.
        log_scale: What the model adds to ln γ of each term.
        log_excess: By how much ln of the second moment exceeds that of drawing from the model.
        log_moment: ln of each term's second moment, which takes the place of ln γ².
    """

    def __init__(self, groups: Groups, model: NoiseModel) -> None:
        self.groups, self.model = groups, model
        strategy, term_faults = groups.strategy, groups.term_faults
        same = model is term_faults.noise
        self._own = same and strategy is groups.chosen
        self.table = term_faults.table if same else term_faults.table_of(model)
        self.lacking = np.zeros(len(self.table), bool)
        self._places = strategy.faults.fault_of_row if same else self._align()
        self.log_scale = self.log_excess = np.zeros(groups.labels.shape[1])
        self.log_moment = 2 * strategy.log_gamma
        self._rates = strategy.faults.rates[:, None]
        if not self._own:
            self._reweigh()

    def _align(self) -> np.ndarray:
        """Find the drawn fault that acts as each of the model's does, or −1."""
        groups = self.groups
        effects = self.table.combine(groups.term_faults.frame.effects)
        known, faults = np.r_[groups.effects, np.uint64(0)], np.r_[groups.fault_of_effect, -1]
        places = np.searchsorted(groups.effects, effects)
        missing = (known[places] != effects) & (effects != 0)
        self.lacking = missing & (self.table.rates != 0)
        if self.lacking.any():
            self._require_harmless(self.lacking)
        return np.where(missing | (effects == 0), -1, faults[places])

    def _require_harmless(self, rows: np.ndarray) -> None:
        mine, strategy = self.groups.term_faults, self.groups.strategy
        other = TermFaults(mine.frame, self.model, mine.basis, mine.checks, mine.terms, merge=True)
        needed = Strategy(other.faults, strategy.order, other.cones, strategy.used, True).wanted
        if strategy.joint is not None:
            needed = needed | other.faults.detected(strategy.used)[other.faults.classes]
        if needed[other.faults.fault_of_row[rows]].any():
            raise uncovered()

    def aligned(self, rates: np.ndarray) -> np.ndarray:
        """Sum a value for each row of the model's table by drawn fault."""
        return np.bincount(self._places + 1, rates, len(self._rates) + 1)[1:]

    def _reweigh(self) -> None:
        groups, strategy = self.groups, self.groups.strategy
        own = strategy.faults.rates
        rates = groups.members @ self.aligned(self.table.rates)
        matters = groups.inside | ~groups.first_order
        if ((groups.drawn == 0) & (np.abs(rates) > _TINY) & matters).any():
            raise uncovered()
        ratios = np.divide(rates, groups.drawn, np.zeros(len(rates)), where=groups.drawn > 0)
        rates = ratios * groups.drawn
        # A weight that is not quite zero still has a slope.
        ratios[ratios == 0] = _TINY
        weighed = groups.sizes[:, None] * ratios[groups.labels]
        self._rates = np.where(groups.labels > 0, weighed, own[:, None])

        before = groups.members @ (own * (groups.sizes > 0))
        self.log_scale = groups.by_term(rates - before)
        moment = groups.by_term(2 * rates + groups.drawn + rates * ratios)
        least = groups.by_term(4 * np.maximum(rates, 0))
        if (joint := strategy.joint) is not None:
            outside = ~strategy.heeded
            after, before = (
                joint.total_for(columns, True) - joint.total_for(columns, outside)
                for columns in (self._rates, np.broadcast_to(own[:, None], outside.shape))
            )
            self.log_scale += after - before
            drawn = strategy.log_gamma - groups.by_term(groups.drawn + groups.members @ own)
            drawn = np.maximum(drawn - before, _TINY)
            moment += 2 * after + drawn + after**2 / drawn
            least += 4 * np.maximum(after, 0)
        self.log_scale = np.minimum(self.log_scale, _MAX_LOG)
        self.log_moment = np.minimum(moment, _MAX_LOG)
        self.log_excess = np.clip(moment - least, 0, _MAX_LOG)
        self._sizes = np.exp(np.minimum(least, _MAX_LOG) / 2), np.expm1(self.log_excess)

    def unseen_spread(self, weights: np.ndarray) -> np.ndarray:
        """Return by how much some weights' sizes scatter less than they should, for each term.

        This is a sum of squares over the randomizations, in units of the mean size.
        """
        if self._own:
            return np.zeros(weights.shape[1])
        mean, variance = self._sizes
        return (variance - (np.abs(weights) / mean - 1) ** 2).sum(axis=0, where=weights != 0)

    def factors(self, events: Events, count: int) -> np.ndarray:
        """Return each randomization's weight for each term, over the one that it was drawn with."""
        strategy = self.groups.strategy
        found = np.tile(np.exp(self.log_scale), (count, 1))
        if self._own or not len(events.sizes):
            return found
        first = events.faults[events.starts]
        ratios = self._rates[first] / strategy.faults.rates[first, None]
        ratios[~strategy.wanted[first]] = 1
        if (several := events.sizes > 1).any():
            joint = events.select(several)
            ratios[several] = 1
            if strategy.joint is not None:
                noticed = joint.reduce(np.logical_or, strategy.heeded)
                ratios[several] = np.where(noticed, strategy.joint.ratios(joint, self._rates), 1)
        order = np.argsort(events.randomizations, kind="stable")
        rows, starts = np.unique(events.randomizations[order], return_index=True)
        found[rows] *= np.multiply.reduceat(ratios[order], starts, axis=0)
        return found

    @cached_property
    def sources(self) -> sparse.csr_array:
        """How often each row of the model's deviations is part of each drawn fault."""
        counted = self._places >= 0
        places = self._places[counted], self.table.sources[counted]
        shape = len(self._rates), len(self.table.deviations)
        return sparse.csr_array((np.ones(counted.sum()), places), shape)

    @cached_property
    def _errors(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Each group's sources and trust; each term's total error, and its untrusted part."""
        groups, deviations = self.groups, self.table.deviations
        sources = sparse.csr_array(groups.members @ self.sources)
        sizes = sources @ np.sqrt((deviations**2).mean(axis=1))
        trust = np.minimum(1, groups.drawn / np.maximum(_SELDOM * sizes, _TINY))
        felt = groups.first_order & groups.inside
        shape = groups.labels.shape[1], len(felt)
        total, rest = (
            sparse.csr_array((weights, (groups.terms, np.arange(len(felt)))), shape)
            @ sources
            @ deviations
            for weights in (1.0 * felt, felt * (1 - trust))
        )
        spread = np.maximum(groups.by_term(groups.drawn * felt), _TINY)
        return sources, trust, total, rest / spread[:, None]

    def slopes(self, events: Events, folds: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Weigh the same shots by each of the model's plausible errors, to first order in those.

        ``rows`` has S, N and T of each randomization and term. A term whose estimate is v, with
        the control coefficient c, moves by (A − cB + vC)/ΣN. This returns A, B and C, shaped
        (folds, 3, terms, errors). A seldom drawn group is given the term's mean slope.
        """
        groups, strategy = self.groups, self.groups.strategy
        sources, trust, total, rest = self._errors
        size = groups.labels.shape[1]
        felt = events.reduce(np.logical_or, strategy.cones) if len(events.sizes) else rows[:0, 0]
        owners = events.owners
        labels = groups.labels[events.faults]
        single = (events.sizes == 1)[owners, None]
        counted = np.where(single, groups.first_order[labels] & groups.inside[labels], felt[owners])
        member, term = np.nonzero(counted * labels)
        label, row = labels[member, term], events.randomizations[owners[member]]
        fault, first = events.faults[member], groups.first_order[label]
        rates = self._rates[fault, 0 if self._own else term]
        inverse = groups.sizes[fault] / (rates * groups.drawn[label])

        hit, column = np.unique(label, return_inverse=True)
        errors = trust[hit, None] * (sources[hit] @ self.table.deviations)
        errors += (groups.drawn * groups.first_order)[hit, None] * rest[groups.terms[hit]]
        sums, counts = rows[row, 0, term] * inverse, rows[row, 2, term] * inverse
        place = (3 * folds[row] + np.arange(3)[:, None]) * size + term
        values = np.r_[sums, counts * first, -counts * ~first]
        scores = sparse.csr_array(
            (values, (place.ravel(), np.tile(column, 3))), (6 * size, len(hit))
        )
        found = (scores @ errors).reshape(2, 3, size, -1)
        for fold in range(2):
            found[fold, 1:] += rows[folds == fold, 1].sum(axis=0)[:, None] * total
        return found


def uncovered() -> EDPECError:
    """Return the error for a model that the draws cannot be weighed by."""
    return EDPECError(
        "The run's corrections do not cover this model: it has faults that were never drawn, so "
        "the values would be biased. Start a new run with it."
    )
