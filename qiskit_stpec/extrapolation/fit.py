"""The posterior of curves, from their values at some gains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .prior import Components, Prior, main_variances

# A block's arrays then fit the processor's cache.
_VALUES_AT_ONCE = 32
# Added to each variance, in units of the squared range. It is above the rounding errors.
_JITTER = 1e-10
# The step of a derivative, in error bars of the value that is varied.
_STEP = 1e-2


class Posterior(NamedTuple):
    """A mean and a standard deviation, in the observables' units."""

    means: np.ndarray
    stds: np.ndarray


class Extrapolation(NamedTuple):
    """Values at a gain of 0. The first three fields are shaped (values,).

    Attributes:
        evs: The posterior's mean, within the observable's range.
        stds: The whole standard error. Its square is ``own_stds``² + sᵀCs, with s the
            sensitivities and C the covariance that was given.
        own_stds: The extrapolation's own part, which would be left if the values were exact and
            were combined in the same way. More shots also lower it, but slowly.
        sensitivities: The derivative of each mean by the value at each gain: (values, gains).
    """

    evs: np.ndarray
    stds: np.ndarray
    own_stds: np.ndarray
    sensitivities: np.ndarray


def extrapolate(
    prior: Prior, gains: np.ndarray, values: np.ndarray, covariances: np.ndarray
) -> Extrapolation:
    """Return the values at a gain of 0, with their errors. It draws no random numbers.

    A row with a value or a covariance that is not finite gives NaN.

    Args:
        prior: What is known of the curves.
        gains: Shaped (gains,), or (values, gains) if each value has its own.
        values: The observables at those gains, shaped (values, gains).
        covariances: Those of each row of ``values``, shaped (values, gains, gains).
    """
    means, stds = (part[:, 0] for part in _posterior(prior, gains, values, covariances, [0.0]))
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    steps = _STEP * np.maximum(errors, np.sqrt(_JITTER) * _unit(prior)[:, None])
    sensitivities = np.empty(values.shape)
    for k, varied in enumerate(np.eye(values.shape[1])):
        moved = _posterior(prior, gains, values + varied * steps, covariances, [0.0]).means[:, 0]
        sensitivities[:, k] = (moved - means) / steps[:, k]
    propagated = np.maximum(np.einsum("vi,vij,vj->v", sensitivities, covariances, sensitivities), 0)
    own = np.maximum(stds**2 - propagated, 0)
    evs = np.clip(means, prior.centre - prior.reach, prior.centre + prior.reach)
    return Extrapolation(evs, np.sqrt(own + propagated), np.sqrt(own), sensitivities)


def band(
    prior: Prior, gains: np.ndarray, values: np.ndarray, covariances: np.ndarray, at: np.ndarray
) -> Posterior:
    """Return the curves' posterior at the gains ``at``, with fields shaped (values, len(at)).

    The other arguments are those of :func:`extrapolate`. The means are within the range.
    """
    means, stds = _posterior(prior, gains, values, covariances, list(at))
    low, high = ((prior.centre + sign * prior.reach)[:, None] for sign in (-1, 1))
    return Posterior(np.clip(means, low, high), stds)


def _unit(prior: Prior) -> np.ndarray:
    """Return each observable's range, or 1 for a constant, shaped (values,)."""
    return np.where(prior.reach > 0, prior.reach, 1)


def _posterior(
    prior: Prior, gains: np.ndarray, values: np.ndarray, covariances: np.ndarray, at: list[float]
) -> Posterior:
    """Return what :func:`band` does, before the means are brought within the range."""
    gains, unit = np.broadcast_to(gains, values.shape), _unit(prior)[:, None]
    scaled = (values - prior.centre[:, None]) / unit
    noise = covariances / unit[:, :, None] ** 2 + _JITTER * np.eye(values.shape[1])
    known = np.flatnonzero(np.isfinite(scaled.sum(axis=1) + noise.sum(axis=(1, 2))))
    means, stds = np.full((2, len(values), len(at)), np.nan)
    for start in range(0, len(known), _VALUES_AT_ONCE):
        rows = known[start : start + _VALUES_AT_ONCE]
        given = gains[rows].T, scaled[rows].T, noise[rows].transpose(1, 2, 0)
        means[rows], stds[rows] = _mixture(Components(prior.take(rows)), *given, at)
    reach = prior.reach[:, None]
    return Posterior(prior.centre[:, None] + reach * means, reach * stds)


def _mixture(
    components: Components,
    gains: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    at: list[float],
) -> Posterior:
    """Return the posterior in units of the range, with fields shaped (values, len(at)).

    ``gains`` and ``values`` are shaped (gains, values), and ``noise`` (gains, gains, values).
    """
    size = len(gains)
    # The gain 0 comes first among those that are asked for, since the range applies there.
    asked = np.array(at if at[0] == 0 else [0.0, *at])
    every = np.r_[gains, np.repeat(asked[:, None], gains.shape[1], axis=1)]
    main, precisions = components.main(every), 1 / np.einsum("iiv->iv", noise)[..., None]
    amplitudes = (main[:size] * precisions * values[..., None]).sum(axis=0)
    amplitudes /= (main[:size] ** 2 * precisions).sum(axis=0) + 1e-100
    of_side = components.side_variances(np.clip(amplitudes, -1, 1))
    of_main = main_variances(gains.min(axis=0))[:, None] * main

    # Each component is conditioned on one value after another, which is Gaussian elimination.
    variances = (of_main * main)[:, None] + of_side * components.side(every, every)[:, None]
    rows = [
        (of_main[k] * main[k:])[:, None] + of_side * components.side(every[k], every[k:])[:, None]
        for k in range(size)
    ]
    for k, row in enumerate(rows):
        row[: size - k] += noise[k, k:, None, :, None]
    means, log_weights = np.zeros_like(variances), components.log_weights.copy()
    for k, row in enumerate(rows):
        surprise, slopes = values[k, :, None] - means[k], row / row[0]
        log_weights -= (surprise**2 / row[0] + np.log(row[0])) / 2
        means[k:] += slopes * surprise
        variances[k:] -= slopes * row
        for j in range(k + 1, size):
            rows[j] -= slopes[j - k] * row[j - k :]
    means, variances = means[size:], np.maximum(variances[size:], _JITTER)

    log_weights -= np.maximum(np.abs(means[0]) - 1, 0) ** 2 / variances[0] / 2
    weights = np.exp(log_weights - log_weights.max(axis=(0, 2), keepdims=True))
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    mean = np.einsum("svr,asvr->av", weights, means)
    variance = np.einsum("svr,asvr->av", weights, variances + (means - mean[:, None, :, None]) ** 2)
    return Posterior(mean[-len(at) :].T, np.sqrt(variance[-len(at) :]).T)
