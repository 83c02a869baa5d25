"""How far the twins' measured values lie from the model's, and how far chance would put them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from .tallies import Tallies

# A predicted value below this is not divided by. Showing it would take 10¹² shots.
_LEAST_SIGNAL = 1e-6
# One flip in n shots adds 4/n to a shot's variance. A sample may lack it, so it is allowed for.
_ONE_FLIP = 4


class Residuals(NamedTuple):
    """A *reading* for each term of each twin that was measured. Arrays are shaped (readings,).

    Attributes:
        twins: The index of the reading's twin.
        letters: Its Pauli term, shaped (readings, wires).
        predicted: Its value under the model, after TREX.
        relative: The residual r = measured / predicted − 1.
        covariance: That of r, from the twins' shots, the calibration's and the model's errors,
            shaped (readings, readings).
        shot_variances: The variance of r from independent shots alone. Unlike the sample's own, it
            does not depend on the outcomes, so it can weigh the readings without a bias.
    """

    twins: np.ndarray
    letters: np.ndarray
    predicted: np.ndarray
    relative: np.ndarray
    covariance: np.ndarray
    shot_variances: np.ndarray

    @property
    def stds(self) -> np.ndarray:
        """The standard error of each r."""
        return np.sqrt(np.diag(self.covariance))

    def scatter(self) -> tuple[float, float]:
        """Return the typical size of r beyond chance, and the chance of so much scatter.

        With χ² = Σ r²/σ² over n readings, that size is √((χ² − n) / Σ 1/σ²). Correlated readings
        count as fewer independent ones: χ² is held against the gamma distribution that has its
        mean n and its variance 2 Σ ρ², over all correlations ρ (Satterthwaite's approximation).
        """
        variances, readings = np.diag(self.covariance), len(self.relative)
        chi_squared = (self.relative**2 / variances).sum()
        scale = 2 * (self.covariance**2 / np.outer(variances, variances)).sum() / readings
        size = np.sqrt(max(chi_squared - readings, 0) / (1 / variances).sum())
        return float(size), float(gammaincc(readings / scale, chi_squared / scale))


class _Readings(NamedTuple):
    """One copy's readings, as in :class:`Residuals`. Those that were not measured have NaN.

    Attributes:
        covariance: From the shots alone.
        log_errors: How each error of the model moves ln(predicted), shaped (readings, errors).
    """

    predicted: np.ndarray
    ratios: np.ndarray
    covariance: np.ndarray
    shot_variances: np.ndarray
    log_errors: np.ndarray


def twin_residuals(tallies: Tallies) -> Residuals | None:
    """Return the residuals of a PUB's twins, or ``None`` if no term of any was measured.

    Copies are averaged as their values are, so the test is as sharp as the values' error bars.
    """
    design = tallies.design
    if not tallies.twins or not design.settings:
        return None
    by_copy = [_readings(own) for _, own in tallies.each]
    predicted, ratios, covariance, variances, errors = map(np.array, zip(*by_copy, strict=True))
    shares = np.isfinite(ratios) * tallies.shares[tallies.shares > 0, None]
    if not (measured := shares.any(axis=0)).any():
        return None
    shares /= np.where(measured, shares.sum(axis=0), 1)
    errors = np.einsum("cr,cre->re", shares, errors)
    covariance = np.einsum("cr,cs,crs->rs", shares, shares, covariance)
    covariance += errors @ errors.T / max(errors.shape[1], 1)
    sizes = [len(twin.ideal) for twin in design.twins]
    return Residuals(
        twins=np.repeat(np.arange(len(sizes)), sizes)[measured],
        letters=np.vstack([twin.letters for twin in design.twins])[measured],
        predicted=np.nansum(shares * predicted, axis=0)[measured],
        relative=np.nansum(shares * ratios, axis=0)[measured] - 1,
        covariance=covariance[np.ix_(measured, measured)],
        shot_variances=np.nansum(shares**2 * variances, axis=0)[measured],
    )


def _readings(tallies: Tallies) -> _Readings:
    """Return the readings of one copy's twins.

    With m a term's predicted mean before TREX, and n its effective number of accepted shots, the
    shot variance of its r is (1 − m² + 4/n) / (n m²).
    """
    design = tallies.design
    model = tallies.model or design.settings[0].noise
    # The calibration lists the user's terms first, and then the twins'.
    user_terms = len(design.task.observables.terms)
    trex_factors = tallies.factors[user_terms:]
    size, sizes = len(trex_factors), [len(twin.ideal) for twin in design.twins]
    predicted, ratios, shot_variances = np.full((3, size), np.nan)
    covariance, log_errors = np.zeros((size, size)), np.zeros((size, model.whole.num_deviations))
    for index, (twin, end) in enumerate(zip(design.twins, np.cumsum(sizes), strict=True)):
        tally, own = tallies.twins.get(index), slice(end - len(twin.ideal), end)
        if tally is None or not (prediction := twin.predicted(model, design.measure_mitigation)):
            continue
        decay, errors = prediction
        predicted[own], log_errors[own, : errors.shape[1]] = twin.ideal * decay, errors
        means = predicted[own] * trex_factors[own]
        means = np.where(np.abs(means) > _LEAST_SIGNAL, means, np.nan)
        ratios[own] = np.where(tally.survivors > 1, tally.means / means, np.nan)
        covariance[own, own] = tally.variance(np.diag(np.nan_to_num(1 / means)), every=True)
        shots = np.maximum(tally.kept * tally.weight_sum / tally.weight_square_sum, 1e-9)
        shot_variances[own] = (np.maximum(1 - means**2, 0) + _ONE_FLIP / shots) / shots / means**2
    # The sample's own variance is too small when a flip is rare.
    covariance += np.diag(np.maximum(np.nan_to_num(shot_variances) - np.diag(covariance), 0))
    if tallies.calibration is not None:
        slopes = np.c_[np.zeros((size, user_terms)), np.diag(np.nan_to_num(1 / trex_factors))]
        covariance += tallies.calibration.variance(slopes, every=True)
    return _Readings(predicted, ratios, covariance, shot_variances, log_errors)
