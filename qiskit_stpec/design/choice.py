"""Choose the order, the checks and the weights of a PUB."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from ..errors import EDPECError
from ..logical.pool import FaultPool
from ..logical.selection import cheaper_mixture
from ..logical.strategy import Order, Strategy
from ..logical.syndromes import MOST_PARITIES
from ..logical.terms import TermFaults
from ..noise.model import Source
from ..spacetime.checks import Parity
from .bases import Basis
from .parities import promising_parities, rates_seen
from .progress import with_progress
from .task import Observables

_MAX_LOG = 600
# Post-selection's series has diverged well before a symmetry sees this total rate.
_DIVERGED = 1.6
# A symmetry leans on the model outside the cones and for the readout, so it has to save this share.
_MARGIN = 0.1


class Choice(NamedTuple):
    """A strategy for one basis. Its last ``symmetries`` checks were added because they may pay."""

    term_faults: TermFaults
    strategy: Strategy
    symmetries: int = 0


class Menu:
    """The strategies for one basis at each order, each worked out once and when first needed."""

    def __init__(
        self, pool: FaultPool, basis: Basis, observables: Observables, post_select: bool
    ) -> None:
        self.basis, self._pool = basis, pool
        self._terms = observables.terms[basis.terms]
        self._post_select, self._light_cone = post_select, pool.merge
        self._rows, coefficients = observables.block(basis.terms)
        self._sizes = np.abs(coefficients)
        self._shares = self._sizes.sum(axis=1) / observables.totals[self._rows]
        self._by_checks: dict[tuple[tuple[Parity, ...], int], TermFaults] = {}
        self._unselected: dict[tuple[TermFaults, Order], Strategy] = {}
        self._choices: dict[Order, list[Choice]] = {}

    def term_faults(self, checks: tuple[Parity, ...], weighed: int = 0) -> TermFaults:
        """Return the faults for a set of checks, of which the last may be weighed."""
        if (checks, weighed) not in self._by_checks:
            given = self._pool, self.basis.letters, checks, self._terms, weighed
            self._by_checks[checks, weighed] = TermFaults.of(*given)
        return self._by_checks[checks, weighed]

    def choices(self, order: Order) -> list[Choice]:
        """List the strategies at an order. The first uses the checks as they were asked for.

        Without post-selection all orders above 0 are alike, and share the strategy of order 1.
        """
        if order not in self._choices:
            self._choices[order] = list(
                self._list_bound(order) if self.basis.bound else self._list(order)
            )
        return self._choices[order]

    def labelled(self, choice: Choice, order: Order) -> Choice:
        """Give a choice the order that it was listed for."""
        if choice.strategy.order == order:
            return choice
        if (key := (choice.term_faults, order)) not in self._unselected:
            self._unselected[key] = replace(choice.strategy, order=order)
        return choice._replace(strategy=self._unselected[key])

    def _list(self, order: Order) -> Iterator[Choice]:
        basis = self.basis
        bare = self.term_faults(basis.ancilla_checks)
        if not self._post_select:
            yield self._plain(bare, order, 0)
            return
        yield from self._post_selected(self.term_faults(basis.checks), order, 0)
        for extra in basis.symmetries if order == 0 else self._converging:
            with suppress(EDPECError):
                term_faults = self.term_faults(basis.checks + extra)
                yield from self._post_selected(term_faults, order, len(extra))
        if self._light_cone and order != 0:
            if basis.ancilla_checks != basis.checks:
                yield from self._post_selected(bare, order, 0)
            if basis.checks:
                yield self._plain(bare, order, 0)
            for parities in self._parities:
                yield from self._weighed(parities, order)

    def _list_bound(self, order: Order) -> Iterator[Choice]:
        """List the strategies that read the same checks, and so can be pooled."""
        extra = self.basis.symmetries[0]
        term_faults = self.term_faults(self.basis.checks + extra)
        free = self._light_cone and order != 0
        if self._post_select and self._may_converge(extra, order):
            try:
                yield from self._post_selected(term_faults, order, len(extra))
            except EDPECError:
                if not (free and extra):
                    raise
        if self._post_select and free and 0 < len(extra) <= MOST_PARITIES:
            yield from self._weighed(extra, order)
        if free or not self._post_select:
            yield self._plain(term_faults, order, len(extra))

    def _may_converge(self, extra: tuple[Parity, ...], order: Order) -> bool:
        if order == 0 or not (self._light_cone and extra):
            return True
        return rates_seen(self.term_faults(self.basis.checks), extra).max() < _DIVERGED

    @cached_property
    def _converging(self) -> list[tuple[Parity, ...]]:
        return [extra for extra in self.basis.symmetries if self._may_converge(extra, 1)]

    @cached_property
    def _parities(self) -> list[tuple[Parity, ...]]:
        if not self.basis.parities:
            return []
        bare = self.term_faults(self.basis.ancilla_checks)
        return promising_parities(bare, self.basis.parities, (self._sizes**2).sum(axis=0))

    def _plain(self, term_faults: TermFaults, order: Order, symmetries: int) -> Choice:
        """Post-select on nothing."""
        if (key := (term_faults, 0 if order == 0 else 1)) not in self._unselected:
            plain = term_faults.without_checks(key[1], self._light_cone)
            self._unselected[key] = term_faults.with_weights(plain)
        return Choice(term_faults, self._unselected[key], symmetries)

    def _weighed(self, parities: tuple[Parity, ...], order: Order) -> Iterator[Choice]:
        """Weigh on some symmetries, with each way to use the ancilla checks."""
        ancilla, count = self.basis.ancilla_checks, len(parities)
        term_faults = self.term_faults(ancilla + parities, count)
        yield self._plain(term_faults, order, count)
        with suppress(EDPECError):
            for choice in self._post_selected(term_faults, order, count) if ancilla else ():
                strategy = term_faults.with_weights(choice.strategy)
                strategy.log_gamma  # noqa: B018 (checks that cannot be summed are refused here)
                yield choice._replace(strategy=strategy)

    def _post_selected(
        self, term_faults: TermFaults, order: Order, symmetries: int
    ) -> list[Choice]:
        if not term_faults.checks:
            return [self._plain(term_faults, order, 0)]
        if not self._light_cone:
            strategies = [term_faults.with_all_checks(order, False)]
        else:
            strategies = [term_faults.with_local_checks(order)]
            if order == 1:
                cost = partial(self._log_cost, term_faults)
                strategies.append(cheaper_mixture(strategies[0], term_faults.required, cost))
        strategies[0].joint  # noqa: B018 (an order that cannot be served is refused here)
        return [Choice(term_faults, strategy, symmetries) for strategy in strategies]

    def _log_cost(self, term_faults: TermFaults, strategy: Strategy) -> float:
        spreads = self._sizes @ np.sqrt(_variances(term_faults, strategy))
        top = max(spreads.max(), 1e-300)
        # The worst observable sets the shots, and the mean says what the others get from them.
        return float(2 * np.log(top) + np.log(max(np.mean((spreads / top) ** 2), 1e-300)) / 2)

    def log_cost(self, choice: Choice) -> float:
        """Score a strategy by the observables' variances: the log of √(largest × mean)."""
        term_faults, strategy, symmetries = choice
        cost = self._log_cost(term_faults, strategy) + _MARGIN * bool(symmetries)
        estimated = term_faults.noise.source in (Source.GUESS, Source.LEARNED)
        if estimated and self._light_cone and symmetries > term_faults.weighed and strategy.joint:
            # Near its divergence post-selection magnifies errors in the rates, and weights do not.
            cost += float(strategy.joint.log_gamma(strategy.cones).mean())
        return cost

    def deviations(self, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
        """List the observables, and what a shot gives each if its terms are uncorrelated."""
        return self._rows, np.sqrt(self._sizes**2 @ _variances(choice.term_faults, choice.strategy))

    def excess(self, choice: Choice, tolerances: np.ndarray) -> float:
        """Return the worst ratio of a bias bound to this basis's share of its tolerance."""
        allowed = np.maximum(tolerances[self._rows] * self._shares, 1e-300)
        bounds = self._sizes @ choice.strategy.bias_bounds
        return float((np.minimum(bounds, 1e8 * allowed) / allowed).max())

    def _asked(self, order: Order) -> Choice:
        """Return the strategy without symmetries, whose bias they may not exceed."""
        if not self.basis.bound:
            return self.choices(order)[0]
        return self._post_selected(self.term_faults(self.basis.checks), order, 0)[0]

    def cheapest(self, order: Order, tolerances: np.ndarray, strict: bool) -> Choice:
        """Take the cheapest strategy that fits. If ``strict`` and none does, the least biased."""
        choices = self.choices(order)
        if order == 0:
            # Without PEC, checks are there to lower the bias, since they never lower the cost.
            return min(choices, key=lambda c: (self._sizes @ c.strategy.bias_bounds).sum())
        for choice in sorted(choices, key=self.log_cost):
            if not (strict or choice.symmetries):
                return choice
            excess = self.excess(choice, tolerances)
            if excess <= 1 or (
                not strict and excess <= self.excess(self._asked(order), tolerances)
            ):
                return choice
        return min(choices, key=lambda choice: self.excess(choice, tolerances))


def _variances(term_faults: TermFaults, strategy: Strategy) -> np.ndarray:
    """Count TREX too, since a check that reads a term's bits moves their flips into Γ."""
    return np.exp(np.minimum(strategy.log_overhead + term_faults.log_readout, _MAX_LOG))


def choose(
    menus: Sequence[Menu], order: Order | Literal["auto"], tolerances: np.ndarray
) -> list[Choice]:
    """Pick a strategy for each basis, all of one order."""
    if order != "auto":
        return [
            menu.labelled(menu.cheapest(order, tolerances, strict=False), order)
            for menu in with_progress(menus, "Costing")
        ]
    trials: list[tuple[float, float, int, list[Choice]]] = []
    orders: tuple[Order, ...] = 1, 2, "exact", 3, 4
    for candidate in orders:
        try:
            listed = with_progress(menus, f"Costing order {candidate}")
            picks = [menu.cheapest(candidate, tolerances, strict=True) for menu in listed]
        except EDPECError:
            # First order always exists, so its errors are about the input.
            if candidate == 1:
                raise
            continue
        pairs = list(zip(menus, picks, strict=True))
        excess = max((menu.excess(pick, tolerances) for menu, pick in pairs), default=0)
        cost = np.logaddexp.reduce([-np.inf, *(menu.log_cost(pick) for menu, pick in pairs)])
        trials.append((max(excess, 1), cost, orders.index(candidate), picks))
        # A higher order only adds terms, so it cannot beat this one's cheapest strategies.
        if excess <= 1 and all(
            menu.log_cost(pick) <= min(map(menu.log_cost, menu.choices(candidate)))
            for menu, pick in pairs
        ):
            break
    *_, best, picks = min(trials)
    return [menu.labelled(pick, orders[best]) for menu, pick in zip(menus, picks, strict=True)]


def choose_grouping(
    groupings: Sequence[Sequence[Menu]], order: Order | Literal["auto"], tolerances: np.ndarray
) -> tuple[Sequence[Menu], list[Choice]]:
    """Pick the bases that need the fewest shots in all, with their strategies."""
    options = [(menus, choose(menus, order, tolerances)) for menus in groupings]
    if len(options) == 1 or order == 0:
        return options[0]
    return min(options, key=lambda option: _log_shots(option[0], option[1], len(tolerances)))


def _log_shots(menus: Sequence[Menu], choices: Sequence[Choice], count: int) -> float:
    """Give each basis the shots that the neediest of ``count`` observables asks of it."""
    parts = [menu.deviations(choice) for menu, choice in zip(menus, choices, strict=True)]
    totals = np.zeros(count)
    for rows, deviations in parts:
        totals[rows] += deviations
    return float(np.log(sum((deviations * totals[rows]).max() for rows, deviations in parts)))
