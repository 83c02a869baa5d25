"""How a PUB is run: a setting for each of its bases, and its twins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..logical.forecast import Forecast
from ..logical.shade import Shading
from ..logical.strategy import Order
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.places import Places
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
        places: Where its copies lie, if it runs side by side with itself.
        copy: The one of those that ``settings`` are for.
        elsewhere: The settings of each further copy, which match ``settings`` one for one.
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
    places: Places | None = None
    copy: int = 0
    elsewhere: Sequence[Sequence[Setting]] = ()

    @cached_property
    def copies(self) -> list[Design]:
        """The design of each copy by itself. All are written on the circuit's own qubits."""
        if not self.elsewhere:
            return [self]
        listed = enumerate([self.settings, *self.elsewhere])
        copies = [replace(self, settings=own, copy=k, elsewhere=()) for k, own in listed]
        if self.gains is None:
            return copies
        logs = [each.by_term(lambda setting: setting.prediction.log_gamma) for each in copies]
        return [
            replace(each, gains=self.gains.with_noise_times(own / np.maximum(logs[0], 1e-12)))
            for each, own in zip(copies, logs, strict=True)
        ]

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubit of each wire in this copy."""
        own = self.task.circuit.qubits
        return tuple(self.places.of(own)[self.copy].tolist()) if self.places else own

    @cached_property
    def circuit(self) -> LayeredCircuit:
        """The circuit that a device gets, with all copies."""
        return self.places.widen(self.task.circuit) if self.places else self.task.circuit

    @property
    def noise(self) -> NoiseModel:
        """The model of :attr:`circuit` that the next corrections are drawn from."""
        return self.settings[-1].noise.whole

    def stretch(self, whole: NoiseModel) -> NoiseModel:
        """Return this copy's part of a model of :attr:`circuit`, on the circuit's own qubits.

        A model of those qubits alone serves the first copy as it is.
        """
        if self.places is None or not (self.copy or self.is_covered_by(whole)):
            return whole
        return self.places.noise_of(self.copy, self.task.circuit, whole)

    def is_covered_by(self, noise: NoiseModel) -> bool:
        """Return whether a model has the layers of all copies."""
        return noise.covers(self.circuit.layer_keys, self.circuit.wires)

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
