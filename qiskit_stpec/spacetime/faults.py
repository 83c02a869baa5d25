"""The table of a circuit's elementary faults."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..errors import EDPECError
from ..noise.layer import RZZ, LayerNoise, flip_rate
from ..noise.model import NoiseModel
from .bits import ranges
from .circuit import RZZ_OPENING, LayeredCircuit
from .gates import LETTERS, X, Z


class Kind(IntEnum):
    """Where a fault comes from."""

    GATE = 0
    PREPARATION = 1
    READOUT = 2
    RESET = 3
    JOINT_READOUT = 4


@dataclass(frozen=True, eq=False)
class FaultTable:
    """Faults as arrays. Fault f is the letters at ``sites[starts[f]:starts[f + 1]]``.

    It occurs with probability (1 − e^(−2λ))/2 at rate λ. ``sources`` gives its row in
    ``deviations``, which is shared by all repetitions of a layer; row 0 is zero.
    """

    starts: np.ndarray
    sites: np.ndarray
    letters: np.ndarray
    rates: np.ndarray
    kinds: np.ndarray
    sources: np.ndarray
    deviations: np.ndarray

    def __len__(self) -> int:
        return len(self.rates)

    def head(self, count: int) -> FaultTable:
        """Return the table of the first ``count`` faults."""
        end = self.starts[count]
        by_fault = self.rates[:count], self.kinds[:count], self.sources[:count]
        by_letter = self.sites[:end], self.letters[:end]
        return FaultTable(self.starts[: count + 1], *by_letter, *by_fault, self.deviations)

    def combine(self, values: np.ndarray) -> np.ndarray:
        """XOR ``values[site, letter]`` over each fault's letters."""
        counts = np.diff(self.starts)
        combined = values[self.sites[self.starts[:-1]], self.letters[self.starts[:-1]]]
        for offset in range(1, counts.max(initial=0)):
            longer = np.flatnonzero(counts > offset)
            entries = self.starts[longer] + offset
            combined[longer] ^= values[self.sites[entries], self.letters[entries]]
        return combined

    def locations(self, circuit: LayeredCircuit) -> np.ndarray:
        """Return each fault's location, or −1 if it spans several. Record flips are at the end."""
        places = np.minimum(self.sites // max(circuit.width, 1), len(circuit.layers) + 1)
        first, last = (f.reduceat(places, self.starts[:-1]) for f in (np.minimum, np.maximum))
        return np.where(first == last, first, -1)

    def expand(self, faults: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the letters of ``faults``: the index into ``faults``, the site and the letter."""
        counts = self.starts[faults + 1] - self.starts[faults]
        entries = ranges(self.starts[faults], counts)
        return np.repeat(np.arange(len(faults)), counts), self.sites[entries], self.letters[entries]


def list_faults(
    circuit: LayeredCircuit, noise: NoiseModel, basis: str, records: Collection[int]
) -> FaultTable:
    """Tabulate the faults of the layers, preparation and reset, and the flips of ``records``.

    Saved runs refer to faults by their index here, so the order is fixed.
    """
    width, wires = circuit.width, circuit.wires
    table = _Builder()
    templates = {}
    for location, layer in enumerate(_noise_after_layers(circuit, noise), 1):
        if layer not in templates:
            counts, qubits, letters = layer.entries
            support = np.searchsorted(circuit.qubits, qubits)
            templates[layer] = counts, support, letters, table.add_deviations(layer.deviations)
        counts, support, letters, sources = templates[layer]
        table.add(Kind.GATE, counts, location * width + support, letters, layer.rates, sources)
    # The readout calibration has no layer for these to follow.
    for rate, parts in noise.spacetime if circuit.layers else ():
        if entries := _spacetime_entries(circuit, parts):
            table.add(Kind.GATE, [len(entries)], *zip(*entries, strict=True), [rate], [0])

    preparation = noise.preparation
    for qubit, wire in wires.items():
        deviations = noise.deviations_of_flip("preparation", qubit)
        table.add_flip(Kind.PREPARATION, [wire], [X], preparation.get(qubit), deviations)
    reset = noise.reset
    for location, step in enumerate(circuit.layers, 1):
        for (wire,) in step.pairs if step.gate == "reset" else ():
            qubit = circuit.qubits[wire]
            deviations = noise.deviations_of_flip("reset", qubit)
            table.add_flip(Kind.RESET, [location * width + wire], [X], reset.get(qubit), deviations)
    readout, middle = noise.readout, noise.mid_circuit_readout
    for record in sorted(records):
        qubit = circuit.qubits[circuit.record_wires[record]]
        final = record < width
        letter = Z if final and basis[record] == "X" else X
        site = circuit.num_wire_sites - width + record
        deviations = noise.deviations_of_flip("readout" if final else "mid_circuit_readout", qubit)
        chance = (readout if final else middle).get(qubit)
        table.add_flip(Kind.READOUT, [site], [letter], chance, deviations)
    for pair, chance in noise.joint_readout.items():
        on = [wires[q] for q in pair if q in wires]
        if any(wire in records for wire in on):
            sites = [circuit.num_wire_sites - width + wire for wire in on]
            flips = [Z if basis[wire] == "X" else X for wire in on]
            table.add_flip(
                Kind.JOINT_READOUT, sites, flips, chance, noise.joint_deviations.get(pair)
            )
    return table.finish()


def _noise_after_layers(circuit: LayeredCircuit, noise: NoiseModel) -> Iterator[LayerNoise]:
    """Yield the noise directly after each layer. Repetitions of a layer get the same object."""
    plain = {key: noise.require(key, circuit.wires) for key in dict.fromkeys(circuit.layer_keys)}
    placed: dict[Hashable, LayerNoise] = {}
    done = 0
    for layer, key in zip(circuit.layers, circuit.layer_keys, strict=True):
        if key[0] != RZZ:
            yield plain[key]
            continue
        rzz, opening = noise.find_rzz(key[1], circuit.wires), layer.gate == RZZ_OPENING
        assert rzz is not None
        own = [part[done : done + len(layer.pairs)] for part in noise.pulses or ()]
        if (place := (layer, *(part.tobytes() for part in own))) not in placed:
            placement = rzz.before if opening else rzz.after
            placed[place] = placement.apply(rzz.at(*own) if own else rzz.typical)
        done += 0 if opening else len(layer.pairs)
        yield placed[place]


def _spacetime_entries(
    circuit: LayeredCircuit, parts: Sequence[tuple[int, str, tuple[int, ...]]]
) -> list[tuple[int, int]]:
    entries = []
    locations = [k for k, layer in enumerate(circuit.layers, 1) if layer.gate != RZZ_OPENING]
    for layer, letters, qubits in parts:
        if layer >= len(locations):
            raise EDPECError(
                f"A spacetime generator acts after layer {layer}, but the circuit has "
                f"{len(locations)} layers, counted from 0. Use the circuit that the generator "
                "was written for, or remove the generator."
            )
        entries += [
            (locations[layer] * circuit.width + circuit.wires[qubit], LETTERS.index(letter))
            for letter, qubit in zip(letters, qubits, strict=True)
            if qubit in circuit.wires
        ]
    return entries


class _Builder:
    def __init__(self) -> None:
        self._blocks: list[tuple] = [((), (), (), (), (), ())]
        self._deviations = [np.zeros((1, 0))]
        self._rows = 1

    def add(self, kind: Kind, *columns: Sequence | np.ndarray) -> None:
        """Add faults by their letter counts, sites, letters, rates and sources."""
        self._blocks.append((*columns, np.full(len(columns[0]), kind)))

    def add_flip(
        self,
        kind: Kind,
        sites: Sequence[int],
        letters: Sequence[int],
        probability: float | None,
        deviations: np.ndarray | None = None,
    ) -> None:
        if probability is not None:
            source = [0] if deviations is None else self.add_deviations(deviations[None])
            self.add(kind, [len(sites)], sites, letters, [flip_rate(probability)], source)

    def add_deviations(self, deviations: np.ndarray) -> np.ndarray:
        self._deviations.append(deviations)
        self._rows += len(deviations)
        return np.arange(self._rows - len(deviations), self._rows)

    def finish(self) -> FaultTable:
        types = np.intp, np.intp, np.uint8, float, np.int32, np.uint8
        counts, sites, letters, rates, sources, kinds = (
            np.concatenate(column, dtype=dtype, casting="unsafe")
            for column, dtype in zip(zip(*self._blocks, strict=True), types, strict=True)
        )
        deviations = np.zeros((self._rows, max(block.shape[1] for block in self._deviations)))
        row = 0
        for block in self._deviations:
            deviations[row : (row := row + len(block)), : block.shape[1]] = block
        starts = np.r_[0, np.cumsum(counts)]
        return FaultTable(starts, sites, letters, rates, kinds, sources, deviations)
