"""Choose a PUB's order, its grouping and a choice for each basis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..errors import EDPECError
from ..logical.strategy import Order
from .choice import Choice
from .menu import Menu
from .progress import with_progress

# The exact order leaves no bias, so where it exists the search mostly ends before orders 3 and 4.
_ORDERS: tuple[Order, ...] = 1, 2, "exact", 3, 4


class Grouping(NamedTuple):
    """The menu of each basis, and the choice that was taken from it."""

    menus: Sequence[Menu]
    choices: list[Choice]


class _Trial(NamedTuple):
    """The best choices at one order.

    Attributes:
        bias_ratio: The worst ratio of a bias bound to its tolerance, or 1 if all fit.
        log_cost: ln of the sum of the bases' costs.
    """

    order: Order
    bias_ratio: float
    log_cost: float
    choices: list[Choice]


def choose(
    menus: Sequence[Menu], order: Order | Literal["auto"], tolerances: np.ndarray
) -> list[Choice]:
    """Return a choice for each basis, all of one order.

    "auto" is the cheapest order whose bias bounds fit ``tolerances``, which is shaped
    (observables,). If none fits, it is the one that misses them least.
    """
    if order != "auto":
        return [
            menu.labelled(menu.cheapest(order, tolerances, strict=False), order)
            for menu in with_progress(menus, "Costing")
        ]
    trials: list[_Trial] = []
    for candidate in _ORDERS:
        try:
            trials.append(trial := _try_order(menus, candidate, tolerances))
        except EDPECError:
            # First order always exists, so its errors are about the input.
            if candidate == 1:
                raise
            continue
        pairs = zip(menus, trial.choices, strict=True)
        if trial.bias_ratio <= 1 and all(menu.is_final(c, candidate) for menu, c in pairs):
            break
    best = min(trials, key=lambda trial: (trial.bias_ratio, trial.log_cost))
    return [menu.labelled(c, best.order) for menu, c in zip(menus, best.choices, strict=True)]


def _try_order(menus: Sequence[Menu], order: Order, tolerances: np.ndarray) -> _Trial:
    listed = with_progress(menus, f"Costing order {order}")
    choices = [menu.cheapest(order, tolerances, strict=True) for menu in listed]
    pairs = list(zip(menus, choices, strict=True))
    bias_ratio = max([1.0, *(menu.bias_ratio(choice, tolerances) for menu, choice in pairs)])
    log_cost = np.logaddexp.reduce([-np.inf, *(menu.log_cost(choice) for menu, choice in pairs)])
    return _Trial(order, bias_ratio, float(log_cost), choices)


def choose_grouping(
    groupings: Sequence[Sequence[Menu]], order: Order | Literal["auto"], tolerances: np.ndarray
) -> Grouping:
    """Return the grouping that needs the fewest shots in all, with its choices."""
    options = [Grouping(menus, choose(menus, order, tolerances)) for menus in groupings]
    if len(options) == 1 or order == 0:
        return options[0]
    return min(options, key=lambda option: _log_shots(option, len(tolerances)))


def _log_shots(grouping: Grouping, num_observables: int) -> float:
    """Return ln of the shots for a precision of 1.

    An observable with the standard deviations s_j asks basis j for s_j Σs shots (docs/weights.md,
    "Sharing the shots"). Each basis gets what its neediest observable asks.
    """
    parts = [menu.shot_stds(choice) for menu, choice in zip(*grouping, strict=True)]
    totals = np.zeros(num_observables)
    for rows, stds in parts:
        totals[rows] += stds
    return float(np.log(sum((stds * totals[rows]).max() for rows, stds in parts)))
