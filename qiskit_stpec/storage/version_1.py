"""The estimator of version 1, frozen, so that such a run keeps the values that it always had.

It is the paper's pooled mean (Appendices A.3 and C.4), without a control variate.
Do not improve it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.primitives import PubResult

from ..budget.manifest import Manifest
from ..budget.pieces import Role
from ..budget.rule import Stop
from ..report.result import write_result
from ..spacetime.bits import unpack
from ..statistics.counts import PieceShots, count_terms, fired_checks
from ..statistics.reduction import Reduction
from ..statistics.statistics import Estimates
from ..strategy.design import Design
from ..strategy.setting import Setting


class _Sample(NamedTuple):
    """Arrays shaped (randomizations, terms): the signed sum S, the shots N, and two marks."""

    sums: np.ndarray
    kept: np.ndarray
    usable: np.ndarray
    negative: np.ndarray

    @property
    def means(self) -> np.ndarray:
        """ΣS/ΣN of each term, or NaN if it kept no shot."""
        kept = self.kept.sum(axis=0)
        return np.divide(self.sums.sum(axis=0), kept, np.full(len(kept), np.nan), where=kept > 0)

    @property
    def residuals(self) -> np.ndarray:
        """(S − mean × N)/ΣN of each randomization and term."""
        centred = self.sums - np.nan_to_num(self.means) * self.kept
        return centred / np.maximum(self.kept.sum(axis=0), 1)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance of each row of ``weights`` times the terms' means."""
        size = len(self.sums)
        return ((self.residuals @ weights.T) ** 2).sum(axis=0) * size / max(size - 1, 1)


def result_as_version_1(reduction: Reduction, pub: int) -> PubResult:
    """Return the result of one PUB of a run that began in version 1."""
    manifest = reduction.manifest
    assert manifest.version_1_errors is not None
    plain = Reduction(_without_model_errors(manifest), reduction.slots, reduction.read_shots)
    design, errors = manifest.designs[pub], manifest.version_1_errors[pub]
    estimates = _estimate(design, errors, reduction.shots_of(pub), plain.estimates[pub])
    return write_result(reduction, pub, plain.tallies[pub], estimates, lambda: Stop.ONE_ROUND)


def _without_model_errors(manifest: Manifest) -> Manifest:
    """Return a manifest whose models state no errors, so that its shots are not weighed anew.

    Version 1 stored what those errors do to each term, in ``version_1_errors``.
    """

    def exact(setting: Setting) -> Setting:
        layers = tuple(replace(n, deviations=n.deviations[:, :0]) for n in setting.noise.layers)
        return replace(setting, noise=replace(setting.noise, layers=layers, flip_deviations={}))

    designs = [replace(d, settings=list(map(exact, d.settings))) for d in manifest.designs]
    return replace(manifest, designs=designs)


def _estimate(
    design: Design, errors: Sequence[np.ndarray], shots: Iterable[PieceShots], today: Estimates
) -> Estimates:
    """Return ``today`` with the values and the standard errors that version 1 gave.

    Args:
        design: The PUB.
        errors: For each setting, each term's relative change under each error of the model.
        shots: Those of the PUB's finished pieces.
        today: Today's estimates of the same shots, for what version 1 did not report.
    """
    task, observables = design.task, design.task.observables
    if not design.settings:
        return today
    samples = _samples(design, shots)
    calibration = samples.get((Role.CALIBRATION, 0, 0))
    factors = _readout_factors(design, calibration)
    terms = np.full((len(task.angles), len(observables.terms)), np.nan)
    evs, statistical, model = np.zeros((3, len(task.angles), len(observables.constants)))
    for point, values in enumerate(terms):
        for place, setting in enumerate(design.settings):
            if (sample := samples.get((Role.CIRCUIT, place, point))) is None:
                continue
            scale = setting.prediction.prepared / factors[setting.terms]
            values[setting.terms] = scale * sample.means
            rows, block = observables.block(setting.terms)
            statistical[point, rows] += _variance(sample, setting, block * np.nan_to_num(scale))
            too_few = np.count_nonzero(sample.kept, axis=0) < 2
            statistical[point, rows[(block[:, too_few] != 0).any(axis=1)]] = np.nan
        if calibration is not None:
            slopes = observables.coefficients.toarray() * np.nan_to_num(values / factors)
            statistical[point] += calibration.variance(slopes)
        evs[point] = observables.constants + observables.coefficients @ values
        model[point] = _model_variances(design, errors, np.nan_to_num(values))
    statistical[np.isnan(evs)] = np.nan
    entries = task.entries[1], task.entries[0]
    return replace(
        today,
        evs=np.asarray(evs[entries]),
        statistical_stds=np.asarray(np.sqrt(statistical[entries])),
        model_stds=np.asarray(np.sqrt(model[entries])),
        terms=terms,
    )


