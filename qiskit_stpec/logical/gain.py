"""Run a strategy at a gain g, which leaves g times the logical generator (docs/extrapolation.md).

The device applies each generator term at its rate κ, and the corrections invert (1 − g)κ. Above a
gain of 1 that rate is negative, and the inverse of a negative rate is the noise itself: the same
Paulis, without a sign. So drawing and weighing follow the rules of cancellation at every gain.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil

import numpy as np

from ..errors import EDPECError
from ..spacetime.faults import FaultTable, Kind
from .events import Events
from .exact import ExactInverse
from .series import Series
from .strategy import Strategy, Weights

# The faults of these kinds that a term cancels singly are cancelled in full at every gain.
_ALWAYS_CANCELLED = Kind.PREPARATION, Kind.READOUT, Kind.JOINT_READOUT


def is_scaled(table: FaultTable) -> np.ndarray:
    """Return whether a gain scales each row's first-order generator term, shaped (rows,)."""
    return ~np.isin(table.kinds, _ALWAYS_CANCELLED)


@dataclass(frozen=True, eq=False)
class ScaledJoint:
    """Joint generator terms, each at ``share`` times its rate κ. The share may be negative.

    The methods are those of :class:`Series`, and return the same for the scaled rates.
    """

    whole: Series | ExactInverse
    rates: np.ndarray
    share: float

    def total_for(self, rates: np.ndarray, among: np.ndarray | bool) -> np.ndarray:
        """Return the scaled Σκ under other physical rates, shaped (terms,)."""
        return self.share * self.whole.total_for(rates, among)

    def ratios(self, events: Events, rates: np.ndarray) -> np.ndarray:
        """Return each event's κ under other rates over its own, shaped (events, terms)."""
        return self.whole.ratios(events, rates)

    def log_gamma(self, cones: np.ndarray | None = None) -> np.ndarray:
        """Return ln γ = Σ|κ| + Σκ of the scaled terms that touch each cone, shaped (terms,)."""
        log_gamma = self.whole.log_gamma(cones)
        if self.share >= 0:
            return self.share * log_gamma
        total = self.whole.total_for(self.rates[:, None], True)
        if cones is not None:
            by_term = np.broadcast_to(self.rates[:, None], cones.shape)
            total = total - self.whole.total_for(by_term, ~cones)
        return -self.share * np.maximum(log_gamma - 2 * total, 0)

    def insertion_rates(self) -> np.ndarray:
        """Return at least Σ|κ| over the scaled terms that hold each fault, shaped (faults,)."""
        return abs(self.share) * self.whole.insertion_rates()

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Return the joint corrections of ``count`` randomizations, each at its scaled |κ|."""
        # Poisson draws stay Poisson when several are pooled, and when they are thinned.
        copies = max(ceil(abs(self.share)), 1)
        events = self.whole.draw(copies * count, rng)
        events = events.select(copies * rng.random(len(events.sizes)) < abs(self.share))
        negative = events.negative ^ (self.share < 0)
        return replace(events, randomizations=events.randomizations % count, negative=negative)


@dataclass(frozen=True, eq=False)
class GainStrategy(Strategy):
    """A strategy with the checks, order and shade of another, at a gain other than 0.

    ``faults.rates`` holds what the first-order corrections invert. A fault that only occurs in
    joint terms keeps its physical rate there, since the gain scales the product and not its
    factors. Syndrome weights are not applied: their parities are read, and change no value.

    Attributes:
        base: The strategy at a gain of 0.
        gain: The factor on the logical generator.
    """

    base: Strategy = field(kw_only=True)
    gain: float = field(kw_only=True)

    @property
    def cancelling(self) -> Strategy:
        """The same strategy at a gain of 0."""
        return self.base

    def inverted_shares(self, table: FaultTable, fault_of_row: np.ndarray) -> np.ndarray:
        """Return 1 − g for the rows whose faults are scaled singly, else 1, shaped (rows,)."""
        return _inverted_shares(self.base, self.gain, table, fault_of_row)

    @cached_property
    def heeded(self) -> np.ndarray:
        """As at a gain of 0."""
        return self.base.heeded

    @cached_property
    def wanted(self) -> np.ndarray:
        """As at a gain of 0."""
        return self.base.wanted

    @cached_property
    def joint(self) -> ScaledJoint | None:  # type: ignore[override]
        """The joint generator terms at 1 − g times their rates, or ``None`` if there are none."""
        whole = self.base.joint
        return None if whole is None else ScaledJoint(whole, self.base.faults.rates, 1 - self.gain)

    @cached_property
    def log_acceptance(self) -> np.ndarray:
        """ln α, shaped (terms,). The checks pass as many shots as at a gain of 0."""
        return self.base.log_acceptance - self.base.log_unblocked + self.log_unblocked

    def weigh(self, events: Events, count: int) -> Weights:
        """Return the signs, discards and check flips, which follow from the events alone."""
        return self.base.weigh(events, count)


def at_gain(strategy: Strategy, table: FaultTable, gain: float) -> Strategy:
    """Return a cancelling strategy at a gain. ``table`` is the one that its faults come from.

    Raises:
        EDPECError: If the gain is negative or not finite, or the strategy is of order 0.
    """
    if not 0 <= gain < np.inf:
        raise EDPECError(f"The gain is {gain}, but must be a finite number from 0 up.")
    if gain == 0:
        return strategy
    if strategy.order == 0:
        raise EDPECError("Order 0 inserts nothing, so it has no gain. Use an order from 1 up.")
    faults = strategy.faults
    by_row = table.rates * _inverted_shares(strategy, gain, table, faults.fault_of_row)
    rates = np.bincount(faults.fault_of_row + 1, by_row, len(faults.rates) + 1)[1:]
    kept = strategy.order, strategy.cones, strategy.used, strategy.light_cone, strategy.sampled
    return GainStrategy(
        replace(faults, rates=rates), *kept, strategy.shade, base=strategy, gain=gain
    )


def _inverted_shares(
    strategy: Strategy, gain: float, table: FaultTable, fault_of_row: np.ndarray
) -> np.ndarray:
    """Return the share of each row's rate that ``GainStrategy.faults`` holds, shaped (rows,)."""
    in_joint = (strategy.faults.classes > 0) & (strategy.joint is not None)
    return 1 - gain * (is_scaled(table) & ~np.r_[in_joint, False][fault_of_row])
