"""The joint fit of all rates to F = exp(−2 Σ count × λ), and its uncertainty (Appendix C.3).

The readings are compared with F itself and the rates may have either sign. A logarithm of noisy
readings, or a bound at zero, would bias the totals at small budgets.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import ceil

import numpy as np
from scipy import sparse

from ..errors import EDPECError
from ..spacetime.bits import fixed_generator
from .guess import USUAL_RATES
from .paths import PathProbe
from .prior import Prior, fitted_prior, sort_means, wide_prior
from .readings import Readings
from .smoothing import smoothed
from .solver import Hessian, nearest_nonnegative
from .unknowns import Unknowns

REPLICAS = 64
_CLEAR_OF_ZERO = 4
# A fit has settled when a step moves no reading by this many σ. The first fit only sets scales.
_MAX_STEPS, _ROUGH_STEPS, _SETTLED = 15, 2, 0.1
# A deep probe whose signal is lost can start far off, with a huge weight that stays in the Hessian
# and slows the steps to a crawl. A fit that ends with a reading this many σ off goes on afresh.
_STALLED = 8
# The Hessian is renewed when most weights have moved this far, or any has grown by this factor.
_STALE, _GROWN = 0.25, 1.8
# Keep a reading that is predicted to be perfect from taking all the weight: its variance has a
# floor, and its decay is eased toward this share of what the mean rates would give it.
_LEAST_VARIANCE, _LEAST_DECAY = 0.004, 0.4
# How many times its usual size a rate may be if no reading depends on it.
_UNSEEN = 10


class Solution:
    """Signed rates, and the errors of refits to resampled readings.

    Attributes:
        data: The readings that have any shot.
        matrix: The counts of all their stabilisers, one after another.
        seen: Whether any reading depends on each rate.
        errors: Resampled errors of the readings, with those that the held rates' errors amount to.
    """

    def __init__(self, unknowns: Unknowns, data: Sequence[Readings]) -> None:
        self.unknowns = unknowns
        self.data = data = [readings for readings in data if readings.weights @ readings.kept > 0]
        if not data:
            raise EDPECError(
                "No learning shot passed the leakage filter. Use other qubits or more shots."
            )
        self.matrix = sparse.vstack([unknowns.rows(readings.probe) for readings in data], "csr")
        held = unknowns.held
        held_rows = sparse.vstack([held.rows(readings.probe) for readings in data], "csr")
        self._held_decays = held_rows @ held.rates
        # Each stated error of the held rates takes part in equally many refits.
        stated = held.deviations.shape[1]
        replicas = ceil(REPLICAS / stated) * stated if stated else REPLICAS
        self.lengths = [len(readings.sums) for readings in data]
        self.shots = np.repeat([readings.shots for readings in data], self.lengths)
        self.values = np.concatenate([readings.values for readings in data])
        self._on_path = np.repeat([isinstance(r.probe, PathProbe) for r in data], self.lengths)
        # A path shows only the sum of many rates.
        self.seen = self.matrix.T @ ~self._on_path > 0
        rng = fixed_generator()

        self._start()
        self._settle(wide_prior(unknowns), _MAX_STEPS if unknowns.scope.symmetric else _ROUGH_STEPS)
        predicted = np.split(self.predicted, np.cumsum(self.lengths[:-1]))
        self.errors = np.concatenate(
            [r.resample(f, replicas, rng) for r, f in zip(data, predicted, strict=True)]
        )
        if stated:
            moved = 2 * self.predicted[:, None] * (held_rows @ held.deviations)
            self.errors += np.tile(moved, replicas // stated)
        if unknowns.scope.symmetric:
            prior = wide_prior(
                unknowns, np.abs(self.rates[: unknowns.num_generators]).max(initial=0)
            )
        else:
            prior = fitted_prior(
                unknowns, self.rates, self._rough_errors(rng), self.seen, USUAL_RATES
            )
            if not self._settle(prior, _MAX_STEPS) and self._worst_residual() > _STALLED:
                self._settle(prior, _MAX_STEPS, always_renew=True)
        self._shifts = self._pull(self.errors)
        # The prior is resampled too, so that what the data leave open varies.
        draws = prior.draw(unknowns.gauge(), replicas, rng)
        self._refits = self._solve(self._shifts)
        self.deviations = (self._refits + self._solve(prior.rows.T @ draws))[: unknowns.size]
        # The prior alone is no evidence, as for a layer whose jobs were lost.
        unseen = _UNSEEN * USUAL_RATES[unknowns.sorts] * ~self.seen
        self.deviations += np.outer(unseen, (-1) ** np.arange(replicas))
        del self._solve, self._information

    @property
    def rates(self) -> np.ndarray:
        """The unbiased rates."""
        return self._best[: self.unknowns.size]

    @property
    def predicted(self) -> np.ndarray:
        """The fitted value of each reading."""
        return np.exp(-2 * np.clip(self.matrix @ self.rates + self._held_decays, -0.5, 20))

    @property
    def precisions(self) -> np.ndarray:
        """About the inverse variance of each reading, if shots are independent.

        It changes slowly with the rates, or the fit would chase the few flips of a shallow probe.
        """
        means = sort_means(self.unknowns, self.rates, self.seen)[self.unknowns.sorts]
        decay = self.matrix @ self.rates + self._held_decays
        usual = np.maximum(self.matrix @ means + self._held_decays, 0)
        eased = (decay + np.hypot(decay, 2 * _LEAST_DECAY * np.minimum(usual, 0.25))) / 2
        return self.shots / (_LEAST_VARIANCE - np.expm1(-4 * eased))

    @property
    def dispersion(self) -> float:
        """How much more the readings scatter than independent shots would, as twirls make them."""
        plain = (1 - self.values**2 + _LEAST_VARIANCE) / np.maximum(self.shots - 1, 1)
        return max(
            1.0, float(self.precisions @ (self.errors**2).mean(axis=1) / (self.precisions @ plain))
        )

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what the fit leaves of each reading, and of each resampled error, in σ."""
        predicted, scale = self.predicted, np.sqrt(self.precisions)
        taken = -2 * predicted[:, None] * (self.matrix @ self._refits[: self.unknowns.size])
        return scale * (self.values - predicted), scale[:, None] * (self.errors - taken)

    def _start(self) -> None:
        """Fit the logarithms of the readings that are clear of zero."""
        clear = (self.values > 3 / np.sqrt(self.shots)) | (self.values > 0.6)
        values = np.where(clear, self.values, 1)
        self._weigh(clear * 4 * values**2 * self.shots / (1 - values**2 + 8 / self.shots))
        self._factorise(wide_prior(self.unknowns))
        decays = -np.log(values) / 2 - self._held_decays
        self._best = self._solve(self.matrix.T @ (self._weights * decays))

    def _rough_errors(self, rng: np.random.Generator) -> np.ndarray:
        """Give each rate the wider of its resampled errors and those of independent readings.

        A probe with few batches can miss its own spread, and its readings share their flips.
        """
        plain = rng.standard_normal(self.errors.shape) / np.sqrt(self.precisions)[:, None]
        plain *= max(1, self.errors.std() / plain.std())
        first, second = (self._solve(self._pull(errors)) for errors in (plain, self.errors))
        wider = first.std(axis=1) > second.std(axis=1)
        return np.where(wider[:, None], first, second)[: self.unknowns.size]

    def _worst_residual(self) -> float:
        """Return the largest gap between a reading and the fit, in the reading's σ."""
        return float(np.abs(np.sqrt(self.precisions) * (self.values - self.predicted)).max())

    def _settle(self, prior: Prior, steps: int, always_renew: bool = False) -> bool:
        """Take Gauss-Newton steps, and return whether they have come to rest.

        Weights from the readings themselves would favour lucky ones, so they are the fit's.
        """
        size, pace, moved = self.unknowns.size, 1.0, np.inf
        for step in range(steps):
            before, precisions = self.predicted, self.precisions
            weights = 4 * before**2 * precisions
            # The steps end at the same place with a Hessian that is somewhat out of date.
            growth = (weights + 1) / (self._weights + 1)
            moved_far = growth.max() > _GROWN or np.quantile(np.abs(np.log(growth)), 0.9) > _STALE
            if stale := moved_far or always_renew:
                self._weigh(weights)
            if stale or not step:
                self._factorise(prior)
            self._gains = -2 * before * precisions
            pull = self._pull((self.values - before)[:, None])[:, 0]
            pull[:size] += self._information.times(self.rates)
            rates, self._best = self.rates, self._solve(pull)
            reach = np.abs(self.matrix @ (self.rates - rates))[before > 0.05].max(initial=0)
            self._best[:size] = rates + pace * (self.rates - rates) / max(1, 2 * reach)
            last, moved = (
                moved,
                np.abs(np.sqrt(precisions) * (self.predicted - before)).max() / pace,
            )
            if reach < 0.5 and moved < _SETTLED:
                return True
            # Steps that do not shrink are overshooting.
            pace /= 1 + (moved > last and reach < 0.5)
        return False

    def _weigh(self, weights: np.ndarray) -> None:
        self._weights = weights
        wide, local = self._on_path, self.matrix[~self._on_path]
        self._information = Hessian(
            sparse.csr_array(local.T @ (local * weights[~wide, None])),
            sparse.csr_array(self.matrix[wide] * np.sqrt(weights[wide, None])),
        )

    def _factorise(self, prior: Prior) -> None:
        size, (local, wide) = prior.rows.shape[1], (part.copy() for part in self._information)
        local.resize(size, size)
        wide.resize(wide.shape[0], size)
        self._hessian = Hessian(sparse.csr_array(local + prior.rows.T @ prior.rows), wide)
        self._solve = self._hessian.inverse()

    def _pull(self, residuals: np.ndarray) -> np.ndarray:
        pulls = np.zeros((self._hessian.local.shape[0], residuals.shape[1]))
        pulls[: self.unknowns.size] = self.matrix.T @ (self._gains[:, None] * residuals)
        return pulls

    def bounded(self, generators: bool) -> tuple[np.ndarray, bool]:
        """Return the nearest rates with no negative flip, or with no negative rate at all.

        With them comes whether the data allow that.
        """
        size, index = self.unknowns.size, np.arange(len(self._best))
        bounded = (index < size) & (generators | (index >= self.unknowns.num_generators))
        found = nearest_nonnegative(self._hessian, self._best, bounded)
        cost = (found - self._best) @ self._hessian.times(found - self._best)
        # If no rate is negative, the constraint costs at most what the noise itself explains.
        chance = (self._shifts * self._refits).sum(axis=0)
        return found[:size], bool(cost <= chance.mean() + 3 * chance.std() + 1)

    @cached_property
    def smooth(self) -> np.ndarray:
        """Positive rates with about the fitted totals, to draw from and to plan with."""
        return smoothed(self.unknowns, self.rates, self.deviations, self.seen)

    @cached_property
    def lost(self) -> list[int]:
        """The qubits with a rate whose every reading is lost in the noise."""
        reads = sparse.csr_array(self.matrix * ~self._on_path[:, None]).T > 0
        signal = reads @ (self.shots * self.values * self.predicted)
        noise = np.sqrt(reads @ (self.shots * self.predicted**2))
        clear = (self.values > _CLEAR_OF_ZERO / np.sqrt(self.shots)) | (self.values > 0.7)
        lost = self.seen & ~(reads @ clear) & (signal <= 2 * _CLEAR_OF_ZERO * noise)
        return sorted({q for row in np.flatnonzero(lost) for q in self.unknowns.qubits[row]})