def _samples(design: Design, shots: Iterable[PieceShots]) -> dict[tuple[Role, int, int], _Sample]:
    """Return the sample of each role, setting and point."""
    parts = defaultdict(list)
    for _, piece, outcomes, corrections in shots:
        if corrections is None or corrections.weights is None:
            no_checks = np.zeros((0, len(design.calibrated)), bool)
            sums, kept = count_terms(outcomes, design.calibrated, outcomes.bits[:0], no_checks)
            sample = _Sample(sums, kept, np.ones(sums.shape, bool), np.zeros(sums.shape, bool))
        else:
            setting, weights = design.settings[piece.place], corrections.weights
            fired = fired_checks(outcomes, setting, unpack(weights.offsets, len(setting.checks)).T)
            sums, kept = count_terms(outcomes, setting.letters > 0, fired, setting.used)
            negative = unpack(weights.negative, len(setting.terms))
            usable = ~unpack(weights.blocked, len(setting.terms))
            signed = np.where(negative, -1.0, 1.0) * usable * np.exp(setting.prediction.log_gamma)
            sample = _Sample(sums * signed, kept * usable, usable, negative & usable)
        parts[piece.role, piece.place, piece.point].append(sample)
    return {key: _Sample(*map(np.vstack, zip(*own, strict=True))) for key, own in parts.items()}


def _readout_factors(design: Design, calibration: _Sample | None) -> np.ndarray:
    """Return each term's TREX factor, or NaN unless it is four standard errors above zero."""
    needed = design.calibrated.any(axis=1)
    if calibration is None:
        return np.where(needed, np.nan, 1)
    means, stds = np.nan_to_num(calibration.means), np.linalg.norm(calibration.residuals, axis=0)
    return np.where(needed, np.where(means > 4 * stds, means, np.nan), 1)


def _variance(sample: _Sample, setting: Setting, weights: np.ndarray) -> np.ndarray:
    """Return each observable's variance, with room for a flip or a sign that the sample lacks."""
    log_gamma, usable = setting.prediction.log_gamma, sample.usable.sum(axis=0)
    expected = -np.expm1(-log_gamma) / 2 * usable
    missing = np.maximum(expected - sample.negative.sum(axis=0), 0)
    steps = np.abs(weights) * np.nan_to_num(2 * np.abs(sample.means) / np.maximum(usable, 1))
    signs = (steps @ np.sqrt(missing / (1 + (expected / 8) ** 2))) ** 2
    kept = sample.kept.sum(axis=0)
    one_flip = weights**2 @ (4 * np.exp(2 * log_gamma) / np.where(kept > 0, kept, np.inf) ** 2)
    seen = sample.variance(weights)
    return seen + np.maximum(signs, one_flip - seen)


def _model_variances(
    design: Design, errors: Sequence[np.ndarray], values: np.ndarray
) -> np.ndarray:
    """Return the variance that the model's errors give each observable, for the worst state.

    A fault scales a Clifford circuit's value. Elsewhere it can shift a value of any size, so the
    scale of a Pauli, 1, stands in for the value, and no term's error offsets another's.
    """
    observables = design.task.observables
    order = np.argsort(np.concatenate([setting.terms for setting in design.settings]))
    changes = np.vstack(errors)[order]
    if not changes.size:
        return np.zeros(len(observables.constants))
    if len(design.task.circuit.rotations):
        return (observables.sizes @ np.sqrt((changes**2).mean(axis=1))) ** 2
    return ((observables.coefficients @ (values[:, None] * changes)) ** 2).mean(axis=1)
