"""Put a run's error bars in the terms of the rule: each PUB's V, and the n that it has had."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..budget.learning import Learning
from ..budget.rule import Standing
from ..budget.variances import Counts, Variances
from .dead_qubits import find_dead_qubits
from .reduction import Reduction
from .statistics import Estimates
from .tallies import Tallies
from .validation import judge_model

# Weights beyond this excess are worth nothing in any case, and the count must stay above zero.
_MOST_LOG_EXCESS = 50


def measure_standings(reduction: Reduction) -> list[Standing]:
    """Return where each PUB stands, once all of a run's jobs so far have finished.

    V is each part's reported variance times its n. So Σ V/n is the square of the error bar, but
    for allowances that will fade.
    """
    manifest = reduction.manifest
    study = manifest.study
    learning = Learning(manifest.designs, study) if study and not study.fixed else None
    return [_standing(reduction, pub, learning) for pub in range(len(manifest.designs))]


def _standing(reduction: Reduction, pub: int, learning: Learning | None) -> Standing:
    manifest, tallies, estimates = (
        reduction.manifest,
        reduction.tallies[pub],
        reduction.estimates[pub],
    )
    design, stds = tallies.design, estimates.stds.ravel()
    learning = learning if design.learns else None
    had = _had(tallies, stds)._replace(
        learning=_learned(reduction, pub, learning) if learning else 0.0
    )
    absurd = stds > tuning.ABSURD * design.task.precision
    seen = np.isfinite(stds) & ~absurd

    def if_seen(variances: np.ndarray) -> np.ndarray:
        return np.where(seen, variances.ravel(), 0)

    cells = _lasting_variances(estimates, design.task.precision).tocoo()
    circuit = np.where(seen[cells.row], cells.data, 0) * had.circuit.ravel()[cells.col]
    angles = if_seen(estimates.angle_variances)
    model = np.maximum(if_seen(estimates.model_stds) ** 2 - angles, 0)
    standing = Standing(
        precision=design.task.precision,
        shots=design.shots_per_randomization,
        variances=Variances(
            circuit=sparse.csr_array((circuit, (cells.row, cells.col)), cells.shape),
            calibration=if_seen(estimates.calibration_variances) * had.calibration,
            learning=model * had.learning,
            fixed=model * (not had.learning) + angles,
        ),
        had=had,
        effective=if_seen(estimates.effective_counts),
        # One small fit can give such an error bar by chance.
        lost=(absurd & (len(manifest.rounds) > 1)) | find_dead_qubits(reduction, pub).values,
        within_plan=bool(manifest.within_plans[pub]),
        matched=learning is not None and learning.study.kept is None,
    )
    if standing.within_plan or not standing.unmet.any():
        return standing
    return replace(standing, model_holds=not any(judge_model(tallies, estimates)[1]))


def _lasting_variances(estimates: Estimates, precision: float) -> sparse.csr_array:
    """Return each cell's variance, less what its allowance for rare events loses by the precision.

    With k times the shots an allowance a falls as 1/k², and the rest s as 1/k. So a counts as a/k,
    where s/k + a/k² is the squared precision. A value that meets the precision keeps it whole.
    The result is shaped (values, points × bases).
    """
    allowances = np.nan_to_num(estimates.cell_allowances.sum(axis=1)) / precision**2
    ratios = np.clip(np.nan_to_num(estimates.stds.ravel() / precision), 0, tuning.ABSURD) ** 2
    rest = np.maximum(ratios - allowances, 0)
    growth = np.maximum((rest + np.sqrt(rest**2 + 4 * np.minimum(allowances, ratios))) / 2, 1)
    fading = estimates.cell_allowances.multiply((1 - 1 / growth)[:, None])
    return sparse.csr_array(estimates.cell_variances - fading)


def _had(tallies: Tallies, stds: np.ndarray) -> Counts:
    """Return the randomizations of the next round that would be as good as those so far.

    Corrections that were drawn from a poor model have scattered weights, whose second moment is
    exp(excess) times the least. The next round draws from a better fit, and the excess falls as the
    learning grows, which is about as the variance has yet to fall.
    """
    design = tallies.design
    widest = np.nanmax(stds / design.task.precision, initial=1)
    removed = (1 - widest**-2.0) * design.learns
    circuit = np.zeros((len(design.task.angles), len(design.latest)))
    for (group, point), tally in tallies.cells.items():
        excess = min(tally.mean_log_excess, _MOST_LOG_EXCESS)
        circuit[point, group] = tally.effective_count * np.exp(-removed * excess)
    return Counts(circuit, tallies.calibration.effective_count if tallies.calibration else 0.0)


def _learned(reduction: Reduction, pub: int, learning: Learning) -> float:
    """Return the learning shots that would give a fit as good as the one that a PUB is weighed by.

    Matched rounds with the shares s and n shots each are worth 1/Σ(s²/n).
    """
    manifest, study = reduction.manifest, learning.study
    if study.kept is not None:
        return learning.equivalent(study.kept_shots + learning.layer_shots(manifest.pieces))
    rounds = ([piece for job in each.jobs for piece in job] for each in manifest.rounds)
    shots = [max(learning.equivalent(learning.layer_shots(pieces)), 1) for pieces in rounds]
    return float(1 / (reduction.fits.shares[pub] ** 2 / shots).sum())
