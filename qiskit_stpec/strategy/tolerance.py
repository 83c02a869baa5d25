"""The bias that each observable may have, which the order and the shade share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..logical.strategy import Strategy
from ..noise.model import NoiseModel, Source
from .policy import Policy
from .task import Task
from .term_variances import MOST_SHOTS, term_variances

# "Well within the precision": a bias of σ/4 lowers a 95% interval's coverage by under a point.
_BIAS_SHARE = 0.25
# The rates may be this many times the guess. The order's bias grows at least as their square, and
# the shade's only in proportion.
_GUESS_MARGIN = 2


class Tolerance(NamedTuple):
    """The bias that a task may have.

    Attributes:
        biases: The absolute bias of each observable, in its own units, shaped (observables,).
        shade_weight: What a unit of the shade's bias counts for, beside one of the order's.
    """

    biases: np.ndarray
    shade_weight: float = 1.0


def allow_bias(
    task: Task, noise: NoiseModel, policy: Policy, stds: np.ndarray | float
) -> Tolerance:
    """Return the user's tolerance, or else one that is well within the error bars ``stds``.

    The default leaves room for an error in the rates if ``noise`` is a guess.
    """
    biases = _biases(task, policy, stds)
    if noise.source is Source.GUESS and policy.bias_tolerance is None:
        return Tolerance(biases / _GUESS_MARGIN**2, 1 / _GUESS_MARGIN)
    return Tolerance(biases)


def term_tolerance(task: Task, policy: Policy) -> float:
    """Return about the bias that each term of the largest sum may have, before any is costed."""
    totals = np.maximum(task.observables.totals, 1e-300)
    return float(np.min(_biases(task, policy, task.precision) / totals))


def _biases(task: Task, policy: Policy, stds: np.ndarray | float) -> np.ndarray:
    """Return ``bias_tolerance``, or else σ/4 × √Σc²/Σ|c|, shaped (observables,).

    The last factor is how far below the worst case a sum of independent terms gets its error bar.
    """
    observables = task.observables
    if policy.bias_tolerance is not None:
        return np.full(len(observables.totals), policy.bias_tolerance)
    norms = np.sqrt(observables.sizes.power(2).sum(axis=1))
    return np.asarray(_BIAS_SHARE * stds * norms / np.maximum(observables.totals, 1e-300))


def reachable_stds(
    task: Task, policy: Policy, bases: Iterable[tuple[np.ndarray, Strategy]]
) -> np.ndarray:
    """Return the error bars nearest to the precision that ``num_randomizations`` can give.

    ``bases`` has each basis's indices into the PUB's terms, and its strategy. The result is shaped
    (observables,).
    """
    shots = np.array([policy.shots_per_randomization or each for each in (MOST_SHOTS, 1)])
    variances = np.zeros((len(task.observables.totals), 2))
    for terms, strategy in bases:
        per_shot, per_randomization = term_variances(strategy)
        rows, coefficients = task.observables.block(terms)
        term_stds = np.sqrt(per_shot[:, None] / shots + per_randomization[:, None])
        variances[rows] += (np.abs(coefficients) @ term_stds) ** 2 / policy.num_randomizations
    narrowest, widest = np.sqrt(variances).T
    return np.asarray(np.clip(task.precision, narrowest, widest))
