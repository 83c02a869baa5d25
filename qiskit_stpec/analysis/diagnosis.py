"""Compare the measured acceptance with the model's prediction."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..planning.setting import CALIBRATION, Pub
from .statistics import Tallies

# A disagreement counts if it is both beyond chance and a real share of the rate. The paper's own
# model was off by 4% overall. A single check rests on few rates, so it is allowed more.
_SIGMAS = 4.5
_OVERALL_SHARE, _SINGLE_SHARE = 0.1, 0.3
_NEGLIGIBLE = 0.002
ALL = "all checks"


class Rate(NamedTuple):
    """The share of filtered shots that pass."""

    measured: float
    std: float
    predicted: float

    def disagrees(self, share: float) -> bool:
        """Say whether the rates behind the two differ by over ``share``, and beyond chance."""
        gap = abs(self.measured - self.predicted)
        if not gap > max(_SIGMAS * self.std, _NEGLIGIBLE * self.predicted):
            return False
        measured, predicted = np.log(np.maximum([self.measured, self.predicted], 1e-300))
        return bool(abs(measured - predicted) > share * abs(predicted))


def pass_rates(pub: Pub, tallies: Tallies) -> dict[str, Rate]:
    """Pool the passing rate of all checks together, and of each, over a PUB's experiments."""
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(4))
    for (index, _), tally in tallies.items():
        if index == CALIBRATION or not (filtered := tally.checks.total[0]):
            continue
        setting, counts = pub.settings[index], tally.checks.total[1:-1]
        size = len(counts)
        weights = np.c_[-counts / filtered, np.eye(size), np.zeros(size)]
        spread = tally.checks.variance(sparse.csr_array(weights))
        passed = np.r_[counts[0], filtered - counts[1:]]
        predicted = np.r_[setting.acceptance, 1 - setting.firing]
        # The sample's own spread is too small when an outcome is rare.
        spread = np.maximum(spread, filtered * np.abs(predicted * (1 - predicted)) + 1)
        names = [ALL, *(check.name for check in setting.checks)]
        for name, *row in zip(names, passed, spread, filtered * predicted, strict=True):
            sums[name] += [filtered, *row]
    return {ALL: Rate(np.nan, np.nan, np.nan)} | {
        name: Rate(float(a / n), float(np.sqrt(b) / n), float(c / n) if pub.modelled else np.nan)
        for name, (n, a, b, c) in sums.items()
    }


def describe_mismatch(rates: dict[str, Rate]) -> str:
    """Explain how the model is wrong, or return nothing if it is not."""
    wrong = [
        f"{name} {rate.measured:.4f} ± {rate.std:.4f} against {rate.predicted:.4f}"
        for name, rate in rates.items()
        if rate.disagrees(_OVERALL_SHARE if name == ALL else _SINGLE_SHARE)
    ]
    if not wrong:
        return ""
    return (
        "the measured acceptance disagrees with the noise model's prediction: "
        f"{'; '.join(wrong[:4])}{f' and {len(wrong) - 4} more' * (len(wrong) > 4)}. The values may "
        "be biased beyond their error bars. Learn the noise again, readout included."
    )


def survival(pub: Pub, tallies: Tallies) -> dict[str, Any]:
    """Return the share of attempted shots that passes each stage, and both."""
    targets = [tally.checks for (index, _), tally in tallies.items() if index != CALIBRATION]
    shots = sum(checks.count for checks in targets) * pub.shots_per_randomization
    return {
        name: float(sum(checks.total[column] for checks in targets) / shots) if shots else np.nan
        for name, column in (("leakage_filter", 0), ("checks", -1), ("both", 1))
    }
