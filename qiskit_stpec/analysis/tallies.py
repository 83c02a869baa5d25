"""All that a run's jobs say of one PUB."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..design.design import Design
from ..logical.prediction import Prediction, prepared
from ..noise.model import NoiseModel
from ..shots.pieces import Piece, Role
from .fits import Models
from .tally import Tally

# A TREX factor that is not this many standard errors above zero cannot be divided by.
_CLEAR_OF_ZERO = 4


@dataclass(frozen=True, eq=False)
class Tallies:
    """A PUB's tallies, pooled over its rounds, with the model that they are weighed by.

    Attributes:
        cells: The tally of each basis and point.
        weight_sums: The weight of all of each setting's randomizations.
        shots: The shots behind the tallies, by role.
        model: ``None`` if it is the one that each setting was drawn from.
        smooth: That model without the noise of its fit.
        goodness: The report of the test of that fit.
    """

    design: Design
    cells: Mapping[tuple[int, int], Tally]
    calibration: Tally | None
    twins: Mapping[int, Tally]
    weight_sums: Mapping[int, float]
    shots: Counter[int]
    model: NoiseModel | None = None
    smooth: NoiseModel | None = None
    goodness: dict[str, Any] | None = None

    @classmethod
    def pool(cls, design: Design, parts: Iterable[tuple[Piece, Tally]], models: Models) -> Tallies:
        """Add up the tallies of each experiment."""
        pooled: list[dict[Any, Tally]] = [{}, {}, {}]
        weight_sums: dict[int, float] = {}
        shots: Counter[int] = Counter()
        for piece, tally in parts:
            key: Any = piece.place
            if piece.role == Role.CIRCUIT:
                key = design.settings[piece.place].group, piece.point
                weight_sums[piece.place] = weight_sums.get(piece.place, 0) + tally.weight_sum
            held = pooled[piece.role]
            held[key] = held[key] + tally if key in held else tally
            shots[piece.role] += piece.total
        cells, calibration, twins = pooled
        return cls(design, cells, calibration.get(0), twins, weight_sums, shots, *models)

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
    def prepared(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each term's TREX factor that is not left to TREX, and its log's errors."""
        design = self.design
        columns = max((self.model or s.noise).num_deviations for s in design.current)
        factors = design.by_term(lambda setting: setting.prediction.prepared)
        errors = np.zeros((len(factors), columns))
        for setting in design.current:
            if weigher := setting.weigher(self.model or setting.noise):
                found = prepared(
                    setting.choice.term_faults, weigher.table, design.measure_mitigation
                )
                factors[setting.terms], errors[setting.terms, : found[1].shape[1]] = found
        return factors, errors

    @cached_property
    def predictions(self) -> list[Prediction]:
        """What the model says of each basis, averaged over the settings that it has had."""
        design, found = self.design, []
        places: dict[int, dict[int, float]] = {}
        for place, weight_sum in self.weight_sums.items():
            places.setdefault(design.settings[place].group, {})[place] = weight_sum
        for group, latest in enumerate(design.latest):
            weight_sums = places.get(group, {latest: 1.0})
            parts = [self._predicted(place) for place in weight_sums]
            shares = np.array(list(weight_sums.values())) / sum(weight_sums.values())
            fields = zip(*(vars(part).values() for part in parts), strict=True)
            means: list[Any] = [np.tensordot(shares, values, 1) for values in fields]
            found.append(Prediction(*means))
        return found

    def _predicted(self, place: int) -> Prediction:
        setting = self.design.settings[place]
        model = self.model or setting.noise
        return setting.predicted(model, self.smooth or model, self.design.measure_mitigation)

    def predicted(self, name: str) -> np.ndarray:
        """Gather a field of the predictions in the order of the PUB's terms."""
        return self.design.by_term(lambda setting: getattr(self.predictions[setting.group], name))

    def bound(self, name: str) -> np.ndarray:
        """Add up a bound on each term for each of the PUB's values."""
        task, known = self.design.task, 1 if self.design.modelled else np.nan
        return np.asarray((task.observables.sizes @ self.predicted(name))[task.entries[0]] * known)
