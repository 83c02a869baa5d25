"""Which checks each Pauli term uses, which corrections it weighs, and what that costs.

First order is the paper's Eq. (3), and the overhead its Eq. (5), or Eq. (6) without checks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np

from ..errors import EDPECError
from ..spacetime.bits import pack
from ..spacetime.faults import FaultTable
from . import bounds
from .acceptance import first_order_log_acceptance, log_acceptance
from .classes import FaultClasses
from .events import Events, draw_poisson
from .exact import ExactInverse
from .series import Series
from .shade import Cancellation, Shade, shaded_bias

Order = int | Literal["exact"]


def _for_any_term(by_term: np.ndarray) -> np.ndarray:
    """Return whether each row of a Boolean array, shaped (rows, terms), holds for any term."""
    return np.logical_or.reduce(by_term, axis=1)


def coerce_order(order: Any, *extra: str) -> Order:
    """Return a user's order as 0 to 4, "exact" or one of the ``extra`` words, or refuse it."""
    if isinstance(order, bool) or order not in (*range(5), "exact", *extra):
        words = " or ".join(f'"{word}"' for word in ("exact", *extra))
        raise EDPECError(f"order is {order!r}, but must be 0 to 4, or {words}.")
    return cast(Order, order if isinstance(order, str) else int(order))


def higher_orders(
    faults: FaultClasses, order: Order, needed: np.ndarray
) -> Series | ExactInverse | None:
    """Return the joint generator terms, or ``None`` below order 2 or without checks.

    ``needed`` says whether each check post-selects any term, and is shaped (checks,).
    """
    if order in (0, 1) or not needed.any():
        return None
    return ExactInverse(faults, needed) if order == "exact" else Series(faults, order)


@dataclass(frozen=True, eq=False)
class Weights:
    """What the sampled corrections mean for each randomization.

    Each field is packed into 64-bit words, and shaped (randomizations, words).

    Attributes:
        negative: A bit for each term, which is set if its sign is −1.
        blocked: A bit for each term, which is set if it must discard the randomization.
        offsets: A bit for each check, which is set if the corrections flip it.
    """

    negative: np.ndarray
    blocked: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True, eq=False)
