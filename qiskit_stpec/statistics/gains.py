"""A PUB's values at a gain of 0, from its tallies at other gains (docs/extrapolation.md).

The fit takes the errors of the circuit's shots, which are independent between the gains. An error
of the calibration or of the model moves all gains at once, and leaves a curve as plausible as it
was. So those pass through the fit by its derivatives, and are added to its error bar.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..extrapolation.fit import extrapolate
from ..extrapolation.prior import Prior
from .estimates import Curves, Estimates, estimate, model_shifts, model_variances
from .tallies import Tallies

# The error bar is calibrated for fits to at least this many gains. A value with fewer is NaN.
_LEAST_GAINS = 3
# A gain without a value enters the fit with this error bar, in units of the range.
_UNKNOWN = 1e3


def extrapolated(by_gain: Sequence[Tallies], plain: Tallies) -> Estimates:
    """Return a PUB's estimates at a gain of 0.

    Args:
        by_gain: The tallies at each gain, whose designs have the settings of that gain.
        plain: The PUB's own tallies, whose design has the gains.
    """
    design, found = plain.design, [estimate(each) for each in by_gain]
    assert design.gains is not None
    task, gains, dampings = design.task, design.gains.gains, design.gains.dampings
    shares, copies = zip(*plain.each, strict=True)
    priors = [own.design.gains.dampings.prior(task) for own in copies if own.design.gains]
    prior, shape = Prior.mixed(priors, np.array(shares)), task.entries[0].shape

    def columns(name: str) -> np.ndarray:
        return np.stack([np.ravel(getattr(each, name)) for each in found], axis=1)

    values = columns("evs")
    variances = np.maximum(columns("statistical_stds") ** 2 - columns("calibration_variances"), 0)
    known = np.isfinite(values + variances)
    curves = Curves(prior, gains, np.where(known, values, np.nan), np.sqrt(variances))
    fit = extrapolate(prior, gains, *filled(curves))
    usable = np.where(known.sum(axis=1) >= _LEAST_GAINS, 1, np.nan)
    slopes = np.where(known, fit.sensitivities, 0)
    from_shots = slopes**2 * np.where(known, variances, 0)
    calibration, model = _shared_variances(by_gain, found, slopes)
    # An error bar rests on (Σv)²/Σ(v²/n) randomizations in effect, as in one gain's estimates.
    counts = np.where(known, np.maximum(columns("effective_counts"), 1e-50), np.inf)
    doubt = (from_shots**2 / counts).sum(axis=1)
    effective = np.divide(from_shots.sum(axis=1) ** 2, doubt, counts.min(axis=1), where=doubt > 0)

    def by_cell(name: str) -> sparse.csr_array:
        pairs = zip(found, slopes.T, strict=True)
        return sparse.csr_array(sum(getattr(e, name).multiply(s[:, None] ** 2) for e, s in pairs))

    # The tests of the model need only the terms' rough sizes.
    growth = np.exp(np.minimum(gains[0] * dampings.typical.mean(axis=0), 50))
    return Estimates(
        evs=(fit.evs * usable).reshape(shape),
        statistical_stds=(np.sqrt(from_shots.sum(axis=1) + calibration) * usable).reshape(shape),
        rate_variances=model.reshape(shape),
        effective_counts=effective.reshape(shape),
        terms=np.clip(found[0].terms * growth, -1, 1),
        cell_variances=by_cell("cell_variances"),
        cell_allowances=by_cell("cell_allowances"),
        calibration_variances=calibration.reshape(shape),
        extrapolation_variances=(fit.own_stds**2 * usable).reshape(shape),
        curves=curves,
        copies=[
            extrapolated([each.copies[own.design.copy] for each in by_gain], own)
            for own in copies * bool(plain.copies)
        ],
    )


def filled(curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and covariances for the fit, in which a missing gain says nothing."""
    known, prior = np.isfinite(curves.values + curves.stds), curves.prior
    values = np.where(known, curves.values, prior.centre[:, None])
    stds = np.where(known, curves.stds, _UNKNOWN * prior.reach[:, None])
    return values, stds[:, :, None] ** 2 * np.eye(len(curves.gains))


def _shared_variances(
    by_gain: Sequence[Tallies], found: Sequence[Estimates], slopes: np.ndarray
) -> np.ndarray:
    """Return what the calibration and the model add to each variance, shaped (2, values).

    ``slopes`` has each value's derivative by its value at each gain, shaped (values, gains).
    """
    first, variances = by_gain[0], np.zeros((2, len(slopes)))
    task = first.design.task
    rows, points = (part.ravel() for part in task.entries)
    for point in range(task.reported_points):
        own = np.flatnonzero(points == point)
        coefficients = task.observables.coefficients[rows[own]]
        terms = np.nan_to_num([each.terms[point] for each in found])
        variances[0, own] = first.calibration_variance(
            coefficients.toarray() * (slopes[own] @ terms)
        )
        if first.prepared.log_errors.shape[1]:
            moved = (model_shifts(*each, point) for each in zip(by_gain, terms, strict=True))
            by_fold = [
                [slope[:, None] * (coefficients @ fold) for fold in folds]
                for folds, slope in zip(moved, slopes[own].T, strict=True)
            ]
            variances[1, own] = model_variances(*np.sum(by_fold, axis=0))
    return variances
