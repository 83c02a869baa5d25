"""What a round buys: some randomizations of each of some experiments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..execution.experiment import Device, LeakageFilter
from ..execution.splitting import Demand
from ..learning.probes import AnyProbe
from ..learning.study import Study
from ..spacetime.circuit import LayeredCircuit
from ..strategy.design import Design


class Role(IntEnum):
    """What shots are for. All from ``LEARNING`` on are probes, and are billed as learning.

    ``DRIFT`` probes test a kept model. ``ANGLES`` measure the errors of the rzz gates' angles, in a
    round of their own, and ``ANGLE_TEST`` what is left of those beside the circuit.
    """

    CIRCUIT = 0
    CALIBRATION = 1
    TWIN = 2
    LEARNING = 3
    DRIFT = 4
    ANGLES = 5
    ANGLE_TEST = 6


class Piece(NamedTuple):
    """Some randomizations of one experiment.

    Attributes:
        pub: The PUB that it belongs to, or −1 for a probe of the study, which the PUBs share.
        place: The index of its setting, twin or probe.
        point: The index of its parameter values.
        shots: The shots of each randomization.
        weight: What each randomization counts for, beside those of the same experiment in other
            rounds. It is 0 for shots that were paid for and are in no tally or fit.
        seconds: Once it is in a job, its QPU time, with its share of that job's overhead.
    """

    role: Role
    pub: int
    place: int
    point: int
    randomizations: int
    shots: int
    weight: float = 1.0
    seconds: float = 0.0

    @property
    def total(self) -> int:
        """All its shots."""
        return self.randomizations * self.shots


class Measured(NamedTuple):
    """A bound circuit, and the letter in which each of its wires is read."""

    circuit: LayeredCircuit
    basis: str


def probe_of(piece: Piece, designs: Sequence[Design], study: Study | None) -> AnyProbe:
    """Return the probe of a piece that runs one."""
    owner = study if piece.pub < 0 else designs[piece.pub].angles
    assert owner is not None
    return owner.probes[piece.place]


def circuit_of(piece: Piece, designs: Sequence[Design], study: Study | None) -> Measured:
    """Return what a piece runs."""
    if piece.role >= Role.LEARNING:
        probe = probe_of(piece, designs, study)
        return Measured(probe.circuit, probe.basis)
    design = designs[piece.pub]
    if piece.role == Role.CALIBRATION:
        circuit = design.task.circuit
        return Measured(LayeredCircuit.idle(circuit.qubits), "Z" * circuit.width)
    if piece.role == Role.TWIN:
        return Measured(design.twins[piece.place].circuit, design.twins[piece.place].basis)
    return Measured(design.task.bound(piece.point), design.settings[piece.place].basis)


def demands_of(
    pieces: Iterable[Piece], designs: Sequence[Design], study: Study | None
) -> list[Demand]:
    """Return what each piece asks of a job."""
    return [
        Demand(
            circuit_of(piece, designs, study).circuit,
            piece.randomizations,
            piece.shots,
            len(designs[piece.pub].settings[piece.place].terms)
            if piece.role == Role.CIRCUIT
            else 0,
        )
        for piece in pieces
    ]


def with_overhead(seconds: np.ndarray, overhead: float) -> np.ndarray:
    """Return the seconds of some pieces, with an ``overhead`` shared among them in proportion."""
    return seconds * (1 + overhead / max(seconds.sum(), 1e-300))


def qpu_seconds(
    pieces: Iterable[Piece],
    designs: Sequence[Design],
    study: Study | None,
    device: Device,
    leakage_filter: LeakageFilter,
) -> np.ndarray:
    """Return the QPU time of each piece's shots, in seconds."""
    shot_seconds: dict[tuple[Role, int, int], float] = {}
    seconds = []
    for piece in pieces:
        # A PUB's bases and points all take the same time. Its probes differ in depth.
        key = piece.role, piece.pub, piece.place if piece.role >= Role.TWIN else 0
        if key not in shot_seconds:
            circuit = circuit_of(piece, designs, study).circuit
            shot_seconds[key] = device.shot_seconds(circuit, leakage_filter)
        seconds.append(shot_seconds[key] * piece.total)
    return np.array(seconds, float)
