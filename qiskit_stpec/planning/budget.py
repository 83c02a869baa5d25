"""Randomizations and shots for a precision.

One randomization of s shots gives a term a variance of at most A/s + B. A = Γ/f² is shot noise,
with f the readout factor. B comes from the corrections' signs, and more shots do not shrink it.
Terms are taken as fully correlated, so the precision is met whatever the state is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .choice import Choice
from .options import EDPECOptions
from .task import Task

# What loading one more randomization is taken to cost, in shots.
_RANDOMIZATION_COST = 10
# Fewer would leave the error bar itself uncertain by over a tenth.
_MIN_RANDOMIZATIONS = 64
_MAX_SHOTS_PER_RANDOMIZATION = 128
# With fewer shots, a TREX factor may not be told from zero.
_MIN_CALIBRATION = 128
_ASSUMED_READOUT_ERROR = 0.02
# TREX measures the readout even where the model says that it is perfect.
_LEAST_READOUT_ERROR = 1e-3
_MAX_LOG = 300


class Variance(NamedTuple):
    """A and B of some of a PUB's terms."""

    terms: np.ndarray
    per_shot: np.ndarray
    per_randomization: np.ndarray


@dataclass(frozen=True, eq=False)
class Budget:
    """The randomizations of each point and basis, and of the calibration. Counts may be huge.

    Attributes:
        stds: A bound on each observable's standard error.
    """

    shots_per_randomization: int
    randomizations: np.ndarray
    calibration: float
    stds: np.ndarray

    @property
    def shots(self) -> int:
        """The shots of the circuit itself."""
        return int(self.randomizations.sum()) * self.shots_per_randomization

    @property
    def calibration_shots(self) -> int:
        """The shots that TREX adds."""
        return int(self.calibration) * self.shots_per_randomization


def _variances(
    choices: Sequence[Choice], members: Sequence[np.ndarray], trex: bool, survival: float
) -> list[Variance]:
    """Return the variances of each basis, and last those of the calibration."""
    found, calibration = [], []
    for (scene, strategy, _), terms in zip(choices, members, strict=True):
        flips = {qubit: max(p, _LEAST_READOUT_ERROR) for qubit, p in scene.noise.readout.items()}
        readout = scene.flip_factors(flips, _ASSUMED_READOUT_ERROR) if trex else 1.0
        prepared = scene.flip_factors(scene.noise.preparation) if trex else 1.0
        shot = np.exp(np.minimum(strategy.log_overhead - 2 * np.log(readout), _MAX_LOG))
        sign = np.expm1(np.minimum(2 * strategy.log_gamma, _MAX_LOG))
        sign *= np.exp(np.minimum(-strategy.log_unblocked, _MAX_LOG))
        found.append(Variance(terms, shot / survival, sign))
        calibration.append(np.broadcast_to((readout * prepared) ** -2 - 1, len(terms)) / survival)
    shot = np.concatenate([np.zeros(0), *calibration])
    return [*found, Variance(np.concatenate([np.zeros(0, int), *members]), shot, 0 * shot)]


def allocate(
    task: Task,
    choices: Sequence[Choice],
    members: Sequence[np.ndarray],
    options: EDPECOptions,
    survival: float,
) -> Budget:
    """Share randomizations among the bases in proportion to their standard deviations."""
    parts = _variances(choices, members, options.measure_mitigation, survival)
    sizes = [task.observables.sizes[:, part.terms] for part in parts]

    def budget(shots: int) -> Budget:
        spreads = [np.sqrt(part.per_shot / shots + part.per_randomization) for part in parts]
        deviations = np.transpose([size @ s for size, s in zip(sizes, spreads, strict=True)])
        return _for_shots(task, deviations, shots, options.num_randomizations)

    if options.shots_per_randomization is not None:
        return budget(options.shots_per_randomization)
    trials = [budget(1 << power) for power in range(_MAX_SHOTS_PER_RANDOMIZATION.bit_length())]
    if options.num_randomizations is not None:
        return next((b for b in trials if b.stds.max(initial=0) <= task.precision), trials[-1])
    return min(
        trials,
        key=lambda b: (
            (b.randomizations.sum() + b.calibration)
            * (b.shots_per_randomization + _RANDOMIZATION_COST)
        ),
    )


def _for_shots(task: Task, deviations: np.ndarray, shots: int, fixed: int | None) -> Budget:
    """``deviations`` has one randomization's spread, for each observable and each part."""
    if fixed is None:
        needs = np.ceil(deviations * deviations.sum(axis=1, keepdims=True) / task.precision**2)
        needs = np.where(deviations > 0, np.maximum(needs, _MIN_RANDOMIZATIONS), 0)
    else:
        needs = np.where(deviations > 0, float(fixed), 0)
        # The calibration may add a tenth to the variance.
        own = np.maximum((deviations[:, :-1] ** 2).sum(axis=1), 1e-300)
        share = np.ceil(10 * fixed * deviations[:, -1] ** 2 / own)
        needs[:, -1] = np.minimum(needs[:, -1], np.maximum(share, _MIN_RANDOMIZATIONS))
        needs[:, -1] = np.maximum(needs[:, -1], (needs[:, -1] > 0) * -(-_MIN_CALIBRATION // shots))
    observables, points = task.entries
    counts = np.zeros((len(task.angles), deviations.shape[1]))
    np.maximum.at(counts, points.ravel(), needs[observables.ravel()])
    stds = np.sqrt((deviations**2 / np.maximum(needs, 1)).sum(axis=1))
    return Budget(shots, counts[:, :-1], counts[:, -1].max(initial=0), stds)
