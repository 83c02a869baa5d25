"""The one scale for all tests of the model: what a departure would do to each value."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .statistics import Estimates
from .tallies import Tallies

# The chance of a false alarm from each kind of test, in one PUB. With the fit's they add to 0.6%.
TWIN_SUMS, TWIN_TERMS, TWIN_SCATTER, ACCEPTANCE, EXACT_VALUES = 0.0015, 0.0005, 0.001, 0.001, 0.001
# A term that has lost this share of its signal is no guide to its own size.
_LOST = 1 / 3


def threshold(level: float, tests: int = 1) -> float:
    """Return the number of σ that any of several tests passes by chance with this probability."""
    return float(-ndtri(level / 2 / max(tests, 1)))


def implied(tallies: Tallies, found: Estimates, relative: np.ndarray) -> np.ndarray:
    """Shift each value by relative changes of its terms, which have a column for each cause."""
    task = tallies.design.task
    observables, points = (part.ravel() for part in task.entries)
    shifts = np.zeros((len(points), relative.shape[1]))
    for point, values in enumerate(np.nan_to_num(found.terms)):
        moved = task.observables.coefficients @ (values[:, None] * relative)
        shifts[points == point] = moved[observables[points == point]]
    return shifts


def describe_shift(shifts: np.ndarray, found: Estimates, claim: str = "is likely off by ") -> str:
    """Name the shift that matters most, or return nothing if all are within their error bars."""
    stds = found.stds.ravel()
    ratios = np.nan_to_num(np.abs(shifts) / np.where(stds > 0, stds, np.inf))
    if not (ratios > 1).any():
        return ""
    worst, others = int(np.argmax(ratios)), int((ratios > 1).sum()) - 1
    return (
        f"Value {worst} {claim}{shifts[worst]:+.2g}, or {ratios[worst]:.1f} error bars"
        f"{f', and {others} more by over one' * bool(others)}."
    )


def describe_loss(tallies: Tallies, found: Estimates, relative: np.ndarray) -> str:
    """Bound the shift from terms that the noise has wiped out, which ``implied`` takes for 0."""
    task, lost = tallies.design.task, np.minimum(-relative, 1) * (relative < -_LOST)
    bounds = np.asarray(task.observables.sizes @ lost)[task.entries[0]].ravel()
    claim = "has lost much of its signal, and may be off by up to "
    return describe_shift(bounds, found, claim).replace("+", "±", 1)
