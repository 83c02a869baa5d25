"""Join the copies of an experiment into one for a device, and take one apart for a simulation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..noise.layer import ECHO, RZZ, kind_of
from ..spacetime.circuit import RZZ_OPENING, Layer, LayeredCircuit
from ..spacetime.gates import X, Z
from ..spacetime.places import Places
from .experiment import Experiment, Outcomes


def join(copies: Sequence[Experiment], places: Places) -> Experiment:
    """Return one wide experiment, from copies that differ only in insertions and sent angles."""
    circuit, basis, count = copies[0].circuit, copies[0].basis, copies[0].randomizations
    wide = places.lay_out(circuit)
    rows = []
    for copy, wires, records in zip(copies, wide.wires, wide.records, strict=True):
        own = _past_reversed_gates(copy.insertions, circuit, wires)
        sites = _sites(wide.circuit, wires, records)
        rows.append(np.c_[own[:, 0], sites[own[:, 1]], own[:, 2]])
    insertions = np.concatenate(rows)
    insertions = insertions[np.argsort(insertions[:, 0], kind="stable")]
    sent = np.array([copy.sent for copy in copies])[tuple(wide.pulses)]
    return Experiment(places.widen(circuit), wide.basis(basis), count, insertions, sent)


def _sites(wide: LayeredCircuit, wires: np.ndarray, records: np.ndarray) -> np.ndarray:
    """Return a wide circuit's site for each site of its part on some wires and records."""
    on_wires = np.arange(0, wide.num_wire_sites, wide.width)[:, None] + wires
    return np.r_[on_wires.ravel(), records[len(wires) :] + wide.num_wire_sites - wide.width]


def _past_reversed_gates(
    insertions: np.ndarray, circuit: LayeredCircuit, wires: np.ndarray
) -> np.ndarray:
    """Return insertions for a copy on ``wires``, in which some rzz gates have their wires reversed.

    A Pauli inside such a gate lies after a CX from a to b, and has to lie after one from b to a.
    That takes X_a to X_b, Z_a to Z_a Z_b, X_b to X_a X_b, and Z_b to Z_a.
    """
    sites = circuit.num_wire_sites + len(circuit.record_wires) - circuit.width
    partners, stays = np.full(sites, -1), np.zeros(sites, int)
    for location, layer in enumerate(circuit.layers, 1):
        if layer.gate == RZZ_OPENING:
            reversed_ = layer.wires[:, np.greater(*wires[layer.wires])]
            first, second = reversed_ + location * circuit.width
            partners[first], partners[second], stays[first], stays[second] = second, first, Z, X
    inside = partners[insertions[:, 1]] >= 0
    rows, on, letters = insertions[inside].T
    moved = np.r_[np.c_[rows, partners[on], letters], np.c_[rows, on, letters & stays[on]]]
    return np.r_[insertions[~inside], moved[moved[:, 2] > 0]]


class _Island(NamedTuple):
    """The part of an experiment on some of its wires, and the records that it gives."""

    experiment: Experiment
    records: np.ndarray


@dataclass(frozen=True)
class Islands:
    """Some experiments, each divided into *islands*: parts that can be simulated apart.

    An island may have layers without a gate.
    """

    divided: Sequence[Sequence[_Island]]

    @property
    def experiments(self) -> list[Experiment]:
        """The islands of all the experiments, in turn."""
        return [island.experiment for own in self.divided for island in own]

    def together(self, outcomes: Sequence[Outcomes]) -> list[Outcomes]:
        """Return the outcomes of each experiment, from those of :attr:`experiments`."""
        found, left = [], iter(outcomes)
        for own in self.divided:
            parts = list(islice(left, len(own)))
            order = np.argsort(np.concatenate([island.records for island in own]))
            bits = np.concatenate([part.bits for part in parts])[order]
            valid = np.bitwise_and.reduce([part.valid for part in parts])
            found.append(Outcomes(bits, valid, parts[0].shots))
        return found


def islands_of(circuit: LayeredCircuit, ties: Iterable[Sequence[int]]) -> list[np.ndarray]:
    """Return the wires of each island. Gates join qubits, and so do the pairs in ``ties``."""
    wires = circuit.wires
    pairs = [[wires[a], wires[b]] for a, b in (*circuit.edges, *ties) if a in wires and b in wires]
    ends = tuple(np.array(pairs, int).reshape(-1, 2).T)
    graph = sparse.coo_array((np.ones(len(pairs)), ends), (circuit.width,) * 2)
    count, labels = connected_components(graph, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def divide(experiment: Experiment, islands: Sequence[np.ndarray]) -> list[_Island]:
    """Return an experiment's part on each of some sets of wires. Without any, it stays whole."""
    if len(islands) < 2:
        return [_Island(experiment, np.arange(len(experiment.circuit.record_wires)))]
    return [_on_wires(experiment, wires) for wires in islands]


def _on_wires(experiment: Experiment, wires: np.ndarray) -> _Island:
    circuit = experiment.circuit
    new = np.full(circuit.width, -1)
    new[wires] = np.arange(len(wires))
    layers = {layer: _layer_on(layer, new) for layer in set(circuit.layers)}
    kept = np.flatnonzero(new[circuit.rotations[:, 1]] >= 0)
    slots, on, letters = circuit.rotations[kept].T
    part = LayeredCircuit(
        qubits=tuple(circuit.qubits[wire] for wire in wires),
        layers=tuple(layers[layer] for layer in circuit.layers),
        cliffords=circuit.cliffords[:, wires],
        rotations=np.c_[slots, new[on], letters],
        angles=tuple(circuit.angles[index] for index in kept.tolist()),
    )
    records = np.flatnonzero(new[list(circuit.record_wires)] >= 0)
    sites = _sites(circuit, wires, records)
    rows, at, inserted = experiment.insertions[np.isin(experiment.insertions[:, 1], sites)].T
    pulsed = (layer for layer in circuit.layers if kind_of(layer.gate) in (RZZ, ECHO))
    own = replace(
        experiment,
        circuit=part,
        basis="".join(experiment.basis[wire] for wire in wires),
        insertions=np.c_[rows, np.searchsorted(sites, at), inserted],
        sent=experiment.sent[new[[pair[0] for layer in pulsed for pair in layer.pairs]] >= 0],
    )
    return _Island(own, records)


def _layer_on(layer: Layer, new: np.ndarray) -> Layer:
    """Return a layer's gates on the wires that have a ``new`` index, which is −1 for the others."""
    kept = new[layer.wires[0]] >= 0
    names = tuple(name for name, on in zip(layer.instructions, kept, strict=False) if on)
    return Layer(layer.gate, tuple(map(tuple, new[layer.wires.T[kept]].tolist())), names)
