"""What makes Aer fast: the better of its methods, and the noise of only the qubits in use.

Aer leaves out idle qubits by itself, but first converts all their noise: on a Heron, for seconds
in every call.
"""

from __future__ import annotations

import copy
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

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
        # Binding inside the simulation adds the noise once for all randomizations.
        return {
            "method": "density_matrix",
            "fusion_threshold": _FUSED_FROM - 1,
            "runtime_parameter_bind_enable": True,
        }
    return {} if clifford and not small else {"method": "statevector"}


def noise_on(backend: BackendV2, qubits: Collection[int]) -> NoiseModel | None:
    """Return the noise that Runtime's local mode gives some qubits, or ``None`` if it has none."""
    if isinstance(backend, AerSimulator):
        whole = backend.options.noise_model
        return None if whole is None else _restricted(whole, set(qubits))
    target = _part_of(backend.target, set(qubits))
    described = SimpleNamespace(
        version=2, target=target, operation_names=list(target.operation_names), dt=target.dt
    )
    noise = NoiseModel.from_backend(described)
    return None if noise.is_ideal() else noise


def _part_of(target: Target, qubits: set[int]) -> Target:
    """Return a target with the instructions that act within some qubits, which keep their names."""
    part = Target(
        num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties
    )
    for name, stated in target.items():
        if own := {on: each for on, each in stated.items() if on and qubits.issuperset(on)}:
            part.add_instruction(target.operation_from_name(name), own, name)
    return part


def _restricted(whole: NoiseModel, qubits: set[int]) -> NoiseModel:
    """Return a model without the errors of other qubits. Aer has no public way to list them."""
    part = copy.copy(whole)
    part._local_quantum_errors = {
        name: own
        for name, errors in whole._local_quantum_errors.items()
        if (own := {on: error for on, error in errors.items() if qubits.issuperset(on)})
    }
    readout = whole._local_readout_errors
    part._local_readout_errors = {on: readout[on] for on in readout if qubits.issuperset(on)}
    return part
