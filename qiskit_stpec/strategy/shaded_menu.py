"""The choices for one basis when the order and the shade share a tolerance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..errors import EDPECError
from ..logical.influence import Influences
from ..logical.shade import Shade, Shading
from ..logical.shading import deepen
from ..logical.strategy import Order, Strategy
from ..logical.terms import TermFaults
from ..spacetime.checks import Parity
from .choice import Choice
from .menu import Menu
from .task import Task

# The shares of the tolerance that are shaded before the checks are chosen. The second is tried if
# the first leaves too little for the order.
_FIRST_SHARES = 1.0, 0.5
# A saving of less than this in ln Γ is not worth the time of a further search.
WORTH_SEARCHING = 0.1
# Once the order takes less than this share of the tolerance, a higher one frees too little.
_SMALL_SHARE = 0.25
# Influences are held for this many pairs of a fault and a term, which take 0.5 GB. The bases
# beyond that hold a large sum's smallest terms, and stay unshaded.
_MOST_INFLUENCES = 1 << 26


class ShadedMenu(Menu):
    """Each choice of ``unshaded``, with the tolerance that it does not need spent on a shade.

    It adds the choices that shade first, and then take only the checks that the rest needs.

    Args:
        unshaded: The basis's menu, which does not depend on the angles.
        influences: Those of the task.
        shading: What the tolerances are held to.
        tolerances: Shaped (observables,).
        shade_weight: What a unit of the shade's bias counts for, beside one of the order's.
    """

    def __init__(
        self,
        unshaded: Menu,
        influences: Influences,
        shading: Shading,
        tolerances: np.ndarray,
        shade_weight: float,
    ) -> None:
        super().__init__(unshaded.pool, unshaded.basis, unshaded.observables, unshaded.post_select)
        self._unshaded, self._influences, self._shading = unshaded, influences, shading
        self._tolerances, self._shade_weight = tolerances, shade_weight
        self._listed: dict[Order, list[Choice]] = {}
        self._empty_shades: dict[TermFaults, Shade] = {}
        self._first_shades: dict[tuple[TermFaults, float], Shade | None] = {}
        self._spent: dict[Choice, Choice] = {}

    def term_faults(self, checks: tuple[Parity, ...], weighed: int = 0) -> TermFaults:
        """Return the unshaded menu's faults, since they do not depend on the angles."""
        return self._unshaded.term_faults(checks, weighed)

    def choices(self, order: Order) -> list[Choice]:
        """Return the choices at an order from 1 up. The first has the checks as asked for."""
        if order not in self._listed:
            listed = [*self._unshaded.choices(order), *self._with_fewer_checks(order)]
            self._listed[order] = list(map(self._spend, listed))
        return self._listed[order]

    def is_final(self, choice: Choice, order: Order) -> bool:
        """Return whether no higher order can be cheaper, by leaving more bias to the shade."""
        # What order 2 leaves is of third order. Where that matters, higher orders cost too much.
        worth_freeing = order in (1, 2) and any(self._first_shades.values())
        if worth_freeing and any(map(self._needs_tolerance, self.choices(order))):
            return False
        return super().is_final(choice, order)

    def _needs_tolerance(self, choice: Choice) -> bool:
        """Return whether a choice's order takes much of any term's allowance."""
        return bool((choice.strategy.order_bounds > _SMALL_SHARE * self._whole_allowance).any())

    def counted_bias(self, strategy: Strategy) -> np.ndarray:
        """Return the order's bias and the weighted shade's, shaped (terms,)."""
        # An infinite bound times a weight or a coefficient of zero would not be a number.
        whole = np.minimum(strategy.bias_estimates, 1e100)
        own = np.minimum(strategy.order_bounds, whole)
        return self._shade_weight * whole + (1 - self._shade_weight) * own

    def _spare(self, biases: np.ndarray) -> np.ndarray:
        """Return the bias that each term's shade may add to ``biases``. Both are shaped (terms,).

        An observable's terms get equal parts of what it has left, and a term takes its least part.
        """
        allowed = self._tolerances[self.rows] * self.shares
        parts = (allowed - self.sizes @ biases) / self.sizes.sum(axis=1)
        return np.where(self.sizes > 0, parts[:, None], np.inf).min(axis=0) / self._shade_weight

    @cached_property
    def _whole_allowance(self) -> np.ndarray:
        """What each term's shade may have if the order leaves no bias, shaped (terms,)."""
        return self._spare(np.zeros(len(self.terms)))

    def _empty_shade(self, term_faults: TermFaults) -> Shade:
        if term_faults not in self._empty_shades:
            given = self._shading, term_faults.influence(self._influences), self._whole_allowance
            self._empty_shades[term_faults] = Shade.empty(*given)
        return self._empty_shades[term_faults]

    def _spend(self, choice: Choice) -> Choice:
        """Return a choice with as deep a shade as the tolerance allows, or as it is."""
        if choice not in self._spent:
            given = start = choice.strategy
            if given.shade is None:
                start = given.under(self._empty_shade(choice.term_faults))
            deeper = deepen(start, self._spare(self.counted_bias(start)))
            spent = choice._replace(strategy=deeper)
            # Without a shade, a setting serves any angles. But influences alone may make it fit.
            fits = [self.bias_ratio(each, self._tolerances) <= 1 for each in (choice, spent)]
            self._spent[choice] = choice if deeper is start and fits[0] == fits[1] else spent
        return self._spent[choice]

    def _first_shade(self, term_faults: TermFaults, share: float) -> Shade | None:
        """Return plain PEC's shade for a share of the tolerance, unless it saves little."""
        if (term_faults, share) not in self._first_shades:
            plain = term_faults.without_checks(1, True).under(self._empty_shade(term_faults))
            shaded = deepen(plain, share * self._whole_allowance)
            saves = (plain.log_overhead - shaded.log_overhead).max() >= WORTH_SEARCHING
            self._first_shades[term_faults, share] = shaded.shade if saves else None
        return self._first_shades[term_faults, share]

    def _with_fewer_checks(self, order: Order) -> Iterator[Choice]:
        """Yield the post-selected choices for cones that have been shaded already."""
        selecting = dict.fromkeys(
            (choice.term_faults, choice.symmetries)
            for choice in self._unshaded.choices(1)
            if choice.strategy.used.any() and not choice.term_faults.weighed
        )
        for term_faults, symmetries in selecting:
            for share in _FIRST_SHARES:
                if (shade := self._first_shade(term_faults, share)) is None:
                    break
                with suppress(EDPECError):
                    listed = self.post_selected(term_faults, order, symmetries, shade)
                    yield from listed
                    if self.bias_ratio(listed[0], self._tolerances) <= 1:
                        break


def shade_menus(
    task: Task,
    groupings: Sequence[Sequence[Menu]],
    influences: Influences,
    shading: Shading,
    tolerances: np.ndarray,
    shade_weight: float = 1.0,
) -> list[list[Menu]]:
    """Return the groupings with the menus of their largest terms shaded."""
    squares = task.observables.sizes.power(2).sum(axis=0)
    shaded: dict[Menu, Menu] = {}
    for menus in groupings:
        room = _MOST_INFLUENCES
        for menu in sorted(menus, key=lambda menu: -squares[menu.basis.terms].sum()):
            if room > 0 and menu not in shaded:
                shaded[menu] = ShadedMenu(menu, influences, shading, tolerances, shade_weight)
                influences.expect(task.observables.terms[menu.basis.terms])
            faults = menu.term_faults(menu.basis.ancilla_checks).faults
            room -= len(menu.basis.terms) * len(faults.rates)
    return [[shaded.get(menu, menu) for menu in menus] for menus in groupings]
