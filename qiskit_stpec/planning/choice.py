"""Choose the order, the checks and the weights of a PUB."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..errors import EDPECError
from ..logical.selection import cheaper_mixture
from ..logical.strategy import Order, Strategy
from ..logical.terms import TermFaults
from ..noise.model import NoiseModel
from ..spacetime.checks import Parity
from ..spacetime.frame import Frame
from .bases import Basis
from .task import Observables

_MAX_LOG = 600


class Choice(NamedTuple):
    """A strategy for one basis. A speculative one adds symmetries, which can add bias."""

    term_faults: TermFaults
    strategy: Strategy
    speculative: bool = False


class Menu:
    """The strategies for one basis at each order, each worked out once and when first needed."""

    def __init__(
        self,
        frame: Frame,
        noise: NoiseModel,
        basis: Basis,
        observables: Observables,
        post_select: bool,
        light_cone: bool,
    ) -> None:
        self.basis = basis
        self._frame, self._noise = frame, noise
        self._terms = observables.terms[basis.terms]
        self._post_select, self._light_cone = post_select, light_cone
        self._rows, coefficients = observables.block(basis.terms)
        self._sizes = np.abs(coefficients)
        self._shares = self._sizes.sum(axis=1) / observables.totals[self._rows]
        self._by_checks: dict[tuple[Parity, ...], TermFaults] = {}
        self._choices: dict[Order, list[Choice]] = {}

    def term_faults(self, checks: tuple[Parity, ...]) -> TermFaults:
        """Return the faults for a set of checks."""
        if checks not in self._by_checks:
            given = self._frame, self._noise, self.basis.letters, checks, self._terms
            self._by_checks[checks] = TermFaults(*given, merge=self._light_cone)
        return self._by_checks[checks]

    def choices(self, order: Order) -> list[Choice]:
        """List the strategies at an order. The first uses the checks as they were asked for."""
        if order not in self._choices:
            self._choices[order] = self._list(order)
        return self._choices[order]

    def _list(self, order: Order) -> list[Choice]:
        basis = self.basis
        bare = self.term_faults(basis.ancilla_checks)
        plain = Choice(bare, bare.without_checks(order, self._light_cone))
        if not self._post_select:
            return [plain]
        found = self._post_selected(self.term_faults(basis.checks), order, False)
        for extra in basis.symmetries:
            try:
                found += self._post_selected(self.term_faults(basis.checks + extra), order, True)
            except EDPECError:
                continue
        if self._light_cone and order != 0:
            if basis.ancilla_checks != basis.checks:
                found += self._post_selected(bare, order, False)
            found.append(plain)
        return found

    def _post_selected(
        self, term_faults: TermFaults, order: Order, speculative: bool
    ) -> list[Choice]:
        if not self._light_cone:
            strategies = [term_faults.with_all_checks(order, False)]
        else:
            strategies = [term_faults.with_local_checks(order)]
            if order == 1:
                strategies.append(
                    cheaper_mixture(strategies[0], term_faults.required, self._log_cost)
                )
        strategies[0].joint  # noqa: B018 (an order that cannot be served is refused here)
        return [Choice(term_faults, strategy, speculative) for strategy in strategies]

    def _log_cost(self, strategy: Strategy) -> float:
        spreads = self._sizes @ np.exp(np.minimum(strategy.log_overhead, _MAX_LOG) / 2)
        top = max(spreads.max(), 1e-300)
        # The worst observable sets the shots, and the mean says what the others get from them.
        return float(2 * np.log(top) + np.log(max(np.mean((spreads / top) ** 2), 1e-300)) / 2)

    def log_cost(self, choice: Choice) -> float:
        """Score a strategy by the observables' variances: the log of √(largest × mean)."""
        return self._log_cost(choice.strategy)

    def excess(self, choice: Choice, tolerances: np.ndarray) -> float:
        """Return the worst ratio of a bias bound to this basis's share of its tolerance."""
        allowed = np.maximum(tolerances[self._rows] * self._shares, 1e-300)
        bounds = self._sizes @ choice.strategy.bias_bounds
        return float((np.minimum(bounds, 1e8 * allowed) / allowed).max())

    def cheapest(self, order: Order, tolerances: np.ndarray, strict: bool) -> Choice:
        """Take the cheapest strategy that fits. If ``strict`` and none does, the least biased."""
        choices = self.choices(order)
        if order == 0:
            # Without PEC, checks are there to lower the bias, since they never lower the cost.
            return min(choices, key=lambda c: (self._sizes @ c.strategy.bias_bounds).sum())
        for choice in sorted(choices, key=self.log_cost):
            if not (strict or choice.speculative):
                return choice
            limit = 1 if strict else max(1, self.excess(choices[0], tolerances))
            if self.excess(choice, tolerances) <= limit:
                return choice
        return min(choices, key=lambda choice: self.excess(choice, tolerances))


def choose(
    menus: Sequence[Menu], order: Order | Literal["auto"], tolerances: np.ndarray
) -> list[Choice]:
    """Pick a strategy for each basis, all of one order."""
    if order != "auto":
        return [menu.cheapest(order, tolerances, strict=False) for menu in menus]
    trials: list[tuple[float, float, int, list[Choice]]] = []
    orders: tuple[Order, ...] = 1, 2, "exact", 3, 4
    for candidate in orders:
        try:
            picks = [menu.cheapest(candidate, tolerances, strict=True) for menu in menus]
        except EDPECError:
            # First order always exists, so its errors are about the input.
            if candidate == 1:
                raise
            continue
        pairs = list(zip(menus, picks, strict=True))
        excess = max((menu.excess(pick, tolerances) for menu, pick in pairs), default=0)
        cost = np.logaddexp.reduce([-np.inf, *(menu.log_cost(pick) for menu, pick in pairs)])
        trials.append((max(excess, 1), cost, len(trials), picks))
        # A higher order only adds terms, so it cannot beat this one's cheapest strategies.
        if excess <= 1 and all(
            menu.log_cost(pick) <= min(map(menu.log_cost, menu.choices(candidate)))
            for menu, pick in pairs
        ):
            break
    return min(trials)[-1]
