"""Put a run's error bars in the terms of the rule: each PUB's V, and the counts that it has had."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..budget.rule import Standing
from ..statistics.dead_qubits import find_dead_qubits
from ..statistics.validation import judge_model
from .reduction import Reduction


def measure_standings(reduction: Reduction) -> list[Standing]:
    """Return where each PUB stands, once all of a run's jobs so far have finished.

    V is each unit's reported variance times its count. So Σ V/n is the square of the error bar, but
    for allowances that will fade.
    """
    return [_standing(reduction, pub) for pub in range(len(reduction.manifest.designs))]


def _standing(reduction: Reduction, pub: int) -> Standing:
    manifest, parts = reduction.manifest, reduction.parts
    tallies, estimates = reduction.tallies[pub], reduction.estimates[pub]
    stds = estimates.stds.ravel()
    absurd = stds > tuning.ABSURD * tallies.design.task.precision
    seen = np.isfinite(stds) & ~absurd
    # A value without a usable error bar may overflow here, and is then cleared.
    with np.errstate(over="ignore", invalid="ignore"):
        shares = [part.measure(pub, reduction) for part in parts.serving(pub)]
        standing = parts.standing(pub, shares)
    variances = standing.variances.copy()
    variances.data[~np.repeat(seen, np.diff(variances.indptr))] = 0
    standing = replace(
        standing,
        variances=variances,
        fixed=np.where(seen, standing.fixed, 0),
        effective=np.where(seen, estimates.effective_counts.ravel(), 0),
        # One small fit can give such an error bar by chance.
        lost=(absurd & (len(manifest.rounds) > 1)) | find_dead_qubits(tallies).values,
        within_plan=reduction.bills[pub].total_shots < tuning.SPENT * manifest.plans[pub],
        matched=manifest.matched(pub),
    )
    if standing.within_plan or not standing.unmet.any():
        return standing
    return replace(standing, model_holds=not any(judge_model(tallies, estimates).violations))
