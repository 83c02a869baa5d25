"""Turn a fit into the rates that further corrections are drawn from.

Drawing at q and weighing by κ multiplies the weights' second moment by exp Σ(κ − q)²/q. So q has to
be near the *next* fit, and must not follow this one's noise. No value's mean depends on q.
"""

from __future__ import annotations

import numpy as np

from .guess import USUAL_RATES
from .prior import sort_means
from .unknowns import Sort, Unknowns

# An estimate and its expected value count equally where its variance is the square of that value
# over this. From 1 to 4 the weights of simulated chains scattered alike.
_DOUBT = 2.0
# A rate that lies this many standard errors from its sort's mean is believed more and more.
_STANDS_OUT = 3.0
# The share of each sort's rate that is spread evenly over it, and by how much the result is high.
_EVEN_SHARE, _MARGIN = 0.25, 1.02


def smoothed(
    unknowns: Unknowns, rates: np.ndarray, deviations: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Return positive rates with about the fitted totals, shaped (unknowns,).

    Each rate is shrunk toward its sort's mean by its own uncertainty.

    Args:
        unknowns: What was fitted.
        rates: The fit, shaped (unknowns,).
        deviations: Its resampled errors, shaped (unknowns, refits).
        seen: Whether any reading depends on each rate, shaped (unknowns,).
    """
    sorts, means = unknowns.sorts, _means_by_sort(unknowns, rates, deviations, seen)
    variances, gaps = (deviations**2).mean(axis=1), rates - means[sorts]
    standing_out = 1 - _STANDS_OUT**2 * variances / np.maximum(gaps**2, 1e-100)
    believed = np.maximum(belief(means[sorts], variances), standing_out)
    positive = np.maximum(means[sorts] + believed * gaps, 0)
    held = sort_means(unknowns, positive, np.ones(unknowns.size, bool))
    # The even share stays near the usual rates, however large a few others are.
    even = _EVEN_SHARE * np.minimum(means, 20 * USUAL_RATES)
    scale = np.minimum((means - even) / np.maximum(held, 1e-300), 1)
    found = _MARGIN * (positive * scale[sorts] + (means - held * scale)[sorts])
    return np.where(sorts == Sort.READOUT, np.maximum(rates, 1e-4), found)


def _means_by_sort(
    unknowns: Unknowns, rates: np.ndarray, deviations: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Return a positive mean rate for each sort, shaped (sorts,).

    A small fit knows the total of its generators well, and not how the sorts share it. So each mean
    is shrunk toward its usual share of that total, and a flip's toward its usual size.
    """
    everything = np.ones(unknowns.size, bool)
    generators = seen & (np.arange(unknowns.size) < unknowns.num_generators)
    usual_total = USUAL_RATES[unknowns.sorts] @ generators
    total = np.hypot(max(rates @ generators, 0), np.sqrt(np.mean((generators @ deviations) ** 2)))
    level = np.clip(total / usual_total, 0.02, 20) if usual_total else 1.0
    expected = USUAL_RATES * np.where(np.arange(len(Sort)) < Sort.READOUT, level, 1)
    variances = (sort_means(unknowns, deviations, everything) ** 2).mean(axis=1)
    fitted = sort_means(unknowns, rates, everything)
    standing_out = 1 - _STANDS_OUT**2 * variances / np.maximum((fitted - expected) ** 2, 1e-100)
    believed = np.maximum(belief(expected, variances), standing_out)
    means = np.maximum(expected + believed * (fitted - expected), 0)
    # Too low a rate costs more than too high a one.
    return np.asarray(
        np.hypot(means, np.sqrt(believed * np.minimum(variances, expected**2))) + 0.02 * USUAL_RATES
    )


def belief(expected: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the weight of estimates with these variances, beside their expected values."""
    return np.asarray(expected**2 / (expected**2 + _DOUBT * variances))
