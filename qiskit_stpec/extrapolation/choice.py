"""Choose the gains and their shares of the shots, by the error bar that they are predicted to give.

In every function, ``variances`` is what one shot at each of ``GAINS`` leaves in each value, shaped
(values, len(GAINS)). For a Pauli term that is about the overhead at that gain. All the values
come from the same shots.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from .fit import band
from .prior import USUAL, Prior

# Beyond 4 the model's error is amplified more than the further lever is worth.
GAINS = np.array([0, 0.15, 0.3, 0.45, 0.6, 0.8, 1, 1.4, 1.8, 2.4, 3, 4])
# Where the gains lie between the lowest and the top one. Three would leave an error of about 0.01
# of the range at any number of shots, and a fourth costs next to nothing where shots are few.
_SPACING = np.array([0, 0.2, 0.55, 1])
# A gain that the usual curve hardly needs still gets this share, since it shows an unusual one.
_LEAST_SHARE = 0.05
# What a gain's shots are worth is found by giving it this much more of them.
_NUDGE = 0.1
# A prediction is for a value of this share of the range, which falls as the prior's median does.
_USUAL_VALUE = 0.5
# Real curves are less regular. In the ``curves`` benchmark their error bars are so much wider.
_IRREGULARITY = 1.3
# Cancellation's error bar is proved, so it is kept unless another's is below this share of it.
_WORTHWHILE = 0.8
# No value at a gain is predicted to be sharper than this share of the range. The fit would resolve
# that the usual curve is not exactly a main part, and its error bar would widen with more shots.
_SHARPEST = 2e-4
# The shots that a precision needs are sought from 1 to the most, to within 1%.
_MOST_SHOTS, _HALVINGS = 1e15, 12
# A larger variance of one shot is as useless, and would leave floating point.
_MOST_VARIANCE = 1e100


class Choice(NamedTuple):
    """Gains to run. Cancellation is the single gain 0.

    Attributes:
        gains: In ascending order, shaped (gains,).
        shares: Their shares of the shots, which add up to 1, shaped (gains,).
        shots: The shots at all gains together.
        stds: The predicted error bars without the model's error, shaped (values,).
    """

    gains: np.ndarray
    shares: np.ndarray
    shots: float
    stds: np.ndarray


class _Trials(NamedTuple):
    """Ways to extrapolate some values.

    Attributes:
        places: Each trial's gains, as indices into ``GAINS``, shaped (trials, gains).
        shares: Their shares of the shots, in the same shape.
    """

    prior: Prior
    variances: np.ndarray
    places: np.ndarray
    shares: np.ndarray

    def stds(self, shots: float) -> np.ndarray:
        """Return the predicted error bars, shaped (trials, values)."""
        shape = len(self.places), len(self.variances)
        trial, value = np.indices(shape).reshape(2, -1)
        places = self.places[trial]
        variances = self.variances[value[:, None], places] / (shots * self.shares[trial])
        return predicted_stds(self.prior.take(value), GAINS[places], variances).reshape(shape)

    def balanced(self, shots: float) -> _Trials:
        """Return the trials with shares that are nearer to the best for their widest error bars.

        Each share is multiplied by the root of what one more shot at its gain is worth. If the
        variance were Σ V/n, that would give Neyman's allocation in one step.
        """
        more = 1 + _NUDGE * np.eye(self.shares.shape[1])
        nudged = [self._replace(shares=self.shares * row).stds(shots).max(axis=1) for row in more]
        savings = np.maximum(self.stds(shots).max(axis=1) - nudged, 1e-300).T
        needs = np.sqrt(savings * self.shares)
        shares = np.maximum(needs / needs.sum(axis=1, keepdims=True), _LEAST_SHARE)
        return self._replace(shares=shares / shares.sum(axis=1, keepdims=True))

    def least_shots(self, precision: float) -> float:
        """Return the fewest shots at which a trial meets a precision in all values, or infinity."""
        low, high = 1.0, np.inf
        for _ in range(_HALVINGS):
            middle = (low * min(high, _MOST_SHOTS)) ** 0.5
            enough = self.stds(middle).max(axis=1).min() <= precision
            low, high = (low, middle) if enough else (middle, high)
        return high

    def best(self, shots: float, prior: Prior, variances: np.ndarray) -> _Trials:
        """Return the one trial whose widest error bar is least, applied to other values."""
        trials = self.balanced(shots)
        best = [trials.stds(shots).max(axis=1).argmin()]
        winner = trials._replace(places=trials.places[best], shares=trials.shares[best])
        return winner.balanced(shots).balanced(shots)._replace(prior=prior, variances=variances)

    def choice(self, shots: float) -> Choice:
        """Return the first trial as a choice."""
        return Choice(GAINS[self.places[0]], self.shares[0], shots, self.stds(shots)[0])


def predicted_stds(prior: Prior, gains: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the error bars that the fit would give curves of the usual kind, shaped (values,).

    Here ``variances`` are those of the values at ``gains``, after all their shots. Both are shaped
    (values, gains).
    """
    decay = np.exp(-USUAL.ratio * prior.typical[:, None] * gains)
    values = prior.centre[:, None] + _USUAL_VALUE * prior.reach[:, None] * decay
    variances = variances + (_SHARPEST * prior.reach[:, None]) ** 2
    covariances = variances[:, :, None] * np.eye(variances.shape[1])
    return _IRREGULARITY * band(prior, gains, values, covariances, np.zeros(1)).stds[:, 0]


