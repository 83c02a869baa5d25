"""The exact noisy value of a Clifford circuit's stabiliser, from the paper's Appendix B.4."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..spacetime.bits import unpack
from ..spacetime.frame import Frame, anticommuting
from .acceptance import log_acceptance
from .terms import TermFaults


def ideal_values(frame: Frame, letters: np.ndarray) -> np.ndarray:
    """Return each term's value, 0 or ±1, after a circuit without rotations, shaped (terms,).

    ``letters`` holds the terms' letter codes, shaped (terms, wires).
    """
    values = np.zeros(len(letters))
    for index, term in enumerate(letters):
        wires = np.flatnonzero(term)
        image, phase = frame.product(frame.record_sites[wires], term[wires])
        values[index] = 0 if image[: len(image) // 2].any() else 1 - phase
    return values


class NoiseFactors(NamedTuple):
    """What the noise does to each post-selected term.

    Attributes:
        factors: The noisy value over the ideal one, shaped (terms,).
        log_deviations: The deviations of its logarithm, from the faults that the term's checks
            miss, shaped (terms, deviations).
    """

    factors: np.ndarray
    log_deviations: np.ndarray


def noisy_values(term_faults: TermFaults, used: np.ndarray) -> NoiseFactors | None:
    """Return the factor by which the noise scales each post-selected term, to all orders.

    The factor is exp(−2Σλ) α′/α. The sum is over the faults that flip the term, and α′ is the
    acceptance with their rates negated. If the syndrome graph is too wide for the Walsh sum, this
    returns ``None``.
    """
    table, faults = term_faults.table, term_faults.faults
    images = table.combine(term_faults.frame.images)[faults.rows]
    flips = unpack(anticommuting(images, term_faults.images), len(term_faults.terms))
    log_factors = -2 * faults.sums(faults.rates, flips).sum(axis=0)
    if used.any():
        # Flipping the sign of the faults that flip a term turns the acceptance into its sum.
        log_signed = log_acceptance(faults, used, faults.rates, 1 - 2 * flips.view(np.int8))
        if log_signed is None or (log_alpha := log_acceptance(faults, used, faults.rates)) is None:
            return None
        log_factors += log_signed - log_alpha
    missed = flips & ~faults.detected(used)[faults.classes]
    log_deviations = -2.0 * missed.T @ table.deviations[table.sources[faults.rows]]
    return NoiseFactors(np.exp(log_factors), log_deviations)
