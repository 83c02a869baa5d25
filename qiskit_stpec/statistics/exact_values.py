"""Hold a Clifford circuit to its exact values. It is its own twin, with all its shots."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri, stdtr

from ..logical.stabilisers import ideal_values
from ..spacetime.frame import build_frame
from ..strategy.task import Task
from .estimates import Estimates
from .shifts import EXACT_VALUES, REMEDY, Departure, Finding, among, describe_shift, threshold
from .tallies import Tallies

# Each point of a sweep that is tested takes a frame of its own, which is slow to build.
_MOST_POINTS = 16
# An angle this near to a whole number of quarter turns is one, but for rounding.
_CLIFFORD_TOLERANCE = 1e-10
# Few values are tested as strictly as this many, since an error bar is itself an estimate.
_LEAST_TESTS = 4


def exact_values(task: Task) -> np.ndarray:
    """Return the ideal values at Clifford angles, and NaN at others, shaped like ``evs``."""
    quarter_turns = task.angles / (np.pi / 2)
    clifford = (np.abs(quarter_turns - np.rint(quarter_turns)) < _CLIFFORD_TOLERANCE).all(axis=1)
    exact = np.full((len(quarter_turns), len(task.observables.constants)), np.nan)
    for point in np.flatnonzero(clifford)[:_MOST_POINTS]:
        terms = ideal_values(build_frame(task.bound(point).simplified()), task.observables.terms)
        exact[point] = task.observables.coefficients @ terms + task.observables.constants
    return task.reported(exact)


def judge_exact_values(tallies: Tallies, estimates: Estimates) -> Finding:
    """Return how far the values miss their exact ones, with a warning if that is significant.

    A gap counts as far as it exceeds the bias bound. Its score is Student's, for the
    randomizations that the error bar rests on.
    """
    gaps = (estimates.evs - exact_values(tallies.design.task)).ravel()
    if not (tests := int(np.isfinite(gaps).sum())):
        return Finding()
    beyond = np.maximum(np.abs(gaps) - tallies.bound("bias_bounds").ravel() - 1e-9, 0)
    freedom = np.clip(estimates.effective_counts.ravel(), 2, 1e9)
    ratios = beyond / np.maximum(estimates.stds_if_modelled.ravel(), 1e-100)
    scores = among(-ndtri(stdtr(freedom, -ratios)), max(tests, _LEAST_TESTS))
    effect = describe_shift(np.where(scores > threshold(EXACT_VALUES), gaps, 0), estimates)
    warning = effect and (
        f"the circuit is a Clifford circuit, and misses its exact values, so the noise model "
        f"does not hold. {effect} {REMEDY}"
    )
    return Finding([Departure("exact values", np.abs(gaps), scores)], warning)
