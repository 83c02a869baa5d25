"""Put a run's error bars in the terms of the rule: each PUB's V, and the counts that it has had."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..budget.allocation import total_variances
from ..budget.rule import Account, Standing
from ..statistics.dead_qubits import find_dead_qubits
from .reduction import Reduction


def measure_standings(reduction: Reduction, stalls: bool = True) -> list[Standing]:
    """Return where each PUB stands, once all of a run's jobs so far have finished.

    V is each unit's reported variance times its count. So Σ V/n is the square of the error bar, but
    for allowances that will fade. With ``stalls``, a PUB beyond its plan is held against its
    earlier rounds.
    """
    standings = [_standing(reduction, pub) for pub in range(len(reduction.manifest.designs))]
    if not stalls:
        return standings
    # Within its plan a PUB spends what the user was told, whatever that buys.
    if not (doubted := [k for k, s in enumerate(standings) if not s.within_plan and s.unmet.any()]):
        return standings
    manifest = reduction.manifest
    for count in range(1, len(manifest.rounds)):
        earlier = replace(manifest, rounds=manifest.rounds[:count])
        then = Reduction(earlier, range(len(earlier.jobs)), reduction.read_shots)
        for pub in doubted if earlier.begun else ():
            grown = np.array(reduction.counted[pub].shots) >= tuning.GROWN * np.array(
                then.counted[pub].shots
            )
            if (grown & (np.array(then.counted[pub].shots) > 0)).any():
                standings[pub] = without_stalled(standings[pub], _standing(then, pub), grown)
    return standings


def without_stalled(now: Standing, then: Standing, grown: np.ndarray) -> Standing:
    """Return a standing that buys nothing for the variance which more shots have not lowered.

    Args:
        now: Where a PUB stands.
        then: Where it stood after an earlier round.
        grown: Whether its shots on each :class:`Account` have since grown enough to tell.
    """
    for account in np.compress(grown, list(Account)):
        own = now.units.accounts == account
        left, before = (
            total_variances(s.variances.multiply(own).tocsr(), s.had) for s in (now, then)
        )
        if (stalled := ~then.untrusted & (before > 0) & (left > tuning.STALLED * before)).any():
            variances = now.variances - now.variances.multiply(own).multiply(stalled[:, None])
            misfit = now.misfit + left * stalled
            now = replace(now, variances=variances.tocsr(), misfit=misfit, stalled=True)
    return now


def _standing(reduction: Reduction, pub: int) -> Standing:
    manifest, parts = reduction.manifest, reduction.parts
    tallies, estimates = reduction.tallies[pub], reduction.estimates[pub]
    stds = estimates.stds_if_modelled.ravel()
    absurd = stds > tuning.ABSURD * tallies.design.task.precision
    seen = np.isfinite(stds) & ~absurd
    # A value without a usable error bar may overflow here, and is then cleared.
    with np.errstate(all="ignore"):
        shares = [part.measure(pub, reduction) for part in parts.serving(pub)]
        standing = parts.standing(pub, shares)
    variances = standing.variances.copy()
    variances.data[~np.repeat(seen, np.diff(variances.indptr))] = 0
    return replace(
        standing,
        variances=variances,
        had=np.where(np.isfinite(standing.had), standing.had, 0),
        fixed=np.where(seen, standing.fixed, 0),
        effective=np.where(seen, estimates.effective_counts.ravel(), 0),
        # One small fit can give such an error bar by chance.
        lost=(absurd & (len(manifest.rounds) > 1)) | find_dead_qubits(tallies).values,
        within_plan=reduction.bills[pub].total_shots < tuning.SPENT * manifest.plans[pub],
        misfit=np.where(seen, reduction.judgements[pub].confirmed, 0),
        matched=manifest.matched(pub),
    )
