"""Trade bias for cost: leave the faults of least influence uncancelled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .strategy import Strategy

# No fault of this influence c or more is shaded. Leaving a fault saves 4λ in ln Γ and adds 2λc to
# the bias, so here the whole default tolerance would save under 2% of the shots.
_MOST_INFLUENCE = 0.5
# Keeps the bias within its allowance when it is summed again in another order, in single precision.
_ROUNDING = 1 - 1e-4


def deepen(strategy: Strategy, spare: np.ndarray) -> Strategy:
    """Return a strategy with more faults in its shade, at no more than ``spare`` further bias.

    Each term leaves the faults that it cancels singly, in ascending order of their influence c,
    while Σ 2c(λ + q) stays within ``spare``, which is shaped (terms,). Here q is the rate at which
    other terms' corrections insert the fault. The checks stay, and so does the order's own bound.

    The other terms are taken to cancel all that they did before, so q is never too low.
    """
    shade, rates = strategy.shade, strategy.faults.rates
    assert shade is not None
    # A negative rate is cancelled at no cost.
    may_leave = strategy.shadable & (rates > 0)
    own_rates = rates + (0 if strategy.joint is None else strategy.joint.insertion_rates())
    wanted, influence = strategy.wanted.T, shade.held.T
    shared = wanted.sum(axis=0) > 1
    left, deepened = shade.left.copy(order="F"), False
    for term in np.flatnonzero(spare >= 0).tolist():
        faults = np.flatnonzero(wanted[term] & may_leave & (influence[term] < _MOST_INFLUENCE))
        queue = faults[np.argsort(influence[term, faults], kind="stable")]
        biases = 2 * influence[term, queue] * (own_rates[queue] + rates[queue] * shared[queue])
        count = int(np.searchsorted(np.cumsum(biases), _ROUNDING * spare[term], side="right"))
        left[queue[:count], term] = True
        deepened |= count > 0
    return strategy.under(replace(shade, left=left)) if deepened else strategy
