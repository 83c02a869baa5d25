"""All that a run's jobs say of one PUB."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..logical.prediction import Prediction, prepared
from ..noise.angle_errors import AngleErrors
from ..noise.model import NoiseModel
from ..strategy.design import Design
from .tally import Tally

# A TREX factor that is not this many standard errors above zero cannot be divided by.
_CLEAR_OF_ZERO = 4


class Prepared(NamedTuple):
    """What flips at the preparation do to each term in the calibration.

    Attributes:
        factors: Shaped (terms,).
        log_errors: The change of their logarithm under each error of the model: (terms, errors).
    """

    factors: np.ndarray
    log_errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Tallies:
    """A PUB's tallies, pooled over its rounds, with the model that they are weighed by.

    For a PUB with copies, the fields are those of the best copy. All copies have the same counts.

    Attributes:
        model: ``None`` if it is the one that each setting was drawn from.
        smooth: That model without the sampling noise of its fit.
        goodness: The report of the test of that fit, if it has one.
        lost_qubits: The qubits whose signal that fit has lost.
        angle_errors: The errors that were taken off the angles of the rzz gates.
        angles_left: The errors that the probes beside the circuits still showed.
        cells: The tally of each basis and point, by (basis, point).
        weight_sums: The weight of all of each setting's randomizations, by (setting, point).
        calibration: The tally of the readout calibration, if it has run.
        misread: What :func:`tally_misreadings` gives for the calibration.
        twins: The tally of each twin that has run, by its index.
        twin_shots: The shots of all the twins.
        copies: The tallies of each copy, if there are several.
        shares: Each copy's share of the values, shaped (copies,).
        share_errors: What each error of the model does to those, shaped (copies, errors).
    """

    design: Design
    model: NoiseModel | None = None
    smooth: NoiseModel | None = None
    goodness: dict[str, Any] | None = None
    lost_qubits: Sequence[int] = ()
    angle_errors: AngleErrors = field(default_factory=AngleErrors)
    angles_left: AngleErrors = field(default_factory=AngleErrors)
    cells: Mapping[tuple[int, int], Tally] = field(default_factory=dict)
    weight_sums: Mapping[tuple[int, int], float] = field(default_factory=dict)
    calibration: Tally | None = None
    misread: np.ndarray | None = None
    twins: Mapping[int, Tally] = field(default_factory=dict)
    twin_shots: int = 0
    copies: Sequence[Tallies] = ()
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))
    share_errors: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    @property
    def each(self) -> list[tuple[float, Tallies]]:
        """The share and the tallies of each copy that counts. Without copies, that is itself."""
        pairs = zip(self.shares.tolist(), self.copies or [self], strict=True)
        return [(share, own) for share, own in pairs if share]

    def with_copies(self, copies: Sequence[Tallies]) -> Tallies:
        """Return the PUB's tallies from other tallies of each copy, with the same shares."""
        best = copies[int(self.shares.argmax())]
        if len(copies) == 1:
            return best
        return replace(best, copies=copies, shares=self.shares, share_errors=self.share_errors)

    def calibration_variance(self, values: np.ndarray) -> np.ndarray:
        """Return what the calibration adds to the variance of some sums, shaped (sums,).

        ``values`` has what each of the PUB's terms adds to each sum, shaped (sums, terms).
        """
        variances = np.zeros(len(values))
        for share, own in self.each:
            if own.calibration is not None:
                slopes = np.zeros((len(values), len(own.factors)))
                slopes[:, : values.shape[1]] = values / own.factors[: values.shape[1]]
                variances += share**2 * own.calibration.variance(np.nan_to_num(slopes))
        return variances

    @cached_property
    def factors(self) -> np.ndarray:
        """The TREX factor for each row of the design's ``calibrated``, or NaN if none is usable."""
        needed = self.design.calibrated.any(axis=1)
        if (tally := self.calibration) is None:
            return np.where(needed, np.nan, 1)
        (sums, crossed), (_, squares) = np.add(*(fold.own_products() for fold in tally.folds))
        means, kept = np.nan_to_num(tally.means), np.maximum(tally.kept, 1e-100)
        errors = np.sqrt(np.maximum(sums - 2 * means * crossed + means**2 * squares, 0)) / kept
        return np.where(needed, np.where(means > _CLEAR_OF_ZERO * errors, means, np.nan), 1)

    @cached_property
    def prepared(self) -> Prepared:
        """The part of each term's TREX factor that is not left to TREX."""
        design = self.design
        columns = max((self.model or s.noise).whole.num_deviations for s in design.current)
        factors = design.by_term(lambda setting: setting.prediction.prepared)
        errors = np.zeros((len(factors), columns))
        for setting in design.current:
            if weigher := setting.weigher(self.model or setting.noise):
                term_faults, trex = setting.term_faults, design.measure_mitigation
                factors[setting.terms], own_errors = prepared(term_faults, weigher.table, trex)
                errors[setting.terms, : own_errors.shape[1]] = own_errors
        return Prepared(factors, errors)

    @cached_property
    def predictions(self) -> list[Prediction]:
        """What the model says of each basis, averaged over its points, settings and copies."""
        if self.copies:
            shares, copies = zip(*self.each, strict=True)
            by_copy = zip(*(own.predictions for own in copies), strict=True)
            return [_mean(parts, np.array(shares)) for parts in by_copy]
        design, predictions = self.design, []
        by_basis: dict[int, dict[tuple[int, int], float]] = {}
        for place, weight_sum in self.weight_sums.items():
            by_basis.setdefault(design.settings[place[0]].group, {})[place] = weight_sum
        for group, latest in enumerate(design.latest):
            weight_sums = by_basis.get(group, {(latest, 0): 1.0})
            parts = [self._predicted(*place) for place in weight_sums]
            predictions.append(_mean(parts, np.array(list(weight_sums.values()))))
        return predictions

    def _predicted(self, place: int, point: int) -> Prediction:
        setting, task = self.design.settings[place], self.design.task
        model = task.noise_at(self.model or setting.noise, point)
        smooth = task.noise_at(self.smooth, point) if self.smooth else model
        return setting.predicted(model, smooth, self.design.measure_mitigation)

    def predicted(self, name: str) -> np.ndarray:
        """Return a field of the predictions for each of the PUB's terms, shaped (terms,)."""
        return self.design.by_term(lambda setting: getattr(self.predictions[setting.group], name))

    def bound(self, name: str) -> np.ndarray:
        """Return Σ|c| × a predicted bound over each value's terms, shaped like ``evs``.

        It is NaN without a model.
        """
        task, known = self.design.task, 1 if self.design.modelled else np.nan
        return np.asarray((task.observables.sizes @ self.predicted(name))[task.entries[0]] * known)


def _mean(parts: Sequence[Prediction], weights: np.ndarray) -> Prediction:
    """Return the weighted mean of some predictions, field by field."""
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    means: list[Any] = [np.tensordot(weights / weights.sum(), values, 1) for values in fields]
    return Prediction(*means)
