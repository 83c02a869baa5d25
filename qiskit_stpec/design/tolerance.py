"""The bias that each observable may have."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..noise.model import NoiseModel, Source
from .menu import Menu
from .policy import Policy
from .task import Task
from .term_variances import MOST_SHOTS, term_variances

# "Well within the precision": a bias of σ/4 lowers a 95% interval's coverage by under a point.
_BIAS_SHARE = 0.25
# The bias grows at least as the square of the rates, which may be twice the guess.
_GUESS_MARGIN = 4


def bias_tolerances(
    task: Task, menus: Sequence[Menu], noise: NoiseModel, policy: Policy
) -> np.ndarray:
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
    norms = np.sqrt(observables.sizes.power(2).sum(axis=1))
    shrink = norms / np.maximum(observables.totals, 1e-300)
    return _BIAS_SHARE * stds * shrink / (_GUESS_MARGIN if noise.source is Source.GUESS else 1)
