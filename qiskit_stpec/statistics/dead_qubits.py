"""Find the qubits that a run's own shots show to be dead, and the values that depend on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .tallies import Tallies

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


def find_dead_qubits(tallies: Tallies) -> DeadQubits:
    """Return those whose signal the learning has lost, or that the calibration cannot read.

    Of several copies, one with dead qubits counts only if all have some.
    """
    design, task = tallies.design, tallies.design.task
    lost = np.isin(design.qubits, tallies.lost_qubits)
    blind = np.zeros(len(lost), bool)
    if tallies.misread is not None and np.isnan(tallies.factors).any():
        blind = _blind_wires(*tallies.misread)
    spoilt = np.zeros(task.observables.terms.shape, bool)
    for setting in design.current if lost.any() or blind.any() else ():
        spoilt[setting.terms] = (setting.felt & lost) | (setting.calibrated & blind)
    by_observable = task.observables.sizes @ spoilt.any(axis=1) > 0
    dead = sorted(np.compress(spoilt.any(axis=0), design.qubits).tolist())
    return DeadQubits(dead, by_observable[task.entries.observables].ravel())


def _blind_wires(count: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return whether each wire's reading of 0 is no better than a guess, shaped (wires,)."""
    means = sums / count
    errors = np.sqrt(np.maximum(squares / count - means**2, 0) / count)
    return (means > _BLIND_FROM) & (means + _BLIND_WITHIN * errors >= 0.5)
