"""Synthetic noise for any circuit."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..errors import EDPECError
from ..noise.layer import local_generators
from ..noise.physical import PhysicalNoise
from ..spacetime.layering import find_layers
from ..spacetime.reader import read_slices
from ..spacetime.requests import native_gates

# Chosen to give about the paper's total rate for each qubit and layer.
_GATE_RATE, _IDLE_RATE, _CROSSTALK_RATE = 1.4e-4, 1.5e-4, 1.5e-5
_DEPHASING_RATE = 4e-4
_READOUT, _PREPARATION = 5e-3, 1e-3
# By how much an rzz gate turns too far on average, in radians.
_ANGLE_ERROR = 0.01


def synthetic_noise(circuit: QuantumCircuit, scale: float = 1.0, seed: int = 0) -> PhysicalNoise:
    """Make up noise for a circuit's layers, about as strong as the paper's device had.

    Every qubit has all three one-qubit generators, and every pair that shares a gate anywhere in
    the circuit has all nine two-qubit ones. The rates are log-normal, and grow with ``scale``.
    A native rzz gate has the rates of a CZ at every angle, and turns too far by about 0.01,
    times ``scale``.
    """
    if not 0 <= scale <= 20:
        raise EDPECError(f"scale is {scale}, but must be from 0 to 20.")
    layered = read_slices(find_layers(circuit, native_gates(circuit)))
    rng = np.random.default_rng(seed)
    generators = local_generators(layered.qubits, layered.edges)
    layers = []
    for gate, pairs in dict.fromkeys(layered.layer_keys):
        active = {tuple(sorted(pair)) for pair in pairs}
        rates = [
            (_GATE_RATE if qubits in active else _CROSSTALK_RATE)
            if len(qubits) == 2
            else (_DEPHASING_RATE if letters == "Z" else _IDLE_RATE)
            for letters, qubits in generators
        ]
        spread = scale * rng.lognormal(0, 0.5, len(rates)) * rates
        rows = [[*generator, rate] for generator, rate in zip(generators, spread, strict=True)]
        layers.append({"gate": gate, "pairs": pairs, "generators": rows})
    readout, preparation = (
        {qubit: scale * mean * rng.uniform(0.5, 1.5) for qubit in layered.qubits}
        for mean in (_READOUT, _PREPARATION)
    )
    provenance = {"source": "synthetic", "scale": float(scale)}
    angle_errors = [
        {"qubits": pair, "angle": np.pi / 4, "error": scale * _ANGLE_ERROR * rng.uniform(0.5, 1.5)}
        for pair in sorted(set(layered.rzz_gates.pairs))
    ]
    return PhysicalNoise(
        layers,
        readout=readout,
        preparation=preparation,
        provenance=provenance,
        angle_errors=angle_errors,
    )
