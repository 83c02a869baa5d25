"""How the settings of a PUB use the rates that a run learns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..learning.scope import Scope
from ..learning.unknowns import Unknowns
from ..logical.classes import FaultClasses
from ..noise.layer import RZZ, flip_rate, kind_of
from ..spacetime.faults import Kind
from .setting import Setting


class Uses(NamedTuple):
    """How a setting uses the unknown rates.

    Attributes:
        cancelled: How often a term cancels each, shaped (terms, unknowns). In a shaded cone, a
            fault whose influence is below the usual share counts that much less.
        felt: Whether each matters at all, shaped (unknowns,).
        rates: What the setting's model gives each, or 0 if it is no part of the circuit.
    """

    cancelled: np.ndarray
    felt: np.ndarray
    rates: np.ndarray


# A variational loop plans the same settings at every step. An entry dies with its setting.
_USES: WeakKeyDictionary[Setting, dict[tuple[Scope, float], Uses]] = WeakKeyDictionary()


def find_uses(
    settings: Sequence[Setting], unknowns: Unknowns, usual_share: float = 1
) -> list[Uses]:
    """Return how each of a PUB's current settings uses the unknowns.

    ``usual_share`` is the share of a term's Pauli paths that a fault in its cone usually flips.
    """
    key = unknowns.scope, usual_share
    if new := [setting for setting in settings if key not in _USES.setdefault(setting, {})]:
        shares, rates = _gate_rows(new[0], unknowns)
        for name, index in unknowns.flips.items():
            stated = getattr(new[0].noise, name)
            rates[list(index.values())] = [flip_rate(stated.get(qubit, 0)) for qubit in index]
        members: dict[FaultClasses, sparse.csr_array] = {}
        for setting in new:
            if (faults := setting.strategy.faults) not in members:
                flips = _flip_rows(setting, unknowns)
                members[faults] = _members(shares, faults) + _members(flips, faults)
            cancelled, felt = _by_fault(setting, usual_share)
            uses = Uses(
                (members[faults] @ cancelled).T.astype(np.float32),
                members[faults] @ felt > 0,
                rates,
            )
            _add_calibration(uses, setting, unknowns)
            _USES[setting][key] = uses
    return [_USES[setting][key] for setting in settings]


class _GateRows(NamedTuple):
    """How the gate faults of a table rest on the unknowns.

    Attributes:
        shares: The share of each unknown in each of the table's first rows: (unknowns, rows).
        rates: The rate of each unknown, shaped (unknowns,).
    """

    shares: sparse.csr_array
    rates: np.ndarray


def _gate_rows(setting: Setting, unknowns: Unknowns) -> _GateRows:
    circuit, noise = setting.circuit, setting.noise
    by_layer, rates = {}, np.zeros(unknowns.size)
    for layer, key in dict(zip(circuit.layers, circuit.layer_keys, strict=True)).items():
        stated = noise.require(key, circuit.wires)
        rows, shares, keys = np.arange(len(stated.rates)), np.ones(len(stated.rates)), [key]
        if key[0] == RZZ and (rzz := noise.find_rzz(key[1], circuit.wires)):
            _, rows, shares = rzz.after if layer.gate == RZZ else rzz.before
            keys = [(gate, key[1]) for gate in _rzz_gates(unknowns.scope, key[1])]
        columns = np.array([[unknowns.find(k, g) for g in stated.generators] for k in keys], int)
        rates[columns[columns >= 0]] = np.broadcast_to(stated.rates, columns.shape)[columns >= 0]
        knot, row = np.nonzero(columns[:, rows] >= 0)
        # A point feels one knot whole, or two by halves, and their errors are independent.
        entries = shares[row] / np.sqrt(len(keys)), (columns[knot, rows[row]], row)
        by_layer[layer] = sparse.csc_array(entries, (unknowns.size, len(rows)))
    # Picking columns is much faster than joining a block for each use of a layer.
    ends = pairwise(accumulate((block.shape[1] for block in by_layer.values()), initial=0))
    own = dict(zip(by_layer, starmap(np.arange, ends), strict=True))
    picked = np.concatenate([own[layer] for layer in circuit.layers])
    return _GateRows(sparse.hstack(list(by_layer.values()), "csc")[:, picked].tocsr(), rates)


def _rzz_gates(scope: Scope, pairs: tuple[tuple[int, ...], ...]) -> list[str]:
    """Return the names of rzz at those angles at which a scope has all these pairs."""
    gates = scope.gates
    named = sorted({gate for gate, _ in gates if kind_of(gate) == RZZ})
    return [gate for gate in named if all((gate, pair) in gates for pair in pairs)]


def _flip_rows(setting: Setting, unknowns: Unknowns) -> sparse.csr_array:
    """Return which unknown flip each row of a setting's table is, shaped (unknowns, rows)."""
    circuit, table = setting.circuit, setting.term_faults.table
    rows = np.flatnonzero(np.isin(table.kinds, (Kind.PREPARATION, Kind.RESET, Kind.READOUT)))
    columns = np.zeros(len(rows), int)
    for place, row in enumerate(rows):
        site, name = table.sites[table.starts[row]], Kind(table.kinds[row]).name.lower()
        wire = site % circuit.width
        if site >= circuit.num_wire_sites:
            record = site - circuit.num_wire_sites + circuit.width
            wire, name = circuit.record_wires[record], "mid_circuit_readout"
        columns[place] = unknowns.flips[name].get(circuit.qubits[wire], -1)
    rows, columns = rows[columns >= 0], columns[columns >= 0]
    return sparse.csr_array((np.ones(len(rows)), (columns, rows)), (unknowns.size, len(table)))


def _members(shares: sparse.csr_array, faults: FaultClasses) -> sparse.csr_array:
    """Return how often each unknown is part of each fault, shaped (unknowns, faults)."""
    rows = np.flatnonzero(faults.fault_of_row[: shares.shape[1]] >= 0)
    merged = np.ones(len(rows)), (rows, faults.fault_of_row[rows])
    return shares @ sparse.csr_array(merged, (shares.shape[1], len(faults.rates)))


def _by_fault(setting: Setting, usual_share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each term cancels each fault, (faults, terms), and whether each is felt."""
    strategy, faults = setting.strategy, setting.strategy.faults
    felt = strategy.heeded.any(axis=1) | faults.detected(strategy.used)[faults.classes].any(axis=1)
    felt |= setting.term_faults.marks > 0
    cancelled = strategy.wanted
    if (shade := strategy.shade) is not None:
        # The bias bound rests on the rates in the shade, so their layers are probed too.
        felt |= shade.left.any(axis=1)
        cancelled = cancelled * np.minimum(shade.held / usual_share, 1)
    return cancelled, felt


def _add_calibration(uses: Uses, setting: Setting, unknowns: Unknowns) -> None:
    """Add to ``uses`` that the flips of the preparation are taken out of TREX's factors.

    On a qubit that no layer acts on, that undoes their corrections exactly, whatever their rate.
    """
    circuit = setting.circuit
    busy = {qubit for _, pairs in set(circuit.layer_keys) for pair in pairs for qubit in pair}
    for qubit, calibrated in zip(circuit.qubits, setting.calibrated.T, strict=True):
        if calibrated.any() and (index := unknowns.flips["preparation"].get(qubit)) is not None:
            uses.felt[index] = qubit in busy
            uses.cancelled[:, index] = np.maximum(uses.cancelled[:, index], calibrated)
            uses.cancelled[:, index] *= qubit in busy
