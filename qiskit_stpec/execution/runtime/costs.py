"""What a circuit takes of a Runtime job: control instructions, sampling time and bytes."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit

from ...spacetime.circuit import Layer, LayeredCircuit
from ..backend.device import RX_PULSES
from ..lowering import count_pulses, lower_circuit
from .samplex import PAULIS_PER_BYTE

# IBM's count of control instructions for each operation, and for the start of a shot. Any other
# pulse counts as sx does.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "measure": 10, "reset": 17}
_PAIR_INSTRUCTIONS, _START_INSTRUCTIONS = 5, 50
# Base64, and the framing of data that does not compress.
_ENCODING = 1.35


def control_instructions(
    circuit: LayeredCircuit, padded: Callable[[Layer], QuantumCircuit] | None
) -> int:
    """Bound one qubit's control instructions in a template, with the leakage filter.

    ``padded`` returns a layer with its decoupling pulses, if there are any.
    """
    circuit = lower_circuit(circuit)
    total = _START_INSTRUCTIONS + 2 * _INSTRUCTIONS["measure"] + RX_PULSES * _INSTRUCTIONS["sx"]
    total += len(circuit.cliffords) * (3 * _INSTRUCTIONS["rz"] + 2 * _INSTRUCTIONS["sx"])
    for layer, count in Counter(circuit.layers).items():
        by_qubit = Counter({None: _INSTRUCTIONS.get(layer.gate, _PAIR_INSTRUCTIONS)})
        for step in padded(layer).data if padded else ():
            usual = _PAIR_INSTRUCTIONS if len(step.qubits) == 2 else _INSTRUCTIONS["sx"]
            own = _INSTRUCTIONS.get(step.name.partition("_")[0], usual)
            by_qubit.update(dict.fromkeys(step.qubits, own))
        total += count * max(by_qubit.values())
    return total


def sampling_seconds(circuit: LayeredCircuit) -> float:
    """Return the processor time, over all threads, that Runtime's local mode takes to sample.

    That is for one randomization, in a job that has insertions at most of the circuit's places.
    """
    circuit = lower_circuit(circuit)
    angles = len(set(circuit.angles)) + count_pulses(circuit)
    return 3.5e-3 + 1.05e-6 * circuit.cliffords.size + 2.7e-6 * angles


def template_bytes(circuit: LayeredCircuit) -> float:
    """Bound the size of a template and its samplex, with any leakage filter and decoupling."""
    circuit = lower_circuit(circuit)
    _, run_lengths = np.unique(circuit.rotations[:, :2], axis=0, return_counts=True)
    ranks = int(run_lengths.max(initial=0))
    angles = len(circuit.rotations) + count_pulses(circuit)
    return 24_000 + 280 * circuit.cliffords.size + 450 * angles + 3000 * ranks


def randomization_bytes(circuit: LayeredCircuit) -> float:
    """Bound the size of a randomization that is an experiment by itself, with any insertions."""
    numbers = [angle for angle in circuit.angles if not isinstance(angle, ParameterExpression)]
    own = _compressed(circuit.cliffords[:-1].astype(np.uint8)) + _compressed(np.array(numbers))
    own += circuit.width + 8 * (len(circuit.angles) - len(numbers))
    # Each gate's compensated angle is a number of its own.
    lowered = lower_circuit(circuit)
    own += 8 * (pulses := count_pulses(lowered))
    places = lowered.cliffords.size * (2 if pulses else 1)
    insertions = places / PAULIS_PER_BYTE + len(circuit.record_wires) / 8
    return _ENCODING * (24 + own + insertions)


def _compressed(row: np.ndarray) -> int:
    """Return about the most bytes that a row of inputs takes once Runtime has compressed it."""
    # Beside other rows, a row may compress less well than alone.
    return min(row.nbytes, 2 * len(zlib.compress(row.tobytes())))
