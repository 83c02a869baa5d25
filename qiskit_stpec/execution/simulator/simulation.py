"""One noisy circuit on the engine that suits it, with readout flips and leakage."""

from __future__ import annotations

from importlib.util import find_spec

import numpy as np

from ...errors import EDPECError
from ...logical.events import draw_poisson
from ...noise.model import NoiseModel
from ...spacetime.bits import ranges
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.faults import Kind, list_faults
from ...spacetime.frame import build_frame
from ..experiment import LeakageFilter, Outcomes
from .stim_engine import ClifftEngine, StimEngine
from .vector_engine import Register, VectorEngine

# Above this many qubits, a state vector costs more than compiling for clifft does.
_CLIFFT_FROM = 14
_MAX_VECTOR_QUBITS = 24
_MAX_CLIFFT_QUBITS = 30


def check_size(circuit: LayeredCircuit) -> None:
    """Refuse a bound circuit whose rotations span too many qubits."""
    limit = _MAX_CLIFFT_QUBITS if find_spec("clifft") else _MAX_VECTOR_QUBITS
    if len(circuit.angles) <= limit or not all(isinstance(a, float) for a in circuit.angles):
        return
    dimension = Register(build_frame(circuit.simplified())).dimension
    if dimension > limit:
        raise EDPECError(
            f"The circuit's non-Clifford rotations span {dimension} qubits, and the simulator "
            f"takes {limit} ({_MAX_CLIFFT_QUBITS} with clifft, on Python 3.12 or later). Use "
            "Clifford angles or a smaller circuit. The Estimator's plan works at any size."
        )


class Simulation:
    """A picklable recipe for sampling one bound circuit in one basis."""

    def __init__(
        self, circuit: LayeredCircuit, basis: str, noise: NoiseModel, leakage: float
    ) -> None:
        check_size(circuit)
        self._circuit = circuit = circuit.simplified()
        self._leakage = leakage
        frame = build_frame(circuit)
        self._table = table = list_faults(circuit, noise, basis, range(len(circuit.record_wires)))
        spanning = table.locations(circuit) < 0
        self._spanning = np.flatnonzero(spanning)
        readout = table.kinds == Kind.READOUT
        self._readout_rates = np.zeros(len(circuit.record_wires))
        records = table.sites[table.starts[:-1][readout]] - frame.record_sites[0]
        self._readout_rates[records] = table.rates[readout]

        given = frame, basis, table, np.flatnonzero(~readout & ~spanning & (table.rates > 0))
        register = Register(frame)
        self._engine: StimEngine | ClifftEngine | VectorEngine
        if not circuit.angles:
            self._engine = StimEngine(*given)
        elif register.dimension >= _CLIFFT_FROM and find_spec("clifft"):
            self._engine = ClifftEngine(*given, register.dimension)
        else:
            self._engine = VectorEngine(*given, register)
        self.block_shots = self._engine.block_shots
        # Narrow registers share their state vectors among many shots.
        amplitudes = len(circuit.angles) * 2.0**register.dimension * (register.dimension >= 14)
        self.shot_seconds = amplitudes * (1e-9 if isinstance(self._engine, ClifftEngine) else 2e-8)

    def run(
        self,
        count: int,
        shots: int,
        insertions: np.ndarray,
        leakage_filter: LeakageFilter,
        seed: np.random.SeedSequence,
    ) -> Outcomes:
        """Sample ``count`` randomizations. The twirl is skipped: it does nothing to Pauli noise."""
        rng = np.random.default_rng(seed)
        total, width = count * shots, self._circuit.width
        inserted = np.repeat(insertions, shots, axis=0)
        inserted[:, 0] = ranges(insertions[:, 0] * shots, np.full(len(insertions), shots))
        shot, drawn = _occurrences(self._table.rates[self._spanning], total, rng)
        owners, *letters = self._table.expand(self._spanning[drawn])
        leaks = self._leak(total, rng)
        forced = np.concatenate([inserted, np.transpose([shot[owners], *letters]), leaks])

        on_wire = forced[:, 1] < self._circuit.num_wire_sites
        bits = self._engine.sample(total, forced[on_wire], rng)
        shot, sites, _ = forced[~on_wire].T
        np.logical_xor.at(bits, (shot, sites - self._circuit.num_wire_sites + width), True)
        shot, records = _occurrences(self._readout_rates, total, rng)
        np.logical_xor.at(bits, (shot, records), True)

        valid = np.ones(total, bool)
        if leakage_filter:
            unequal = np.zeros(bits.shape, bool)
            np.logical_xor.at(unequal, (shot, records), True)
            np.logical_xor.at(unequal, _occurrences(self._readout_rates[:width], total, rng), True)
            unequal[leaks[:, 0], leaks[:, 1] % width] = True
            failed = unequal[:, :width]
            if leakage_filter == "edge":
                ends = np.searchsorted(self._circuit.qubits, self._circuit.edges).reshape(-1, 2)
                failed = failed[:, ends[:, 0]] & failed[:, ends[:, 1]]
            valid &= ~failed.any(axis=1)
        return Outcomes.from_bools(bits.reshape(count, shots, -1), valid.reshape(count, shots))

    def _leak(self, total: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a random Pauli at every location after each leak."""
        circuit = self._circuit
        places = [
            (location, wire)
            for location, layer in enumerate(circuit.layers if self._leakage else (), 1)
            for pair in layer.pairs * layer.depth
            for wire in pair
            if len(pair) == 2
        ]
        shot, which = _occurrences(np.full(len(places), -np.log1p(-self._leakage)), total, rng)
        locations, wires = np.array(places, int).reshape(-1, 2)[which].T
        lengths = len(circuit.layers) + 2 - locations
        sites = ranges(locations, lengths) * circuit.width + np.repeat(wires, lengths)
        return np.c_[np.repeat(shot, lengths), sites, rng.integers(4, size=len(sites))]


def _occurrences(
    rates: np.ndarray, total: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw Poisson events in each shot. An odd number of them is a fault of that rate."""
    which = draw_poisson(rates * total, rng)
    return rng.integers(total, size=len(which)), which
