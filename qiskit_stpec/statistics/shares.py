"""Each copy's share of a PUB's values, by predicted variances. Measured ones would bias them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..budget import tuning
from ..extrapolation.prior import USUAL
from ..noise.model import NoiseModel
from ..strategy.design import Design
from ..strategy.setting import Setting

# Keeps the variances within floating point.
_MAX_LOG = 300


def readout_factors(
    design: Design, setting: Setting, noise: NoiseModel | None = None
) -> np.ndarray:
    """Return f for each of a setting's terms, under ``noise`` or its own. It is 1 without TREX."""
    if not design.measure_mitigation:
        return np.ones(len(setting.terms))
    stated = (noise or setting.noise).readout
    flips = {qubit: max(chance, tuning.LEAST_READOUT_ERROR) for qubit, chance in stated.items()}
    return setting.term_faults.flip_factors(flips, tuning.ASSUMED_READOUT_ERROR)


class ShotVariance(NamedTuple):
    """About the variance that one shot of a copy leaves in its costliest observable.

    Attributes:
        log_errors: What each error of the model does to its logarithm, shaped (errors,).
    """

    variance: float
    log_errors: np.ndarray


def shot_variance(design: Design, model: NoiseModel | None = None) -> ShotVariance:
    """Return Σc²Γ/f² for a copy, under ``model`` or else under the one that it is drawn from.

    Under extrapolation Γ is that of the lowest gain g, and the value has to be scaled up by the
    e^(Dg) that it has lost there.
    """
    task = design.task
    log_gamma = design.by_term(lambda setting: setting.prediction.log_gamma)
    logs = design.by_term(lambda setting: setting.prediction.log_overhead)
    logs -= 2 * np.log(np.fmax(design.by_term(lambda s: readout_factors(design, s, model)), 1e-50))
    # What the model adds to the Σκ of each term, and its errors in that.
    columns = (model or design.noise).whole.num_deviations
    added, errors = np.zeros(len(logs)), np.zeros((len(logs), columns))
    for setting in design.current:
        if weigher := setting.weigher(task.noise_at(model or setting.noise, 0)):
            own = weigher.scale_deviations
            added[setting.terms], errors[setting.terms, : own.shape[1]] = weigher.log_scale, own
    # The share of ln γ² that the lowest gain saves.
    saved = np.zeros(len(logs))
    if design.gains:
        damping = USUAL.ratio * design.gains.dampings.typical.mean(axis=0)
        saved = design.gains.gains[0] * (1 - damping / np.maximum(log_gamma, 1e-12))
    by_term = np.exp(np.clip(logs - 2 * saved * log_gamma + 4 * (1 - saved) * added, 0, _MAX_LOG))
    squares = task.observables.sizes.power(2)
    parts = squares[[(squares @ by_term).argmax()]].toarray()[0] * by_term
    return ShotVariance(parts.sum(), 4 * (1 - saved) * parts / parts.sum() @ errors)


def shares_of(variances: Sequence[float]) -> np.ndarray:
    """Return the copies' shares, which add up to 1, from their variances: (copies,).

    A copy that is far worse than the best has none.
    """
    worths = min(variances) / np.array(variances)
    worths *= worths >= tuning.LEAST_COPY_SHARE
    return np.asarray(worths / worths.sum())


def of_mean(shares: np.ndarray, variances: Iterable[Any]) -> Any:
    """Return the variances of the copies' mean, from the arrays of each copy's."""
    return sum(share**2 * own for share, own in zip(shares, variances, strict=True) if share)


def predicted_shares(design: Design) -> np.ndarray:
    """Return the shares of a PUB's copies under the model that they are drawn from: (copies,)."""
    if not design.elsewhere:
        return np.ones(1)
    return shares_of([shot_variance(each).variance for each in design.copies])
