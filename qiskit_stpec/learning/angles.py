"""Measure by how much each rzz gate turns too far, from the phase that many of them leave."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..noise.angle_errors import AngleError, Pair
from ..noise.layer import LayerKey, angle_of
from ..noise.model import NoiseModel
from ..spacetime.bits import fixed_generator
from .probes import Label
from .readings import Readings, pool
from .scope import Support, decay_per_layer
from .turns import ANGLE, TurnProbe, is_for_angles, turn_probe

# The phase grows with the depth, until the signal fades. The deepest probe keeps e^(−_DECAY) of it
# under the guess, which leaves enough if the device is three times as noisy.
_DEPTHS, _DECAY = (16, 32, 64, 128), 0.7
# A probe this many times shallower counts the deep one's whole turns. It does so for errors up to
# 0.19, and its own phase may be off by 0.39.
_SHALLOWER = 8
# A phase is read only from a signal that is this many standard errors long.
_CLEAR_OF_ZERO = 4
# What is known of a gate whose signal was lost: about the most that the probes could have shown.
_UNKNOWN_STD = 0.1
_RESAMPLINGS = 256


class AngleProbes(NamedTuple):
    """The four probes of one layer at one angle."""

    shallow_x: TurnProbe
    shallow_y: TurnProbe
    deep_x: TurnProbe
    deep_y: TurnProbe


def angle_probes(support: Support, guess: NoiseModel) -> AngleProbes:
    """Return the probes of a layer whose name states its angle."""
    key, qubits, _ = support
    decay = decay_per_layer(support, guess)
    deep = max([_DEPTHS[0], *(depth for depth in _DEPTHS if depth * decay <= _DECAY)])
    listed = [(depth, letter) for depth in (deep // _SHALLOWER, deep) for letter in "XY"]
    return AngleProbes(
        *(
            turn_probe(Label(key, ANGLE, number), qubits, (), depth, 0, letter)
            for number, (depth, letter) in enumerate(listed)
        )
    )


def covering_layers(supports: Iterable[Support]) -> list[Support]:
    """Return few of some layers that between them have every gate at every angle."""
    chosen: list[Support] = []
    covered: set[tuple[str, Pair]] = set()
    for support in sorted(supports, key=lambda support: -len(support.layer[1])):
        gate, pairs = support.layer
        if new := {(gate, pair) for pair in pairs} - covered:
            chosen.append(support)
            covered |= new
    return chosen


def measure_angles(readings: Iterable[Readings]) -> list[AngleError]:
    """Return each gate's error at each angle, beyond any that was taken off the angle sent."""
    by_layer: dict[LayerKey, dict[int, dict[str, Readings]]] = defaultdict(dict)
    for each in pool(readings):
        if isinstance(probe := each.probe, TurnProbe) and is_for_angles(probe) and each.kept.any():
            letter = probe.basis[probe.pairs[0, 0]]
            by_layer[probe.layer].setdefault(probe.depth, {})[letter] = each
    sums: dict[tuple[Pair, float], np.ndarray] = defaultdict(lambda: np.zeros(2))
    for (gate, pairs), by_depth in by_layer.items():
        both = [
            (depth, own["X"], own["Y"]) for depth, own in sorted(by_depth.items()) if len(own) == 2
        ]
        errors, precisions = _layer_errors(both, len(pairs))
        for pair, error, precision in zip(pairs, errors, precisions, strict=True):
            sums[pair, angle_of(gate)] += precision * error, precision
    return [
        AngleError(pair, angle, float(total / precision), float(precision**-0.5))
        for (pair, angle), (total, precision) in sums.items()
    ]


def _layer_errors(
    depths: Sequence[tuple[int, Readings, Readings]], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors and their inverse variances, each shaped (pairs,).

    ``depths`` has each depth with its readings in X and in Y, from the shallowest up. Each phase is
    taken within half a turn of what the shallower ones predict.
    """
    errors, precisions = np.zeros(size), np.full(size, _UNKNOWN_STD**-2)
    usable = np.ones(size, bool)
    for depth, in_x, in_y in depths:
        (x, x_variance), (y, y_variance) = _signal(in_x), _signal(in_y)
        squared_length = np.maximum(x**2 + y**2, 1e-12)
        along = (x**2 * x_variance + y**2 * y_variance) / squared_length
        usable &= squared_length > _CLEAR_OF_ZERO**2 * along
        gaps = np.angle((x + 1j * y) * np.exp(-1j * depth * errors)) / depth
        across = x**2 * y_variance + y**2 * x_variance + x_variance * y_variance
        own = usable * (depth * squared_length) ** 2 / across
        precisions += own
        errors += gaps * own / precisions
    return errors, precisions


def _signal(readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    """Return each turning qubit's mean where its partner reads 0, and that mean's variance.

    A partner that has flipped has reversed the turn. The twirl makes coherent errors scatter the
    randomizations, and few batches show that poorly, so the layer's other pairs count for half.
    """

    def where_zero(rows: np.ndarray) -> np.ndarray:
        return np.add(*np.split(rows, 2)) / 2

    means = where_zero(readings.values)
    independent = (1 - means**2 + 4 / readings.shots) / readings.shots
    resampled = where_zero(readings.resample(readings.values, _RESAMPLINGS, fixed_generator()))
    excess = (resampled**2).mean(axis=1) / independent
    return means, independent * np.maximum((excess + excess.mean()) / 2, 1)
