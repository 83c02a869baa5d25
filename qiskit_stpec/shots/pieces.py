"""What a round buys: some randomizations of each of some experiments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..design.design import Design
from ..execution.experiment import Device, LeakageFilter
from ..learning.study import Study
from ..spacetime.circuit import LayeredCircuit


class Role(IntEnum):
    """What shots are for. ``DRIFT`` probes test a kept model, and are billed as learning."""

    CIRCUIT = 0
    CALIBRATION = 1
    TWIN = 2
    LEARNING = 3
    DRIFT = 4


class Piece(NamedTuple):
    """Some randomizations of one experiment.

    Attributes:
        pub: The PUB that it belongs to, or −1 for a probe, which the PUBs share.
        place: The index of its setting, twin or probe.
        point: The index of its parameter values.
        shots: The shots of each randomization.
        weight: What each randomization counts for, beside those of the same experiment in other
            rounds. It is 0 for shots that were paid for and no longer count.
    """

    role: Role
    pub: int
    place: int
    point: int
    randomizations: int
    shots: int
    weight: float = 1.0

    @property
    def total(self) -> int:
        """All its shots."""
        return self.randomizations * self.shots


class Measured(NamedTuple):
    """A bound circuit, and the letter in which each of its wires is read."""

    circuit: LayeredCircuit
    basis: str


def circuit_of(piece: Piece, designs: Sequence[Design], study: Study | None) -> Measured:
    """Return what a piece runs."""
    if study is not None and piece.role >= Role.LEARNING:
        return Measured(study.probes[piece.place].circuit, study.probes[piece.place].basis)
    design = designs[piece.pub]
    if piece.role == Role.CALIBRATION:
        circuit = design.task.circuit
        return Measured(LayeredCircuit.idle(circuit.qubits), "Z" * circuit.width)
    if piece.role == Role.TWIN:
        return Measured(design.twins[piece.place].circuit, design.twins[piece.place].basis)
    return Measured(design.task.bound(piece.point), design.settings[piece.place].basis)


def qpu_seconds(
    pieces: Iterable[Piece],
    designs: Sequence[Design],
    study: Study | None,
    device: Device,
    leakage_filter: LeakageFilter,
) -> np.ndarray:
    """Return the QPU time of each piece, in seconds."""
    shot_seconds: dict[tuple[Role, int, int], float] = {}
    seconds = []
    for piece in pieces:
        # A PUB's bases, points and twins all take the same time. Its probes differ in depth.
        key = piece.role, piece.pub, piece.place if piece.role >= Role.LEARNING else 0
        if key not in shot_seconds:
            circuit = circuit_of(piece, designs, study).circuit
            shot_seconds[key] = device.shot_seconds(circuit, leakage_filter)
        seconds.append(shot_seconds[key] * piece.total)
    return np.array(seconds, float)
