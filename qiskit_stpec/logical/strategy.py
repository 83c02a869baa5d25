"""Which checks each Pauli term uses, which corrections it weighs, and what that costs.

First order is the paper's Eq. (3), and the overhead its Eq. (5), or Eq. (6) without checks.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np

from ..errors import EDPECError
from ..spacetime.bits import pack
from . import bounds
from .acceptance import first_order_log_acceptance, log_acceptance
from .classes import FaultClasses
from .events import Events, draw_poisson
from .exact import ExactInverse
from .series import Series

Order = int | Literal["exact"]


def _for_any_term(marks: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce(marks, axis=1)


def coerce_order(order: Any, *extra: str) -> Order:
    """Validate an order."""
    if isinstance(order, bool) or order not in (*range(5), "exact", *extra):
        words = " or ".join(f'"{word}"' for word in ("exact", *extra))
        raise EDPECError(f"order is {order!r}, but must be 0 to 4, or {words}.")
    return cast(Order, order if isinstance(order, str) else int(order))


def higher_orders(
    faults: FaultClasses, order: Order, needed: np.ndarray
) -> Series | ExactInverse | None:
    """Return the terms above first order, for a post-selection on the ``needed`` checks."""
    if order in (0, 1) or not needed.any():
        return None
    return ExactInverse(faults, needed) if order == "exact" else Series(faults, order)


@dataclass(frozen=True, eq=False)
class Weights:
    """What the sampled corrections mean for each randomization, as packed bits.

    Attributes:
        negative: The terms whose sign is −1.
        blocked: The terms that must discard the randomization.
        offsets: The checks that the corrections flip.
    """

    negative: np.ndarray
    blocked: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True, eq=False)
class Strategy:
    """One set of sampled corrections, weighed differently for each Pauli term.

    A term cancels the faults in its cone that its own checks miss. The flips that a correction
    causes in other checks are known, and are undone in the data. A correction that is sampled for
    one term but detected by another would harm the other, which discards that randomization.

    Attributes:
        cones: Whether each fault can change each term.
        used: Whether each check post-selects each term.
        light_cone: If false, every term pays for every fault, as in the paper.
        drawn: The faults whose first-order corrections are sampled, if already fixed.
    """

    faults: FaultClasses
    order: Order
    cones: np.ndarray
    used: np.ndarray
    light_cone: bool
    drawn: np.ndarray | None = None

    @property
    def drawing(self) -> Strategy:
        """The strategy whose rates are those at which the corrections are drawn."""
        return self

    @cached_property
    def heeded(self) -> np.ndarray:
        """Whether each term takes notice of each fault."""
        return self.cones if self.light_cone else np.ones_like(self.cones)

    @cached_property
    def wanted(self) -> np.ndarray:
        """Whether each term cancels each fault at first order."""
        if self.order != 0 and not self.used.any():
            return self.heeded
        missed = ~self.faults.detected(self.used) & (self.order != 0)
        return self.heeded & missed[self.faults.classes]

    @cached_property
    def sampled(self) -> np.ndarray:
        """The faults whose first-order corrections are sampled."""
        return _for_any_term(self.wanted) if self.drawn is None else self.drawn

    @cached_property
    def joint(self) -> Series | ExactInverse | None:
        """The terms above first order."""
        return higher_orders(self.faults, self.order, _for_any_term(self.used))

    @cached_property
    def log_gamma(self) -> np.ndarray:
        """ln γ of each term."""
        faults = self.faults
        first = 2 * faults.sums(np.maximum(faults.rates, 0), self.wanted).sum(axis=0)
        if self.joint is None:
            return first
        return first + self.joint.log_gamma(self.cones if self.light_cone else None)

    @cached_property
    def log_acceptance(self) -> np.ndarray:
        """ln α of each term, with discarded randomizations. At order 1 it is the paper's ∏(1−p)."""
        if not self.used.any():
            return self.log_unblocked
        faults = self.faults
        passing = None if self.order == 1 else log_acceptance(faults, self.used, faults.rates)
        if passing is None:
            passing = first_order_log_acceptance(faults, self.used, faults.rates)
        return passing + self.log_unblocked

    @cached_property
    def log_unblocked(self) -> np.ndarray:
        """The logarithm of the share of randomizations that each term can use."""
        if self.wanted is self.heeded:
            return np.zeros(self.used.shape[1])
        sizes = np.abs(self.faults.rates) * self.sampled
        return -self.faults.sums(sizes, self.heeded & ~self.wanted).sum(axis=0)

    @property
    def log_overhead(self) -> np.ndarray:
        """ln Γ = ln(γ²/α) of each term."""
        return 2 * self.log_gamma - self.log_acceptance

    @cached_property
    def bias_bounds(self) -> np.ndarray:
        """A bound on each term's bias under the model, which holds to all orders."""
        # For a physical device, the estimate lies within ±γ.
        return np.minimum(self.truncation_bounds(), 1 + np.exp(np.minimum(self.log_gamma, 100)))

    def truncation_bounds(self, marked: bool = False) -> np.ndarray:
        """Bound what the order leaves. With ``marked``, its flips of further parities count too."""
        given = self.faults, self.used, self.cones
        if self.order == 0:
            found = bounds.uncorrected_bound(*given)
        elif self.order == "exact" or not self.used.any():
            found = np.zeros(self.used.shape[1])
        elif isinstance(self.joint, Series):
            found = bounds.series_bound(self.faults, self.joint, self.used, self.cones)
            if self.order == 2:
                found = np.minimum(found, bounds.overlap_bound(*given, marked))
        else:
            found = bounds.first_order_bound(*given)
        return found

    @cached_property
    def second_order_bounds(self) -> np.ndarray:
        """The paper's figure for the bias that first order leaves in each term."""
        if not self.used.any():
            return np.zeros(self.used.shape[1])
        return bounds.second_order_bound(self.faults, self.used, self.cones)

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Sample the corrections of ``count`` randomizations."""
        rates = self.faults.rates
        singles = draw_poisson(count * np.abs(rates) * self.sampled, rng)
        parts = [Events.scatter(singles[:, None], rates[singles] > 0, count, rng)]
        if self.joint is not None:
            joint = self.joint.draw(count, rng)
            parts.append(joint.select(joint.reduce(np.logical_or, _for_any_term(self.heeded))))
        return Events.join(parts)

    def weigh(self, events: Events, count: int) -> Weights:
        """Find what sampled corrections mean for each term."""
        faults = self.faults
        noticed = events.reduce(np.bitwise_or, pack(self.heeded))
        cancelled = events.reduce(np.bitwise_or, pack(self.wanted))
        joint = events.sizes > 1
        cancelled[joint] = 0 if self.joint is None else noticed[joint]
        flipped = events.reduce(np.bitwise_xor, pack(faults.syndromes)[faults.classes])
        totals = []
        for ufunc, values in (
            (np.bitwise_xor, cancelled * events.negative[:, None]),
            (np.bitwise_or, noticed & ~cancelled),
            (np.bitwise_xor, flipped),
        ):
            totals.append(np.zeros((count, values.shape[1]), np.uint64))
            ufunc.at(totals[-1], events.randomizations, values)
        return Weights(*totals)
