"""Readings, and the models that one fit of them gives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..execution.instructions import Instructions, by_qubit
from ..noise.angle_errors import AngleErrors
from ..noise.model import NoiseModel
from ..noise.physical import PhysicalNoise, as_physical
from ..spacetime.places import Places
from .gauge import Target, choose_gauge
from .goodness import judge_fit
from .readings import Readings, of_layers, pool
from .scope import Scope, Support
from .smoothing import belief
from .solution import Solution
from .turns import TURN
from .unknowns import unknowns_of

# A stored model keeps this many of the resampled fits.
_STORED_REPLICAS = 32


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """What has been measured of a device. All layers share one fit, and so one gauge.

    Attributes:
        rates: As for :func:`learn_noise`.
        targets: The circuits, with their checks, whose overhead the gauge of ``noise`` lowers.
        angle_errors: Those of the rzz gates.
        instructions: The device's own mid-circuit instructions that were probed, or ``None`` if
            the model is not to state them.
        places: Those of the copies that it was last learned with, if any.
    """

    scope: Scope
    readings: tuple[Readings, ...]
    leakage_filter: Any
    rates: str = "auto"
    targets: tuple[Target, ...] = ()
    angle_errors: AngleErrors = field(default_factory=AngleErrors)
    instructions: Instructions | None = None
    places: Places | None = None

    def extended(self, scope: Scope, readings: Iterable[Readings]) -> NoiseFit:
        """Add readings, which may be of further layers."""
        pooled = tuple(pool([*self.readings, *readings]))
        return replace(self, scope=self.scope | scope, readings=pooled)

    def compact(self) -> NoiseFit:
        """Keep only what a later run needs."""
        return replace(self, readings=tuple(readings.compact() for readings in self.readings))

    def shots_on(self, support: Support, symmetric: bool = True) -> int:
        """Count the shots that have probed a layer on all these qubits and edges.

        Unless the fit is to be ``symmetric``, they count only if some tell conjugate Paulis apart.
        """
        found = [(probe, r) for probe, r in of_layers(self.readings) if probe.spans(support)]
        enough = symmetric or any(p.depth == 1 or p.label.kind == TURN for p, _ in found)
        return enough * sum(readings.attempted for _, readings in found)

    @cached_property
    def solution(self) -> Solution:
        """The rates that explain all the readings best, with their errors."""
        return Solution(unknowns_of(self.scope), self.readings)

    @cached_property
    def goodness(self) -> dict[str, Any]:
        """The test of the fit."""
        return judge_fit(self.solution)

    @cached_property
    def model(self) -> NoiseModel:
        """The model that values are weighed by. Its rates are signed, if the user allows."""
        if self.rates == "nonnegative":
            return self.stored()
        solution = self.solution
        model = solution.unknowns.to_noise(solution.rates, solution.deviations, self._provenance)
        return replace(model, angle_errors=self.angle_errors)

    @cached_property
    def smooth(self) -> NoiseModel:
        """The model to draw from and to plan with."""
        return self.solution.unknowns.to_noise(self.solution.smooth, provenance=self._provenance)

    @cached_property
    def steady(self) -> NoiseModel:
        """The fit, with each rate moved toward the smooth one as far as it is in doubt.

        An extrapolated PUB is weighed by this. Weights from the smooth rates to ``model``'s would
        scatter exponentially in the gain. What the move shifts is added to the model's errors.
        """
        solution = self.solution
        believed = belief(solution.smooth, (solution.deviations**2).mean(axis=1))
        shifts = (1 - believed) * (solution.smooth - solution.rates)
        signs = (-1) ** np.arange(solution.deviations.shape[1])
        deviations = solution.deviations + np.outer(shifts, signs)
        model = solution.unknowns.to_noise(solution.rates + shifts, deviations, self._provenance)
        return replace(model, angle_errors=self.angle_errors)

    @cached_property
    def noise(self) -> PhysicalNoise:
        """The model as the user gets it."""
        return as_physical(self.stored(self.targets))

    @property
    def _provenance(self) -> dict[str, Any]:
        attempted = [readings.attempted for readings in self.readings]
        # The deepest probes lose more shots than a circuit does, and single ones scatter.
        survivals = [readings.kept.sum() / readings.attempted for readings in self.readings]
        return {
            "source": "learned",
            "shots": sum(attempted),
            "settings": len(attempted),
            "assumes_symmetry": self.scope.symmetric,
            "leakage_filter": self.leakage_filter,
            "survival": float(np.quantile(survivals, 0.25)),
        }

    def stored(self, targets: Sequence[Target] = ()) -> NoiseModel:
        """Return the model for the user to keep, in the gauge in which ``targets`` cost least.

        "auto" keeps the rates non-negative, which lowers the overhead and lets the simulator take
        them, unless the data reject that. What that shifts is added to the model's errors.
        """
        solution, nonnegative = self.solution, self.rates != "signed"
        rates, allowed = solution.bounded(nonnegative)
        if self.rates == "auto" and not allowed:
            rates, nonnegative = solution.bounded(False)[0], False
        signs = (-1) ** np.arange(_STORED_REPLICAS)
        deviations = solution.deviations[:, :_STORED_REPLICAS] + np.outer(
            rates - solution.rates, signs
        )
        provenance = self._provenance | {
            "rates": "nonnegative" if nonnegative else "signed",
            "fit": self.goodness,
        }
        rates = choose_gauge(solution.unknowns, rates, nonnegative, targets)
        model = solution.unknowns.to_noise(rates, np.round(deviations, 8), provenance)
        layers = (support.layer for support in self.scope.supports)
        probed = {} if self.instructions is None else by_qubit(layers, self.instructions)
        return replace(model, angle_errors=self.angle_errors, instructions=probed)
