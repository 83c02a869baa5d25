"""The few probes that test whether a model from an earlier run still holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..budget import tuning
from .learning import layer_shots
from .manifest import Manifest
from .part import Evidence, Purchase
from .probes import StudyPart


class DriftTest(StudyPart):
    """Every round tests a kept model, or the test would stay as coarse as the first round's."""

    kind = "drift test"

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        beside, study = sum(map(purchase.for_values, self.pubs)), purchase.manifest.study
        if not (beside and study and study.kept):
            return purchase
        # A layer that the round learns more of is tested by those probes.
        layers = (self.prospects.layer_shares > 0) & (layer_shots(study, purchase.pieces) == 0)
        count = max(tuning.LEAST_FOR_DRIFT, int(tuning.DRIFT_SHARE * beside))
        listed = self.study.test_for_drift(self.prospects.guess, layers, count)
        return self.add(purchase, listed, self.circuit_shots)

    def revise(self, manifest: Manifest, evidence: Evidence) -> Manifest:
        """Return the run started afresh if its kept model has failed.

        The shots so far had no learning beside them, so they no longer count.
        """
        if not (drift := evidence.fits.drift):
            return manifest
        return replace(manifest.restarted(), study=replace(self.study, kept=None), drift=drift)
