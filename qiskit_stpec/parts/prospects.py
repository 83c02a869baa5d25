"""What is predicted of a run's PUBs before any shot. Each figure is worked out once."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..budget import tuning
from ..learning.study import Study
from ..noise.model import NoiseModel
from ..statistics.shares import of_mean, predicted_shares
from ..strategy.forecasting import worth_forecasting
from ..strategy.gains import Dampings
from ..strategy.values import guess_values
from .manifest import Manifest
from .predicted import Predicted, State, predict_variances
from .predicted_gains import GainVariances
from .sensitivity import Sensitivity, sensitivity_to_learning


class Prospects:
    """The predictions for a manifest's PUBs. They hold for any shots per randomization.

    Each is either for ``typical`` values, which are guessed, or for the worst state.
    """

    def __init__(self, manifest: Manifest) -> None:
        self._designs, self._study, self._policy = manifest.designs, manifest.study, manifest.policy
        self._by_copy: dict[tuple[int, bool], list[Predicted]] = {}
        self._sensitivities: dict[tuple[int, bool], list[Sensitivity]] = {}
        self._at_gains: dict[int, GainVariances] = {}
        # These two depend on the gains.
        self._shares: dict[int, np.ndarray] = {}
        self._predicted: dict[tuple[int, bool], Predicted] = {}

    def with_gains(self, manifest: Manifest) -> Prospects:
        """Return the predictions for a run that differs from this one only in its PUBs' gains."""
        other = copy.copy(self)
        other._designs, other._shares, other._predicted = manifest.designs, {}, {}
        return other

    def shares(self, pub: int) -> np.ndarray:
        """Return the share that each copy is predicted to have in a PUB's values: (copies,)."""
        if pub not in self._shares:
            self._shares[pub] = predicted_shares(self._designs[pub])
        return self._shares[pub]

    def predicted(self, pub: int, typical: bool) -> Predicted:
        """Return the variances that a PUB's circuit and calibration are predicted to leave."""
        if (pub, typical) not in self._predicted:
            if (design := self._designs[pub]).gains is None:
                found = self._cancelled(pub, typical, self.shares(pub))
            else:
                found = self._cancelled(pub, True, self.shares(pub))
                a, b = self.at_gains(pub).after_fit(design, typical)
                found = found._replace(per_shot=a, per_randomization=b)
            self._predicted[pub, typical] = found
        return self._predicted[pub, typical]

    def at_gains(self, pub: int) -> GainVariances:
        """Return what a PUB's circuit is predicted to leave at each gain, for typical values."""
        if pub not in self._at_gains:
            design = self._designs[pub]
            known = design.gains and design.gains.dampings
            dampings = known or Dampings.of(design.task, design.current)
            cancelled = self._cancelled(pub, True, predicted_shares(replace(design, gains=None)))
            for_all = not self._policy.shares_limits
            forecast = worth_forecasting(design.task, design.current, self._policy)
            self._at_gains[pub] = GainVariances(design, dampings, cancelled, forecast, for_all)
        return self._at_gains[pub]

    def _cancelled(self, pub: int, typical: bool, shares: np.ndarray) -> Predicted:
        """Return the prediction at a gain of 0, for the copies' mean with these shares."""
        *variances, values = zip(*self._copies_cancelled(pub, typical), strict=True)
        a, b, calibration = (of_mean(shares, each) for each in variances)
        return Predicted(a, b, calibration, values[0])

    def _copies_cancelled(self, pub: int, typical: bool) -> list[Predicted]:
        design = self._designs[pub]
        key = pub, typical and bool(design.settings)
        if key not in self._by_copy:
            task, settings, state = design.task, design.current, None
            if key[1]:
                values, lost = guess_values(task, settings[0].term_faults.frame)
                state = State(values, worth_forecasting(task, settings, self._policy) * (1 - lost))
            self._by_copy[key] = [predict_variances(each, state) for each in design.copies]
        return self._by_copy[key]

    def _sensitivity(self, pub: int, typical: bool) -> Sensitivity:
        if (pub, typical) not in self._sensitivities:
            values = self._copies_cancelled(pub, typical)[0].values
            self._sensitivities[pub, typical] = [
                sensitivity_to_learning(each, *self._one_copy, values)
                for each in self._designs[pub].copies
            ]
        variances, felt = zip(*self._sensitivities[pub, typical], strict=True)
        return Sensitivity(of_mean(self.shares(pub), variances), np.any(felt, axis=0))

    @cached_property
    def _one_copy(self) -> tuple[Study, np.ndarray]:
        """The study on the circuits' own qubits, and the depth of each layer's deepest probes."""
        study, places = self._study, next(d.places for d in self._designs if d.learns)
        assert study is not None
        depths = np.array([max(depths) for depths in study.depths(self.guess)])
        return Study(study.scope.on(places.rows[0]), study.options) if places else study, depths

    @cached_property
    def layer_shares(self) -> np.ndarray:
        """Each layer's share of the learning's shots, shaped (the study's layers,).

        A share goes as the root of the layer's V. A layer that nothing feels has 0.
        """
        learners = {pub: design for pub, design in enumerate(self._designs) if design.learns}
        sensitivities = {pub: self._sensitivity(pub, typical=False) for pub in learners}
        felt = np.logical_or.reduce([each.felt for each in sensitivities.values()])
        felt |= not felt.any()
        needs = sum(
            each.variances.max(axis=0) / learners[pub].task.precision ** 2
            for pub, each in sensitivities.items()
        )
        shares = np.sqrt(needs) + 1e-300
        shares = felt * np.maximum(shares, shares.max() * tuning.LEAST_LAYER_SHARE)
        return shares / shares.sum()

    def learning_variances(self, pub: int, typical: bool) -> np.ndarray:
        """Return what one shot of learning leaves in each observable, shaped (observables,)."""
        shares = self.layer_shares
        inverse = np.divide(1, shares, np.zeros(len(shares)), where=shares > 0)
        return self._sensitivity(pub, typical).variances @ inverse

    @property
    def guess(self) -> NoiseModel:
        """The model that the PUBs which learn are drawn from."""
        return next(design for design in self._designs if design.learns).noise
