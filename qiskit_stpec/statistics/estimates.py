"""Expectation values and their errors, from the tallies of a PUB (Appendices A.1 and C.4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..extrapolation.prior import Prior
from .rare_events import rare_event_variance, rare_weight_variance
from .tallies import Tallies

# A model error that is lost in the sampling noise of its own estimate is not known to be zero. It
# is given this share of that noise, which is about the least that the two folds can tell.
_LEAST_MODEL_SHARE = 0.1


class Curves(NamedTuple):
    """What an extrapolated PUB has measured.

    Attributes:
        prior: What was known of its values' curves before.
        gains: Shaped (gains,).
        values: The value at each gain, or NaN, shaped (values, gains).
        stds: Their errors from the circuit's shots alone, in the same shape.
    """

    prior: Prior
    gains: np.ndarray
    values: np.ndarray
    stds: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates:
    """A PUB's values and errors. Arrays are shaped like ``evs`` unless it says otherwise.

    Attributes:
        statistical_stds: From the circuit's and the calibration's shots. NaN if unknown.
        rate_variances: From the uncertainty of the noise model's rates.
        effective_counts: The randomizations that each error bar rests on, in effect.
        terms: The value of each Pauli term, shaped (points, terms).
        cell_variances: What each point and basis adds to the variance of each value, shaped
            (values, points × bases).
        cell_allowances: The part of those that allows for rare events, in the same shape.
        calibration_variances: What the calibration adds.
        angle_variances: From the uncertainty of the rzz gates' angles.
        misfit_variances: From the device's departures from the model, as far as they were seen.
        extrapolation_variances: The extrapolation's own, if the values are extrapolated.
        curves: What they are extrapolated from.
        copies: The estimates of each copy that counts, if the PUB has several.
    """

    evs: np.ndarray
    statistical_stds: np.ndarray
    rate_variances: np.ndarray
    effective_counts: np.ndarray
    terms: np.ndarray
    cell_variances: sparse.csr_array
    cell_allowances: sparse.csr_array
    calibration_variances: np.ndarray
    angle_variances: np.ndarray | float = 0.0
    misfit_variances: np.ndarray | float = 0.0
    extrapolation_variances: np.ndarray | float = 0.0
    curves: Curves | None = None
    copies: Sequence[Estimates] = ()

    @cached_property
    def model_stds(self) -> np.ndarray:
        """The standard error from all that is uncertain in the model."""
        return np.asarray(np.sqrt(self.rate_variances + self.angle_variances))

    @cached_property
    def stds_if_modelled(self) -> np.ndarray:
        """The standard error if the device obeys the model."""
        measured = np.hypot(self.statistical_stds, self.model_stds)
        return np.asarray(np.hypot(measured, self.extrapolation_stds))

    @cached_property
    def extrapolation_stds(self) -> np.ndarray:
        """The extrapolation's own error, which is 0 under cancellation."""
        return np.asarray(np.sqrt(self.extrapolation_variances) + np.zeros(self.evs.shape))

    @cached_property
    def misfit_stds(self) -> np.ndarray:
        """What the error bar allows for departures from the model."""
        return np.asarray(np.sqrt(self.misfit_variances) + np.zeros(self.evs.shape))

    @cached_property
    def stds(self) -> np.ndarray:
        """The whole standard error."""
        return np.asarray(np.hypot(self.stds_if_modelled, self.misfit_stds))


class _AtPoint(NamedTuple):
    """The estimates at one point. Arrays are shaped (observables,), but for the last three.

    Attributes:
        terms: Shaped (terms,).
        basis_variances: Shaped (observables, bases).
        basis_allowances: The part of those that allows for rare events, in the same shape.
    """

    evs: np.ndarray
    statistical_variances: np.ndarray
    model_variances: np.ndarray
    calibration_variances: np.ndarray
    effective_counts: np.ndarray
    terms: np.ndarray
    basis_variances: sparse.coo_array
    basis_allowances: sparse.coo_array


def estimate(tallies: Tallies) -> Estimates:
    """Return a PUB's values: each term's mean over its TREX factor, summed by the coefficients."""
    if tallies.copies:
        return _of_copies(tallies)
    task = tallies.design.task
    observables, points = task.entries
    num_observables = len(task.observables.constants)
    parts = [_at_point(tallies, point) for point in range(task.reported_points)]

    def shown(name: str) -> np.ndarray:
        table = np.reshape([getattr(part, name) for part in parts], (len(parts), num_observables))
        return np.asarray(table[points, observables])

    def by_cell(name: str) -> sparse.csr_array:
        if not parts:
            return sparse.csr_array((points.size, 0))
        blocks = sparse.csr_array(sparse.block_diag([getattr(part, name) for part in parts]))
        return blocks[points.ravel() * num_observables + observables.ravel()]

    return Estimates(
        evs=shown("evs"),
        statistical_stds=np.asarray(np.sqrt(shown("statistical_variances"))),
        rate_variances=shown("model_variances"),
        effective_counts=shown("effective_counts"),
        terms=np.reshape([part.terms for part in parts], (len(parts), len(task.observables.terms))),
        cell_variances=by_cell("basis_variances"),
        cell_allowances=by_cell("basis_allowances"),
        calibration_variances=shown("calibration_variances"),
    )


