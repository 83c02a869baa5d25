"""What an extrapolated PUB adds to its design: its gains, and what is known of its curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..errors import EDPECError
from ..extrapolation.prior import Prior
from ..logical.damping import is_mirror
from .setting import Setting
from .task import Task

# T takes a propagation at each point. The other points of a longer sweep take the nearest one's.
_MOST_POINTS = 8
# All terms together are carried through this many rotations, which takes a few seconds. To start
# on a term takes as long as the second number of them.
_MOST_STEPS, _STEPS_TO_START = 60_000, 20
# At least this many are propagated. Any others take T in the same ratio to their ln γ.
_LEAST_TERMS = 4
# Each entry dies with its setting.
_AT_GAIN: WeakKeyDictionary[Setting, dict[float, Setting]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Dampings:
    """The typical damping T of a PUB's terms, at a few of its points.

    Attributes:
        points: The indices of those points, shaped (samples,).
        typical: T, shaped (samples, terms).
        mirror: Whether the circuit undoes itself at each of them, shaped (samples,).
    """

    points: np.ndarray
    typical: np.ndarray
    mirror: np.ndarray

    @classmethod
    def of(cls, task: Task, settings: Sequence[Setting]) -> Dampings:
        """Return the dampings under the model of some settings, which hold all a task's terms."""
        count = len(task.angles)
        points = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
        size, steps = len(task.observables.terms), len(task.circuit.rotations) + _STEPS_TO_START
        most = max(_MOST_STEPS // (len(points) * steps), _LEAST_TERMS)
        # Ranks that are evenly spread keep terms of equal weight from all lying side by side.
        ranks = np.linspace(0, size - 1, min(size, most)).round().astype(int)
        chosen = np.isin(np.arange(size), task.observables.largest_first[ranks])
        typical, logs = np.zeros((len(points), size)), np.zeros(size)
        for setting in settings:
            logs[setting.terms] = setting.prediction.log_gamma
            if (own := chosen[setting.terms]).any():
                found = (setting.damping(task.angles[k], own).typical for k in points)
                typical[:, setting.terms] = list(found)
        ratios = typical[:, chosen].sum(axis=1) / max(logs[chosen].sum(), 1e-300)
        typical[:, ~chosen] = np.outer(ratios, logs[~chosen])
        frame = settings[0].term_faults.frame
        return cls(points, typical, np.array([is_mirror(frame, task.angles[k]) for k in points]))

    def over_sweep(self, task: Task) -> Prior:
        """Return the prior of each observable's mean over the points, shaped (observables,)."""
        observables, count = task.observables, len(self.points)
        tiled = sparse.hstack([observables.coefficients / count] * count, "csr")
        return Prior.of(tiled, self.typical.ravel(), observables.constants, bool(self.mirror.all()))

    def prior(self, task: Task) -> Prior:
        """Return the prior of each value, in the order of the flattened ``evs``."""
        observables, (rows, points) = task.observables, (part.ravel() for part in task.entries)
        if task.averaged:
            return self.over_sweep(task).take(rows)
        nearest = cdist(task.angles, task.angles[self.points]).argmin(axis=1)[points]
        priors = (
            Prior.of(observables.coefficients, typical, observables.constants, mirror)
            for typical, mirror in zip(self.typical, self.mirror, strict=True)
        )
        return Prior._make(np.array(field)[nearest, rows] for field in zip(*priors, strict=True))


@dataclass(frozen=True, eq=False)
class GainDesign:
    """The gains at which a PUB is run. They are fixed once its circuit has shots.

    Attributes:
        gains: In ascending order, shaped (gains,).
        shares: Their shares of the circuit's shots, shaped (gains,).
        shots: The circuit's shots that they were chosen for, over all bases and points.
        dampings: What the fit knows of the curves.
    """

    gains: np.ndarray
    shares: np.ndarray
    shots: float
    dampings: Dampings

    def with_noise_times(self, factors: np.ndarray) -> GainDesign:
        """Return the design for a copy whose terms have so many times the noise: (terms,)."""
        return replace(
            self, dampings=replace(self.dampings, typical=self.dampings.typical * factors)
        )


def setting_at(setting: Setting, gain: float, trex: bool) -> Setting:
    """Return a cancelling setting at a gain. It is made once, and so keeps its weighers.

    Raises:
        EDPECError: If the setting is outdated, since the γ of its gains is not stored.
    """
    known = _AT_GAIN.setdefault(setting, {})
    if gain not in known:
        if setting.outdated:
            raise EDPECError(
                "The run was extrapolated by a release that draws its corrections differently. "
                "Its saved results hold. To analyse or continue it, use that release."
            )
        known[gain] = setting.at_gain(gain, trex)
    return known[gain]
