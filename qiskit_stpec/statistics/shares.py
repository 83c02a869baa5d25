"""Each copy's share of a PUB's values, by predicted variances. Measured ones would bias them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..budget import tuning
from ..extrapolation.prior import USUAL
from ..logical.prediction import Prediction
from ..noise.model import NoiseModel
from ..strategy.design import Design
from ..strategy.setting import Setting

# Keeps the variances within floating point.
_MAX_LOG = 600


def readout_factors(
    design: Design, setting: Setting, noise: NoiseModel | None = None
) -> np.ndarray:
    """Return f for each of a setting's terms, under ``noise`` or its own. It is 1 without TREX."""
    if not design.measure_mitigation:
        return np.ones(len(setting.terms))
    stated = (noise or setting.noise).readout
    flips = {qubit: max(chance, tuning.LEAST_READOUT_ERROR) for qubit, chance in stated.items()}
    return setting.term_faults.flip_factors(flips, tuning.ASSUMED_READOUT_ERROR)


def shot_variance(
    design: Design, predictions: Sequence[Prediction], noise: NoiseModel | None = None
) -> float:
    """Return about the variance that one shot of a copy leaves in its costliest observable.

    That is Σc²Γ/f². Under extrapolation, Γ is that of the lowest gain g, and the value has to be
    scaled up by the e^(Dg) that it has lost there.

    Args:
        design: The copy.
        predictions: Those of each of its bases.
        noise: The model that they are from, if that is not the one that it was drawn from.
    """
    logs = design.by_term(
        lambda setting: (
            predictions[setting.group].log_overhead
            - np.log(np.maximum(readout_factors(design, setting, noise) ** 2, 1e-100))
        )
    )
    if design.gains:
        log_gamma = design.by_term(lambda setting: predictions[setting.group].log_gamma)
        damping = USUAL.ratio * design.gains.dampings.typical.mean(axis=0)
        logs -= 2 * design.gains.gains[0] * (log_gamma - damping)
    variances = design.task.observables.sizes.power(2) @ np.exp(np.minimum(logs, _MAX_LOG))
    return float(variances.max())


def shares_of(variances: Sequence[float]) -> np.ndarray:
    """Return the copies' shares, which add up to 1, from their variances: (copies,).

    A copy that is far worse than the best has none. Nor has one with an infinite variance, unless
    all have.
    """
    known = np.nan_to_num(variances, nan=np.inf, posinf=np.inf)
    if not np.isfinite(best := known.min()):
        return np.eye(len(known))[0]
    shares = np.where(known * tuning.LEAST_COPY_SHARE <= best, best / known, 0)
    return np.asarray(shares / shares.sum())


def predicted_shares(design: Design) -> np.ndarray:
    """Return the shares of a PUB's copies under the model that they are drawn from: (copies,)."""
    if not design.elsewhere:
        return np.ones(1)
    return shares_of(
        [shot_variance(each, [s.prediction for s in each.current]) for each in design.copies]
    )
