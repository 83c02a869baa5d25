"""Count how often each of some rates flips each reading of a probe."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from ..noise.layer import ECHO, RZZ, Generator, LayerKey, angle_of, at_angle, kind_of
from ..noise.model import FLIPS
from ..spacetime.bits import pack
from ..spacetime.gates import LETTERS, X, Z
from .probes import AnyProbe
from .turns import TurnProbe

# The indices of some rates, with −1 for one that has none, and how often each flips each
# stabiliser, shaped (stabilisers, those rates).
_Counts = tuple[list[int], np.ndarray]


class RateIndex:
    """An index for each of some generators and flips. Any other counts for nothing.

    Attributes:
        layers: The index of each generator, by layer.
        flips: For each of ``FLIPS``, the index of each qubit's flip.
        joint: The index of each pair's joint readout flip.
        size: The number of indices.
    """

    def __init__(self) -> None:
        self.layers: dict[LayerKey, dict[Generator, int]] = {}
        self.flips: dict[str, dict[int, int]] = {name: {} for name in FLIPS}
        self.joint: dict[tuple[int, int], int] = {}
        self.size = 0
        self._rows: dict[AnyProbe, sparse.csr_array] = {}
        self._letters: dict[LayerKey, np.ndarray] = {}

    def of_layer(self, key: LayerKey) -> dict[Generator, int]:
        """Return the index of each generator of a layer."""
        return self.layers.get(key, {})

    def of_flips(self, name: str, qubits: Iterable[int]) -> list[int]:
        """Return the index of each qubit's flip of one kind, or −1 where it has none."""
        return [self.flips[name].get(qubit, -1) for qubit in qubits]

    def rows(self, probe: AnyProbe) -> sparse.csr_array:
        """Count how often each rate flips each stabiliser, so that −ln F = 2 Σ count × λ."""
        if probe not in self._rows:
            self._rows[probe] = self._count(probe)
        return self._rows[probe]

    def _count(self, probe: AnyProbe) -> sparse.csr_array:
        circuit, stabilisers = probe.circuit, probe.stabilisers
        if not self.size:
            return sparse.csr_array((len(stabilisers.signs), 0))
        width, wires = circuit.width, circuit.wires
        reads = stabilisers.combine(np.eye(len(circuit.record_wires), dtype=bool))
        parts = [
            (self.of_flips("readout", wires), reads[:, :width]),
            (self.of_flips("preparation", wires), stabilisers.combine(stabilisers.prepared)),
        ]
        if joint := [pair for pair in self.joint if any(q in wires for q in pair)]:
            places = np.array([[wires.get(q, width) for q in pair] for pair in joint])
            padded = np.c_[reads[:, :width], np.zeros(len(reads), bool)]
            parts.append(([self.joint[p] for p in joint], padded[:, places].sum(axis=2) == 1))
        middle = [circuit.qubits[wire] for wire in circuit.record_wires[width:]]
        parts.append((self.of_flips("mid_circuit_readout", middle), reads[:, width:]))
        parts += (
            self._count_turns(probe) if isinstance(probe, TurnProbe) else self._count_layers(probe)
        )
        columns = np.array([column for indices, _ in parts for column in indices], int)
        counts = np.hstack([part for _, part in parts])
        row, place = np.nonzero(counts * (columns >= 0))
        values = counts[row, place].astype(float)
        return sparse.csr_array((values, (row, columns[place])), (len(counts), self.size))

    def _count_layers(self, probe: AnyProbe) -> Iterator[_Counts]:
        """Yield the counts of a Clifford probe's layers and resets."""
        circuit, stabilisers = probe.circuit, probe.stabilisers
        anywhere = stabilisers.combine(stabilisers.flipped)
        for key in dict.fromkeys(circuit.layer_keys):
            flipped = anywhere & pack(np.array([other == key for other in circuit.layer_keys]))
            reset = [q for (q,) in key[1]] if key[0] == "reset" else []
            hits = flipped[:, X, [circuit.wires[q] for q in reset]]
            yield self.of_flips("reset", reset), _ones(hits)
            if kind_of(key[0]) == ECHO:
                yield self._count_echoes(key, probe, flipped.any(axis=3))
                continue
            letters, places = self.placed(key, probe.qubits)
            odd = np.bitwise_xor.reduce(flipped[:, letters, places], axis=1)
            yield list(self.of_layer(key).values()), _ones(odd)

    def _count_echoes(self, echo: LayerKey, probe: AnyProbe, flipped: np.ndarray) -> _Counts:
        """Return the counts of a repeated echo, in which no stabiliser changes.

        A generator acts once outside each echo, and once inside. There each gate that anticommutes
        with both it and the stabiliser scales the reading by cos 2θ. ``flipped`` says whether each
        letter on each wire flips each stabiliser, shaped (stabilisers, 4, wires).
        """
        angle = angle_of(echo[0])
        key = at_angle(RZZ, angle), echo[1]
        letters, places = self.placed(key, probe.qubits)
        odd = np.bitwise_xor.reduce(flipped[:, letters, places], axis=1)
        first, second = np.searchsorted(probe.qubits, echo[1]).T
        x_parts = self._by_wire(key, probe.qubits) & X > 0
        turned = flipped[:, Z, first] ^ flipped[:, Z, second]
        shared = turned.astype(np.float32) @ (x_parts[first] ^ x_parts[second])
        inside = (1 - (1 - 2 * odd) * np.cos(2 * angle) ** shared.astype(int)) / 2
        return list(self.of_layer(key).values()), len(probe.circuit.layers) * (odd + inside)

    def _count_turns(self, probe: TurnProbe) -> Iterator[_Counts]:
        """Yield the counts of a turn probe's layers, and of the flips of its partners' inputs."""
        letters = self._by_wire(probe.layer, probe.qubits)
        yield list(self.of_layer(probe.layer).values()), probe.flips(letters)
        turning, partners = probe.pairs.T
        counts = probe.partner_flips * np.eye(len(probe.qubits))[:, turning]
        yield self.of_flips("preparation", (probe.qubits[wire] for wire in partners)), counts

    def _by_wire(self, key: LayerKey, qubits: tuple[int, ...]) -> np.ndarray:
        """Return the letter of each generator of a layer on each wire: (wires, generators)."""
        letters, places = self.placed(key, qubits)
        by_wire = np.zeros((len(qubits), letters.shape[1]), int)
        for own, wires in zip(letters, places, strict=True):
            by_wire[wires, np.arange(len(own))] ^= own
        return by_wire

    def placed(self, key: LayerKey, qubits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the letters of each generator of a layer, and their wires among ``qubits``.

        Both are shaped (most letters, generators). The identity fills a generator up to that many
        letters, which are at least two, and stands in outside the qubits.
        """
        if key not in self._letters:
            most = max([2, *(len(letters) for letters, _ in self.of_layer(key))])
            self._letters[key] = np.array(
                [
                    [[LETTERS.index(p) for p in letters.ljust(most, "I")], (on * most)[:most]]
                    for letters, on in self.of_layer(key)
                ],
                int,
            ).reshape(-1, 2, most)
        letters, on = self._letters[key].transpose(1, 2, 0)
        wires = np.minimum(np.searchsorted(qubits, on), len(qubits) - 1)
        return letters * (np.take(qubits, wires) == on), wires


def _ones(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int16)
