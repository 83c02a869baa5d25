"""The one scale for all tests of the model: what a departure would do to each value."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .evidence import Evidence
from .statistics import Estimates

# The chance of a false alarm from each kind of test, in one PUB. With the fit's they add to 0.6%.
TWIN_SUMS, TWIN_TERMS, TWIN_SCATTER, ACCEPTANCE, EXACT_VALUES = 0.0015, 0.0005, 0.001, 0.001, 0.001


def threshold(level: float, tests: int = 1) -> float:
    """Return the number of σ that any of several tests passes by chance with this probability."""
    return float(-ndtri(level / 2 / max(tests, 1)))


def implied(evidence: Evidence, found: Estimates, relative: np.ndarray) -> np.ndarray:
    """Shift each value by relative changes of its terms, which have a column for each cause."""
    task = evidence.design.task
    observables, points = (part.ravel() for part in task.entries)
    shifts = np.zeros((len(points), relative.shape[1]))
    for point, values in enumerate(np.nan_to_num(found.terms)):
        moved = task.observables.coefficients @ (values[:, None] * relative)
        shifts[points == point] = moved[observables[points == point]]
    return shifts


def describe_shift(shifts: np.ndarray, found: Estimates) -> str:
    """Name the shift that matters most, or return nothing if all are within their error bars."""
    stds = found.stds.ravel()
    ratios = np.nan_to_num(np.abs(shifts) / np.where(stds > 0, stds, np.inf))
    if not (ratios > 1).any():
        return ""
    worst, others = int(np.argmax(ratios)), int((ratios > 1).sum()) - 1
    return (
        f"Value {worst} is likely off by {shifts[worst]:+.2g}, or {ratios[worst]:.1f} error bars"
        f"{f', and {others} more by over one' * bool(others)}."
    )
