"""How far an error in the model can move a value, before any shot has shown it.

A rate that is off by δ in a term's light cone scales the term by exp(2δ).
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..learning.scope import Scope
from ..learning.study import Study
from ..logical.classes import FaultClasses
from ..noise.layer import RZZ, kind_of
from ..statistics.shifts import path_share
from ..strategy.design import Design
from ..strategy.setting import Setting


class Sensitivity(NamedTuple):
    """What a PUB needs of each layer's learning.

    Attributes:
        variances: What one shot on a layer leaves of a variance, shaped (observables, layers).
        felt: Whether the cones or the checks feel a layer at all, shaped (layers,).
    """

    variances: np.ndarray
    felt: np.ndarray


class _Uses(NamedTuple):
    """How a setting uses the unknown rates.

    Attributes:
        cancelled: How often a term cancels each, shaped (terms, unknowns). In a shaded cone, a
            fault whose influence is below the usual share counts that much less.
        felt: Whether each matters at all, shaped (unknowns,).
    """

    cancelled: np.ndarray
    felt: np.ndarray


# A variational loop plans the same settings at every step. An entry dies with its setting.
_USES: WeakKeyDictionary[Setting, dict[Scope, _Uses]] = WeakKeyDictionary()


def sensitivity_to_learning(design: Design, study: Study, values: np.ndarray | None) -> Sensitivity:
    """Return what a PUB's observables feel of each layer.

    A rate λ that is probed at depth d with n shots has a variance of about λ/(n·d), and an
    observable that cancels it g times feels 4g² of that. ``values`` are the terms' guessed values,
    shaped (terms,). Without them every term is ±1, and their errors add up.
    """
    sizes = _felt_sizes(design, values)
    observables, unknowns, noise = design.task.observables, study.unknowns, design.current[0].noise
    shares, rates = _gate_rows(design.current[0], study)
    slopes = np.zeros((len(observables.totals), unknowns.size))
    felt = np.zeros(unknowns.size, bool)
    members: dict[FaultClasses, sparse.csr_array] = {}
    for setting in design.current:
        known, faults = _USES.setdefault(setting, {}), setting.strategy.faults
        if unknowns.scope not in known:
            if faults not in members:
                members[faults] = _members(shares, faults)
            known[unknowns.scope] = _uses(setting, members[faults])
        rows, block = observables.block(setting.terms)
        slopes[rows] += (np.abs(block) * sizes[setting.terms]) @ known[unknowns.scope].cancelled
        felt |= known[unknowns.scope].felt

    in_layer = np.zeros((unknowns.size, len(study.scope.supports)))
    for column, support in enumerate(study.scope.supports):
        in_layer[list(unknowns.layers[support.layer].values()), column] = 1
    depths = np.array([max(depths) for depths in study.depths(noise)])
    num_layers = np.maximum(in_layer.sum(axis=1, keepdims=True), 1)
    deep = slopes**2 @ (4 * rates[:, None] * in_layer / num_layers**2 / depths)
    qubits_read = np.count_nonzero(observables.terms, axis=1)
    if values is None:
        shallow = (observables.sizes @ np.sqrt(qubits_read))[:, None] ** 2 * (deep > 0)
    else:
        shallow = (observables.sizes.power(2) @ (qubits_read * sizes**2))[:, None] * (deep > 0)
    shallow *= sum(
        np.mean([*flips.values()] or [0]) for flips in (noise.readout, noise.preparation)
    )
    variances = tuning.DEEP_PROBES * path_share(
        design
    ) ** 2 * deep + tuning.SHALLOW_PROBES * shallow / len(depths)
    return Sensitivity(variances, felt @ in_layer > 0)


def _felt_sizes(design: Design, values: np.ndarray | None) -> np.ndarray:
    """Return the value that a relative error in each term is taken to multiply: (terms,)."""
    if values is None:
        return np.ones(len(design.task.observables.terms))
    return np.maximum(np.abs(values), tuning.LEAST_TYPICAL_VALUE)


class _GateRows(NamedTuple):
    """How the gate faults of a table rest on the unknowns.

    Attributes:
        shares: The share of each unknown in each of the table's first rows: (unknowns, rows).
        rates: The rate of each unknown, shaped (unknowns,).
    """

    shares: sparse.csr_array
    rates: np.ndarray


def _gate_rows(setting: Setting, study: Study) -> _GateRows:
    circuit, noise, unknowns = setting.circuit, setting.noise, study.unknowns
    by_layer, rates = {}, np.zeros(unknowns.size)
    for layer, key in dict(zip(circuit.layers, circuit.layer_keys, strict=True)).items():
        stated = noise.require(key, circuit.wires)
        rows, shares, keys = np.arange(len(stated.rates)), np.ones(len(stated.rates)), [key]
        if key[0] == RZZ and (rzz := noise.find_rzz(key[1], circuit.wires)):
            _, rows, shares = rzz.after if layer.gate == RZZ else rzz.before
            keys = [(gate, key[1]) for gate in _rzz_gates(study.scope, key[1])]
        columns = np.array([[unknowns.find(k, g) for g in stated.generators] for k in keys], int)
        rates[columns[columns >= 0]] = np.broadcast_to(stated.rates, columns.shape)[columns >= 0]
        knot, row = np.nonzero(columns[:, rows] >= 0)
        # A point feels one knot whole, or two by halves, and their errors are independent.
        entries = shares[row] / np.sqrt(len(keys)), (columns[knot, rows[row]], row)
        by_layer[layer] = sparse.csc_array(entries, (unknowns.size, len(rows)))
    return _GateRows(sparse.hstack([by_layer[layer] for layer in circuit.layers], "csr"), rates)


def _rzz_gates(scope: Scope, pairs: tuple[tuple[int, ...], ...]) -> list[str]:
    """Return the names of rzz at those angles at which a scope has all these pairs."""
    gates = scope.gates
    named = sorted({gate for gate, _ in gates if kind_of(gate) == RZZ})
    return [gate for gate in named if all((gate, pair) in gates for pair in pairs)]


def _members(shares: sparse.csr_array, faults: FaultClasses) -> sparse.csr_array:
    """Return how often each unknown is part of each fault, shaped (unknowns, faults)."""
    rows = np.flatnonzero(faults.fault_of_row[: shares.shape[1]] >= 0)
    merged = np.ones(len(rows)), (rows, faults.fault_of_row[rows])
    return shares @ sparse.csr_array(merged, (shares.shape[1], len(faults.rates)))


def _uses(setting: Setting, members: sparse.csr_array) -> _Uses:
    strategy, faults = setting.strategy, setting.strategy.faults
    felt = strategy.heeded.any(axis=1) | faults.detected(strategy.used)[faults.classes].any(axis=1)
    felt |= setting.term_faults.marks > 0
    cancelled = strategy.wanted
    if (shade := strategy.shade) is not None:
        # The bias bound rests on the rates in the shade, so their layers are probed too.
        felt |= shade.left.any(axis=1)
        cancelled = cancelled * np.minimum(shade.held / tuning.PATH_SHARE, 1)
    return _Uses((members @ cancelled).T.astype(np.float32), members @ felt > 0)


def given_model_variances(design: Design, values: np.ndarray | None) -> np.ndarray:
    """Return what the stated errors of a model add to each variance, shaped (observables,)."""
    stds = np.zeros(len(design.task.observables.terms))
    for setting in design.current:
        if setting.noise.num_deviations:
            term_faults, strategy = setting.term_faults, setting.strategy
            table, places = term_faults.table, strategy.faults.fault_of_row
            shape = len(strategy.wanted) + 1, len(table.deviations)
            sources = sparse.csr_array((np.ones(len(table)), (places + 1, table.sources)), shape)
            errors = 2.0 * (sources[1:].T @ strategy.wanted).T @ table.deviations
            stds[setting.terms] = np.sqrt((errors**2).mean(axis=1))
    return (
        path_share(design) * (design.task.observables.sizes @ (stds * _felt_sizes(design, values)))
    ) ** 2
