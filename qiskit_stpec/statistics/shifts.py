"""The one scale for all tests of the model: what a departure would do to each value.

A *shift* is an estimate of a value less its true one, in the units of the value. Values are listed
flat here, in the order of ``evs.ravel()``.
"""

from __future__ import annotations

from enum import Enum

import numpy as np
from scipy.special import ndtri

from ..budget import tuning
from ..strategy.design import Design
from .estimates import Estimates
from .tallies import Tallies

# The chance of a false alarm from each kind of test, in one PUB. With the fit's 0.1% they add to
# 0.75%, which leaves room below 1% for tails that are not Gaussian.
TWIN_SUMS, TWIN_TERMS, TWIN_SCATTER = 0.0015, 0.0005, 0.001
ACCEPTANCE, BUNCHING, EXACT_VALUES = 0.001, 0.001, 0.001
ANGLES = 0.0005
# A term that has lost this share of its signal is no guide to its own size.
_LOST_SHARE = 1 / 3


class Claim(Enum):
    """What is known of a shift. Each value is the wording, with a place for the number."""

    SIGNED = "is likely off by {:+.2g}"
    UNSIGNED = "is likely off by ±{:.2g}"
    AT_MOST = "may be off by up to ±{:.2g}"
    BOUND = "has lost much of its signal, and may be off by up to ±{:.2g}"


def path_share(design: Design) -> float:
    """Return the share of a fault's full effect that a term is expected to suffer."""
    return tuning.PATH_SHARE if len(design.task.circuit.rotations) else 1.0


def threshold(level: float, tests: int = 1) -> float:
    """Return the number of σ that chance exceeds in any of the tests with probability ``level``.

    That is Bonferroni's bound for two-sided Gaussian tests, z = −Φ⁻¹(level / (2 tests)).
    """
    return float(-ndtri(level / 2 / max(tests, 1)))


def implied_shifts(tallies: Tallies, estimates: Estimates, relative: np.ndarray) -> np.ndarray:
    """Return each value's shift from each cause, shaped (values, causes).

    The shift is Σ_t c_t v_t r_t, over the value's terms with coefficients c and estimates v.

    Args:
        tallies: The PUB's tallies.
        estimates: Their estimates.
        relative: r, each term's change as a share of itself, shaped (terms, causes).
    """
    task = tallies.design.task
    observables, points = (part.ravel() for part in task.entries)
    shifts = np.zeros((len(points), relative.shape[1]))
    for point, term_values in enumerate(np.nan_to_num(estimates.terms)):
        by_observable = task.observables.coefficients @ (term_values[:, None] * relative)
        shifts[points == point] = by_observable[observables[points == point]]
    return shifts


def describe_shift(shifts: np.ndarray, estimates: Estimates, claim: Claim = Claim.SIGNED) -> str:
    """Return a sentence on the shift of most error bars, or "" if none is above one error bar.

    ``shifts`` is shaped (values,).
    """
    stds = estimates.stds.ravel()
    ratios = np.nan_to_num(np.abs(shifts) / np.where(stds > 0, stds, np.inf))
    if not (ratios > 1).any():
        return ""
    worst, others = int(np.argmax(ratios)), int((ratios > 1).sum()) - 1
    return (
        f"Value {worst} {claim.value.format(shifts[worst])}, or {ratios[worst]:.1f} error bars"
        f"{f', and {others} more by over one' * bool(others)}."
    )


def describe_loss(tallies: Tallies, estimates: Estimates, relative: np.ndarray) -> str:
    """Return a sentence on the shift from terms that the noise has wiped out, or "" if it is small.

    :func:`implied_shifts` takes such terms for 0. Here each counts at its largest size, 1, so the
    bound is Σ_t |c_t| min(−r_t, 1) over the lost terms. ``relative`` is r, shaped (terms,).
    """
    task = tallies.design.task
    losses = np.minimum(-relative, 1) * (relative < -_LOST_SHARE)
    bounds = np.asarray(task.observables.sizes @ losses)[task.entries[0]].ravel()
    return describe_shift(bounds, estimates, Claim.BOUND)