def _of_copies(tallies: Tallies) -> Estimates:
    """Return the weighted mean of the copies' estimates.

    Their shots are taken as independent. They share one fit, so the model's errors are averaged
    before they are squared.

    A copy whose rates are fitted too high gets both a larger value and a smaller share. That would
    bias the mean by the covariance of shares and values under the model's errors, which is taken
    off.
    """
    task, shares = tallies.design.task, [share for share, _ in tallies.each]
    copies = [estimate(own) for _, own in tallies.each]

    def total(values: Sequence[Any], power: int) -> Any:
        return sum(share**power * own for share, own in zip(shares, values, strict=True))

    terms, variances = total([c.terms for c in copies], 1), [c.statistical_stds**2 for c in copies]
    coefficients, constants = task.observables.coefficients, task.observables.constants
    rates = np.zeros((len(terms), len(constants)))
    for point, values in enumerate(terms if tallies.prepared.log_errors.shape[1] else ()):
        shifts = np.array(
            [model_shifts(own, np.nan_to_num(values), point) for _, own in tallies.each]
        )
        rates[point] = model_variances(*(coefficients @ fold for fold in total(list(shifts), 1)))
        moved = tallies.share_errors[tallies.shares > 0]
        values -= np.einsum("ce,cte->t", moved, shifts.mean(axis=1)) / moved.shape[1]
    counts = np.maximum([each.effective_counts for each in copies], 1e-50)
    variance, doubt = total(variances, 2), total(list(np.square(variances) / counts), 4)
    return Estimates(
        evs=task.reported(constants + (coefficients @ terms.T).T),
        statistical_stds=np.asarray(np.sqrt(variance)),
        rate_variances=task.reported(rates),
        effective_counts=np.where(doubt > 0, variance**2 / np.fmax(doubt, 1e-300), counts.min(0)),
        terms=terms,
        cell_variances=total([each.cell_variances for each in copies], 2),
        cell_allowances=total([each.cell_allowances for each in copies], 2),
        calibration_variances=np.asarray(total([c.calibration_variances for c in copies], 2)),
        copies=copies,
    )


def _at_point(tallies: Tallies, point: int) -> _AtPoint:
    """Return the estimates of all observables at one point.

    An error bar with the parts v_j, each from n_j randomizations, rests on (Σv)²/Σ(v²/n) of them
    in effect (Welch and Satterthwaite).
    """
    design, observables = tallies.design, tallies.design.task.observables
    size, num_terms = len(observables.constants), len(observables.terms)
    variance, doubt, calibration, model = np.zeros((4, size))
    values, fewest = np.full(num_terms, np.nan), np.full(size, np.inf)
    if not design.settings:
        no_bases = sparse.coo_array((size, 0))
        return _AtPoint(
            observables.constants, variance, model, calibration, fewest, values, no_bases, no_bases
        )

    factors, (prepared, prepared_errors) = tallies.factors[:num_terms], tallies.prepared
    entries = [np.zeros((4, 0))]
    for setting in design.current:
        if (tally := tallies.cells.get((setting.group, point))) is None:
            continue
        terms = setting.terms
        scale = prepared[terms] / factors[terms]
        values[terms], scale = scale * tally.means, np.nan_to_num(scale)
        rows, block = observables.block(terms)
        slopes = block * scale
        seen = tally.variance(slopes)
        unseen = rare_event_variance(tally, setting, slopes, seen, design.task.angles)
        own = seen + (unseen + rare_weight_variance(tally, slopes))
        variance[rows] += own
        entries.append(np.array([rows, np.full(len(rows), setting.group), own, unseen]))
        counts = np.where(block != 0, tally.survivors, np.inf)
        fewest[rows] = np.minimum(fewest[rows], counts.min(axis=1))
        doubt[rows] += own**2 / np.maximum((counts * tally.effective_share).min(axis=1), 1e-50)
    if (tally := tallies.calibration) is not None:
        calibration = tallies.calibration_variance(observables.coefficients.toarray() * values)
        variance += calibration
        doubt += calibration**2 / tally.effective_count

    evs = observables.constants + observables.coefficients @ values
    effective = np.divide(variance**2, doubt, fewest.copy(), where=doubt > 0)
    variance[np.isnan(evs) | (fewest < 2)] = np.nan
    if prepared_errors.shape[1]:
        by_fold = model_shifts(tallies, np.nan_to_num(values), point)
        model = model_variances(*(observables.coefficients @ fold for fold in by_fold))
    rows, groups, *parts = np.hstack(entries)
    places = rows.astype(int), groups.astype(int)
    whole, allowed = (sparse.coo_array((p, places), (size, len(design.latest))) for p in parts)
    return _AtPoint(evs, variance, model, calibration, effective, values, whole, allowed)


def model_shifts(tallies: Tallies, values: np.ndarray, point: int) -> np.ndarray:
    """Return how each error of the model moves each term in each fold: (2, terms, errors).

    ``values`` are the terms' estimates at that point, shaped (terms,).
    """
    if tallies.copies:
        return np.sum([s * model_shifts(own, values, point) for s, own in tallies.each], axis=0)
    prepared, errors = tallies.prepared
    shifts = np.zeros((2, *errors.shape))
    for setting in tallies.design.current:
        if (tally := tallies.cells.get((setting.group, point))) is not None:
            terms = setting.terms
            scale = np.nan_to_num(prepared[terms] / tallies.factors[terms])
            moved = scale[:, None] * tally.shifts()
            shifts[:, terms, : moved.shape[2]] = moved
    return shifts + values[:, None] * errors


def model_variances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the variance that the model's errors give each observable, shaped (observables,).

    The arguments are what each error does to each observable, as each fold sees it, shaped
    (observables, errors). The folds' sampling noise is independent, so their product is free of it.
    """
    sampling_noise = ((first - second) ** 2).mean(axis=1) / 4
    return np.maximum((first * second).mean(axis=1), _LEAST_MODEL_SHARE * sampling_noise)
