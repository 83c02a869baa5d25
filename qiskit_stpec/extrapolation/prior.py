"""Which curves are plausible before any shot.

A value is a sum over Pauli paths, and the gain g damps each as e^(−Dg). The prior has a *main*
part, whose paths share one sign, and *side* paths of random sign whose D spread around the main
part's. Given D and the sizes, a curve is a Gaussian process. The prior is a mixture of those, and
each of them is a *component*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

# The main part's D over the typical damping T.
_RATIOS = np.geomspace(0.04, 4, 48)
# The side paths' amplitude over its usual size. All are equally likely. So values that are too
# rough to rule out large side paths get a wide error bar.
_SIZES = np.array([0.15, 0.4, 1, 2.5, 6])
# Below this T a curve is flat for any number of shots.
_LEAST_DAMPING = 1e-6
# The main amplitude's variance at a lowest gain of 1, in units of the squared range.
_MAIN_VARIANCE = 0.25
# Its variance at a lowest gain of 0, where it must not pull the value.
_FLAT = 1e4


class Shape(NamedTuple):
    """The constants of one kind of circuit. Amplitudes are in units of the observable's range.

    Attributes:
        ratio: The median of D/T, which is log-normal.
        ratio_width: The standard deviation of ln(D/T).
        main_spread: The standard deviation of the main part's dampings, over D.
        own_spread: The part of the side paths' standard deviation that goes with D, over D.
        wide_spread: The part of it that goes with T, over T.
        share: The part of the side paths' usual amplitude that goes with the main one, over that.
        floor: The part of it that they have even without a main part.
    """

    ratio: float
    ratio_width: float
    main_spread: float
    own_spread: float
    wide_spread: float
    share: float
    floor: float


# Both were fitted to the tuned families of the ``curves`` benchmark. The side paths were then
# widened until about nine in ten values of each such family lay within two error bars.
USUAL = Shape(0.55, 0.6, 0.2, 0.3, 0.3, 0.14, 0.1)
MIRROR = Shape(0.9, 0.35, 0.35, 0.45, 0.06, 0.065, 0.12)


class Prior(NamedTuple):
    """What is known of some observables' curves. Each field is shaped (values,).

    Attributes:
        typical: The mean of the terms' typical dampings T, weighted by their |c|.
        spread: The standard deviation of those.
        centre: The observable's constant, to which noise pulls its value.
        reach: Σ|c|. The value lies within this of the centre.
        mirror: Whether the circuit undoes itself.
    """

    typical: np.ndarray
    spread: np.ndarray
    centre: np.ndarray
    reach: np.ndarray
    mirror: np.ndarray

    @classmethod
    def of(
        cls,
        coefficients: np.ndarray | sparse.csr_array,
        typical: np.ndarray,
        constants: np.ndarray | float = 0.0,
        mirror: bool = False,
    ) -> Prior:
        """Return the prior of sums of Pauli terms.

        Args:
            coefficients: Each term's c in each sum, shaped (values, terms).
            typical: Each term's T, shaped (terms,).
            constants: Each sum's coefficient of the identity, shaped (values,).
            mirror: Whether the circuit undoes itself.
        """
        reach, first, second = (abs(coefficients) @ typical**power for power in range(3))
        mean, square = np.array([first, second]) / np.where(reach > 0, reach, 1)
        spread, size = np.sqrt(np.maximum(square - mean**2, 0)), len(reach)
        return cls(mean, spread, np.full(size, constants, float), reach, np.full(size, mirror))

    @classmethod
    def mixed(cls, priors: Sequence[Prior], shares: np.ndarray) -> Prior:
        """Return the prior of a weighted mean of the same observables under different noise."""
        typical, spread = (np.array([prior[field] for prior in priors]) for field in range(2))
        mean = shares @ typical
        variance = shares @ (spread**2 + (typical - mean) ** 2)
        return priors[0]._replace(typical=mean, spread=np.sqrt(variance))

    def take(self, rows: np.ndarray | slice) -> Prior:
        """Return the prior of some of the values."""
        return Prior._make(field[rows] for field in self)


class Components:
    """The prior's components for some values, in units of each observable's range.

    Attributes:
        log_weights: ln of their probabilities, up to a constant, shaped (sizes, values, ratios).
    """

    def __init__(self, prior: Prior) -> None:
        self._shape = shape = Shape._make(
            np.where(prior.mirror[:, None], MIRROR, USUAL).T[..., None]
        )
        typical = np.maximum(prior.typical, _LEAST_DAMPING)[:, None]
        self._damping = typical * _RATIOS
        # The main paths of a sum's terms have their own dampings, and signs that may differ. So
        # they widen the side paths, and not the main part.
        unlike = prior.spread[:, None] * _RATIOS
        self._main_variance = (shape.main_spread * self._damping) ** 2
        self._side_variance = (shape.own_spread * self._damping) ** 2 + unlike**2 / 2
        self._side_variance += (shape.wide_spread * typical) ** 2
        of_ratios = (np.log(_RATIOS / shape.ratio) / shape.ratio_width) ** 2
        self.log_weights = np.tile(-of_ratios / 2, (len(_SIZES), 1, 1))

    def main(self, gains: np.ndarray) -> np.ndarray:
        """Return the main part for an amplitude of 1: (…, values, ratios) from (…, values)."""
        return _mean_decay(gains[..., None], self._damping, self._main_variance)

    def side(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the side paths' covariance between gains, for an amplitude of 1, as ``main``."""
        return _mean_decay((first + second)[..., None], self._damping, self._side_variance)

    def side_variances(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the side paths' variance at a gain of 0, shaped (sizes, values, ratios).

        ``amplitudes`` are those of the main part, shaped (values, ratios).
        """
        usual = (self._shape.share * amplitudes) ** 2 + self._shape.floor**2
        return _SIZES[:, None, None] ** 2 * usual


def main_variances(lowest_gains: np.ndarray) -> np.ndarray:
    """Return the variance of the main part's amplitude, in the shape of ``lowest_gains``.

    It grows as the lowest gain falls, so that cancellation's value comes back without a pull.
    """
    return 1 / (np.clip(lowest_gains, 0, 1) / _MAIN_VARIANCE + 1 / _FLAT)


def _mean_decay(gains: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the mean of e^(−Dg) over a gamma distribution of D. The arguments broadcast."""
    scale = np.maximum(variance / mean, 1e-12 * mean)
    return np.exp(-mean / scale * np.log1p(np.maximum(gains * scale, -0.5)))
