"""Weigh corrections that were drawn at the rates q by other rates κ.

A randomization that drew the generator terms j weighs w = exp(Σκ + Σq) ∏(−κ_j/q_j), which is
unbiased for any q > 0 and has the second moment exp(2Σκ + Σq + Σκ²/q). At q = |κ| it is the weight
of the paper's Appendix A.3. The ratio is taken over all the faults that act alike on a Pauli term,
and a joint generator term has the product of its faults' ratios. See docs/weights.md.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import EDPECError
from ..noise.model import NoiseModel
from .events import Events
from .groups import Groups
from .strategy import Strategy
from .terms import TermFaults

# If a group's drawn rate is below this share of its rate's standard error, its own draws say little
# about how the value depends on that rate.
_SELDOM = 0.3
_TINY = 1e-12
_MAX_LOG = 300


class _WeightScatter(NamedTuple):
    """The magnitude |w| that a randomization's weight should have, with fields shaped (terms,).

    Attributes:
        mean: Its mean.
        relative_variance: Its variance, over the square of the mean.
    """

    mean: np.ndarray
    relative_variance: np.ndarray


class _GroupDeviations(NamedTuple):
    """How the model's deviations reach the groups.

    Attributes:
        sources: The factor of each row of the deviations in each group's Σκ: (groups, sources).
        trust: The share, from 0 to 1, of a group's deviation that takes the slope of its own
            draws, shaped (groups,).
        total: The deviations of Σκ over each term's first-order groups in its cone, shaped
            (terms, deviations).
        untrusted: The part of ``total`` that is not trusted, over those groups' Σq.
    """

    sources: sparse.csr_array
    trust: np.ndarray
    total: np.ndarray
    untrusted: np.ndarray


class Weigher:
    """What one model makes of one strategy's draws.

    Attributes:
        table: The model's faults.
        lacking: Whether each of its rows has a rate, yet acts as no drawn fault does: (rows,).
        rates: Each fault's κ as each term weighs it, shaped (faults, terms) or (faults, 1).
        log_scale: What the model adds to ln γ, which is its Σκ less the drawn one: (terms,).
        log_moment: ln E w², which takes the place of ln γ², shaped (terms,).
        log_excess: ``log_moment`` less its least value, 4Σ max(κ, 0), which drawing from the model
            itself would give, shaped (terms,).

    Raises:
        EDPECError: If the model has faults that matter and were never drawn.
    """

    def __init__(self, groups: Groups, model: NoiseModel) -> None:
        self.groups, self.model = groups, model
        strategy, term_faults = groups.strategy, groups.term_faults
        same = model is term_faults.noise
        self._unchanged = same and strategy is groups.chosen
        self.table = term_faults.table if same else term_faults.table_of(model)
        self.lacking = np.zeros(len(self.table), bool)
        self._fault_of_row = strategy.faults.fault_of_row if same else self._align()
        self._shares = strategy.inverted_shares(self.table, self._fault_of_row)
        self.log_scale = self.log_excess = np.zeros(groups.labels.shape[1])
        self.log_moment = 2 * strategy.log_gamma
        self.rates = strategy.faults.rates[:, None]
        if not self._unchanged:
            self._reweigh()

    def _align(self) -> np.ndarray:
        """Return the drawn fault that acts as each row of the model does, or −1: (rows,).

        This also sets ``lacking``.
        """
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
        """Refuse the model if any term would have to cancel one of these rows of its table."""
        mine, strategy = self.groups.term_faults, self.groups.strategy
        other = TermFaults(mine.frame, self.model, mine.basis, mine.checks, mine.terms, merge=True)
        needed = Strategy(other.faults, strategy.order, other.cones, strategy.used, True).wanted
        if strategy.joint is not None:
            needed = needed | other.faults.detected(strategy.used)[other.faults.classes]
        if needed[other.faults.fault_of_row[rows]].any():
            raise uncovered()

    def aligned(self, rates: np.ndarray) -> np.ndarray:
        """Return the model's ``rates``, shaped (rows,), summed by drawn fault: (faults,)."""
        return np.bincount(self._fault_of_row + 1, rates, len(self.rates) + 1)[1:]

    def _reweigh(self) -> None:
        """Set each fault's rate as each term weighs it, and the weights' scale and moments.

        A fault's rate is its q times its group's Σκ/Σq. In the second moment, a term's joint
        generator terms count as one group.
        """
        groups, strategy = self.groups, self.groups.strategy
        drawn_rates = strategy.faults.rates
        rates = groups.members @ self.aligned(self.table.rates * self._shares)
        matters = groups.inside | ~groups.first_order
        if ((groups.drawn == 0) & (np.abs(rates) > _TINY) & matters).any():
            raise uncovered()
        ratios = np.divide(rates, groups.drawn, np.zeros(len(rates)), where=groups.drawn > 0)
        rates = ratios * groups.drawn
        # A weight that is not quite zero still has a slope.
        ratios[ratios == 0] = _TINY
        fault_rates = groups.sizes[:, None] * ratios[groups.labels]
        self.rates = np.where(groups.labels > 0, fault_rates, drawn_rates[:, None])

        before = groups.members @ (drawn_rates * (groups.sizes > 0))
        self.log_scale = groups.by_term(rates - before)
        log_moment = groups.by_term(2 * rates + groups.drawn + rates * ratios)
        least_log_moment = groups.by_term(4 * np.maximum(rates, 0))
        if (joint := strategy.joint) is not None:
            outside = ~strategy.heeded
            after, before = (
                joint.total_for(columns, True) - joint.total_for(columns, outside)
                for columns in (self.rates, np.broadcast_to(drawn_rates[:, None], outside.shape))
            )
            self.log_scale += after - before
            # ln γ = Σq + Σκ at the drawn rates, which gives the joint Σq without listing it.
            log_joint = strategy.log_gamma - groups.by_term(
                groups.drawn + groups.members @ drawn_rates
            )
            joint_drawn = np.maximum(log_joint - before, _TINY)
            log_moment += 2 * after + joint_drawn + after**2 / joint_drawn
            least_log_moment += 4 * np.maximum(after, 0)
        self.log_scale = np.minimum(self.log_scale, _MAX_LOG)
        self.log_moment = np.minimum(log_moment, _MAX_LOG)
        self.log_excess = np.clip(log_moment - least_log_moment, 0, _MAX_LOG)
        self._scatter = _WeightScatter(
            np.exp(np.minimum(least_log_moment, _MAX_LOG) / 2), np.expm1(self.log_excess)
        )

    def unseen_spread(self, weights: np.ndarray) -> np.ndarray:
        """Return by how much the weights' magnitudes scatter less than they should: (terms,).

        This is Σ (V − (|w|/m − 1)²) over the usable randomizations, with m the expected |w| and V =
        exp(``log_excess``) − 1 its relative variance. It is negative if they scatter more.
        ``weights`` is w, shaped (randomizations, terms), and 0 for a discarded randomization.
        """
        if self._unchanged:
            return np.zeros(weights.shape[1])
        mean, variance = self._scatter
        return (variance - (np.abs(weights) / mean - 1) ** 2).sum(axis=0, where=weights != 0)

    def factors(self, events: Events, count: int) -> np.ndarray:
        """Return each weight over the one that it was drawn with: (randomizations, terms).

        That is exp(``log_scale``) times, for each correction that the term cancels, its κ under
        this model over its κ in the draw. ``events`` holds the corrections of ``count``
        randomizations.
        """
        strategy = self.groups.strategy
        factors = np.tile(np.exp(self.log_scale), (count, 1))
        if self._unchanged or not len(events.sizes):
            return factors
        first = events.faults[events.starts]
        ratios = self.rates[first] / strategy.faults.rates[first, None]
        ratios[~strategy.wanted[first]] = 1
        if (is_joint := events.sizes > 1).any():
            joint = events.select(is_joint)
            ratios[is_joint] = 1
            if strategy.joint is not None:
                noticed = joint.reduce(np.logical_or, strategy.heeded)
                ratios[is_joint] = np.where(noticed, strategy.joint.ratios(joint, self.rates), 1)
        order = np.argsort(events.randomizations, kind="stable")
        randomizations, starts = np.unique(events.randomizations[order], return_index=True)
        factors[randomizations] *= np.multiply.reduceat(ratios[order], starts, axis=0)
        return factors

    @cached_property
    def sources(self) -> sparse.csr_array:
        """The factor of each row of the deviations in each drawn fault's κ: (faults, sources)."""
        counted = self._fault_of_row >= 0
        places = self._fault_of_row[counted], self.table.sources[counted]
        shape = len(self.rates), len(self.table.deviations)
        return sparse.csr_array((self._shares[counted], places), shape)

    @cached_property
    def _deviations(self) -> _GroupDeviations:
        """The model's deviations by group, and how far each group's own draws can show them."""
        groups, deviations = self.groups, self.table.deviations
        sources = sparse.csr_array(groups.members @ self.sources)
        stds = abs(sources) @ np.sqrt((deviations**2).mean(axis=1))
        trust = np.minimum(1, groups.drawn / np.maximum(_SELDOM * stds, _TINY))
        in_cone = groups.first_order & groups.inside
        shape = groups.labels.shape[1], len(in_cone)
        total, untrusted = (
            sparse.csr_array((weights, (groups.terms, np.arange(len(in_cone)))), shape)
            @ sources
            @ deviations
            for weights in (1.0 * in_cone, in_cone * (1 - trust))
        )
        drawn_by_term = np.maximum(groups.by_term(groups.drawn * in_cone), _TINY)
        return _GroupDeviations(sources, trust, total, untrusted / drawn_by_term[:, None])

    @property
    def scale_deviations(self) -> np.ndarray:
        """What each error of the model does to ``log_scale``, shaped (terms, deviations)."""
        return self._deviations.total if self.table.deviations.size else np.zeros((1, 0))

    def slopes(
        self, events: Events, folds: np.ndarray, rows: np.ndarray, influence: np.ndarray | None
    ) -> np.ndarray:
        """Return A, C and each B for each fold, shaped (2, kinds, terms, deviations).

        Weigh the same shots by the model plus one deviation, to first order in it. A term whose
        estimate is v, with the control coefficients c, then moves by (A + vC − ΣcB)/ΣN. A seldom
        drawn group is given the term's mean slope. See docs/weights.md, "The error bar".

        Args:
            events: The corrections that were drawn.
            folds: The fold of each randomization, 0 or 1, shaped (randomizations,).
            rows: The weighted sum S of the accepted outcomes, their number N, T = wN and, with a
                forecast, F. It is shaped (randomizations, kinds, terms).
            influence: The forecast's p, shaped (faults, terms), if there is one.
        """
        groups, strategy = self.groups, self.groups.strategy
        sources, trust, total, untrusted = self._deviations
        num_terms = groups.labels.shape[1]
        in_cone = events.reduce(np.logical_or, strategy.cones) if len(events.sizes) else rows[:0, 0]
        owners = events.owners
        labels = groups.labels[events.faults]
        single = (events.sizes == 1)[owners, None]
        counted = np.where(
            single, groups.first_order[labels] & groups.inside[labels], in_cone[owners]
        )
        member, term = np.nonzero(counted * labels)
        label, randomization = labels[member, term], events.randomizations[owners[member]]
        fault, first_order = events.faults[member], groups.first_order[label]
        rates = self.rates[fault, 0 if self._unchanged else term]
        log_slopes = groups.sizes[fault] / (rates * groups.drawn[label])

        drawn_groups, column = np.unique(label, return_inverse=True)
        deviations = trust[drawn_groups, None] * (sources[drawn_groups] @ self.table.deviations)
        deviations += (groups.drawn * groups.first_order)[drawn_groups, None] * untrusted[
            groups.terms[drawn_groups]
        ]
        scored = rows[randomization, :, term].T * log_slopes
        scored[1] = -scored[2] * ~first_order
        scored[2:] *= first_order
        kinds = len(scored)
        place = (kinds * folds[randomization] + np.arange(kinds)[:, None]) * num_terms + term
        shape = 2 * kinds * num_terms, len(drawn_groups)
        scores = sparse.csr_array((scored.ravel(), (place.ravel(), np.tile(column, kinds))), shape)
        slopes = (scores @ deviations).reshape(2, kinds, num_terms, -1)
        totals = [total, total]
        if influence is not None:
            totals.append(total - 2 * self._influence_deviations(influence))
        for fold in range(2):
            slopes[fold, 1:] += rows[folds == fold, 1].sum(axis=0)[:, None] * np.array(totals)
        return slopes

    def _influence_deviations(self, influence: np.ndarray) -> np.ndarray:
        """Return the deviations of Σκp, shaped (terms, deviations), from p: (faults, terms)."""
        groups, (sources, trust, _, untrusted) = self.groups, self._deviations
        by_fault = groups.sizes[:, None] * influence
        by_group = np.bincount(groups.labels.ravel(), by_fault.ravel(), len(groups.drawn))
        by_group *= groups.first_order & groups.inside
        weights = trust * by_group / np.maximum(groups.drawn, _TINY)
        shape = len(untrusted), len(weights)
        trusted = sparse.csr_array((weights, (groups.terms, np.arange(len(weights)))), shape)
        return (
            trusted @ sources @ self.table.deviations
            + groups.by_term(by_group)[:, None] * untrusted
        )


def uncovered() -> EDPECError:
    """Return the error for a model that the draws cannot be weighed by."""
    return EDPECError(
        "The run's corrections do not cover this model: it has faults that were never drawn, so "
        "the values would be biased. Start a new run with it."
    )
