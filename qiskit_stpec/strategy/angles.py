"""How much a PUB's values feel the errors of its rzz gates' angles, and the probes of those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..learning.angles import AngleProbes, angle_probes, covering_layers
from ..learning.knots import Knots, at_knots
from ..learning.scope import Support
from ..learning.turns import TurnProbe
from ..noise.angle_errors import AngleErrors, Pair
from ..noise.layer import RZZ, angle_of
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import Frame
from ..spacetime.places import Places
from ..spacetime.propagation import Propagator
from ..spacetime.pulses import fold_gates
from .task import Task

# The propagation's budget, which takes two seconds: rotations passed, summed over all terms and
# points. Starting on a term takes as long as _STEPS_TO_START of them.
_MOST_STEPS, _STEPS_TO_START = 12_000, 20
# A sweep is propagated at its ends and its middle at least, however long that takes.
_LEAST_POINTS = 3
_PAULIS = 512
# The part of a term that the propagation has lost is taken to have values of this size.
_LOST_VALUE = 0.3
# Among terms that were not propagated, about this many feel one gate with the same sign.
_OVERLAP = 4
# A rotation by exactly 0 is passed over, and so would show no slope.
_LEAST_ANGLE = 1e-3


@dataclass(frozen=True, eq=False)
class Slopes:
    """The change of each value for each radian of error, as an estimate.

    Attributes:
        sizes: Its root mean square, if each pair has an independent error, shaped (points,
            observables).
        shares: Each pair's share of the square of that, shaped (observables, pairs). The pairs are
            those of :func:`rzz_pairs`.
    """

    sizes: np.ndarray
    shares: np.ndarray

    def variances(self, by_pair: np.ndarray) -> np.ndarray:
        """Return what errors with these variances add, shaped (points, observables)."""
        return self.sizes**2 * (self.shares @ by_pair)

    def largest_shifts(self, by_pair: np.ndarray) -> np.ndarray:
        """Return what errors of these sizes do if their effects add up: (points, observables)."""
        return self.sizes * (np.sqrt(self.shares) @ np.abs(by_pair))


@dataclass(frozen=True, eq=False)
class AngleDesign:
    """What a PUB with rzz gates needs to know of their angles.

    Attributes:
        layers: The probes of each layer and angle, on all copies.
        slopes: Those of one copy.
    """

    layers: Sequence[AngleProbes]
    slopes: Slopes

    @cached_property
    def probes(self) -> list[TurnProbe]:
        """All the probes, as pieces number them."""
        return [probe for probes in self.layers for probe in probes]

    @cached_property
    def probed(self) -> list[tuple[Pair, float]]:
        """Each gate's pair with each angle at which it is probed."""
        keys = (probes.deep_y.layer for probes in self.layers)
        return sorted({(pair, angle_of(gate)) for gate, pairs in keys for pair in pairs})

    def for_copies(self, task: Task, places: Places | None, shares: np.ndarray) -> AngleDesign:
        """Return the design whose slopes are those of the copies' mean, in all their gates.

        ``shares`` has each copy's share of that mean, shaped (copies,).
        """
        if places is None:
            return self
        pairs = np.sort(places.of(np.ravel(rzz_pairs(task)).tolist()).reshape(-1, 2), axis=1)
        weights = np.r_[shares, np.zeros(len(places) - len(shares))] ** 2
        by_pair = np.kron(weights / weights.sum(), self.slopes.shares)[:, np.lexsort(pairs.T[::-1])]
        return replace(self, slopes=Slopes(self.slopes.sizes * weights.sum() ** 0.5, by_pair))

    def variances(self, errors: AngleErrors) -> np.ndarray:
        """Return what the uncertainty of ``errors`` adds to each value: (points, observables)."""
        pairs, angles = zip(*self.probed, strict=True)
        return self.slopes.variances(self.by_pair(errors.variances(pairs, np.array(angles))))

    def by_pair(self, values: np.ndarray) -> np.ndarray:
        """Return each pair's largest value, shaped (pairs,), from one for each of ``probed``."""
        pairs = np.array([pair for pair, _ in self.probed])
        return np.maximum.reduceat(values, np.unique(pairs, axis=0, return_index=True)[1])


def rzz_pairs(task: Task) -> list[Pair]:
    """Return the pairs of physical qubits that have an rzz gate, in ascending order."""
    return sorted(set(task.circuit.rzz_gates.pairs))


def probes_of_angles(circuit: LayeredCircuit, knots: Knots, guess: NoiseModel) -> list[AngleProbes]:
    """Return the probes of a circuit's rzz gates at their ``knots``."""
    keys = (key for key in dict.fromkeys(circuit.layer_keys) if key[0] == RZZ)
    supports = (Support(at, circuit.qubits, ()) for key in keys for at in at_knots(key, knots))
    return [angle_probes(support, guess) for support in covering_layers(supports)]


def estimate_slopes(task: Task, frame: Frame) -> Slopes:
    """Return the slopes, from a propagation of the largest terms at a few points.

    Every other point takes the largest size of those.
    """
    points, terms = len(task.angles), len(task.observables.terms)
    affordable = _MOST_STEPS // (len(task.circuit.rotations) + _STEPS_TO_START)
    num_points = min(points, max(_LEAST_POINTS, affordable // terms))
    chosen = np.linspace(0, points - 1, num_points).round().astype(int)
    largest = task.observables.largest_first[: max(affordable // num_points, 1)]
    propagator = Propagator(frame, _PAULIS)
    squares = np.array([_squared_slopes(task, propagator, point, largest) for point in chosen])
    totals = squares.sum(axis=2)
    sizes = np.tile(totals.max(axis=0), (points, 1))
    sizes[chosen] = totals
    shares = squares.sum(axis=0) / np.maximum(totals.sum(axis=0), 1e-300)[:, None]
    return Slopes(np.sqrt(sizes), shares)


def _squared_slopes(
    task: Task, propagator: Propagator, point: int, largest: np.ndarray
) -> np.ndarray:
    """Return the square of each observable's slope in each pair's error: (observables, pairs).

    The terms that are not among ``largest`` get the mean square of those, spread over all pairs.
    """
    circuit, observables = task.circuit, task.observables
    rotations, pairs = circuit.rzz_gates.rotations, rzz_pairs(task)
    members = np.equal.outer(list(map(pairs.index, circuit.rzz_gates.pairs)), range(len(pairs)))
    angles = task.angles[point].copy()
    signs = fold_gates(circuit, angles).signs
    angles[rotations] += _LEAST_ANGLE * (angles[rotations] == 0)
    found = [propagator.differentiate(observables.terms[term], angles) for term in largest]
    seen = np.array([(signs * each.slopes[rotations]) @ members for each in found])
    unseen = np.array(
        [each.lost * _LOST_VALUE**2 * each.shares[rotations] @ members for each in found]
    )

    coefficients = observables.coefficients[:, largest]
    rest = observables.sizes[:, np.setdiff1d(np.arange(len(observables.terms)), largest)]
    others = np.minimum(rest.sum(axis=1) ** 2, _OVERLAP * rest.power(2).sum(axis=1))
    usual = (seen**2 + unseen).mean()
    return (coefficients @ seen) ** 2 + coefficients.power(2) @ unseen + usual * others[:, None]
