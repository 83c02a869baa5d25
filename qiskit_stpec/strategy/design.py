"""How a PUB is run: a setting for each of its bases, and its twins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..logical.forecast import Forecast
from ..logical.shade import Shading
from ..logical.strategy import Order
from .angles import AngleDesign
from .gains import GainDesign
from .setting import Setting
from .task import Task
from .twins import Twin


@dataclass(frozen=True, eq=False)
class Design:
    """A PUB as it is run.

    Attributes:
        settings: Those of all rounds so far.
        twins: The Clifford circuits that test the model.
        order: The order of the newest settings.
        post_select: As the option.
        measure_mitigation: As the option.
        modelled: False if their model is a placeholder, so that nothing can be predicted.
        learns: Whether their model is a guess, and the values are weighed by a learned one.
        aimed: Whether the budget was set to reach the precision.
        survival: The share of shots that is expected to pass the leakage filter.
        shots_per_randomization: The same in every round.
        shading: What the tolerance is held to, if the cones may be shaded.
        forecast: What the corrections are predicted to do. A plan that is not run has none.
        angles: What it needs to know of its rzz gates' angles, if those are compensated.
        gains: Those that it is extrapolated from, or ``None`` under cancellation. The settings are
            those at a gain of 0 in either case.
    """

    task: Task
    settings: Sequence[Setting]
    twins: Sequence[Twin]
    order: Order
    post_select: bool
    measure_mitigation: bool
    modelled: bool
    learns: bool = False
    aimed: bool = False
    survival: float = 1.0
    shots_per_randomization: int = 1
    shading: Shading | Literal[False] = False
    forecast: Forecast | None = None
    angles: AngleDesign | None = None
    gains: GainDesign | None = None

    @cached_property
    def latest(self) -> list[int]:
        """The index of each basis's newest setting."""
        return list({setting.group: i for i, setting in enumerate(self.settings)}.values())

    @property
    def current(self) -> list[Setting]:
        """Each basis's newest setting."""
        return [self.settings[index] for index in self.latest]

    def by_term(self, read: Callable[[Setting], np.ndarray | float]) -> np.ndarray:
        """Return what ``read`` gives for the current settings, shaped (the PUB's terms,)."""
        values = np.zeros(len(self.task.observables.terms))
        for setting in self.current:
            values[setting.terms] = read(setting)
        return values

    @cached_property
    def calibrated(self) -> np.ndarray:
        """Whether TREX corrects each term on each wire, shaped (terms, wires).

        The PUB's own terms come first, and then each twin's.
        """
        own = np.zeros(self.task.observables.terms.shape, bool)
        for setting in self.current:
            own[setting.terms] = setting.calibrated
        return np.vstack([own, *(twin.calibrated & self.measure_mitigation for twin in self.twins)])
