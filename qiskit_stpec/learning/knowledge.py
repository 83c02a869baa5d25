"""Readings, and the models that one fit of them gives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..noise.model import NoiseModel
from .fit import Fit
from .gauge import Target, choose_gauge
from .goodness import judge_fit
from .readings import Readings, pool
from .scope import Scope, Support
from .unknowns import unknowns_of

# A stored model keeps this many of the resampled fits.
_STORED_REPLICAS = 32


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What has been measured of a device. All layers share one fit, and so one gauge.

    Attributes:
        origin: Names the first learning that it rests on. Runs that share it share their errors.
        rates: As for :func:`learn_noise`.
    """

    scope: Scope
    readings: tuple[Readings, ...]
    leakage_filter: Any
    origin: str = ""
    rates: str = "auto"

    def extended(self, scope: Scope, readings: Iterable[Readings]) -> Knowledge:
        """Add readings, which may be of further layers."""
        pooled = tuple(pool([*self.readings, *readings]))
        return replace(self, scope=self.scope | scope, readings=pooled)

    def compact(self) -> Knowledge:
        """Keep only what a later run needs."""
        return replace(self, readings=tuple(readings.compact() for readings in self.readings))

    def shots_on(self, support: Support, symmetric: bool = True) -> int:
        """Count the shots that have probed a layer on all these qubits and edges.

        Unless the fit is to be ``symmetric``, they count only if some tell conjugate Paulis apart.
        """
        found = [readings for readings in self.readings if readings.probe.spans(support)]
        enough = symmetric or any(readings.probe.depth == 1 for readings in found)
        return enough * sum(readings.attempted for readings in found)

    @cached_property
    def fit(self) -> Fit:
        """The fit of all the readings."""
        return Fit(unknowns_of(self.scope), self.readings)

    @cached_property
    def goodness(self) -> dict[str, Any]:
        """The test of the fit."""
        return judge_fit(self.fit)

    @cached_property
    def model(self) -> NoiseModel:
        """The model that values are weighed by. Its rates are signed, if the user allows."""
        if self.rates == "nonnegative":
            return self.stored()
        return self.fit.unknowns.to_noise(self.fit.rates, self.fit.deviations, self._provenance)

    @cached_property
    def smooth(self) -> NoiseModel:
        """The model to draw from and to plan with."""
        return self.fit.unknowns.to_noise(self.fit.smooth, provenance=self._provenance)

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
        fit, nonnegative = self.fit, self.rates != "signed"
        rates, allowed = fit.bounded(nonnegative)
        if self.rates == "auto" and not allowed:
            rates, nonnegative = fit.bounded(False)[0], False
        signs = (-1) ** np.arange(_STORED_REPLICAS)
        deviations = fit.deviations[:, :_STORED_REPLICAS] + np.outer(rates - fit.rates, signs)
        provenance = self._provenance | {
            "rates": "nonnegative" if nonnegative else "signed",
            "fit": self.goodness,
        }
        rates = choose_gauge(fit.unknowns, rates, nonnegative, targets)
        return fit.unknowns.to_noise(rates, np.round(deviations, 8), provenance)
