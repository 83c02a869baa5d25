"""Reduce a probe's shots to the measured values of its stabilisers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..execution.experiment import Outcomes, count
from .probes import AnyProbe, Probe

# Enough to resample from, since the fit pools the spread of many probes.
_BATCHES = 8
_SHOTS_FOR_CORRELATIONS = 1 << 14


@dataclass(frozen=True, eq=False)
class Readings:
    """The stabilisers of one probe, in batches of whole randomizations.

    Attributes:
        sums: Each stabiliser's sum over each batch's kept shots, with the ideal sign taken out.
        kept: The shots of each batch that passed the leakage filter.
        weights: What each batch counts for.
        attempted: All shots.
        correlations: The covariance of each two wires' flips, summed over shots, and its variance.
        starts: The first batch of each job after the first.
    """

    probe: AnyProbe
    sums: np.ndarray
    kept: np.ndarray
    weights: np.ndarray
    attempted: int
    correlations: np.ndarray | int = 0
    starts: tuple[int, ...] = ()

    def __add__(self, other: Readings) -> Readings:
        return Readings(
            self.probe,
            np.c_[self.sums, other.sums],
            np.r_[self.kept, other.kept],
            np.r_[self.weights, other.weights],
            self.attempted + other.attempted,
            self.correlations + other.correlations,
            (*self.starts, *(len(self.kept) + start for start in (0, *other.starts))),
        )

    @property
    def shots(self) -> float:
        """The number of equally weighted shots that would be as precise."""
        return (self.weights @ self.kept) ** 2 / max(self.weights**2 @ self.kept, 1e-300)

    @property
    def values(self) -> np.ndarray:
        """The mean of each stabiliser."""
        return self.sums @ self.weights / (self.kept @ self.weights)

    def weighted(self, weight: float) -> Readings:
        """Let these shots count for more or less."""
        return replace(self, weights=weight * self.weights)

    def compact(self) -> Readings:
        """Weigh all shots alike, in few batches."""
        sums, kept = _batched(self.sums), _batched(self.kept)
        return Readings(self.probe, sums, kept, np.ones(len(kept)), self.attempted)

    def resample(self, predicted: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw errors of the values with their measured covariance, twirl included.

        A batch is compared with its own job. A drift between jobs is no error of the fit, since the
        circuit's shots share it.
        """
        parts = []
        for sums, kept in zip(
            np.split(self.sums, self.starts, axis=1), np.split(self.kept, self.starts), strict=True
        ):
            shares = kept / max(kept.sum(), 1)
            if np.count_nonzero(kept) < 2:
                parts.append(sums - np.outer(predicted, kept))
            else:
                parts.append((sums - np.outer(sums.sum(axis=1), shares)) / np.sqrt(1 - shares))
        residuals = np.hstack(parts) * self.weights / (self.weights @ self.kept)
        return residuals @ rng.choice([-1.0, 1.0], (len(self.kept), draws))


def _batched(values: np.ndarray) -> np.ndarray:
    starts = range(min(_BATCHES, values.shape[-1]))
    return np.stack([values[..., k::_BATCHES].sum(axis=-1, dtype=np.int32) for k in starts], -1)


def of_layers(data: Iterable[Readings]) -> list[tuple[Probe, Readings]]:
    """Return the probes that are not path probes, each with its readings."""
    return [(readings.probe, readings) for readings in data if isinstance(readings.probe, Probe)]


def pool(parts: Iterable[Readings]) -> list[Readings]:
    """Join the readings of each probe, in an order that does not depend on how they came."""
    found: dict[AnyProbe, Readings] = {}
    for part in parts:
        found[part.probe] = found[part.probe] + part if part.probe in found else part
    return [found[probe] for probe in sorted(found, key=repr)]


def read(probe: AnyProbe, outcomes: Outcomes) -> Readings:
    """Count how often each stabiliser had its ideal value."""
    stabilisers, kept = probe.stabilisers, count(outcomes.valid)
    odd = stabilisers.combine(outcomes.bits) & outcomes.valid
    sums = _batched(stabilisers.signs[:, None] * (kept - 2 * count(odd)))
    weights, attempted = np.ones(sums.shape[1]), len(kept) * outcomes.shots
    correlations: np.ndarray | int = 0
    if isinstance(probe, Probe) and probe.label.kind.startswith("depth"):
        correlations = _correlate(probe, outcomes)
    return Readings(probe, sums, _batched(kept), weights, attempted, correlations)


def _correlate(probe: Probe, outcomes: Outcomes) -> np.ndarray | int:
    """Compare flips within each randomization, so that drift and the twirl play no part."""
    width, stabilisers = len(probe.qubits), probe.stabilisers
    if len(outcomes.bits) > width or not probe.circuit.edges:
        return 0
    single = stabilisers.records[:, 1] == width
    signs = np.zeros(width, np.float32)
    signs[stabilisers.records[single, 0]] = stabilisers.signs[single]
    used = slice(max(1, _SHOTS_FOR_CORRELATIONS // outcomes.shots))
    bits, valid = (
        np.unpackbits(packed[..., used, :], axis=-1, bitorder="little").astype(np.float32)
        for packed in (outcomes.bits, outcomes.valid)
    )
    kept = np.maximum(valid.sum(axis=1, keepdims=True), 1)
    centred = (bits - (bits * valid).sum(axis=2, keepdims=True) / kept) * valid
    squares = (
        (centred**2).sum(axis=2) / np.sqrt(np.maximum(kept[:, 0] - 1, 1)) * np.abs(signs)[:, None]
    )
    flat = signs[:, None] * centred.reshape(width, -1)
    return np.stack([flat @ flat.T, squares @ squares.T])
