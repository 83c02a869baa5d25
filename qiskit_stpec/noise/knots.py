"""Interpolate between the few angles, or *knots*, at which something is known of an rzz gate."""

from __future__ import annotations

import numpy as np

# Beyond the outer knots the line goes on for this share of their spacing, and is then flat. That
# takes the learning's grid to 0 and π/2, and keeps two close knots from being stretched far.
_OVERHANG = 0.3


def knot_weights(knots: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the weight of each ascending knot at each angle, shaped (angles, knots).

    The interpolation is piecewise linear, so each row has two entries at most and sums to 1.
    """
    if len(knots) == 1:
        return np.ones((len(angles), 1))
    lower = np.clip(np.searchsorted(knots, angles) - 1, 0, len(knots) - 2)
    along = np.clip((angles - knots[lower]) / np.diff(knots)[lower], -_OVERHANG, 1 + _OVERHANG)
    weights, rows = np.zeros((len(angles), len(knots))), np.arange(len(angles))
    weights[rows, lower], weights[rows, lower + 1] = 1 - along, along
    return weights
