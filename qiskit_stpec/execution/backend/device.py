"""What every device that has a backend knows from its target."""

from __future__ import annotations

from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from ..._cache import Cache
from ...noise.layer import DEVICE_GATES
from ...spacetime.circuit import LayeredCircuit
from ..experiment import Device
from .durations import circuit_seconds

# IBM's usual delay between shots, in seconds, for a backend that states none.
TYPICAL_REPETITION_DELAY = 250e-6
# A device loads each randomization as a circuit of its own, which fewer shots would not be worth.
LEAST_SHOTS = 32


class BackendDevice(Device):
    """A device that a ``BackendV2`` describes."""

    gates = DEVICE_GATES

    def __init__(self, backend: BackendV2) -> None:
        self.backend, self.name = backend, backend.name or type(backend).__name__
        # Aer builds its target anew each time that it is asked.
        self._target = backend.target if isinstance(backend, AerSimulator) else None
        self._lengths: Cache[float] = Cache(64)

    def target(self) -> Target:
        return self.backend.target if self._target is None else self._target

    def coupling(self) -> list[tuple[int, int]]:
        coupling = self.backend.coupling_map
        return [] if coupling is None else list(coupling.get_edges())

    def _length(self, circuit: LayeredCircuit, init_qubits: bool, leakage_filter: bool) -> float:
        """Return the seconds of one shot, without the delay before the next."""
        return self._lengths.get(
            (circuit.qubits, circuit.layers, init_qubits, leakage_filter),
            lambda: circuit_seconds(self.target(), circuit, init_qubits, leakage_filter),
        )
