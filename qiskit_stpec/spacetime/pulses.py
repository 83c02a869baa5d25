"""A circuit's rzz gates: their angles as a device takes them, and a model's noise at those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..noise.model import NoiseModel
from .circuit import LayeredCircuit


class Folded(NamedTuple):
    """Angles of rzz gates, as ±pulse plus a multiple of π. The fields have the angles' shape.

    Attributes:
        pulses: From 0 to π/2.
        signs: ±1. An X on one qubit, before and after the gate, gives the minus.
        half_turns: Whether the multiple is odd. A Z on both qubits gives that.
    """

    pulses: np.ndarray
    signs: np.ndarray
    half_turns: np.ndarray


def fold(angles: np.ndarray) -> Folded:
    """Return any angles, in radians, folded into the range of a device."""
    multiples = np.rint(angles / np.pi)
    rest = angles - np.pi * multiples
    pulses = np.minimum(np.abs(rest), np.pi / 2)
    return Folded(pulses, np.where(rest < 0, -1, 1), multiples % 2 == 1)


def fold_gates(circuit: LayeredCircuit, angles: np.ndarray | None = None) -> Folded:
    """Return the folded angles of a circuit's rzz gates, shaped (..., gates).

    ``angles`` are those of all its rotations, shaped (..., rotations). The default is its own.
    """
    if angles is None:
        return fold(np.array([circuit.angles[k] for k in circuit.rzz_gates.rotations], float))
    return fold(angles[..., circuit.rzz_gates.rotations])


def noise_at(noise: NoiseModel, circuit: LayeredCircuit, angles: np.ndarray) -> NoiseModel:
    """Return a model as it holds for a circuit at one point's ``angles``, shaped (rotations,).

    Without rzz gates, that is the model itself.
    """
    if not circuit.has_rzz:
        return noise
    return noise.at(circuit.rzz_gates.pairs, fold_gates(circuit, angles).pulses)