class Strategy:
    """One set of sampled corrections, weighed differently for each Pauli term.

    A term cancels the faults in its cone that its own checks miss. The flips that a correction
    causes in other checks are known, and are undone in the data. A correction that is sampled for
    one term but detected by another would harm the other, which discards that randomization. See
    docs/method.md, "Light cones".

    Attributes:
        faults: The faults, with the rates to invert.
        order: The highest power of the rates that is inverted.
        cones: Whether each fault can change each term and is not in its shade: (faults, terms).
        used: Whether each check post-selects each term, shaped (checks, terms).
        light_cone: If false, every term pays for every fault, as in the paper.
        drawn: ``sampled``, if it is already fixed.
        shade: The rest of the cones, if they are shaded.
    """

    faults: FaultClasses
    order: Order
    cones: np.ndarray
    used: np.ndarray
    light_cone: bool
    drawn: np.ndarray | None = None
    shade: Shade | None = None

    def under(self, shade: Shade | None) -> Strategy:
        """Return the strategy with a shade, which must hold any shade that it has already."""
        return self if shade is None else replace(self, cones=self.cones & ~shade.left, shade=shade)

    @property
    def shadable(self) -> np.ndarray:
        """Whether each fault may be put in a shade, shaped (faults,)."""
        return np.ones(len(self.faults.rates), bool)

    @property
    def drawing(self) -> Strategy:
        """The strategy whose rates are those at which the corrections are drawn."""
        return self

    @property
    def cancelling(self) -> Strategy:
        """The same strategy at a gain of 0, which has the bounds on the bias."""
        return self

    def inverted_shares(self, table: FaultTable, fault_of_row: np.ndarray) -> np.ndarray:
        """Return the share of each row's rate that belongs in ``faults.rates``, shaped (rows,).

        It is 1 unless there is a gain. ``table`` may be another model's, and ``fault_of_row`` gives
        the fault that each of its rows acts as, or −1.
        """
        return np.ones(len(table))

    @cached_property
    def heeded(self) -> np.ndarray:
        """Whether each term takes notice of each fault's corrections, shaped (faults, terms)."""
        return self.cones if self.light_cone else np.ones_like(self.cones)

    @cached_property
    def wanted(self) -> np.ndarray:
        """Whether each term cancels each fault at first order, shaped (faults, terms)."""
        if self.order != 0 and not self.used.any():
            return self.heeded
        missed = ~self.faults.detected(self.used) & (self.order != 0)
        return self.heeded & missed[self.faults.classes]

    @cached_property
    def sampled(self) -> np.ndarray:
        """Whether each fault's first-order corrections are sampled, shaped (faults,)."""
        return _for_any_term(self.wanted) if self.drawn is None else self.drawn

    @cached_property
    def joint(self) -> Series | ExactInverse | None:
        """The joint generator terms, or ``None`` if there are none."""
        return higher_orders(self.faults, self.order, _for_any_term(self.used))

    @cached_property
    def inserted(self) -> np.ndarray:
        """At least the rate at which corrections insert each fault, shaped (faults,)."""
        if self.shade is not None and self.shade.inserted is not None:
            return self.shade.inserted
        singly = np.abs(self.faults.rates) * self.sampled
        return singly if self.joint is None else singly + self.joint.insertion_rates()

    @cached_property
    def log_gamma(self) -> np.ndarray:
        """ln γ = 2Σ max(κ, 0) over the generator terms that each term cancels: (terms,)."""
        faults = self.faults
        first_order = 2 * faults.sums(np.maximum(faults.rates, 0), self.wanted).sum(axis=0)
        if self.joint is None:
            return first_order
        return first_order + self.joint.log_gamma(self.cones if self.light_cone else None)

    @cached_property
    def log_acceptance(self) -> np.ndarray:
        """ln α, with the loss of discarded randomizations, shaped (terms,).

        The checks' part is exact (Appendix B.5). At order 1, or if the syndrome graph is too wide,
        it is ∏(1 − p) over the detected faults (Appendix D.3).
        """
        if not self.used.any():
            return self.log_unblocked
        faults = self.faults
        log_passing = None if self.order == 1 else log_acceptance(faults, self.used, faults.rates)
        if log_passing is None:
            log_passing = first_order_log_acceptance(faults, self.used, faults.rates)
        return log_passing + self.log_unblocked

    @cached_property
    def log_unblocked(self) -> np.ndarray:
        """ln of the share of randomizations that each term can use, shaped (terms,).

        It is −Σ|λ| over the sampled faults that the term heeds and does not cancel.
        """
        if self.wanted is self.heeded:
            return np.zeros(self.used.shape[1])
        drawn_rates = np.abs(self.faults.rates) * self.sampled
        return -self.faults.sums(drawn_rates, self.heeded & ~self.wanted).sum(axis=0)

    @property
    def log_overhead(self) -> np.ndarray:
        """ln Γ = ln(γ²/α), shaped (terms,). Γ multiplies the shots that a term needs."""
        return 2 * self.log_gamma - self.log_acceptance

    @cached_property
    def order_bounds(self) -> np.ndarray:
        """A bound on the absolute bias if no shaded fault could change a term: (terms,)."""
        return np.minimum(self.truncation_bounds(), self._largest_bias)

    @property
    def _largest_bias(self) -> np.ndarray:
        """1 + γ, since for a physical device the estimate lies within ±γ."""
        return 1 + np.exp(np.minimum(self.log_gamma, 100))

    @property
    def _cancellation(self) -> Cancellation:
        parts = self.faults, self.cones, self.used, self.joint, self.inserted, self.order_bounds
        return Cancellation(*parts, plain_first_order=self.order == 1 and self.drawing is self)

    @cached_property
    def bias_bounds(self) -> np.ndarray:
        """A bound on the absolute bias under the model, to all orders, shaped (terms,)."""
        if self.shade is None:
            return self.order_bounds
        shaded = shaded_bias(self._cancellation, self.shade, self.shade.influence.bounds)
        return np.minimum(shaded, self._largest_bias) if self.drawing is self else shaded

    @cached_property
    def bias_estimates(self) -> np.ndarray:
        """The bias that the tolerance is held to, shaped (terms,). It never exceeds the bound.

        It is the bound itself, unless the shade was chosen by estimated influences.
        """
        if self.shade is None or self.shade.shading == "bounded":
            return self.bias_bounds
        return np.minimum(
            shaded_bias(self._cancellation, self.shade, self.shade.held), self.bias_bounds
        )

    def truncation_bounds(self, marked: bool = False) -> np.ndarray:
        """Return a bound on the bias that the order leaves, shaped (terms,). It may be infinite.

        It is the least that ``bounds`` has for this order. With ``marked``, it also holds when the
        shots are signed by the syndrome-weighted parities.
        """
        arguments = self.faults, self.used, self.cones
        if self.order == 0:
            truncation = bounds.uncorrected_bound(*arguments)
        elif self.order == "exact" or not self.used.any():
            truncation = np.zeros(self.used.shape[1])
        elif isinstance(self.joint, Series):
            truncation = bounds.series_bound(self.faults, self.joint, self.used, self.cones)
            if self.order == 2:
                truncation = np.minimum(truncation, bounds.overlap_bound(*arguments, marked))
        else:
            truncation = bounds.first_order_bound(*arguments)
        return truncation

    @cached_property
    def second_order_bounds(self) -> np.ndarray:
        """The paper's figure 2 B₂ ∏ cosh λ for the bias of order 1, shaped (terms,)."""
        if not self.used.any():
            return np.zeros(self.used.shape[1])
        return bounds.second_order_bound(self.faults, self.used, self.cones)

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Return the corrections of ``count`` randomizations, each drawn at its |κ|."""
        rates = self.faults.rates
        singles = draw_poisson(count * np.abs(rates) * self.sampled, rng)
        parts = [Events.scatter(singles[:, None], rates[singles] > 0, count, rng)]
        if self.joint is not None:
            joint = self.joint.draw(count, rng)
            parts.append(joint.select(joint.reduce(np.logical_or, _for_any_term(self.heeded))))
        return Events.join(parts)

    def weigh(self, events: Events, count: int) -> Weights:
        """Return the signs, discards and check flips of ``count`` randomizations' corrections."""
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
        negative, blocked, offsets = totals
        return Weights(negative, blocked, offsets)
