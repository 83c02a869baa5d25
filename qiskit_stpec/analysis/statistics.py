"""Expectation values and their errors, from the evidence of a PUB (Appendices A.1 and C.4)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..design.setting import Setting
from ..shots.variances import Variances
from .tallies import Tallies
from .tally import Tally

# Above about this many rare events, the sample's own variance can be trusted.
_RARE = 8
_UNSEEN_FLIPS = 2
# The allowances for rare events fade as a sample grows, so further rounds count this share of them.
_LASTING = 0.25


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays are shaped like ``evs``.

    Attributes:
        survivors: The randomizations that each error bar rests on, in effect.
        blur: The variance that sampling noise adds to a plain estimate of the model's.
        terms: The value of each term at each point.
        spread: The measured variance for one randomization, had it been drawn from the model.
    """

    evs: np.ndarray
    statistical_stds: np.ndarray
    model_stds: np.ndarray
    survivors: np.ndarray
    blur: np.ndarray
    terms: np.ndarray
    spread: Variances

    @cached_property
    def stds(self) -> np.ndarray:
        """The whole error."""
        return np.asarray(np.hypot(self.statistical_stds, self.model_stds))


def estimate(tallies: Tallies) -> Estimates:
    """Divide each term's estimate by its TREX factor, and combine the terms."""
    task, groups = tallies.design.task, len(tallies.design.latest)
    observables, points = task.entries
    found = np.zeros((6, len(task.angles), len(task.observables.constants)))
    found[0], found[3] = task.observables.constants, np.inf
    terms = np.full((len(task.angles), len(task.observables.terms)), np.nan)
    cells = []
    for point in range(len(task.angles)):
        if groups:
            terms[point], own = _at_point(tallies, point, found[:, point])
            cells.append(own)
    evs, statistical, model, survivors, blur, calibration = (
        np.asarray(part[points, observables]) for part in found
    )

    circuit = sparse.csr_array((points.size, 0))
    if cells:
        rows = points.ravel() * found.shape[2] + observables.ravel()
        circuit = sparse.csr_array(sparse.block_diag(cells, "csr")[rows])
    spread = Variances(circuit, calibration.ravel(), np.zeros(points.size), np.zeros(points.size))
    stds = (np.asarray(np.sqrt(variance)) for variance in (statistical, model))
    return Estimates(evs, next(stds), next(stds), survivors, blur, terms, spread)


