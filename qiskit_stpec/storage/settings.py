"""The stored form of a design, with its settings and its twins.

A noise model is stored as its index in the manifest's list ``noises``. A copy's stretch of it is
derived.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import starmap
from typing import Annotated, Literal

from ..learning.angles import AngleProbes
from ..logical.forecast import Forecast
from ..logical.influence import Influences
from ..logical.prediction import Prediction
from ..logical.shade import Shading
from ..logical.strategy import Order
from ..noise.model import NoiseModel
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.requests import read_check, write_check
from ..strategy.angles import AngleDesign, Slopes
from ..strategy.design import Design
from ..strategy.gains import Dampings, GainDesign
from ..strategy.setting import DrawnRows, Setting, ShadedRows
from ..strategy.task import Task
from ..strategy.twins import Twin
from .circuits import LayerRow, TaskTree, write_layer, write_task
from .learning import PlaceRows, ProbeRow, write_probe
from .stored import Array, Count, Stored, Tree, read_by

Checks = tuple[Annotated[Parity, read_by(Tree, read_check)], ...]


class StoredPrediction(Stored):
    """What a setting's model predicted for it."""

    log_gamma: Array
    log_overhead: Array
    bias_bounds: Array
    bias_estimates: Array
    second_order_bounds: Array
    prepared: Array
    acceptance: float
    firing: Array
    stds: Array


class StoredShade(Stored):
    """A shade without its influences, on which no value depends."""

    shading: Shading
    left: Array
    tolerances: Array


class StoredSetting(Stored):
    """A setting. ``sampled`` and ``heeded`` are its rows that are drawn singly, and jointly."""

    basis: str
    group: int
    terms: Array
    used: Array
    order: Order
    light_cone: bool
    calibrated: Array
    symmetries: Count
    weighed: Count
    sampled: Array
    heeded: Array
    noise: Count
    checks: Checks
    prediction: Annotated[Prediction, StoredPrediction.read_as(Prediction)]
    shade: StoredShade | None

    def read(self, task: Task, noise: NoiseModel, influences: Influences) -> Setting:
        """Return the setting, as one of a task that is drawn from ``noise``."""
        letters = task.observables.terms[self.terms]
        if self.shade:
            influences.expect(letters)
        return self.build(
            Setting,
            "sampled",
            "heeded",
            circuit=task.circuit,
            noise=noise,
            letters=letters,
            shade=self.shade and self.shade.build(ShadedRows, influences=influences),
            drawn=DrawnRows(single=self.sampled, joint=self.heeded),
        )


def _write_setting(setting: Setting, noises: Sequence[NoiseModel]) -> Tree:
    rows = setting.rows
    return StoredSetting.write(
        setting,
        sampled=rows.single,
        heeded=rows.joint,
        noise=noises.index(setting.noise.whole),
        checks=[write_check(check) for check in setting.checks],
        prediction=StoredPrediction.write(setting.prediction),
        shade=setting.shade and StoredShade.write(setting.shade),
    )


class StoredTwin(Stored):
    """A twin. ``layers`` is ``None`` if they are its task's."""

    layers: tuple[LayerRow, ...] | None
    basis: str
    letters: Array
    used: Array
    ideal: Array
    cliffords: Array
    checks: Checks

    def read(self, task: Task) -> Twin:
        """Return the twin, as one of a task."""
        layers = task.circuit.layers if self.layers is None else self.layers
        circuit = LayeredCircuit.of_cliffords(task.circuit.qubits, layers, self.cliffords)
        return self.build(Twin, "layers", "cliffords", circuit=circuit)


def _write_twin(twin: Twin, task: Task) -> Tree:
    layers = twin.circuit.layers
    return StoredTwin.write(
        twin,
        layers=None if layers == task.circuit.layers else list(map(write_layer, layers)),
        cliffords=twin.circuit.cliffords,
        checks=[write_check(check) for check in twin.checks],
    )


class StoredForecast(Stored):
    """A forecast without its circuit, which is its task's."""

    noise: Count
    terms: Array
    rows: Array
    levels: Array


class StoredAngles(Stored):
    """The probes of each rzz layer's angles, and the fields of their slopes."""

    layers: list[Annotated[AngleProbes, read_by(list[ProbeRow], AngleProbes._make)]]
    sizes: Array
    shares: Array

    def read(self) -> AngleDesign:
        """Return the design of the angles' measurement."""
        return AngleDesign(layers=self.layers, slopes=self.build(Slopes, "layers"))


def _write_angles(angles: AngleDesign) -> Tree:
    layers = [[write_probe(probe) for probe in probes] for probes in angles.layers]
    return StoredAngles.write(angles.slopes, layers=layers)


class StoredDampings(Stored):
    """The typical dampings that a PUB's fit takes, and whether its circuit is a mirror."""

    points: Array
    typical: Array
    mirror: Array


class StoredGains(Stored):
    """The gains of an extrapolated PUB. The settings at those gains are derived."""

    gains: Array
    shares: Array
    shots: float
    dampings: Annotated[Dampings, StoredDampings.read_as(Dampings)]


def _write_gains(gains: GainDesign) -> Tree:
    return StoredGains.write(gains, dampings=StoredDampings.write(gains.dampings))


class StoredDesign(Stored):
    """How one PUB is measured."""

    task: TaskTree
    settings: list[StoredSetting]
    twins: list[StoredTwin]
    order: Order
    post_select: bool
    measure_mitigation: bool
    modelled: bool
    learns: bool
    aimed: bool
    survival: float
    shots_per_randomization: Count
    shading: Shading | Literal[False]
    forecast: StoredForecast | None
    angles: Annotated[AngleDesign, read_by(StoredAngles, StoredAngles.read)] | None
    gains: Annotated[GainDesign, StoredGains.read_as(GainDesign)] | None = None
    places: PlaceRows | None = None
    elsewhere: tuple[list[StoredSetting], ...] = ()

    def read(self, noises: Sequence[NoiseModel]) -> Design:
        """Return the design."""
        task, forecast, influences = self.task, self.forecast, Influences(self.task.angles)

        def settings(copy: int, stored: list[StoredSetting]) -> list[Setting]:
            models = [noises[setting.noise] for setting in stored]
            if self.places:
                models = [self.places.noise_of(copy, task.circuit, whole) for whole in models]
            return [
                s.read(task, model, influences) for s, model in zip(stored, models, strict=True)
            ]

        return self.build(
            Design,
            settings=settings(0, self.settings),
            elsewhere=list(starmap(settings, enumerate(self.elsewhere, 1))),
            twins=[twin.read(task) for twin in self.twins],
            forecast=forecast
            and forecast.build(Forecast, circuit=task.circuit, noise=noises[forecast.noise]),
        )


def write_design(design: Design, noises: Sequence[NoiseModel]) -> Tree:
    """Return the tree of a design."""
    forecast = design.forecast
    return StoredDesign.write(
        design,
        task=write_task(design.task),
        settings=[_write_setting(setting, noises) for setting in design.settings],
        places=design.places and design.places.rows,
        elsewhere=[[_write_setting(each, noises) for each in own] for own in design.elsewhere],
        twins=[_write_twin(twin, design.task) for twin in design.twins],
        forecast=forecast and StoredForecast.write(forecast, noise=noises.index(forecast.noise)),
        angles=design.angles and _write_angles(design.angles),
        gains=design.gains and _write_gains(design.gains),
    )
