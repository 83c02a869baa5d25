"""The bias that each observable may have."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..logical.influence import Influences
from ..noise.model import NoiseModel, Source
from .menu import Menu
from .policy import Policy
from .shaded_menu import shade_menus
from .task import Observables, Task
from .term_variances import MOST_SHOTS, term_variances

# "Well within the precision": a bias of σ/4 lowers a 95% interval's coverage by under a point.
_BIAS_SHARE = 0.25
# The rates may be twice the guess. The order's bias grows at least as their square, and the shade's
# only in proportion.
_GUESS_MARGIN, _SHADE_GUESS_MARGIN = 4, 2


class Allowance(NamedTuple):
    """The bias that a task may have, and the menus that spend it.

    Attributes:
        tolerances: Shaped (observables,).
        groupings: The menus of each grouping, shaded if the policy asks for that.
    """

    tolerances: np.ndarray
    groupings: Sequence[Sequence[Menu]]


def allow_bias(
    task: Task,
    groupings: Sequence[Sequence[Menu]],
    noise: NoiseModel,
    policy: Policy,
    influences: Influences | None,
) -> Allowance:
    """Return the tolerances, and the menus under them. Without ``influences``, none is shaded."""
    shading = policy.applied_shading
    cautious = noise.source is Source.GUESS and policy.bias_tolerance is None

    def allowance(menus: Sequence[Menu]) -> Allowance:
        if policy.bias_tolerance is None:
            tolerances = _default_tolerances(task, menus, policy) / (
                _GUESS_MARGIN if cautious else 1
            )
        else:
            tolerances = np.full(len(task.observables.totals), policy.bias_tolerance)
        if not shading or influences is None:
            return Allowance(tolerances, groupings)
        weight = _SHADE_GUESS_MARGIN / _GUESS_MARGIN if cautious else 1
        shaded = shade_menus(task, groupings, influences, shading, tolerances, weight)
        return Allowance(tolerances, shaded)

    first = allowance(groupings[0])
    if policy.num_randomizations is None or policy.bias_tolerance is not None:
        return first
    # Under a fixed budget a shade narrows the error bar, and so its own tolerance. The second
    # tolerance allows a lighter shade than the first, whose error bar is then at least as wide.
    return allowance(first.groupings[0])


def _default_tolerances(task: Task, menus: Sequence[Menu], policy: Policy) -> np.ndarray:
    """Return σ/4 × √Σc²/Σ|c| for each observable, shaped (observables,).

    σ is the precision, or the nearest error bar that a fixed number of randomizations can give. The
    last factor is how far below the worst case a sum of independent terms can get its error bar.
    """
    observables = task.observables
    stds = np.full(len(observables.totals), task.precision)
    if policy.num_randomizations is not None:
        shots = np.array([policy.shots_per_randomization or s for s in (MOST_SHOTS, 1)])
        variances = np.zeros((len(stds), 2))
        for menu in menus:
            strategy = menu.choices(0 if policy.order == 0 else 1)[0].strategy
            per_shot, per_randomization = term_variances(strategy)
            rows, block = observables.block(menu.basis.terms)
            term_stds = np.sqrt(per_shot[:, None] / shots + per_randomization[:, None])
            variances[rows] += (np.abs(block) @ term_stds) ** 2 / policy.num_randomizations
        stds = np.clip(stds, *np.sqrt(variances).T)
    return _share_of(stds, observables)


def _share_of(stds: np.ndarray | float, observables: Observables) -> np.ndarray:
    norms = np.sqrt(observables.sizes.power(2).sum(axis=1))
    return np.asarray(_BIAS_SHARE * stds * norms / np.maximum(observables.totals, 1e-300))


def term_tolerance(task: Task, policy: Policy) -> float:
    """Return about the bias that each term of the largest sum may have, before any is costed."""
    observables = task.observables
    allowed = policy.bias_tolerance
    tolerances = _share_of(task.precision, observables) if allowed is None else allowed
    return float(np.min(tolerances / np.maximum(observables.totals, 1e-300)))
