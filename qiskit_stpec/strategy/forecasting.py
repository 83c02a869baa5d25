"""Choose the terms whose forecast repays the time that it takes, and make it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..logical.forecast import Cone, Forecast, make_forecast
from .policy import Policy
from .setting import Setting
from .task import Task

# The fewest shots that a backend gives a randomization.
_USUAL_SHOTS = 32
# Carrying a term through one rotation takes about a quarter of a shot's time. The forecast may take
# a tenth of the QPU time that the corrections' signs would cost without it.
_ROTATIONS_PER_SHOT = 4 / 10
# Keeps γ² and sums of it within floating point.
_MAX_LOG = 200


def worth_forecasting(task: Task, settings: Sequence[Setting], policy: Policy) -> np.ndarray:
    """Return whether each of a PUB's terms gets a forecast, shaped (terms,).

    The signs give a term a variance of up to (γ² − 1)/4 in each randomization. The terms that add
    most of that to any observable come first. A Clifford circuit has none of it.
    """
    signs, rotations = np.zeros(len(task.observables.terms)), len(task.circuit.rotations)
    for setting in settings:
        signs[setting.terms] = np.expm1(np.minimum(2 * setting.prediction.log_gamma, _MAX_LOG)) / 4
    if not (rotations and len(task.angles) and signs.any()):
        return np.zeros(len(signs), bool)
    squares = task.observables.sizes.power(2)
    randomizations = policy.num_randomizations or (squares @ signs).max() / task.precision**2
    affordable = randomizations * _USUAL_SHOTS * _ROTATIONS_PER_SHOT / rotations
    needs = squares.max(axis=0).toarray() * signs
    ranks = np.argsort(np.argsort(-needs, kind="stable"))
    return (ranks + 1 <= affordable) & (needs > 0)


def forecast_terms(task: Task, settings: Sequence[Setting], chosen: np.ndarray) -> Forecast | None:
    """Return the forecast of the terms that ``chosen`` marks, or ``None`` if it marks none."""
    cones = [
        Cone.of(setting.term_faults, setting.strategy.cones, column)
        for setting in settings
        for column in np.flatnonzero(chosen[setting.terms]).tolist()
    ]
    if not cones:
        return None
    return make_forecast(settings[0].term_faults.frame, settings[0].noise, task.angles, cones)
