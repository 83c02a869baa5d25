"""The variances that a PUB's circuit is predicted to leave at each gain, and after the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..extrapolation.choice import GAINS, predicted_stds
from ..extrapolation.prior import USUAL, Prior
from ..logical.gain import at_gain
from ..statistics.shares import predicted_shares, readout_factors
from ..strategy.design import Design
from ..strategy.gains import Dampings, GainDesign
from ..strategy.setting import Setting
from .predicted import Predicted, covariances

# Keeps the squares of overheads within floating point.
_MAX_LOG = 200


class GainVariances:
    """A and B of a PUB's observables at each of ``GAINS``, for terms of guessed size.

    Args:
        design: The PUB's design, with or without gains.
        dampings: Those of its terms.
        cancelled: Its prediction for typical values at a gain of 0.
        forecast: Whether each of its terms has a forecast, shaped (terms,).
        for_all: Whether every value has to reach a precision, and no budget ends the run.

    Attributes:
        dampings: As given.
        prior: That of each observable, over the whole sweep.
        margin: The factor on a fit's usual error bar that the run is sized for.
    """

    def __init__(
        self,
        design: Design,
        dampings: Dampings,
        cancelled: Predicted,
        forecast: np.ndarray,
        for_all: bool,
    ) -> None:
        assert cancelled.values is not None
        # Each gain takes the copies' shares as they would be if it were the lowest.
        fitted = [
            replace(design, gains=GainDesign(np.array([min(g, 1)]), np.ones(1), 1, dampings))
            for g in GAINS
        ]
        shares, copies = np.array(list(map(predicted_shares, fitted))), fitted[-1].copies
        own_dampings = [each.gains.dampings for each in copies if each.gains]
        self.dampings = dampings
        self.prior = Prior.mixed(
            [each.over_sweep(design.task) for each in own_dampings], shares[-1]
        )
        self.margin = 1 + for_all * tuning.WIDEST_FIT * (1 - design.task.entries[0].size ** -0.5)
        self._points = design.task.reported_points
        rows, groups, blocks = [], [], []
        for setting in design.current:
            own, block = design.task.observables.block(terms := setting.terms)
            values, followed = cancelled.values[terms], forecast[terms]
            by_copy = [
                _in_basis(each, each.current[setting.group], block, values, typical, followed)
                for each, found in zip(copies, own_dampings, strict=True)
                for typical in [found.typical.mean(axis=0)[terms]]
            ]
            blocks.append(np.einsum("gc,cgps->gps", shares**2, by_copy))
            rows += own.tolist()
            groups += [setting.group] * len(own)
        shape = cancelled.per_shot.shape
        self._parts = [cancelled[:2]] + [
            (
                sparse.csr_array((a, (rows, groups)), shape),
                sparse.csr_array((b, (rows, groups)), shape),
            )
            for a, b in np.concatenate(blocks, axis=2)[1:]
        ]

    def of_one_shot(self, shots: int) -> np.ndarray:
        """Return what one of the circuit's shots leaves, shaped (observables, len(GAINS)).

        A randomization has ``shots`` shots. The points share all shots equally, and the bases as
        the root of their largest variance.
        """
        columns = []
        for per_shot, per_randomization in self._parts:
            variances = per_shot + shots * per_randomization
            roots = np.sqrt(np.maximum(variances.max(axis=0).toarray().ravel(), 1e-300))
            columns.append(variances @ (roots.sum() / roots) * self._points)
        return np.stack(columns, axis=1)

    def after_fit(self, design: Design, typical: bool) -> list[sparse.csr_array]:
        """Return the A and B that give the fit's whole variance, at the shots of a design's gains.

        At other shots they overstate the change, since that variance falls more slowly than 1/n.
        """
        assert design.gains is not None
        chosen, places = design.gains, np.searchsorted(GAINS, design.gains.gains)
        one_shot = self.of_one_shot(design.shots_per_randomization)[:, places]
        stds = self.margin * predicted_stds(
            self.prior,
            np.broadcast_to(chosen.gains, one_shot.shape),
            one_shot / (chosen.shots * chosen.shares),
        )
        scale = stds**2 * chosen.shots / np.maximum(one_shot @ chosen.shares, 1e-300)
        if not typical:
            # No state is the worst for a fit. This variance asks for the most that it may be given.
            scale *= tuning.MOST_FIT_GROWTH * tuning.EXPECTED_MARGIN / tuning.FIT_VARIANCE_SHARE
        mixed = (
            sum(share * part for share, part in zip(chosen.shares, by_gain, strict=True))
            for by_gain in zip(*(self._parts[k] for k in places), strict=True)
        )
        return [sparse.csr_array(sparse.diags_array(scale) @ each) for each in mixed]


def _in_basis(
    design: Design,
    setting: Setting,
    coefficients: np.ndarray,
    values: np.ndarray,
    typical: np.ndarray,
    forecast: np.ndarray,
) -> np.ndarray:
    """Return A and B of one basis's part of some sums, shaped (len(GAINS), 2, sums).

    ``coefficients`` is shaped (sums, terms). The terms' guessed ``values``, their ``typical``
    dampings and whether they have a ``forecast`` are shaped (terms,).
    """
    gains, damping = GAINS[:, None], USUAL.ratio * typical
    # Both logarithms are linear in the gain on either side of 1.
    below, middle, above = (
        np.array([each.log_overhead, 2 * each.log_gamma])[:, None]
        for each in (at_gain(setting.strategy, setting.term_faults.table, g) for g in (0.5, 1, 2))
    )
    logs = middle + np.where(
        gains < 1, 2 * (1 - gains) * (below - middle), (gains - 1) * (above - middle)
    )
    overheads, squares = np.exp(np.minimum(logs, _MAX_LOG))
    # A correction flips a term or leaves it, so a randomization's mean is ±``raw``. Over all
    # randomizations, without their signs, it is ``means``.
    raw, inserted = values * np.exp(-damping), 2 * damping * np.abs(1 - gains)
    means = raw * np.exp(-inserted / 2)
    # In a Clifford circuit a correction that flips a term undoes its own sign.
    squares *= (gains > 1) | bool(len(design.task.circuit.rotations))
    squares *= np.where(forecast, tuning.FORECAST_AT_GAINS, 1)
    overheads /= design.survival
    per_shot = overheads * np.maximum(readout_factors(design, setting) ** -2.0 - raw**2, 0)
    # Two terms are correlated by the faults that flip both. Each flips this share of their paths.
    share = np.minimum(damping / np.maximum(setting.prediction.log_gamma, 1e-300), 1)
    parts = (
        (per_shot, means * np.sqrt(overheads * np.expm1(np.minimum(2 * damping * share, 50)))),
        (
            squares * (raw**2 - means**2),
            means * np.sqrt(squares * np.expm1(np.minimum(inserted * share, 50))),
        ),
    )
    sums = [
        own @ coefficients.T**2
        + [np.maximum(covariances(setting, coefficients * row), 0) for row in common]
        for own, common in parts
    ]
    return np.stack(sums, axis=1)
