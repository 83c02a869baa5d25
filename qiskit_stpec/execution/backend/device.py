"""What every device that has a backend knows from its target, such as how long a shot takes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from itertools import repeat

from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from ..._cache import Cache
from ...noise.calibration import DEAD, gate_errors
from ...noise.layer import DEVICE_GATES, RZZ, LayerKey
from ...spacetime.circuit import Layer, LayeredCircuit
from ..experiment import Device
from ..lowering import PULSE_LAYERS, lower_circuit

# IBM's usual delay between shots, in seconds, for a backend that states none.
TYPICAL_REPETITION_DELAY = 250e-6
# The fewest shots that a randomization gets by default. A device loads each one as a circuit of its
# own, and fewer shots would not repay that time.
LEAST_SHOTS = 32
# For instructions whose duration the backend does not state.
_TYPICAL_SECONDS = {"sx": 40e-9, "rx": 40e-9, "measure": 2e-6, "reset": 2e-6, "xslow": 1e-6}
_TYPICAL_PAIR_SECONDS = 70e-9
# The slow π pulse is this many rx gates, where there is no xslow.
RX_PULSES = 20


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

    def couplers(self, key: LayerKey) -> set[tuple[int, ...]]:
        errors = gate_errors(self.target(), key[0])
        return {
            pair for pair in self.target().get(key[0], ()) if pair and errors.get(pair, 0) < DEAD
        }

    def _length(self, circuit: LayeredCircuit, init_qubits: bool, leakage_filter: bool) -> float:
        """Return the seconds of one shot, without the delay before the next."""
        return self._lengths.get(
            (circuit.qubits, circuit.layers, init_qubits, leakage_filter),
            lambda: _circuit_seconds(self.target(), circuit, init_qubits, leakage_filter),
        )


def _slowest(target: Target, name: str, places: Iterable[tuple[int, ...]]) -> float:
    typical = _TYPICAL_SECONDS.get(name.partition("_")[0], _TYPICAL_PAIR_SECONDS)
    stated = target.get(name, {})
    found = (stated.get(place) or stated.get(place[::-1]) for place in places)
    return max(getattr(properties, "duration", None) or typical for properties in found)


def _layer_seconds(target: Target, circuit: LayeredCircuit, layer: Layer) -> float:
    places: dict[str, list[tuple[int, ...]]] = {}
    gate = RZZ if layer.gate in PULSE_LAYERS else layer.gate
    for pair, name in zip(layer.pairs, layer.instructions or repeat(gate), strict=False):
        places.setdefault(name, []).append(tuple(circuit.qubits[wire] for wire in pair))
    return max(_slowest(target, *entry) for entry in places.items())


def _circuit_seconds(
    target: Target, circuit: LayeredCircuit, init_qubits: bool, leakage_filter: bool
) -> float:
    """Return a template's length in seconds. Between barriers, the slowest gate sets the time."""
    circuit, qubits = lower_circuit(circuit), [(qubit,) for qubit in circuit.qubits]
    readout = _slowest(target, "measure", qubits)
    seconds = readout + sum(
        count * _layer_seconds(target, circuit, layer)
        for layer, count in Counter(circuit.layers).items()
    )
    seconds += 2 * len(circuit.cliffords) * _slowest(target, "sx", qubits)
    if init_qubits:
        seconds += _slowest(target, "reset", qubits)
    if leakage_filter:
        pulse, count = ("xslow", 1) if "xslow" in target else ("rx", RX_PULSES)
        seconds += readout + count * _slowest(target, pulse, qubits)
    return seconds
