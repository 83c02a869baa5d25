"""List and cost the ways to run one basis: its checks, its symmetries and their weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError
from ..logical.pool import FaultPool
from ..logical.selection import cheaper_mixture
from ..logical.shade import Shade
from ..logical.strategy import Order, Strategy
from ..logical.syndromes import MOST_PARITIES
from ..logical.terms import TermFaults
from ..noise.model import Source
from ..spacetime.checks import Parity
from .bases import Basis
from .choice import Choice
from .parities import promising_parities, rates_seen
from .task import Observables

# Keeps e^x, and sums of many such, within floating point.
_MAX_LOG = 600
# Post-selection's series stops converging once a symmetry sees a total rate near 1.3. Above this
# rate it is not even costed.
_DIVERGED = 1.6
# A symmetry leans on the model outside the cones and for the readout, so it has to save this share.
_MARGIN = 0.1
# Bounds that miss their tolerance by more than this factor all tie, so that the cost decides.
_MOST_BIAS_RATIO = 1e8


class ShotStds(NamedTuple):
    """What one shot of a basis gives the observables that have any of its terms.

    Attributes:
        rows: Those observables, shaped (rows,).
        stds: √Σ c²V over each one's terms, with V a term's variance in one shot: (rows,).
    """

    rows: np.ndarray
    stds: np.ndarray


class Menu:
    """The strategies for one basis at each order, each worked out once and when first needed.

    Attributes:
        terms: The basis's terms, as letters shaped (terms, wires).
        rows: The observables that have any of them, shaped (rows,).
        sizes: Those observables' |c|, shaped (rows, terms).
        shares: The basis's part of each one's Σ|c|, shaped (rows,).
    """

    def __init__(
        self, pool: FaultPool, basis: Basis, observables: Observables, post_select: bool
    ) -> None:
        self.basis, self.pool, self.observables = basis, pool, observables
        self.terms = observables.terms[basis.terms]
        self.post_select, self._light_cone = post_select, pool.merge
        self.rows, coefficients = observables.block(basis.terms)
        self.sizes = np.abs(coefficients)
        self.shares = self.sizes.sum(axis=1) / observables.totals[self.rows]
        self._by_checks: dict[tuple[tuple[Parity, ...], int], TermFaults] = {}
        self._unselected: dict[tuple[TermFaults, Order], Strategy] = {}
        self._labelled: dict[tuple[Strategy, Order], Strategy] = {}
        self._choices: dict[Order, list[Choice]] = {}

    def term_faults(self, checks: tuple[Parity, ...], weighed: int = 0) -> TermFaults:
        """Return the faults for some checks, of which the last ``weighed`` are for weights."""
        if (checks, weighed) not in self._by_checks:
            given = self.pool, self.basis.letters, checks, self.terms, weighed
            self._by_checks[checks, weighed] = TermFaults.of(*given)
        return self._by_checks[checks, weighed]

    def choices(self, order: Order) -> list[Choice]:
        """Return the choices at an order. The first uses the checks as they were asked for.

        Without post-selection all orders above 0 are alike, and share the strategy of order 1.
        """
        if order not in self._choices:
            self._choices[order] = list(
                self._list_committed(order) if self.basis.committed else self._list(order)
            )
        return self._choices[order]

    def labelled(self, choice: Choice, order: Order) -> Choice:
        """Return a choice with the order that it was listed for, if it shares order 1's."""
        if choice.strategy.order == order:
            return choice
        if (key := (choice.strategy, order)) not in self._labelled:
            self._labelled[key] = replace(choice.strategy, order=order)
        return choice._replace(strategy=self._labelled[key])

    def _list(self, order: Order) -> Iterator[Choice]:
        """Yield the checks as asked for, then with symmetries, with fewer, and with weights."""
        basis = self.basis
        bare = self.term_faults(basis.ancilla_checks)
        if not self.post_select:
            yield self._plain(bare, order, 0)
            return
        yield from self.post_selected(self.term_faults(basis.checks), order, 0)
        for extra in basis.symmetries if order == 0 else self._converging:
            with suppress(EDPECError):
                term_faults = self.term_faults(basis.checks + extra)
                yield from self.post_selected(term_faults, order, len(extra))
        if self._light_cone and order != 0:
            if basis.ancilla_checks != basis.checks:
                yield from self.post_selected(bare, order, 0)
            if basis.checks:
                yield self._plain(bare, order, 0)
            for parities in self._parities:
                yield from self._weighed(parities, order)

    def _list_committed(self, order: Order) -> Iterator[Choice]:
        """Yield the choices that read the checks of earlier shots, and so can be pooled."""
        extra = self.basis.symmetries[0]
        term_faults = self.term_faults(self.basis.checks + extra)
        free = self._light_cone and order != 0
        if self.post_select and self._may_converge(extra, order):
            try:
                yield from self.post_selected(term_faults, order, len(extra))
            except EDPECError:
                if not (free and extra):
                    raise
        if self.post_select and free and 0 < len(extra) <= MOST_PARITIES:
            yield from self._weighed(extra, order)
        if free or not self.post_select:
            yield self._plain(term_faults, order, len(extra))

    def _may_converge(self, extra: tuple[Parity, ...], order: Order) -> bool:
        """Return whether post-selection on the symmetries ``extra`` is worth costing."""
        if order == 0 or not (self._light_cone and extra):
            return True
        return rates_seen(self.term_faults(self.basis.checks), extra).max() < _DIVERGED

    @cached_property
    def _converging(self) -> list[tuple[Parity, ...]]:
        """The sets of symmetries that may post-select beside PEC."""
        return [extra for extra in self.basis.symmetries if self._may_converge(extra, 1)]

    @cached_property
    def _parities(self) -> list[tuple[Parity, ...]]:
        """The sets of symmetries that may give syndrome weights."""
        if not self.basis.parities:
            return []
        bare = self.term_faults(self.basis.ancilla_checks)
        return promising_parities(bare, self.basis.parities, (self.sizes**2).sum(axis=0))

    def _plain(self, term_faults: TermFaults, order: Order, symmetries: int) -> Choice:
        """Return the choice that post-selects on nothing."""
        if (key := (term_faults, 0 if order == 0 else 1)) not in self._unselected:
            plain = term_faults.without_checks(key[1], self._light_cone)
            self._unselected[key] = term_faults.with_weights(plain)
        return Choice(term_faults, self._unselected[key], symmetries)

    def _weighed(self, parities: tuple[Parity, ...], order: Order) -> Iterator[Choice]:
        """Yield the choices that weigh on ``parities``, with each way to use the ancilla checks."""
        ancilla, count = self.basis.ancilla_checks, len(parities)
        term_faults = self.term_faults(ancilla + parities, count)
        yield self._plain(term_faults, order, count)
        with suppress(EDPECError):
            for choice in self.post_selected(term_faults, order, count) if ancilla else ():
                strategy = term_faults.with_weights(choice.strategy)
                strategy.log_gamma  # noqa: B018 (checks that cannot be summed are refused here)
                yield choice._replace(strategy=strategy)

    def post_selected(
        self, term_faults: TermFaults, order: Order, symmetries: int, shade: Shade | None = None
    ) -> list[Choice]:
        """Return the choice with each term's local checks, and at order 1 one with fewer."""
        if not term_faults.checks:
            return [self._plain(term_faults, order, 0)]
        if not self._light_cone:
            strategies = [term_faults.with_all_checks(order, False)]
        else:
            strategies = [term_faults.with_local_checks(order, shade)]
            if order == 1:
                cost = partial(self._log_cost, term_faults)
                strategies.append(cheaper_mixture(strategies[0], term_faults.required, cost))
        strategies[0].joint  # noqa: B018 (an order that cannot be served is refused here)
        return [Choice(term_faults, strategy, symmetries) for strategy in strategies]

    def _log_cost(self, term_faults: TermFaults, strategy: Strategy) -> float:
        """Return ln √(max V × mean V), with V = (Σ|c|√V_term)² for each observable."""
        stds = self.sizes @ np.sqrt(_variances(term_faults, strategy))
        top = max(stds.max(), 1e-300)
        # The worst observable sets the shots, and the mean says what the others get from them.
        return float(2 * np.log(top) + np.log(max(np.mean((stds / top) ** 2), 1e-300)) / 2)

    def log_cost(self, choice: Choice) -> float:
        """Return ln of a shot's variance as in :meth:`_log_cost`, plus a margin for symmetries."""
        term_faults, strategy, symmetries = choice
        cost = self._log_cost(term_faults, strategy) + _MARGIN * bool(symmetries)
        estimated = term_faults.noise.source in (Source.GUESS, Source.LEARNED)
        if estimated and self._light_cone and symmetries > term_faults.weighed and strategy.joint:
            # Near its divergence post-selection magnifies errors in the rates, and weights do not.
            cost += float(strategy.joint.log_gamma(strategy.cones).mean())
        return cost

    def shot_stds(self, choice: Choice) -> ShotStds:
        """Return each observable's standard deviation in one shot, for uncorrelated terms."""
        variances = _variances(choice.term_faults, choice.strategy)
        return ShotStds(self.rows, np.sqrt(self.sizes**2 @ variances))

    def bias_ratio(self, choice: Choice, tolerances: np.ndarray) -> float:
        """Return the worst ratio of a bias to this basis's share of its tolerance.

        That share is the basis's part of the observable's Σ|c|. ``tolerances`` is shaped
        (observables,).
        """
        allowed = np.maximum(tolerances[self.rows] * self.shares, 1e-300)
        biases = self.sizes @ self.counted_bias(choice.strategy)
        return float((np.minimum(biases, _MOST_BIAS_RATIO * allowed) / allowed).max())

    def counted_bias(self, strategy: Strategy) -> np.ndarray:
        """Return the bias that counts against the tolerance, shaped (terms,)."""
        return strategy.bias_bounds

    def is_final(self, choice: Choice, order: Order) -> bool:
        """Return whether no higher order can be cheaper than a choice that fits at ``order``.

        A higher order only adds generator terms, so it cannot beat this one's cheapest choice.
        """
        return self.log_cost(choice) <= min(map(self.log_cost, self.choices(order)))

    def _asked(self, order: Order) -> Choice:
        """Return the choice without symmetries, whose bias they may not exceed."""
        if not self.basis.committed:
            return self.choices(order)[0]
        return self.post_selected(self.term_faults(self.basis.checks), order, 0)[0]

    def cheapest(self, order: Order, tolerances: np.ndarray, strict: bool) -> Choice:
        """Return the cheapest choice that is allowed, or the least biased if none is.

        If ``strict``, a choice has to fit the tolerances. Otherwise the user has set the order, and
        only a shade has to fit them, and symmetries if they add to the bias.
        """
        choices = self.choices(order)
        if order == 0:
            # Without PEC, checks are there to lower the bias, since they never lower the cost.
            return min(choices, key=lambda c: (self.sizes @ c.strategy.bias_bounds).sum())
        for choice in sorted(choices, key=self.log_cost):
            must_fit = strict or choice.strategy.shade is not None
            if not (must_fit or choice.symmetries):
                return choice
            ratio = self.bias_ratio(choice, tolerances)
            if ratio <= 1 or (
                not must_fit and ratio <= self.bias_ratio(self._asked(order), tolerances)
            ):
                return choice
        return min(choices, key=lambda choice: self.bias_ratio(choice, tolerances))


def _variances(term_faults: TermFaults, strategy: Strategy) -> np.ndarray:
    """Return each term's variance in one shot, Γ/f² with f its readout factor: (terms,).

    TREX counts too, since a check that reads a term's bits moves their flips into Γ.
    """
    return np.exp(np.minimum(strategy.log_overhead + term_faults.log_readout, _MAX_LOG))
