"""The exact noisy value of a Clifford circuit's stabiliser, as in the paper's Appendix D.3."""

from __future__ import annotations

import numpy as np

from ..spacetime.bits import unpack
from ..spacetime.frame import Frame, anticommuting
from .acceptance import log_acceptance
from .terms import TermFaults


def ideal_values(frame: Frame, letters: np.ndarray) -> np.ndarray:
    """Return each term's value, 0 or ±1, at the end of a circuit without rotations."""
    values = np.zeros(len(letters))
    for index, term in enumerate(letters):
        wires = np.flatnonzero(term)
        image, phase = frame.product(frame.record_sites[wires], term[wires])
        values[index] = 0 if image[: len(image) // 2].any() else 1 - phase
    return values


def noisy_values(term_faults: TermFaults, used: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the factor by which the noise scales each post-selected term, to all orders.

    With it come the plausible errors of its logarithm. If the syndrome graph is too wide for the
    sum, this returns ``None``.
    """
    table, faults = term_faults.table, term_faults.faults
    images = table.combine(term_faults.frame.images)[faults.rows]
    flips = unpack(anticommuting(images, term_faults.images), len(term_faults.terms))
    logs = -2 * faults.sums(faults.rates, flips).sum(axis=0)
    if used.any():
        # Flipping the sign of the faults that flip a term turns the acceptance into its sum.
        signed = log_acceptance(faults, used, faults.rates, 1 - 2 * flips.view(np.int8))
        if signed is None or (plain := log_acceptance(faults, used, faults.rates)) is None:
            return None
        logs += signed - plain
    missed = flips & ~faults.detected(used)[faults.classes]
    return np.exp(logs), -2.0 * missed.T @ table.deviations[table.sources[faults.rows]]
