"""The one scale for all tests of the model: what a departure would do to each value.

A *shift* is an estimate of a value less its true one, in the units of the value. Values are listed
flat here, in the order of ``evs.ravel()``.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from ..budget import tuning
from ..strategy.design import Design
from .estimates import Estimates
from .tallies import Tallies

# The chance of a false alarm from each kind of test, in one PUB. With the fit's 0.1% they add to
# 0.8%, which leaves room below 1% for tails that are not Gaussian.
TWIN_SUMS, TWIN_TERMS, TWIN_SCATTER = 0.0015, 0.0005, 0.001
ACCEPTANCE, BUNCHING, EXACT_VALUES = 0.001, 0.001, 0.001
ANGLES = COPIES = 0.0005
# A term that has lost this share of its signal is no guide to its own size.
_LOST_SHARE = 1 / 3
# A value near 0 is a sum of Pauli paths that cancel. It moves about as one of this size would.
_LEAST_SIZE = 0.3
# A departure starts to widen an error bar at this many σ, far below the threshold of a warning.
# Any later, and shifts of three error bars slip through. Any earlier, and chance costs too much.
ONSET = 1.75
REMEDY = (
    "Learn the noise in the run itself (noise=None). If it was, try leakage_filter=True, "
    "dynamical decoupling, or other qubits."
)


class Departure(NamedTuple):
    """What one test of the model has seen.

    Attributes:
        test: The name of the test.
        sizes: How far it would move each value if it were real, shaped (values,).
        scores: Its significance in σ, for all values or for each.
    """

    test: str
    sizes: np.ndarray
    scores: np.ndarray | float

    @property
    def variances(self) -> np.ndarray:
        """What it adds to each value's variance: the square of the shift beyond chance."""
        by_chance = (ONSET / np.fmax(np.abs(self.scores), ONSET)) ** 2
        return (np.nan_to_num(self.sizes) * (1 - by_chance)) ** 2


class Finding(NamedTuple):
    """The outcome of one kind of test: its departures, and a warning if one is beyond doubt."""

    departures: Sequence[Departure] = ()
    warning: str = ""


def among(scores: np.ndarray | float, tests: float) -> np.ndarray:
    """Return some scores in σ, lowered for being picked from so many tests. None is below 0.

    A test that looks to one side only counts as half a test.
    """
    log_tails = log_ndtr(-np.abs(np.nan_to_num(scores))) + np.log(max(tests, 0.5))
    return np.asarray(-ndtri_exp(np.minimum(log_tails, np.log(0.5))))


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


def implied_shifts(
    tallies: Tallies, estimates: Estimates, relative: np.ndarray, cautious: bool = False
) -> np.ndarray:
    """Return each value's shift from each cause, shaped (values, causes).

    The shift is Σ_t c_t v_t r_t, over the value's terms with coefficients c and estimates v.

    Args:
        tallies: The PUB's tallies.
        estimates: Their estimates.
        relative: r, each term's change as a share of itself, shaped (terms, causes).
        cautious: Whether a term near 0 is taken to move as a larger one would.
    """
    task = tallies.design.task
    observables, points = (part.ravel() for part in task.entries)
    shifts = np.zeros((len(points), relative.shape[1]))
    values = np.nan_to_num(estimates.terms)
    values = np.copysign(np.maximum(np.abs(values), _LEAST_SIZE * cautious), values)
    for point, term_values in enumerate(values):
        by_observable = task.observables.coefficients @ (term_values[:, None] * relative)
        shifts[points == point] = by_observable[observables[points == point]]
    return shifts


def describe_shift(shifts: np.ndarray, estimates: Estimates, claim: Claim = Claim.SIGNED) -> str:
    """Return a sentence on the shift of most error bars, or "" if none is above one error bar.

    ``shifts`` is shaped (values,).
    """
    stds = estimates.stds_if_modelled.ravel()
    ratios = np.nan_to_num(np.abs(shifts) / np.where(stds > 0, stds, np.inf))
    if not (ratios > 1).any():
        return ""
    worst, others = int(np.argmax(ratios)), int((ratios > 1).sum()) - 1
    return (
        f"Value {worst} {claim.value.format(shifts[worst])}, or {ratios[worst]:.1f} error bars"
        f"{f', and {others} more by over one' * bool(others)}."
    )


def lost_sizes(tallies: Tallies, relative: np.ndarray) -> np.ndarray:
    """Return the most that terms which the noise has wiped out can move each value: (values,).

    :func:`implied_shifts` takes such terms for 0. Here each counts at its largest size, 1, so this
    is Σ_t |c_t| min(−r_t, 1) over the lost terms. ``relative`` is r, shaped (terms,).
    """
    task = tallies.design.task
    losses = np.minimum(-relative, 1) * (relative < -_LOST_SHARE)
    return np.asarray(task.observables.sizes @ losses)[task.entries[0]].ravel()


def shift_sizes(tallies: Tallies, estimates: Estimates, relative: np.ndarray) -> np.ndarray:
    """Return how far each value moves if its terms change by the shares ``relative``: (values,)."""
    shifts = implied_shifts(tallies, estimates, relative[:, None], cautious=True)[:, 0]
    return np.maximum(np.abs(shifts), lost_sizes(tallies, relative))


def describe_loss(tallies: Tallies, estimates: Estimates, relative: np.ndarray) -> str:
    """Return a sentence on :func:`lost_sizes`, or "" if they are all within an error bar."""
    return describe_shift(lost_sizes(tallies, relative), estimates, Claim.BOUND)
