"""Expectation values and their errors, from the tallies of a PUB."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..planning.setting import CALIBRATION, Pub
from .tally import Tally

# The tally of each setting and point. The calibration is at (CALIBRATION, 0).
Tallies = Mapping[tuple[int, int], Tally]
# A TREX factor that is not this many standard errors above zero cannot be divided by.
_CLEAR_OF_ZERO = 4
# Above about this many negative signs, the sample's own variance can be trusted.
_RARE = 8


class Estimates(NamedTuple):
    """Arrays shaped like ``evs``. ``survivors`` counts the randomizations behind each value."""

    evs: np.ndarray
    statistical_stds: np.ndarray
    model_stds: np.ndarray
    survivors: np.ndarray


def by_term(pub: Pub, name: str) -> np.ndarray:
    """Gather a field of the settings in the order of the PUB's terms."""
    if not pub.settings:
        return np.zeros(0)
    order = np.argsort(np.concatenate([setting.terms for setting in pub.settings]))
    return np.concatenate([getattr(setting, name) for setting in pub.settings])[order]


def readout_factors(pub: Pub, tallies: Tallies) -> np.ndarray:
    """Return the measured TREX factor of each term, or NaN where there is no usable one."""
    size = len(pub.task.observables.terms)
    needed = by_term(pub, "calibrated").reshape(size, -1 if size else 0).any(axis=1)
    if (calibration := tallies.get((CALIBRATION, 0))) is None:
        return np.where(needed, np.nan, 1)
    factors = calibration.means()
    errors = np.sqrt(calibration.variance(sparse.eye_array(size, format="csr")))
    return np.where(needed, np.where(factors > _CLEAR_OF_ZERO * errors, factors, np.nan), 1)


def estimate(pub: Pub, tallies: Tallies) -> Estimates:
    """Compute γ ΣS/ΣN over the TREX factor for each term, and combine the terms."""
    observables, points = pub.task.entries
    factors = readout_factors(pub, tallies)
    found = np.zeros(
        (len(Estimates._fields), len(pub.task.angles), *pub.task.observables.constants.shape)
    )
    for point in range(len(pub.task.angles)):
        if len(wanted := pub.task.observables_at(point)):
            found[:, point, wanted] = _at_point(pub, tallies, factors, point, wanted)
    return Estimates(*(np.asarray(part[points, observables]) for part in found))


def _at_point(
    pub: Pub, tallies: Tallies, factors: np.ndarray, point: int, wanted: np.ndarray
) -> list[np.ndarray]:
    observables = pub.task.observables
    coefficients, sizes = observables.coefficients[wanted], observables.sizes[wanted]
    values, survivors = np.full(len(factors), np.nan), np.zeros(len(factors))
    variance = np.zeros(len(wanted))
    for index, setting in enumerate(pub.settings):
        if (tally := tallies.get((index, point))) is None:
            continue
        terms = setting.terms
        scale = np.exp(setting.log_gamma) * setting.prepared / factors[terms]
        values[terms], survivors[terms] = scale * tally.means(), tally.survivors
        variance += tally.variance(sparse.csr_array(coefficients[:, terms] * np.nan_to_num(scale)))
        # When negative signs are rare, a sample with too few of them looks falsely sharp. Their
        # expected number is known, so the missing ones are added to the variance.
        expected = -np.expm1(-setting.log_gamma) / 2 * tally.usable
        missing = np.maximum(expected - tally.negatives, 0) / (1 + (expected / _RARE) ** 2)
        step = 2 * np.abs(values[terms]) / np.maximum(tally.usable, 1)
        variance += (sizes[:, terms] @ np.nan_to_num(step * np.sqrt(missing))) ** 2
    if (calibration := tallies.get((CALIBRATION, 0))) is not None:
        slopes = np.nan_to_num(values / factors)
        variance += calibration.variance(sparse.csr_array(coefficients * slopes))

    evs = coefficients @ values + observables.constants[wanted]
    fewest = np.array(
        [survivors[row].min(initial=np.inf) for row in np.split(sizes.indices, sizes.indptr[1:-1])]
    )
    stds = np.where(np.isnan(evs) | (fewest < 2), np.nan, np.sqrt(variance))
    return [evs, stds, _model_stds(pub, coefficients, values), fewest]


def _model_stds(pub: Pub, coefficients: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Carry the model's plausible errors into the values.

    A fault scales a Clifford circuit's value. Elsewhere it can shift a value of any size, so the
    scale of a Pauli, 1, stands in for the value, and no term's error offsets another's.
    """
    deviations = by_term(pub, "deviations")
    if not deviations.size:
        return np.zeros(coefficients.shape[0])
    if len(pub.task.circuit.rotations):
        return abs(coefficients) @ np.sqrt((deviations**2).mean(axis=1))
    shifts = coefficients @ (np.nan_to_num(values)[:, None] * deviations)
    return np.sqrt((shifts**2).mean(axis=1))
