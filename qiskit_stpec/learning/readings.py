"""Reduce a setting's shots to the measured values of its local stabilisers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..execution.experiment import Outcomes, count
from ..spacetime.checks import parity_of, trajectories
from ..spacetime.frame import build_frame
from .design import Probe


@dataclass(frozen=True, eq=False)
class Readings:
    """The stabilisers of one setting.

    Attributes:
        records: The records that each stabiliser reads.
        paths: Its letter at each location and wire.
        sums: Its sum over the kept shots of each randomization, with the ideal sign taken out.
        kept: The shots of each randomization that passed the leakage filter.
        attempted: All shots.
    """

    probe: Probe
    records: np.ndarray
    paths: np.ndarray
    sums: np.ndarray
    kept: np.ndarray
    attempted: int

    def __add__(self, other: Readings) -> Readings:
        sums, kept = np.c_[self.sums, other.sums], np.r_[self.kept, other.kept]
        return replace(self, sums=sums, kept=kept, attempted=self.attempted + other.attempted)


def read(probe: Probe, edges: Sequence[tuple[int, ...]], outcomes: Outcomes) -> Readings:
    """Read the stabilisers within each gate's pair, and their products across each edge."""
    circuit = probe.circuit
    frame = build_frame(circuit)
    singles = [frozenset([record]) for record in range(len(circuit.record_wires))]
    through = [[single] for single in singles]
    for pair in circuit.layers[0].pairs if circuit.layers else ():
        for wire in pair[: 2 * (len(pair) == 2)]:
            through[wire].append(frozenset(pair))
    supports = dict.fromkeys(support for options in through for support in options)
    for a, b in edges if circuit.edges else ():
        both = product(through[circuit.wires[a]], through[circuit.wires[b]])
        supports.update(dict.fromkeys(left | right for left, right in both))

    records = np.zeros((len(supports), len(singles)), bool)
    for row, support in zip(records, supports, strict=True):
        row[list(support)] = True
    images = frame.parities(records, probe.basis)
    fixed = ~images[:, : images.shape[1] // 2].any(axis=1)
    records, kept = records[fixed], count(outcomes.valid)
    sums = np.zeros((len(records), len(kept)), np.int32)
    for index, row in enumerate(records):
        sign = -1 if parity_of(frame, np.flatnonzero(row).tolist(), probe.basis).value else 1
        sums[index] = sign * (kept - 2 * count(outcomes.parity(row) & outcomes.valid))
    paths = trajectories(frame, images[fixed])
    return Readings(probe, records, paths, sums, kept, len(kept) * outcomes.shots)
