"""Fit a run's learning, and say which model each of its PUBs is weighed by."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._cache import Cache
from ..budget.manifest import Manifest
from ..budget.pieces import Role, probe_of
from ..errors import EDPECError
from ..learning.angles import measure_angles
from ..learning.drift import describe_drift
from ..learning.noise_fit import NoiseFit
from ..learning.readings import Readings, pool, read
from ..learning.study import Study
from ..noise.angle_errors import AngleErrors
from ..noise.model import NoiseModel
from .counts import PieceShots

# Returns what a device gave for each piece of the job in a slot.
ShotReader = Callable[[int], list[PieceShots]]

# PUBs whose shares of the rounds agree to one part in this many share one fit, which is costly.
_SHARE_STEPS = 32


class Angles(NamedTuple):
    """The errors of a PUB's rzz gates.

    Attributes:
        taken_off: Those that were taken off the angles sent.
        left: Those that the probes beside its circuits still showed.
    """

    taken_off: AngleErrors = AngleErrors()
    left: AngleErrors = AngleErrors()


class Models(NamedTuple):
    """The noise model behind a PUB's values.

    Attributes:
        weighing: The model that the shots are weighed by, or ``None`` for the one that each
            setting was drawn from.
        smooth: That model without the sampling noise of its fit.
        goodness: The report of the test of that fit, if it has one.
        angles: The errors of its rzz gates.
    """

    weighing: NoiseModel | None = None
    smooth: NoiseModel | None = None
    goodness: dict[str, Any] | None = None
    angles: Angles = Angles()


class ProbeReadings(NamedTuple):
    """The readings of one piece, with the number of its round and its role."""

    round: int
    role: Role
    readings: Readings


def read_probes(manifest: Manifest, shots: Iterable[PieceShots]) -> list[ProbeReadings]:
    """Return the readings of those pieces that are probes."""
    return [
        ProbeReadings(
            manifest.round_of[slot],
            piece.role,
            read(probe_of(piece, manifest.designs, manifest.study), outcomes),
        )
        for slot, piece, outcomes, _ in shots
        if piece.role >= Role.LEARNING
    ]


class Fits:
    """What the probes of some finished jobs say.

    Args:
        manifest: The run.
        slots: Those of the finished jobs, in ascending order.
        read_shots: Gives a job's shots. It is called once at most for each.
        earlier: The same run with fewer jobs, whose readings need not be taken again.
    """

    def __init__(
        self,
        manifest: Manifest,
        slots: Collection[int],
        read_shots: ShotReader,
        earlier: Fits | None = None,
    ) -> None:
        self._manifest, self._slots, self._read_shots = manifest, slots, read_shots
        self._by_slot: dict[int, list[ProbeReadings]] = earlier._by_slot if earlier else {}
        self._fits: Cache[NoiseFit] = Cache(_SHARE_STEPS)

    def probes(self, *roles: Role) -> Iterator[ProbeReadings]:
        """Yield the readings of the pieces that have one of these roles, and that count."""
        manifest = self._manifest
        for slot in self._slots:
            if manifest.counts(slot) and any(piece.role in roles for piece in manifest.jobs[slot]):
                if slot not in self._by_slot:
                    self._by_slot[slot] = read_probes(manifest, self._read_shots(slot))
                yield from (probe for probe in self._by_slot[slot] if probe.role in roles)

    def angle_readings(self) -> list[Readings]:
        """Return the readings of a run whose only round so far measures the angles."""
        shots = (each for slot in self._slots for each in self._read_shots(slot))
        return [probe.readings for probe in read_probes(self._manifest, shots)]

    def angles(self, pub: int) -> Angles:
        """Return the errors of a PUB's rzz gates."""
        return Angles(self._manifest.angle_errors(pub), self._angles_left)

    @cached_property
    def _angles_left(self) -> AngleErrors:
        tests = (probe.readings for probe in self.probes(Role.ANGLE_TEST))
        return AngleErrors().updated(measure_angles(tests))

    @cached_property
    def drift(self) -> str:
        """How the run's own probes contradict the kept model, or nothing if they do not."""
        if not (study := self._manifest.study) or not study.kept:
            return ""
        fresh = pool(probe.readings for probe in self.probes(Role.DRIFT, Role.LEARNING))
        return describe_drift(study.kept, fresh)

    @cached_property
    def learning_shots(self) -> np.ndarray:
        """The learning shots that count, shaped (rounds,)."""
        shots = np.zeros(len(self._manifest.rounds))
        for probe in self.probes(Role.LEARNING):
            shots[probe.round] += probe.readings.attempted
        return shots

    @cached_property
    def shares(self) -> np.ndarray:
        """Each round's share of a PUB's weighted circuit shots, shaped (PUBs, rounds)."""
        manifest = self._manifest
        shots = np.zeros((len(manifest.designs), len(manifest.rounds)))
        for slot in self._slots:
            number = manifest.round_of[slot]
            for piece in manifest.jobs[slot]:
                if piece.role == Role.CIRCUIT:
                    shots[piece.pub, number] += piece.total * piece.weight
        return shots / np.maximum(shots.sum(axis=1, keepdims=True), 1e-300)

    def fit(self, pub: int | None = None) -> NoiseFit | None:
        """Return the fit that a PUB is weighed by, or without one, that of all shots alike.

        For a PUB, each round's learning counts as that round's circuits do. A drift between
        rounds then cancels to first order. ``None`` means that nothing has been learned.
        """
        manifest, study = self._manifest, self._manifest.study
        if study is None or not self.learning_shots.any():
            kept = study.kept if study else None
            if (
                study
                and kept
                and (kept.rates, kept.angle_errors) != (study.options.rates, study.angle_errors)
            ):
                return self._fits.get(None, lambda: _as_studied(kept, study))
            return kept
        weights = np.sign(self.learning_shots)
        if pub is not None and study.kept is None:
            weights = self._weights_for(pub)

        def solve() -> NoiseFit:
            probes = (probe for probe in self.probes(Role.LEARNING) if weights[probe.round])
            readings = [probe.readings.weighted(weights[probe.round]) for probe in probes]
            empty = NoiseFit(study.scope, (), manifest.policy.leakage_filter, manifest.run_id)
            extended = (study.kept or empty).extended(study.scope, readings)
            return _as_studied(extended, study)

        return self._fits.get(weights.tobytes(), solve)

    def _weights_for(self, pub: int) -> np.ndarray:
        """Return what a learning shot of each round counts for, shaped (rounds,), at most 1."""
        learned = np.sign(self.learning_shots)
        if not (self.shares[pub] * learned).any():
            return learned
        weights = np.ceil(self.shares[pub] * _SHARE_STEPS - 0.01) * learned
        if np.count_nonzero(weights) > 1:
            steps = np.rint(self.shares * _SHARE_STEPS)
            first_alike = np.argmax((steps == steps[pub]).all(axis=1))
            weights = self.shares[first_alike] / np.maximum(self.learning_shots, 1) * learned
        return weights / weights.max()

    def models(self, pub: int) -> Models:
        """Return the models behind a PUB's values."""
        design = self._manifest.designs[pub]
        angles = self.angles(pub)
        if not design.learns:
            goodness = design.settings[0].noise.goodness if design.settings else None
            return Models(goodness=goodness, angles=angles)
        if (fit := self.fit(pub)) is not None:
            return Models(fit.model, fit.smooth, fit.goodness, angles)
        if self.shares[pub].any():
            raise EDPECError(
                "None of the finished jobs holds the run's learning, so its shots cannot be "
                "weighed yet. Use resubmit() to run the rest."
            )
        return Models()


def _as_studied(fit: NoiseFit, study: Study) -> NoiseFit:
    """Return a fit with a run's own choice of rates, and with the angles that it was sent with."""
    return replace(fit, rates=study.options.rates, angle_errors=study.angle_errors)
