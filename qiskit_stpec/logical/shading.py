"""Trade bias for cost: leave the faults of least influence uncancelled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .strategy import Strategy

# Leaving a fault saves 4λ in ln Γ and adds 2λc to the bias. From this influence on, the whole of
# the default tolerance would buy under 2% of the shots, so the value is kept free of that bias.
_MOST_INFLUENCE = 0.5
# The second pass learns that the other terms draw fewer corrections than the first one feared. A
# third found nothing more on chains of 20 sites.
_PASSES = 2
# Keeps the bias within its allowance when it is summed again in another order, in single precision.
_ROUNDING = 1 - 1e-4


def deepen(strategy: Strategy, spare: np.ndarray) -> Strategy:
    """Return a strategy with more faults in its shade, at no more than ``spare`` further bias.

    Each term leaves the faults that it cancels singly, in ascending order of their influence c,
    while Σ 2c(λ + q) stays within ``spare``, which is shaped (terms,). Here q is the rate at which
    other terms' corrections insert the fault. The checks stay, and so does the order's own bound.

    A pass takes q from what the other terms still cancelled after the pass before. They only ever
    cancel less, so every pass keeps to the allowance.
    """
    shade, rates = strategy.shade, strategy.faults.rates
    assert shade is not None
    # A negative rate is cancelled at no cost.
    may_leave = strategy.shadable & (rates > 0)
    own_rates = rates + (0 if strategy.joint is None else strategy.joint.insertion_rates())
    wanted, influence = strategy.wanted.T, shade.held.T
    queues = {}
    for term in np.flatnonzero(spare >= 0).tolist():
        faults = np.flatnonzero(wanted[term] & may_leave & (influence[term] < _MOST_INFLUENCE))
        queues[term] = faults[np.argsort(influence[term, faults], kind="stable")]

    cancelling, counts = wanted.sum(axis=0), dict.fromkeys(queues, 0)
    for _ in range(_PASSES if len(wanted) > 1 else 1):
        before = cancelling.copy()
        for term, queue in queues.items():
            others = before[queue] - (np.arange(len(queue)) >= counts[term])
            biases = 2 * influence[term, queue] * (own_rates[queue] + rates[queue] * (others > 0))
            count = int(np.searchsorted(np.cumsum(biases), _ROUNDING * spare[term], side="right"))
            cancelling[queue[counts[term] : count]] -= 1
            counts[term] = max(count, counts[term])
    if not any(counts.values()):
        return strategy
    left = shade.left.copy(order="F")
    for term, queue in queues.items():
        left[queue[: counts[term]], term] = True
    return strategy.under(replace(shade, left=left))
