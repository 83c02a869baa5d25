"""Test the model on the acceptance and on its own fit."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..design.setting import Setting
from ..learning.goodness import describe_misfit
from ..shots.sensitivity import path_share
from .shifts import ACCEPTANCE, describe_loss, describe_shift, implied, threshold
from .statistics import Estimates
from .tallies import Tallies

ALL = "all checks"
# In σ, with room for the correlation between neighbouring checks.
_TOGETHER = 4
# A model's error is itself estimated from few flips, so its tails are wider than a Gaussian's.
_TAILS = 1.25


class Rate(NamedTuple):
    """The share of filtered shots that pass, and the prediction with the model's own error."""

    measured: float
    std: float
    predicted: float
    model_std: float

    @property
    def score(self) -> float:
        """The gap in σ."""
        return (self.measured - self.predicted) / float(np.hypot(self.std, self.model_std))

    @property
    def excess(self) -> float:
        """The share by which the rates behind it exceed the model's."""
        measured, predicted = np.log(np.maximum([self.measured, self.predicted], 1e-300))
        return float(np.clip(measured / min(predicted, -1e-9) - 1, -1, 100))


def pass_rates(tallies: Tallies) -> dict[str, Rate]:
    """Pool the passing rate of all checks together, and of each, over a PUB's experiments."""
    design = tallies.design
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(5))
    for (group, _), tally in tallies.cells.items():
        if not (filtered := tally.checks.total[0, 0]):
            continue
        counts, prediction = tally.checks.total[0, 1:-1], tallies.predictions[group]
        weights = np.c_[-counts / filtered, np.eye(len(counts)), np.zeros(len(counts))]
        spread = tally.checks.products(np.ones(tally.checks.total.shape), weights)
        spread *= tally.count / max(tally.count - 1, 1)
        passed = np.r_[counts[0], filtered - counts[1:]]
        predicted = np.r_[prediction.acceptance, 1 - prediction.firing]
        # The sample's own spread is too small when an outcome is rare.
        unit = tally.weight_square_sum / tally.weight_sum
        spread = np.maximum(spread, unit * (filtered * np.abs(predicted * (1 - predicted)) + unit))
        names = [ALL, *(check.name for check in design.settings[design.latest[group]].checks)]
        columns = passed, spread, filtered * predicted, filtered * prediction.stds
        for name, *row in zip(names, *columns, strict=True):
            sums[name] += [filtered, *row]
    known = 1 if design.modelled else np.nan
    return {ALL: Rate(np.nan, np.nan, np.nan, np.nan)} | {
        name: Rate(*map(float, (a / n, np.sqrt(b) / n, known * c / n, d / n)))
        for name, (n, a, b, c, d) in sums.items()
    }


def checks_are_off(rates: dict[str, Rate]) -> bool:
    """Say whether the checks, taken together, fire more or less often than predicted."""
    scores = [rate.score for name, rate in rates.items() if name != ALL]
    return abs(sum(scores)) > _TOGETHER * len(scores) ** 0.5


def describe_mismatch(tallies: Tallies, found: Estimates, rates: dict[str, Rate]) -> str:
    """Warn if the checks show rates so far from the model's that the values would move."""
    limits = {name: threshold(ACCEPTANCE / 2, 1 if name == ALL else len(rates)) for name in rates}
    wrong = {
        name: rate
        for name, rate in rates.items()
        if abs(rate._replace(model_std=_TAILS * rate.model_std).score) > limits[name]
    }
    if not wrong:
        return ""
    # The faults that a term cancels are taken to be off as the ones that its checks see are.
    design, excess = tallies.design, np.zeros(len(found.terms.T))
    for setting in design.current:
        own = np.array([wrong[c.name].excess if c.name in wrong else 0 for c in setting.checks])
        near = setting.used | ~setting.used.any(axis=0)
        local = own @ near / np.maximum(near.sum(axis=0), 1)
        overall = wrong[ALL].excess if ALL in wrong else 0
        excess[setting.terms] = np.where(np.abs(local) > abs(overall), local, overall)
    logs = -excess * tallies.predicted("log_gamma")
    # A deep parity passes about half the time at any rate, so its mean sign tells the excess.
    signs = design.by_term(lambda s: sum(map(_log_sign_ratio, _weighed_rates(s, wrong))) / 2)
    relative = np.expm1(path_share(design) * np.where(np.abs(signs) > np.abs(logs), signs, logs))
    shift = describe_loss(tallies, found, relative) or describe_shift(
        implied(tallies, found, relative[:, None])[:, 0], found
    )
    listed = [
        f"{k} {r.measured:.4f} ± {r.std:.4f} against {r.predicted:.4f}" for k, r in wrong.items()
    ]
    return shift and (
        "the measured acceptance disagrees with the noise model's prediction: "
        f"{'; '.join(listed[:4])}{f' and {len(wrong) - 4} more' * (len(wrong) > 4)}. {shift} "
        "Learn the noise again, readout included."
    )


def _weighed_rates(setting: Setting, rates: dict[str, Rate]) -> list[Rate]:
    weighed = setting.checks[len(setting.checks) - setting.weighed :]
    return [rates[check.name] for check in weighed if check.name in rates]


def _log_sign_ratio(rate: Rate) -> float:
    return float(np.log(np.clip((rate.measured - 0.5) / max(rate.predicted - 0.5, 1e-9), 0.1, 10)))


def describe_bad_fit(tallies: Tallies, found: Estimates) -> str:
    """Warn if the learning's data reject the model on qubits that the values depend on."""
    design, report = tallies.design, tallies.goodness
    if not report or report["passed"] or design.order == 0 or not design.settings:
        return ""
    circuit = design.task.circuit

    def feels(qubits: list[int]) -> np.ndarray:
        wires = [circuit.wires[qubit] for qubit in qubits if qubit in circuit.wires]
        return design.by_term(lambda setting: np.sign(setting.felt[:, wires].sum(axis=1)))

    # An error that the model splits in two is counted twice in each layer.
    relative = np.zeros(len(found.terms.T))
    for pair, rate in zip(report["pairs"], report["pair_rates"], strict=True):
        relative += 2 * rate * len(circuit.layers) * feels(pair)
    crosstalk = implied(tallies, found, relative[:, None])[:, 0]
    # Readings that scatter more than they should leave the model that much less certain.
    exposed = design.task.observables.sizes @ feels(report["qubits"] or list(circuit.qubits)) > 0
    scatter = found.model_stds * exposed[design.task.entries[0]] * 3 * np.sqrt(report["excess"] - 1)
    shift = describe_loss(tallies, found, np.expm1(-relative)) or describe_shift(
        np.hypot(crosstalk, scatter.ravel()), found
    ).replace("+", "±", 1)
    return shift and f"{describe_misfit(report)} {shift}"


def survival(tallies: Tallies) -> dict[str, float]:
    """Return the share of attempted shots that passes each stage, and both."""
    cells = tallies.cells.values()
    shots = sum(tally.weight_sum for tally in cells) * tallies.design.shots_per_randomization
    return {
        name: float(sum(t.checks.total[0, column] for t in cells) / shots) if shots else np.nan
        for name, column in (("leakage_filter", 0), ("checks", -1), ("both", 1))
    }
