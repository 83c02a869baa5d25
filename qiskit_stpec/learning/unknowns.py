"""The rates that a fit determines, how each reading depends on them, and their gauge."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from enum import IntEnum
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from ..noise.composition import owner
from ..noise.layer import (
    ECHO,
    ONE_QUBIT_LAYERS,
    PAIR_GATES,
    RZZ,
    Generator,
    LayerKey,
    LayerNoise,
    angle_of,
    at_angle,
    flip_probability,
    kind_of,
    local_generators,
)
from ..noise.model import FLIPS, NoiseModel
from ..spacetime.bits import pack
from ..spacetime.gates import LETTERS, X, Z, pulled_pair
from .probes import AnyProbe
from .scope import Scope, Support
from .turns import TurnProbe

# Some unknowns, and how often each flips each stabiliser, shaped (stabilisers, those unknowns).
_Counts = tuple[list[int], np.ndarray]


class Sort(IntEnum):
    """Rates of one sort are of about one size."""

    GATE = 0
    BUSY_FLIP = 1
    BUSY_PHASE = 2
    IDLE_FLIP = 3
    IDLE_PHASE = 4
    CROSSTALK = 5
    CROSSTALK_ZZ = 6
    WAITING_FLIP = 7
    WAITING_PHASE = 8
    READOUT = 9
    PREPARATION = 10
    MID_CIRCUIT_READOUT = 11
    RESET = 12
    JOINT_READOUT = 13


def _generators(support: Support) -> list[Generator]:
    (gate, pairs), qubits, edges = support
    if gate not in ONE_QUBIT_LAYERS:
        return local_generators(qubits, edges)
    acted = {qubit for (qubit,) in pairs}
    flips: list[Generator] = [("X", (q,)) for q in sorted(acted) if gate == "measure"]
    return local_generators([q for q in qubits if q not in acted], ()) + flips


def _sort(gate: str, busy: bool, letters: str) -> Sort:
    if len(letters) == 2:
        return Sort.GATE if busy else Sort.CROSSTALK_ZZ if letters == "ZZ" else Sort.CROSSTALK
    if gate in ONE_QUBIT_LAYERS:
        return Sort(Sort.WAITING_FLIP + (letters == "Z"))
    return Sort((Sort.BUSY_FLIP if busy else Sort.IDLE_FLIP) + (letters == "Z"))


class Unknowns:
    """An index for each generator of each layer, and then for each flip.

    In a gate-level scope, the layers share the indices of their gates and idle qubits.

    Attributes:
        sorts: The sort of each unknown.
        blocks: A number that the unknowns of one gate, idle qubit or edge share.
        qubits: The qubits that each acts on.
    """

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self._index: dict[Hashable, int] = {}
        self._blocks: dict[Hashable, int] = {}
        self._facts: list[tuple[Sort, int, tuple[int, ...]]] = []
        self._rows: dict[AnyProbe, sparse.csr_array] = {}
        self._letters: dict[LayerKey, np.ndarray] = {}
        self._composed: dict[LayerKey, dict[Generator, int]] = {}
        self.layers: dict[LayerKey, dict[Generator, int]] = {}
        for support in scope.supports:
            generators = _generators(support)
            self.layers[support.layer] = {g: self._generator(support.layer, g) for g in generators}
        self.num_generators = len(self._facts)
        measured, reset = (
            sorted({q for gate, pairs in self.layers if gate == name for (q,) in pairs})
            for name in ("measure", "reset")
        )
        owners = scope.qubits, () if scope.symmetric else scope.qubits, measured, reset
        self.flips = {
            name: {q: self._add((name, q), "", Sort[name.upper()], (q,)) for q in qubits}
            for name, qubits in zip(FLIPS, owners, strict=True)
        }
        edges = () if scope.symmetric else scope.edges
        self.joint = {(a, b): self._add((a, b), "", Sort.JOINT_READOUT, (a, b)) for a, b in edges}
        self.size = len(self._facts)
        self.sorts, self.blocks = (np.array([f[k] for f in self._facts], int) for k in range(2))
        self.qubits = [qubits for _, _, qubits in self._facts]

    def _block(self, key: LayerKey, qubits: tuple[int, ...]) -> tuple[Any, Any]:
        shared = self.scope.gate_level and key[0] not in ONE_QUBIT_LAYERS
        return None if shared else key, owner(key, qubits)

    def _generator(self, key: LayerKey, generator: Generator) -> int:
        letters, qubits = generator
        block = self._block(key, qubits)
        return self._add(block, generator, _sort(key[0], bool(block[1][0]), letters), qubits)

    def _add(self, block: Hashable, name: Hashable, sort: Sort, qubits: tuple[int, ...]) -> int:
        if (index := self._index.setdefault((block, name), len(self._facts))) == len(self._facts):
            self._facts.append((sort, self._blocks.setdefault(block, len(self._blocks)), qubits))
        return index

    def find(self, key: LayerKey, generator: Generator) -> int:
        """Return the index of a generator of any layer, or −1 if it is not an unknown."""
        return self._index.get((self._block(key, generator[1]), generator), -1)

    def of_layer(self, key: LayerKey) -> dict[Generator, int]:
        """Return the index of each generator of a layer, which may be composed from the gates."""
        if key in self.layers:
            return self.layers[key]
        if key not in self._composed:
            found = (
                (g, self.find(key, g))
                for g in _generators(Support(key, self.scope.qubits, self.scope.edges))
            )
            self._composed[key] = {generator: index for generator, index in found if index >= 0}
        return self._composed[key]

    def rows(self, probe: AnyProbe) -> sparse.csr_array:
        """Count how often each unknown flips each stabiliser, so that −ln F = 2 Σ count × λ."""
        if probe not in self._rows:
            self._rows[probe] = self._count(probe)
        return self._rows[probe]

    def _count(self, probe: AnyProbe) -> sparse.csr_array:
        circuit, stabilisers = probe.circuit, probe.stabilisers
        width, wires = circuit.width, circuit.wires
        reads = stabilisers.combine(np.eye(len(circuit.record_wires), dtype=bool))
        parts = [([self.flips["readout"][q] for q in wires], reads[:, :width])]
        if prepared := self.flips["preparation"]:
            parts.append(([prepared[q] for q in wires], stabilisers.combine(stabilisers.prepared)))
        if joint := [pair for pair in self.joint if any(q in wires for q in pair)]:
            places = np.array([[wires.get(q, width) for q in pair] for pair in joint])
            padded = np.c_[reads[:, :width], np.zeros(len(reads), bool)]
            parts.append(([self.joint[p] for p in joint], padded[:, places].sum(axis=2) == 1))
        middle = [circuit.qubits[wire] for wire in circuit.record_wires[width:]]
        parts.append(([self.flips["mid_circuit_readout"][q] for q in middle], reads[:, width:]))
        parts += (
            self._count_turns(probe) if isinstance(probe, TurnProbe) else self._count_layers(probe)
        )
        columns = np.array([column for indices, _ in parts for column in indices])
        counts = np.hstack([part for _, part in parts])
        row, place = np.nonzero(counts)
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
            yield [self.flips["reset"][q] for q in reset], _ones(hits)
            if kind_of(key[0]) == ECHO:
                yield self._count_echoes(key, probe, flipped.any(axis=3))
                continue
            letters, places = self.placed(key, probe.qubits)
            odd = flipped[:, letters[0], places[0]] ^ flipped[:, letters[1], places[1]]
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
        odd = flipped[:, letters[0], places[0]] ^ flipped[:, letters[1], places[1]]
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
        if prepared := self.flips["preparation"]:
            turning, partners = probe.pairs.T
            counts = probe.partner_flips * np.eye(len(probe.qubits))[:, turning]
            yield [prepared[probe.qubits[wire]] for wire in partners], counts

    def _by_wire(self, key: LayerKey, qubits: tuple[int, ...]) -> np.ndarray:
        """Return the letter of each generator of a layer on each wire: (wires, generators)."""
        letters, places = self.placed(key, qubits)
        by_wire = np.zeros((len(qubits), letters.shape[1]), int)
        for own, wires in zip(letters, places, strict=True):
            by_wire[wires, np.arange(len(own))] ^= own
        return by_wire

    def placed(self, key: LayerKey, qubits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the two letters of each generator of a layer, and their wires among ``qubits``.

        The identity fills a generator up to two letters, and stands in outside the qubits.
        """
        if key not in self._letters:
            self._letters[key] = np.array(
                [
                    [[LETTERS.index(p) for p in letters.ljust(2, "I")], (on * 2)[:2]]
                    for letters, on in self.of_layer(key)
                ],
                int,
            ).reshape(-1, 2, 2)
        letters, on = self._letters[key].transpose(1, 2, 0)
        wires = np.minimum(np.searchsorted(qubits, on), len(qubits) - 1)
        return letters * (np.take(qubits, wires) == on), wires

    def gauge(self) -> sparse.csc_array:
        """Return a column for each direction that no experiment can see.

        It puts a depolarising channel on one qubit after every operation, and its inverse before.
        A mid-circuit measurement fixes its qubit's gauge, as the model has no flip just before one.
        So does an rzz gate, whose noise the model puts half before it and half after.
        """
        fixed = {q for gate, pair in self.scope.gates if kind_of(gate) == RZZ for q in pair}
        fixed.update(self.flips["mid_circuit_readout"])
        free = [qubit for qubit in self.flips["preparation"] if qubit not in fixed]
        columns = {qubit: column for column, qubit in enumerate(free)}
        entries = [
            (self.flips[name][qubit], column, weight)
            for qubit, column in columns.items()
            for name, weight in (("preparation", 2), ("reset", 2), ("readout", -2))
            if qubit in self.flips[name]
        ]
        gates: dict[int, list[tuple[int, int, int]]] = {}
        for (gate, pairs), index in self.layers.items():
            for pair in pairs if gate in PAIR_GATES else ():
                first, second, _ = pulled_pair(gate)
                own = gates[index["X", pair[:1]]] = []
                for letters in list(np.ndindex(4, 4))[1:]:
                    placed = sorted(
                        (q, LETTERS[p]) for q, p in zip(pair, letters, strict=True) if p
                    )
                    row = index["".join(p for _, p in placed), tuple(q for q, _ in placed)]
                    for weight, pauli in (1, letters), (-1, (first[letters], second[letters])):
                        if 0 in pauli and (qubit := pair[int(pauli[0] == 0)]) in columns:
                            own.append((row, columns[qubit], weight))
        # A gate-level model can have one gate in several layers.
        rows, places, weights = (
            np.array([*entries, *(e for g in gates.values() for e in g)], int).reshape(-1, 3).T
        )
        return sparse.csc_array((weights.astype(float), (rows, places)), (self.size, len(free)))

    def to_noise(
        self, rates: np.ndarray, deviations: np.ndarray | None = None, provenance: Any = None
    ) -> NoiseModel:
        """Write rates as a model. A flip's probability is negative if its rate is."""
        errors = np.zeros((self.size, 0)) if deviations is None else deviations
        layers = tuple(
            LayerNoise(*key, tuple(index), rates[rows], errors[rows])
            for key, index in self.layers.items()
            for rows in [list(index.values())]
        )
        chances = np.minimum(flip_probability(np.maximum(rates, -1)), 0.499).tolist()

        def pick(index: dict[Any, int], values: Any) -> dict[Any, Any]:
            return {name: values[row] for name, row in index.items()} if values is not None else {}

        return NoiseModel(
            layers,
            {name: pick(index, chances) for name, index in self.flips.items()},
            (),
            {name: pick(index, deviations) for name, index in self.flips.items()},
            provenance,
            pick(self.joint, chances),
            pick(self.joint, deviations),
            self.scope.gate_level,
        )


def _ones(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int16)


# Each round fits the same probes again, and counting their rows takes 0.7 s on 49 qubits. An entry
# dies with the last study or fit that holds it.
_IN_USE: WeakValueDictionary[Scope, Unknowns] = WeakValueDictionary()


def unknowns_of(scope: Scope) -> Unknowns:
    """Return the index of a scope's rates, which all living fits of that scope share."""
    if (unknowns := _IN_USE.get(scope)) is None:
        unknowns = _IN_USE[scope] = Unknowns(scope)
    return unknowns
