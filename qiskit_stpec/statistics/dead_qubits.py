"""Find the qubits that a run's own shots show to be dead, and the values that depend on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..budget.pieces import Role
from ..execution.experiment import Outcomes, count
from .reduction import Reduction

# A readout is blind if it is wrong this often, and within this many σ of one half. A qubit that is
# stuck is wrong in whole randomizations, so with few of them its share can be this far from a half.
_BLIND_FROM, _BLIND_WITHIN = 0.3, 3


class DeadQubits(NamedTuple):
    """Dead qubits that a PUB feels.

    Attributes:
        qubits: Their physical indices, in ascending order.
        values: Whether each value depends on any of them, shaped (values,).
    """

    qubits: list[int]
    values: np.ndarray


def find_dead_qubits(reduction: Reduction, pub: int) -> DeadQubits:
    """Return those whose signal the learning has lost, or that the calibration cannot read."""
    design = reduction.manifest.designs[pub]
    task, fit = design.task, reduction.fits.fit(pub) if design.learns else None
    lost = np.isin(task.circuit.qubits, fit.solution.lost if fit else [])
    blind = np.zeros(len(lost), bool)
    if np.isnan(reduction.tallies[pub].factors).any():
        pieces = (each for each in reduction.shots_of(pub) if each.piece.role == Role.CALIBRATION)
        if parts := [each.outcomes for each in pieces]:
            blind = _blind_wires(Outcomes.join(parts))
    spoilt = np.zeros(task.observables.terms.shape, bool)
    for setting in design.current if lost.any() or blind.any() else ():
        spoilt[setting.terms] = (setting.felt & lost) | (setting.calibrated & blind)
    by_observable = task.observables.sizes @ spoilt.any(axis=1) > 0
    qubits = np.compress(spoilt.any(axis=0), task.circuit.qubits).tolist()
    return DeadQubits(qubits, by_observable[task.entries.observables].ravel())


def _blind_wires(calibration: Outcomes) -> np.ndarray:
    """Return whether each wire's reading of 0 is no better than a guess, shaped (wires,)."""
    wrong = count(calibration.bits & calibration.valid) / np.maximum(count(calibration.valid), 1)
    means, errors = wrong.mean(axis=1), wrong.std(axis=1) / np.sqrt(wrong.shape[1])
    return (means > _BLIND_FROM) & (means + _BLIND_WITHIN * errors >= 0.5)