def choose_for_shots(prior: Prior, variances: np.ndarray, shots: float) -> Choice:
    """Return the gains at which so many shots make the widest error bar least."""
    variances = np.minimum(variances, _MOST_VARIANCE)
    cancelled = _cancellation(variances, shots)
    choice = _candidates(prior, variances).best(shots, prior, variances).choice(shots)
    return choice if choice.stds.max() < _WORTHWHILE * cancelled.stds.max() else cancelled


def choose_for_precision(prior: Prior, variances: np.ndarray, precision: float) -> Choice:
    """Return the gains that bring every value to a precision with the fewest shots.

    If no gains can, it returns cancellation, at a price that nobody could pay.
    """
    variances = np.minimum(variances, _MOST_VARIANCE)
    cancelled = _cancellation(variances, max(variances[:, 0].max() / precision**2, 1))
    candidates = _candidates(prior, variances)
    best = candidates.best(min(candidates.least_shots(precision), _MOST_SHOTS), prior, variances)
    shots = best.least_shots(precision)
    return best.choice(shots) if shots < _WORTHWHILE**2 * cancelled.shots else cancelled


def _cancellation(variances: np.ndarray, shots: float) -> Choice:
    return Choice(np.zeros(1), np.ones(1), shots, np.sqrt(variances[:, 0] / shots))


def _candidates(prior: Prior, variances: np.ndarray) -> _Trials:
    """Return every candidate, for the few values that are likely to have the widest error bar.

    Those are the dearest to cancel, the dearest to amplify, and the one that loses most to noise.
    A candidate has a lowest gain up to 1, a top gain and two between those, in equal shares.
    """
    difficulties = variances[:, 0], variances[:, -1], prior.typical * prior.reach
    hardest = np.unique(np.argmax(difficulties, axis=1))
    lowest, tops = np.flatnonzero((GAINS > 0) & (GAINS <= 1)), np.flatnonzero(GAINS >= 1.8)
    wanted = [
        GAINS[low] + _SPACING * (GAINS[top] - GAINS[low]) for low, top in product(lowest, tops)
    ]
    nearest = np.abs(np.subtract.outer(wanted, GAINS)).argmin(axis=2)
    distinct = nearest[np.diff(nearest).all(axis=1)]
    shares = np.full(distinct.shape, 1 / len(_SPACING))
    return _Trials(prior.take(hardest), variances[hardest], distinct, shares)
