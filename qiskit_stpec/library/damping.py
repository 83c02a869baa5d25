"""The paper's amplitude-damping example, from its Appendix A.2."""

from __future__ import annotations

from math import log1p, pi
from typing import Any

from qiskit.circuit import QuantumCircuit

from ..errors import EDPECError
from ..noise.physical import PhysicalNoise


def damping_circuit(angle: Any = pi / 3) -> QuantumCircuit:
    """Copy qubit 0 onto a check, and undo that. Its Bloch vector is (sin angle, 0, cos angle).

    The first layer is CX and the second CZ, so that noise can be attached to the first alone.
    """
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.h(1)
    circuit.cz(0, 1)
    circuit.h(1)
    return circuit


def damping_noise(probability: float) -> PhysicalNoise:
    """Twirled amplitude damping of qubit 0 after the first layer: λ_X = λ_Y = −ln(1 − p)/4."""
    if not 0 <= probability < 1:
        raise EDPECError(f"probability is {probability}, but must be at least 0 and below 1.")
    generators = [[letter, [0], -log1p(-probability) / 4] for letter in "XY"]
    return PhysicalNoise(
        [
            {"gate": "cx", "pairs": [[0, 1]], "generators": generators},
            {"gate": "cz", "pairs": [[0, 1]], "generators": []},
        ],
        readout={0: 0, 1: 0},
        preparation={0: 0, 1: 0},
    )
