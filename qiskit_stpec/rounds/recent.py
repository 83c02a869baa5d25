"""Remember the variances that recent runs measured, so that a loop's next run is sized by them."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from cachetools import LRUCache

from ..budget import tuning
from ..budget.rule import Account, Standing
from ..parts.manifest import Manifest
from .reduction import Reduction
from .standings import measure_standings

# The PUBs that are remembered, which is enough for one step of a variational loop.
_KEPT = 64


class RecentVariances:
    """For each recent PUB, the ratio of its measured V to the V predicted for the worst state.

    PUBs that differ only in their angles and their precision share an entry.
    """

    def __init__(self) -> None:
        self._ratios: LRUCache[Hashable, np.ndarray] = LRUCache(_KEPT)

    def note(self, reduction: Reduction) -> None:
        """Take in a finished run's PUBs, as far as their error bars can be trusted."""
        manifest, parts = reduction.manifest, reduction.parts
        if manifest.policy.num_randomizations or len(reduction.slots) < len(manifest.jobs):
            return
        for pub, measured in enumerate(measure_standings(reduction, stalls=False)):
            design, effective = manifest.designs[pub], np.asarray(measured.effective)
            trusted = np.all(effective >= tuning.TRUSTED_BEYOND_PLAN)
            if design.settings and trusted and not design.gains:
                shares = [part.predict(pub, typical=False) for part in parts.serving(pub)]
                worst = _by_account(parts.standing(pub, shares))
                ratios = np.divide(
                    _by_account(measured), worst, np.ones(worst.shape), where=worst > 0
                )
                key, ratios = _key(manifest, pub), np.clip(ratios, tuning.LEAST_RECALLED, 1)
                earlier = self._ratios.get(key, ratios)
                self._ratios[key] = (
                    tuning.NEWEST_SHARE * ratios + (1 - tuning.NEWEST_SHARE) * earlier
                )

    def recall(self, manifest: Manifest) -> dict[int, np.ndarray]:
        """Return the ratios of those PUBs that have any, each shaped (values, accounts)."""
        found = (self._ratios.get(_key(manifest, pub)) for pub in range(len(manifest.designs)))
        return {pub: ratios for pub, ratios in enumerate(found) if ratios is not None}


def _by_account(standing: Standing) -> np.ndarray:
    """Return (Σ √V)² over the units of each account, which sets its cost: (values, accounts)."""
    members = np.equal.outer(standing.units.accounts, list(Account))
    return np.asarray(standing.variances.sqrt() @ members.astype(float)) ** 2


def _key(manifest: Manifest, pub: int) -> Hashable:
    design = manifest.designs[pub]
    values = design.task.observables.key, *(part.tobytes() for part in design.task.entries)
    method = design.order == 0, design.post_select, design.measure_mitigation
    return manifest.device, design.task.circuit.structure, design.places, method, values