def _at_point(tallies: Tallies, point: int, out: np.ndarray) -> tuple[np.ndarray, sparse.coo_array]:
    """Fill in each observable's figures. Return the terms' values, and the spread by basis."""
    evs, variance, model, survivors, blur, calibration = out
    design, observables = tallies.design, tallies.design.task.observables
    factors, (prepared, errors) = tallies.factors[: len(observables.terms)], tallies.prepared
    values, fewest = np.full(len(factors), np.nan), np.full(len(evs), np.inf)
    shifts, doubt = np.zeros((2, *errors.shape)), np.zeros(len(evs))
    entries = [np.zeros((3, 0))]
    for setting in design.current:
        if (tally := tallies.cells.get((setting.group, point))) is None:
            continue
        terms = setting.terms
        scale = prepared[terms] / factors[terms]
        values[terms], scale = scale * tally.means, np.nan_to_num(scale)
        moved = scale[:, None] * tally.shifts()
        shifts[:, terms, : moved.shape[2]] = moved
        rows, block = observables.block(terms)
        seen = tally.variance(block * scale)
        unseen = _unseen(tally, setting, block * scale, seen) + _unseen_weights(
            tally, block * scale
        )
        own = seen + unseen
        variance[rows] += own
        # Weights far from the model's own are heavy-tailed, and show their variance late.
        excess = np.broadcast_to(tally.log_excess_sum / tally.weight_sum, len(terms))
        counts = np.where(block != 0, tally.survivors, np.inf)
        fewest[rows] = np.minimum(fewest[rows], counts.min(axis=1))
        counts = counts * np.exp(-np.minimum(2 * excess, 50)) * tally.effective_count / tally.count
        doubt[rows] += own**2 / np.maximum(counts.min(axis=1), 1e-50)
        ideal = (seen + _LASTING * unseen) * tally.effective_count
        ideal *= np.exp(-(block**2 @ excess) / (block**2).sum(axis=1))
        entries.append(np.array([rows, np.full(len(rows), setting.group), ideal]))
    known = np.nan_to_num(values)
    if (tally := tallies.calibration) is not None:
        slopes = np.zeros((len(evs), len(tallies.factors)))
        slopes[:, : len(known)] = observables.coefficients.toarray() * np.nan_to_num(
            values / factors
        )
        own = tally.variance(slopes)
        variance += own
        doubt += own**2 / tally.effective_count
        calibration[:] = own * tally.effective_count

    evs += observables.coefficients @ values
    survivors[:] = np.divide(variance**2, doubt, fewest.copy(), where=doubt > 0)
    variance[np.isnan(evs) | (fewest < 2)] = np.nan
    if errors.shape[1]:
        # The folds' sampling noise is independent, so their product is free of it.
        first, second = (observables.coefficients @ (s + known[:, None] * errors) for s in shifts)
        blur[:] = ((first - second) ** 2).mean(axis=1) / 4
        # An error that is lost in that noise is not known to be zero.
        model[:] = np.maximum((first * second).mean(axis=1), blur / 10)
    rows, groups, ideal = np.hstack(entries)
    places = rows.astype(int), groups.astype(int)
    return values, sparse.coo_array((ideal, places), (len(evs), len(design.latest)))


def _unseen(tally: Tally, setting: Setting, weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Allow for rare flips and rare signs, which a sample may lack and then look falsely sharp."""
    missing = np.maximum(tally.expected_negatives - tally.negatives, 0)
    steps = np.abs(weights) * np.nan_to_num(2 * np.abs(tally.means) / np.maximum(tally.usable, 1))
    kept = np.where(tally.kept > 0, tally.kept, np.inf)
    flip = weights**2 @ (4 * tally.second_moments / tally.count / kept**2)
    # A correction that was drawn too seldom weighs more. Each adds its share of ln E w².
    drawn = -2 * np.log(
        np.clip(1 - 2 * tally.expected_negatives / np.maximum(tally.usable, 1), 1e-9, 1)
    )
    drawn = np.maximum(drawn, 1e-100)
    heavier = np.maximum(np.log(tally.second_moments / tally.weight_square_sum) / drawn, 1)
    # A few of those may all flip the outcome by chance, so allow for one that does not.
    other = (
        (heavier - 1)
        * np.minimum(tally.expected_negatives, 1)
        / (1 + (tally.negatives / _RARE) ** 2)
    )
    # In a Clifford circuit a correction in the cone flips the outcome, which undoes its sign.
    if setting.light_cone and not len(setting.circuit.rotations):
        missing, other = 0 * missing, 0 * other
    signs = (steps @ np.sqrt(missing / (1 + tally.negatives) ** 1.5)) ** 2
    flips = _UNSEEN_FLIPS * flip / (1 + (seen / np.maximum(_RARE * flip, 1e-150)) ** 2)
    return np.maximum(signs - seen, 0) + steps**2 @ other + flips


def _unseen_weights(tally: Tally, weights: np.ndarray) -> np.ndarray:
    """Allow for large weights, which are rare. The models say how many a sample should have."""
    spreads = (
        np.sqrt(np.maximum(tally.unseen_variance, 0)) * tally.count / np.maximum(tally.usable, 1)
    )
    stds = np.abs(weights * np.nan_to_num(tally.means)) * spreads / tally.weight_sum
    # Terms share some of their corrections, so they lie between independent and alike.
    return stds.sum(axis=1) * np.linalg.norm(stds, axis=1)
