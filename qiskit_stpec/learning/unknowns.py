"""The rates that a fit determines, and their gauge."""

from __future__ import annotations

from collections.abc import Hashable
from enum import IntEnum
from itertools import filterfalse
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from ..noise.composition import owner
from ..noise.layer import (
    ONE_QUBIT_LAYERS,
    PAIR_GATES,
    RZZ,
    Generator,
    LayerKey,
    LayerNoise,
    flip_probability,
    kind_of,
    local_generators,
)
from ..noise.model import FLIPS, NoiseModel
from ..spacetime.gates import LETTERS, pulled_pair
from .counts import RateIndex
from .held import Held
from .scope import Scope, Support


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


class Unknowns(RateIndex):
    """An index for each generator of each layer, and then for each flip.

    In a gate-level scope, the layers share the indices of their gates and idle qubits.

    Attributes:
        sorts: The sort of each unknown.
        blocks: A number that the unknowns of one gate, idle qubit or edge share.
        qubits: The qubits that each acts on.
        held: What the scope's given model states. None of that is an unknown.
    """

    def __init__(self, scope: Scope) -> None:
        super().__init__()
        self.scope, self.held = scope, Held(scope)
        self._index: dict[Hashable, int] = {}
        self._blocks: dict[Hashable, int] = {}
        self._facts: list[tuple[Sort, int, tuple[int, ...]]] = []
        self._composed: dict[LayerKey, dict[Generator, int]] = {}
        for support in filterfalse(scope.holds, scope.supports):
            generators = _generators(support)
            self.layers[support.layer] = {g: self._generator(support.layer, g) for g in generators}
        self.num_generators = len(self._facts)
        measured, reset = (
            sorted({q for (gate, pairs), _, _ in scope.supports if gate == name for (q,) in pairs})
            for name in ("measure", "reset")
        )
        owners = scope.qubits, () if scope.symmetric else scope.qubits, measured, reset
        for name, qubits in zip(FLIPS, owners, strict=True):
            lacking = (q for q in qubits if q not in self.held.flips[name])
            self.flips[name] = {
                q: self._add((name, q), "", Sort[name.upper()], (q,)) for q in lacking
            }
        # A model that states a qubit's readout has said how that bit flips with its neighbours'.
        edges = [
            edge
            for edge in (() if scope.symmetric else scope.edges)
            if self.flips["readout"].keys() >= set(edge) and edge not in self.held.joint
        ]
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

    def gauge(self) -> sparse.csc_array:
        """Return a column for each direction that no experiment can see.

        It puts a depolarising channel on one qubit after every operation, and its inverse before.
        A mid-circuit measurement fixes its qubit's gauge, as the model has no flip just before one.
        So does an rzz gate, whose noise the model puts half before it and half after, and so does
        any gate or flip that is held.
        """
        rigid = (s.layer for s in self.scope.supports if kind_of(s.layer[0]) == RZZ)
        fixed = {q for _, pairs in (*rigid, *self.held.layers) for pair in pairs for q in pair}
        fixed.update(self.flips["mid_circuit_readout"], *self.held.flips.values())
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
        """Return the model of some rates. A flip's probability is negative if its rate is.

        If the scope has a given model, this is that model with the rates added. It then keeps its
        own provenance.
        """
        errors = np.zeros((self.size, 0)) if deviations is None else deviations
        layers = tuple(
            LayerNoise(*key, tuple(index), rates[rows], errors[rows])
            for key, index in self.layers.items()
            for rows in [list(index.values())]
        )
        chances = np.minimum(flip_probability(np.maximum(rates, -1)), 0.499).tolist()

        def pick(index: dict[Any, int], values: Any) -> dict[Any, Any]:
            return {name: values[row] for name, row in index.items()} if values is not None else {}

        model = NoiseModel(
            layers,
            {name: pick(index, chances) for name, index in self.flips.items()},
            (),
            {name: pick(index, deviations) for name, index in self.flips.items()},
            provenance,
            pick(self.joint, chances),
            pick(self.joint, deviations),
            self.scope.gate_level,
        )
        return self.held.joined(model) if self.scope.given else model


# Each round fits the same probes again, and counting their rows takes 0.7 s on 49 qubits. An entry
# dies with the last study or fit that holds it.
_IN_USE: WeakValueDictionary[Scope, Unknowns] = WeakValueDictionary()


def unknowns_of(scope: Scope) -> Unknowns:
    """Return the index of a scope's rates, which all living fits of that scope share."""
    if (unknowns := _IN_USE.get(scope)) is None:
        unknowns = _IN_USE[scope] = Unknowns(scope)
    return unknowns
