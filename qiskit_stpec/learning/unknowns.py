"""The rates that a fit determines, how each reading depends on them, and their gauge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..noise.file import read_fields
from ..noise.layer import ONE_QUBIT_LAYERS, Generator, LayerKey, flip_probability, local_generators
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.gates import ANTICOMMUTES, LETTERS, X, pulled_pair
from .readings import Readings

FLIPS = ("preparation", "readout", "mid_circuit_readout", "reset")
# For each layer, the qubits and the edges that it was probed on.
Supports = Mapping[LayerKey, tuple[Sequence[int], Sequence[tuple[int, ...]]]]


def _generators(key: LayerKey, qubits: Sequence[int], edges: Sequence) -> list[Generator]:
    if key[0] not in ONE_QUBIT_LAYERS:
        return local_generators(qubits, edges)
    acted = {qubit for (qubit,) in key[1]}
    flips: list[Generator] = [("X", (q,)) for q in sorted(acted) if key[0] == "measure"]
    return local_generators([q for q in qubits if q not in acted], ()) + flips


class Unknowns:
    """An index for each generator of each layer, and then for each kind of flip on each qubit."""

    def __init__(self, supports: Supports, qubits: Sequence[int], preparation: bool) -> None:
        self.layers: dict[LayerKey, dict[Generator, int]] = {}
        self.size = 0
        for key, support in supports.items():
            self.layers[key] = self._number(_generators(key, *support))
        self.num_generators = self.size
        acted = {
            gate: sorted({q for name, pairs in supports if name == gate for (q,) in pairs})
            for gate in ONE_QUBIT_LAYERS
        }
        owners = qubits if preparation else (), qubits, acted["measure"], acted["reset"]
        self.flips = {name: self._number(on) for name, on in zip(FLIPS, owners, strict=True)}

    def _number(self, items: Sequence[Any]) -> dict[Any, int]:
        self.size += len(items)
        return {item: index for index, item in enumerate(items, self.size - len(items))}

    def rows(self, readings: Readings) -> sparse.csr_array:
        """Count how often each unknown anticommutes with each stabiliser: −ln F = 2 Σ count × λ."""
        circuit, paths = readings.probe.circuit, readings.paths
        counts = np.zeros((len(paths), self.size), np.float32)
        for wire, qubit in enumerate(circuit.qubits):
            counts[:, self.flips["readout"][qubit]] = readings.records[:, wire]
            if qubit in self.flips["preparation"]:
                counts[:, self.flips["preparation"][qubit]] = ANTICOMMUTES[X, paths[:, 0, wire]]
        for record, wire in list(enumerate(circuit.record_wires))[circuit.width :]:
            counts[:, self.flips["mid_circuit_readout"][circuit.qubits[wire]]] += readings.records[
                :, record
            ]
        if (key := readings.probe.label.layer) is None:
            return sparse.csr_array(counts)
        after = paths[:, 1:-1]
        for (qubit,) in key[1] if key[0] == "reset" else ():
            hits = ANTICOMMUTES[X, after[:, :, circuit.wires[qubit]]]
            counts[:, self.flips["reset"][qubit]] = hits.sum(axis=1)
        odd = self.anticommuting(key, circuit, after)
        counts[:, list(self.layers[key].values())] = odd.sum(axis=1, dtype=np.int16).T
        return sparse.csr_array(counts)

    def anticommuting(
        self, key: LayerKey, circuit: LayeredCircuit, paths: np.ndarray
    ) -> np.ndarray:
        """Say whether each generator of a layer anticommutes, at each location, with each path."""
        # The identity fills a generator up to two letters, and stands in outside the circuit.
        parts = np.zeros((len(self.layers[key]), 2, 2), int)
        for part, (letters, qubits) in zip(parts, self.layers[key], strict=True):
            for place, (letter, qubit) in enumerate(zip(letters, qubits, strict=True)):
                if qubit in circuit.wires:
                    part[place] = LETTERS.index(letter), circuit.wires[qubit]
        hits = ANTICOMMUTES[:, paths.transpose(2, 1, 0)]
        return hits[tuple(parts[:, 0].T)] ^ hits[tuple(parts[:, 1].T)]

    def gauge(self) -> sparse.csc_array:
        """Return a column for each direction that no experiment can see.

        It puts a depolarising channel on one qubit after every operation, and its inverse before.
        A mid-circuit measurement fixes its qubit's gauge, as the model has no flip just before one.
        """
        free = [q for q in self.flips["preparation"] if q not in self.flips["mid_circuit_readout"]]
        columns = {qubit: column for column, qubit in enumerate(free)}
        entries = [
            (self.flips[name][qubit], column, weight)
            for qubit, column in columns.items()
            for name, weight in (("preparation", 2), ("reset", 2), ("readout", -2))
            if qubit in self.flips[name]
        ]
        for (gate, pairs), index in self.layers.items():
            for pair in pairs if gate not in ONE_QUBIT_LAYERS else ():
                first, second, _ = pulled_pair(gate)
                for letters in list(np.ndindex(4, 4))[1:]:
                    placed = sorted(
                        (q, LETTERS[p]) for q, p in zip(pair, letters, strict=True) if p
                    )
                    row = index["".join(p for _, p in placed), tuple(q for q, _ in placed)]
                    for weight, pauli in (1, letters), (-1, (first[letters], second[letters])):
                        if 0 in pauli and (qubit := pair[int(pauli[0] == 0)]) in columns:
                            entries.append((row, columns[qubit], weight))
        rows, places, weights = np.array(entries, int).reshape(-1, 3).T
        return sparse.csc_array((weights.astype(float), (rows, places)), (self.size, len(free)))

    def to_noise(self, rates: np.ndarray, deviations: np.ndarray, provenance: Any) -> NoiseModel:
        """Write fitted rates as a model."""
        deviations = np.round(deviations, 8)
        layers = [
            {
                "gate": gate,
                "pairs": pairs,
                "generators": [[*generator, rates[row]] for generator, row in index.items()],
                "deviations": deviations[list(index.values())].tolist(),
            }
            for (gate, pairs), index in self.layers.items()
        ]
        flips: dict[str, Any] = {
            name: {q: min(flip_probability(max(rates[row], 0)), 0.499) for q, row in index.items()}
            for name, index in self.flips.items()
        }
        for name in "preparation", "reset":
            rows = self.flips[name].items()
            flips[f"{name}_deviations"] = {q: deviations[row].tolist() for q, row in rows}
        return read_fields(dict(layers=layers, provenance=provenance, **flips))
