"""How far an error in the model can move a value, before any shot has shown it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from ..design.design import Design
from ..design.setting import Setting
from ..learning.study import Study
from ..learning.unknowns import Unknowns
from ..logical.classes import FaultClasses
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit

# Measured on simulated lattices: the variance that a layer's deep probes leave, over 4Σg²λ/(n·d),
# and that of its shallow ones, which fix the gauge, for each qubit that a term reads,
# over the rate of readout and preparation flips.
_DEEP, _SHALLOW = 4.0, 20.0
# A fault in the cone of a non-Clifford circuit flips about half of a term's Pauli paths.
_PATH_SHARE = 0.5


def path_share(design: Design) -> float:
    """Return the share of a fault's full effect that a term is expected to suffer."""
    return _PATH_SHARE if len(design.task.circuit.rotations) else 1.0


@lru_cache(maxsize=16)
def _gate_rows(
    circuit: LayeredCircuit, noise: NoiseModel, unknowns: Unknowns
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknown of each gate fault in a fault table, and the rate of each unknown."""
    found, rates = {}, np.zeros(unknowns.size + 1)
    for key in set(circuit.layer_keys):
        layer = noise.require(key, circuit.wires)
        found[key] = np.array([unknowns.find(key, g) for g in layer.generators], int)
        rates[found[key]] = layer.rates
    return np.concatenate([found[key] for key in circuit.layer_keys]), rates[:-1]


@lru_cache(maxsize=16)
def _members(
    circuit: LayeredCircuit, noise: NoiseModel, faults: FaultClasses, unknowns: Unknowns
) -> sparse.csr_array:
    """Count how often each unknown is part of each fault."""
    places = _gate_rows(circuit, noise, unknowns)[0]
    rows = np.flatnonzero((places >= 0) & (faults.fault_of_row[: len(places)] >= 0))
    shape = unknowns.size, len(faults.rates)
    return sparse.csr_array((np.ones(len(rows)), (places[rows], faults.fault_of_row[rows])), shape)


@lru_cache(maxsize=64)
def _counts(setting: Setting, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """Count how often each term cancels each unknown, and mark those that matter at all."""
    strategy, faults = setting.choice.strategy, setting.choice.strategy.faults
    members = _members(setting.circuit, setting.noise, faults, unknowns)
    felt = strategy.heeded.any(axis=1) | faults.detected(strategy.used)[faults.classes].any(axis=1)
    felt |= setting.choice.term_faults.marks > 0
    return (members @ strategy.wanted).T.astype(np.float32), members @ felt > 0


def learning_variances(design: Design, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Return what one shot on each layer leaves of each observable's variance.

    With it comes whether the cones or the checks feel each layer at all.
    """
    observables, unknowns, current = design.task.observables, study.unknowns, design.current
    slopes = np.zeros((len(observables.totals), unknowns.size))
    matters = np.zeros(unknowns.size, bool)
    for setting in current:
        (counts, marked), (rows, block) = (
            _counts(setting, unknowns),
            observables.block(setting.terms),
        )
        slopes[rows] += sparse.csr_array(np.abs(block)) @ counts
        matters |= marked
    members = np.zeros((unknowns.size, len(study.scope.supports)))
    for column, support in enumerate(study.scope.supports):
        members[list(unknowns.layers[support.layer].values()), column] = 1
    rates = _gate_rows(current[0].circuit, current[0].noise, unknowns)[1]
    depths = np.array([max(depths) for depths in study.depths(current[0].noise)])
    shared = np.maximum(members.sum(axis=1, keepdims=True), 1)
    deep = slopes**2 @ (4 * rates[:, None] * members / shared**2 / depths)
    weights = np.count_nonzero(observables.terms, axis=1)
    shallow = (observables.sizes @ np.sqrt(weights))[:, None] ** 2 * (deep > 0)
    felt = matters @ members > 0
    flips = current[0].noise.readout, current[0].noise.preparation
    shallow *= sum(np.mean([*part.values()] or [0]) for part in flips)
    return _DEEP * path_share(design) ** 2 * deep + _SHALLOW * shallow / len(depths), felt


def given_variances(design: Design) -> np.ndarray:
    """Return each observable's variance from the stated errors of a model that is not learned."""
    stds = np.zeros(len(design.task.observables.terms))
    for setting in design.current:
        if setting.noise.num_deviations:
            term_faults, strategy, _ = setting.choice
            table, places = term_faults.table, strategy.faults.fault_of_row
            shape = len(strategy.wanted) + 1, len(table.deviations)
            sources = sparse.csr_array((np.ones(len(table)), (places + 1, table.sources)), shape)
            errors = 2.0 * (sources[1:].T @ strategy.wanted).T @ table.deviations
            stds[setting.terms] = np.sqrt((errors**2).mean(axis=1))
    return (path_share(design) * (design.task.observables.sizes @ stds)) ** 2
