"""Fit a run's learning, and say which model each of its PUBs is weighed by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError
from ..execution.experiment import LeakageFilter
from ..learning.drift import describe_drift
from ..learning.noise_fit import NoiseFit
from ..learning.readings import Readings, pool
from ..learning.study import Study
from .tallies import Tallies

# PUBs whose shares of the rounds agree to one part in this many share one fit, which is costly.
_SHARE_STEPS = 32


class Learned(NamedTuple):
    """The readings of one piece of learning, with the number of its round."""

    round: int
    readings: Readings


class Fits:
    """What the probes of some finished jobs say.

    Args:
        study: What the run learns, if anything.
        leakage_filter: The filter that its shots passed.
        learned: The readings of the learning's pieces that count.
        tested: Those of the probes that only test a kept model.
        circuit_shots: The weighted shots of each PUB's circuit, shaped (PUBs, rounds).

    Attributes:
        shares: Each round's share of those shots, shaped (PUBs, rounds).
        learning_shots: The learning's shots, shaped (rounds,).
    """

    def __init__(
        self,
        study: Study | None,
        leakage_filter: LeakageFilter,
        learned: Sequence[Learned],
        tested: Sequence[Readings],
        circuit_shots: np.ndarray,
    ) -> None:
        self._study, self.learned, self._tested = study, learned, tested
        self._leakage_filter = leakage_filter
        self.shares = circuit_shots / np.maximum(circuit_shots.sum(axis=1, keepdims=True), 1e-300)
        self.learning_shots = np.zeros(circuit_shots.shape[1])
        for number, readings in learned:
            self.learning_shots[number] += readings.attempted
        self._fits: Cache[NoiseFit] = Cache(_SHARE_STEPS)

    @cached_property
    def drift(self) -> str:
        """How the run's own probes contradict the kept model, or "" if they do not."""
        if not (study := self._study) or not study.kept:
            return ""
        fresh = pool([*(each.readings for each in self.learned), *self._tested])
        return describe_drift(study.kept, fresh)

    def fit(self, pub: int | None = None) -> NoiseFit | None:
        """Return the fit that a PUB is weighed by, or without one, that of all shots alike.

        For a PUB, each round's learning counts as that round's circuits do. A drift between
        rounds then cancels to first order. ``None`` means that nothing has been learned.
        """
        if (study := self._study) is None:
            return None
        kept = study.kept
        if not self.learning_shots.any():
            if kept and (kept.rates, kept.angle_errors) != (
                study.options.rates,
                study.angle_errors,
            ):
                return self._fits.get(None, lambda: _as_studied(kept, study))
            return kept
        weights = np.sign(self.learning_shots) if pub is None or kept else self._weights_for(pub)

        def solve() -> NoiseFit:
            readings = [each.weighted(weights[k]) for k, each in self.learned if weights[k]]
            start = kept or NoiseFit(study.scope, (), self._leakage_filter)
            return _as_studied(start.extended(study.scope, readings), study)

        return self._fits.get(weights.tobytes(), solve)

    def _weights_for(self, pub: int) -> np.ndarray:
        """Return what a learning shot of each round counts for, shaped (rounds,), at most 1."""
        learned = np.sign(self.learning_shots)
        weights = np.ceil(self.shares[pub] * _SHARE_STEPS - 0.01) * learned
        if not weights.any():
            return learned
        if np.count_nonzero(weights) > 1:
            steps = np.rint(self.shares * _SHARE_STEPS)
            first_alike = np.argmax((steps == steps[pub]).all(axis=1))
            weights = self.shares[first_alike] / np.maximum(self.learning_shots, 1) * learned
        return weights / weights.max()

    def with_model(self, pub: int, tallies: Tallies) -> Tallies:
        """Return a PUB's tallies with the model that its shots are to be weighed by."""
        design = tallies.design
        if not design.learns:
            goodness = design.noise.goodness if design.settings else None
            return replace(tallies, goodness=goodness)
        if (fit := self.fit(pub)) is not None:
            # A given model's own failed test stands, whatever is learned beside it.
            stated = fit.scope.given.goodness if fit.scope.given else None
            goodness = stated if stated and not stated["passed"] else fit.goodness
            model = fit.steady if design.gains else fit.model
            fitted = replace(tallies, model=model, smooth=fit.smooth, goodness=goodness)
            return replace(fitted, lost_qubits=fit.solution.lost)
        if self.shares[pub].any():
            raise EDPECError(
                "None of the finished jobs holds the run's learning, so its shots cannot be "
                "weighed yet. Use resubmit() to run the rest."
            )
        return tallies


def _as_studied(fit: NoiseFit, study: Study) -> NoiseFit:
    """Return a fit with a run's own choice of rates, and with the angles that it was sent with."""
    return replace(fit, rates=study.options.rates, angle_errors=study.angle_errors)
