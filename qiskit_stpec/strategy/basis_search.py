"""One basis's candidates under a tolerance: their shades, and which of them fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import EDPECError
from ..logical.influence import Influences
from ..logical.shade import Shade, Shading
from ..logical.shading import deepen
from ..logical.strategy import Order, Strategy
from ..logical.terms import TermFaults
from .candidates import Candidate, Candidates, log_cost
from .task import Observables
from .tolerance import Tolerance

# Bounds that miss their tolerance by more than this factor all tie, so that the cost decides.
_MOST_BIAS_RATIO = 1e8
# A saving of less than this in ln Γ is not worth the time of a further search.
WORTH_SEARCHING = 0.1
# The shares of the tolerance that are shaded before the checks are chosen. The second is tried if
# the first leaves too little for the order.
_FIRST_SHARES = 1.0, 0.5


class BasisSearch:
    """One basis's candidates under a tolerance. What a candidate leaves of it is spent on a shade.

    The basis gets the share of each observable's tolerance that it has of the observable's Σ|c|.
    Without ``influences`` nothing is shaded.
    """

    def __init__(
        self,
        unshaded: Candidates,
        observables: Observables,
        tolerance: Tolerance,
        shading: Shading,
        influences: Influences | None,
    ) -> None:
        self.terms, self._unshaded, self._sizes = unshaded.basis.terms, unshaded, unshaded.sizes
        self._shading, self._influences = shading, influences
        self._shade_weight = tolerance.shade_weight
        shares = self._sizes.sum(axis=1) / observables.totals[unshaded.rows]
        self._allowed = tolerance.biases[unshaded.rows] * shares
        self._by_order: dict[Order, list[Candidate]] = {}
        self._spent: dict[Candidate, Candidate] = {}
        self._empty_shades: dict[TermFaults, Shade] = {}
        self._first_shades: dict[tuple[TermFaults, float], Shade | None] = {}

    def at(self, order: Order) -> list[Candidate]:
        """Return the candidates at an order, each with its shade, the cheapest first."""
        if order not in self._by_order:
            listed = [*self._unshaded.at(order), *self._shaded_first(order)]
            self._by_order[order] = sorted(map(self._spend, listed), key=self.log_cost)
        return self._by_order[order]

    def as_asked(self, order: Order) -> Candidate:
        """Return the candidate that uses the checks as they were asked for, with its shade."""
        return self._spend(self._unshaded.at(order)[0])

    def cheapest_fitting(self, order: Order) -> Candidate:
        """Return the cheapest candidate whose bias fits, or the least biased if none does."""
        fitting = (each for each in self.at(order) if self.bias_ratio(each) <= 1)
        return next(fitting, None) or min(self.at(order), key=self.bias_ratio)

    def at_set_order(self, order: Order) -> Candidate:
        """Return the cheapest candidate at an order that the user has set, whatever its own bias.

        A shade still has to fit the tolerance, and so do symmetries if they add to the bias.
        """
        if order == 0:
            # Without PEC, checks are there to lower the bias, since they never lower the cost.
            listed = self._unshaded.at(0)
            return min(listed, key=lambda each: (self._sizes @ each.strategy.bias_bounds).sum())

        def is_allowed(candidate: Candidate) -> bool:
            shaded = candidate.strategy.shade is not None
            if not (shaded or candidate.symmetries) or self.bias_ratio(candidate) <= 1:
                return True
            return not shaded and self.bias_ratio(candidate) <= self.bias_ratio(
                self._unshaded.without_symmetries(order)
            )

        return next(filter(is_allowed, self.at(order)), None) or self.cheapest_fitting(order)

    def log_cost(self, candidate: Candidate) -> float:
        """Return the cost function for this basis's observables."""
        return log_cost(candidate, self._sizes)

    def bias_ratio(self, candidate: Candidate) -> float:
        """Return the worst ratio of an observable's bias to what this basis may give it."""
        allowed = np.maximum(self._allowed, 1e-300)
        biases = self._sizes @ self._counted_bias(candidate.strategy)
        return float((np.minimum(biases, _MOST_BIAS_RATIO * allowed) / allowed).max())

    def _counted_bias(self, strategy: Strategy) -> np.ndarray:
        """Return the order's bias plus the weighted shade's, shaped (terms,)."""
        # An infinite bound times a weight or a coefficient of zero would not be a number.
        whole = np.minimum(strategy.bias_estimates, 1e100)
        own = np.minimum(strategy.order_bounds, whole)
        return self._shade_weight * whole + (1 - self._shade_weight) * own

    def _spare(self, biases: np.ndarray) -> np.ndarray:
        """Return the bias that each term's shade may add to ``biases``. Both are shaped (terms,).

        An observable's terms get equal parts of what it has left, and a term takes its least part.
        """
        parts = (self._allowed - self._sizes @ biases) / self._sizes.sum(axis=1)
        return np.where(self._sizes > 0, parts[:, None], np.inf).min(axis=0) / self._shade_weight

    def _spend(self, candidate: Candidate) -> Candidate:
        """Return a candidate with as deep a shade as the tolerance allows, or as it is."""
        if self._influences is None:
            return candidate
        if candidate not in self._spent:
            term_faults, start, _ = candidate
            if term_faults not in self._empty_shades:
                influence, whole = term_faults.influence(self._influences), self._whole_allowance()
                self._empty_shades[term_faults] = Shade.empty(self._shading, influence, whole)
            if start.shade is None:
                start = start.under(self._empty_shades[term_faults])
            deeper = deepen(start, self._spare(self._counted_bias(start)))
            spent = candidate._replace(strategy=deeper)
            # If nothing was shaded, the candidate is kept as it was, since it then serves any
            # angles. The exception is one that fits the tolerance only by its influences' bound.
            fit_alike = (self.bias_ratio(candidate) <= 1) == (self.bias_ratio(spent) <= 1)
            self._spent[candidate] = candidate if deeper is start and fit_alike else spent
        return self._spent[candidate]

    def _whole_allowance(self) -> np.ndarray:
        """Return what each term's shade may have if the order leaves no bias, shaped (terms,)."""
        return self._spare(np.zeros(len(self.terms)))

    def _shaded_first(self, order: Order) -> Iterator[Candidate]:
        """Yield the candidates that shade first, and take only the checks that the rest needs."""
        if self._influences is None:
            return
        selecting = {
            term_faults: symmetries
            for term_faults, strategy, symmetries in self._unshaded.at(1)
            if strategy.used.any() and not term_faults.weighed
        }
        for term_faults, symmetries in selecting.items():
            for share in _FIRST_SHARES:
                if (key := (term_faults, share)) not in self._first_shades:
                    given = self._shading, self._influences, share * self._whole_allowance()
                    self._first_shades[key] = saving_shade(term_faults, *given)
                if (shade := self._first_shades[key]) is None:
                    break
                shade = replace(shade, tolerances=self._whole_allowance())
                with suppress(EDPECError):
                    listed = self._unshaded.post_selected(term_faults, order, symmetries, shade)
                    yield from listed
                    if self.bias_ratio(listed[0]) <= 1:
                        break


def saving_shade(
    term_faults: TermFaults, shading: Shading, influences: Influences, biases: np.ndarray
) -> Shade | None:
    """Return plain PEC's shade within ``biases``, shaped (terms,), unless it saves little."""
    shaded = term_faults.shaded_pec(shading, influences, biases)
    savings = term_faults.without_checks(1, True).log_overhead - shaded.log_overhead
    return shaded.shade if savings.max() >= WORTH_SEARCHING else None
