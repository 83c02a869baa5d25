"""Choose the faster of Aer's methods for a noisy circuit."""

from __future__ import annotations

from typing import Any

# One density matrix serves all shots, and takes as long as 2^width / 4 noisy state vectors, within
# a factor of two from 6 to 10 qubits. Aer's own choice ignores mid-circuit measurements.
_AMPLITUDES_PER_SHOT = 4
# A density matrix of this many qubits takes 270 MB.
_WIDEST_MATRIX = 12
# From this width it pays to multiply neighbouring gates first: threefold on 6 qubits.
_FUSED_FROM = 6


def choose_method(width: int, shots: int, measures_early: bool, clifford: bool) -> dict[str, Any]:
    """Return Aer's options for a noisy circuit.

    Args:
        measures_early: Whether gates follow a measurement, so that each shot is simulated alone.
        clifford: Whether all gates are Clifford gates, so that the stabilizer method may serve.
    """
    small = width <= _WIDEST_MATRIX and 2**width <= _AMPLITUDES_PER_SHOT * shots
    if small and not measures_early:
        return {"method": "density_matrix", "fusion_threshold": _FUSED_FROM - 1}
    return {} if clifford and not small else {"method": "statevector"}
