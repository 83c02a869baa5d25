"""How far an error in the model can move a value, before any shot has shown it.

A rate that is off by δ in a term's light cone scales the term by exp(2δ).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..learning.study import Study
from ..statistics.shifts import path_share
from ..strategy.design import Design
from ..strategy.uses import find_uses


class Sensitivity(NamedTuple):
    """What a PUB needs of each layer's learning.

    Attributes:
        variances: What one shot on a layer leaves of a variance, shaped (observables, layers).
        felt: Whether the cones or the checks feel a layer at all, shaped (layers,).
    """

    variances: np.ndarray
    felt: np.ndarray


def sensitivity_to_learning(
    design: Design, study: Study, depths: np.ndarray, values: np.ndarray | None
) -> Sensitivity:
    """Return what one copy's observables feel of each layer of a study on its own qubits.

    A rate λ that is probed at depth d with n shots has a variance of about λ/(n·d), and an
    observable that cancels it g times feels 4g² of that. ``depths`` has each layer's d. ``values``
    are the terms' guessed values, shaped (terms,). Without them every term is ±1, and their errors
    add up.
    """
    sizes = _felt_sizes(design, values)
    observables, unknowns, noise = design.task.observables, study.unknowns, design.current[0].noise
    slopes = np.zeros((len(observables.totals), unknowns.size))
    felt, rates = np.zeros(unknowns.size, bool), np.zeros(unknowns.size)
    for setting, uses in zip(
        design.current, find_uses(design.current, unknowns, tuning.PATH_SHARE), strict=True
    ):
        rows, block = observables.block(setting.terms)
        slopes[rows] += (np.abs(block) * sizes[setting.terms]) @ uses.cancelled
        felt, rates = felt | uses.felt, uses.rates
    shown_by = _shown_by(study)
    shares = shown_by / np.maximum(shown_by.sum(axis=1, keepdims=True), 1) ** 2
    is_flip = np.arange(unknowns.size) >= unknowns.num_generators
    deep = slopes**2 @ (4 * (rates * ~is_flip)[:, None] * shares / depths)
    # A flip is seen once in a shot, beside those of the preparation and the readout.
    ends = sum(
        np.mean([flips.get(qubit, 0) for qubit in design.task.circuit.qubits])
        for flips in (noise.readout, noise.preparation)
    )
    flips = slopes**2 @ (4 * ((rates + ends) * is_flip)[:, None] * shares)
    qubits_read = np.count_nonzero(observables.terms, axis=1)
    if values is None:
        shallow = (observables.sizes @ np.sqrt(qubits_read))[:, None] ** 2 * (deep > 0)
    else:
        shallow = (observables.sizes.power(2) @ (qubits_read * sizes**2))[:, None] * (deep > 0)
    variances = path_share(design) ** 2 * (tuning.DEEP_PROBES * deep + tuning.FLIP_PROBES * flips)
    variances += tuning.SHALLOW_PROBES * ends * shallow / len(depths)
    return Sensitivity(variances, felt @ shown_by > 0)


def _shown_by(study: Study) -> np.ndarray:
    """Return whether each layer's probes are what determines each unknown: (unknowns, layers).

    Where the gates are learned too, it is only a choice of gauge how preparation and readout share
    their sum, which the reference shows. Where the gates are given, it takes their probes to tell.
    """
    unknowns, supports = study.unknowns, study.scope.supports
    ends = ("preparation", "readout") if study.scope.given else ()
    own = {"measure": ("mid_circuit_readout",), "reset": ("reset",)}
    shown = np.zeros((unknowns.size, len(supports)))
    for column, (key, _, _) in enumerate(supports):
        qubits, names = np.ravel(key[1]).tolist(), (*ends, *own.get(key[0], ()))
        flips = [row for name in names for row in unknowns.of_flips(name, qubits) if row >= 0]
        shown[[*unknowns.layers.get(key, {}).values(), *flips], column] = 1
    return shown


def _felt_sizes(design: Design, values: np.ndarray | None) -> np.ndarray:
    """Return the value that a relative error in each term is taken to multiply: (terms,)."""
    if values is None:
        return np.ones(len(design.task.observables.terms))
    return np.maximum(np.abs(values), tuning.LEAST_TYPICAL_VALUE)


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
