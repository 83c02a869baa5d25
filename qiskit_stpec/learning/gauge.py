"""Use the freedom that no experiment can see to lower the overhead."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..spacetime.checks import Parity, check_images, record_matrix, trajectories
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from ..spacetime.gates import ANTICOMMUTES
from .unknowns import Unknowns

Target = tuple[LayeredCircuit, Sequence[Parity]]


def _prices(unknowns: Unknowns, targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
    """Return what a unit of each rate adds to ln Γ when it is positive, and when it is negative.

    An undetected fault costs 4λ if positive, and a detected one λ. Detected negative rates are
    priced too, since they add to the bias.
    """
    positive, negative = np.zeros((2, unknowns.size))
    for circuit, checks in targets:
        frame = build_frame(circuit)
        paths = trajectories(frame, check_images(frame, checks))
        for key in set(circuit.layer_keys) & unknowns.layers.keys():
            locations = [k for k, other in enumerate(circuit.layer_keys, 1) if other == key]
            letters, wires = unknowns.placed(key, circuit.qubits)
            hits = ANTICOMMUTES[:, paths[:, locations].transpose(2, 1, 0)]
            detected = (hits[letters[0], wires[0]] ^ hits[letters[1], wires[1]]).any(axis=2)
            rows = list(unknowns.layers[key].values())
            positive[rows] += np.where(detected, 1, 4).sum(axis=1)
            negative[rows] += detected.sum(axis=1)
        prepared = np.count_nonzero(paths[:, 0], axis=0)
        read = record_matrix(frame, checks).sum(axis=0)
        for wire, qubit in enumerate(circuit.qubits):
            positive[unknowns.flips["preparation"][qubit]] += 1 if prepared[wire] else 4
            positive[unknowns.flips["readout"][qubit]] += 1 if read[wire] else 4
    return positive, negative


def choose_gauge(
    unknowns: Unknowns, rates: np.ndarray, nonnegative: bool, targets: Sequence[Target]
) -> np.ndarray:
    """Move the rates to the gauge in which the targets cost least."""
    if unknowns.scope.gate_level or not targets or not (gauge := unknowns.gauge()).shape[1]:
        return rates
    moved = np.unique(gauge.indices)
    positive, negative = (prices[moved] for prices in _prices(unknowns, targets))
    signed = (moved < unknowns.num_generators) & (not nonnegative)
    identity = sparse.eye_array(len(moved))
    # The rates are split into positive and negative parts, in units that suit the solver.
    solution = linprog(
        np.r_[np.zeros(gauge.shape[1]), positive + 1e-3, negative + 1e-3],
        A_eq=sparse.hstack([-sparse.csr_array(gauge)[moved], identity, -identity]),
        b_eq=1e4 * rates[moved],
        bounds=[(None, None)] * gauge.shape[1]
        + [(0, None)] * len(moved)
        + [(0, None if free else 0) for free in signed],
    )
    if solution.success:
        rates = rates + gauge @ solution.x[: gauge.shape[1]] / 1e4
    bounded = nonnegative | (np.arange(unknowns.size) >= unknowns.num_generators)
    return np.where(bounded, np.maximum(rates, 0), rates)
