"""Test the model on the acceptance, as the paper's Appendix D.3 does, and on its own fit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..learning.goodness import describe_misfit
from ..strategy.design import Design
from ..strategy.setting import Setting
from ..strategy.task import Task
from .counts import CheckColumn
from .estimates import Estimates
from .shifts import (
    ACCEPTANCE,
    ONSET,
    Claim,
    Departure,
    Finding,
    among,
    describe_loss,
    describe_shift,
    implied_shifts,
    path_share,
    shift_sizes,
    threshold,
)
from .tallies import Tallies

ALL = "all checks"
# The limit on the checks' summed score, in σ, with room for the correlation between neighbours.
_SUMMED_SCORE_LIMIT = 4
# A model's error is itself estimated from few flips, so its tails are wider than a Gaussian's.
_TAIL_FACTOR = 1.25
# A check that never passes, or that is predicted never to fire, would give an infinite excess.
_MOST_EXCESS = 100
# A mean sign near zero is mostly chance, so its ratio is believed only up to this factor.
_MOST_SIGN_RATIO = 10
# A fit that fails is taken to be off by this many of the standard errors that its χ² adds.
_MISFIT_SIGMAS = 3
# A warning has room for this many checks.
_CHECKS_NAMED = 4


class Rate(NamedTuple):
    """The share of the shots that pass a check, among those that pass the leakage filter.

    The names of the fields are the keys in a result's ``metadata["checks"]``.

    Attributes:
        measured: The share in the run.
        std: Its standard error.
        predicted: The share under the model, or NaN if the run has no model.
        model_std: The standard error of that, from the model's uncertainty.
    """

    measured: float
    std: float
    predicted: float
    model_std: float

    @property
    def score(self) -> float:
        """Measured less predicted, in σ of both errors together."""
        return (self.measured - self.predicted) / float(np.hypot(self.std, self.model_std))

    @property
    def excess(self) -> float:
        """The share by which the detected faults' rates exceed the model's.

        To first order α = ∏(1 − p) ≈ exp(−Σλ) (Appendix D.3), so this is
        log(measured) / log(predicted) − 1.
        """
        measured, predicted = np.log(np.maximum([self.measured, self.predicted], 1e-300))
        return float(np.clip(measured / min(predicted, -1e-9) - 1, -1, _MOST_EXCESS))


class _PassCounts(NamedTuple):
    """The weighted shots behind a :class:`Rate`. Each field can be added over experiments.

    Attributes:
        filtered: The shots that pass the leakage filter.
        passed: Those of them that pass the check.
        variance: The variance of that number.
        predicted: That number under the model.
        model_std: Its error from the model, which all experiments share.
    """

    filtered: float
    passed: float
    variance: float
    predicted: float
    model_std: float


def pass_rates(tallies: Tallies) -> dict[str, Rate]:
    """Return the passing rate of each check by its name, and of all together as ``ALL``.

    They are pooled over a PUB's bases, points and copies. That of ``ALL`` is α = Pr(S | H) of the
    paper's Appendix D.2. Its variance is a ratio's (Appendix C.4), and at least the binomial one.
    """
    if tallies.copies:
        shares, copies = zip(*tallies.each, strict=True)
        return mean_rates([pass_rates(own) for own in copies], np.array(shares), shared=False)
    design = tallies.design
    parts: dict[str, list[_PassCounts]] = defaultdict(list)
    for (group, _), tally in tallies.cells.items():
        (totals,), prediction = tally.checks.total, tallies.predictions[group]
        if not (filtered := totals[CheckColumn.FILTERED]):
            continue
        # The shots that pass all checks, and then those that fire each.
        counts = totals[CheckColumn.ACCEPTED : CheckColumn.QUIET]
        slopes = np.c_[-counts / filtered, np.eye(len(counts)), np.zeros(len(counts))]
        variances = tally.checks.products(np.ones(tally.checks.total.shape), slopes)
        variances *= tally.count / max(tally.count - 1, 1)
        passed = np.r_[counts[0], filtered - counts[1:]]
        predicted = np.r_[prediction.acceptance, 1 - prediction.firing]
        # The sample's own variance is too small when an outcome is rare.
        binomial = filtered * np.abs(predicted * (1 - predicted))
        variances = np.maximum(variances, tally.shot_weight * (binomial + tally.shot_weight))
        names = [ALL, *map(design.task.name_check, design.settings[design.latest[group]].checks)]
        columns = passed, variances, filtered * predicted, filtered * prediction.stds
        for name, *row in zip(names, *columns, strict=True):
            parts[name].append(_PassCounts(filtered, *row))
    rates = {name: _pooled_rate(counts, design.modelled) for name, counts in parts.items()}
    return {ALL: Rate(np.nan, np.nan, np.nan, np.nan)} | rates


def mean_rates(
    found: Sequence[Mapping[str, Rate]], weights: np.ndarray, shared: bool
) -> dict[str, Rate]:
    """Return each check's weighted mean rate, over those of some experiments that have it.

    ``shared`` says whether the experiments may share their model's errors.
    """
    means = {}
    for name in dict.fromkeys(name for rates in found for name in rates):
        own = weights[[name in rates for rates in found]]
        parts = np.array([rates[name] for rates in found if name in rates]).T * own / own.sum()
        measured, stds, predicted, model_stds = parts
        model_std = model_stds.sum() if shared else np.linalg.norm(model_stds)
        figures = measured.sum(), np.linalg.norm(stds), predicted.sum(), model_std
        means[name] = Rate(*map(float, figures))
    return means


def _pooled_rate(parts: list[_PassCounts], modelled: bool) -> Rate:
    total = _PassCounts(*np.sum(parts, axis=0))
    return Rate(
        measured=float(total.passed / total.filtered),
        std=float(np.sqrt(total.variance) / total.filtered),
        predicted=float(total.predicted / total.filtered) if modelled else np.nan,
        model_std=float(total.model_std / total.filtered),
    )


def checks_are_off(rates: dict[str, Rate]) -> bool:
    """Return whether the checks, taken together, fire more or less often than predicted.

    The test is on Σz/√n, over the scores z of the n checks.
    """
    scores = [rate.score for name, rate in rates.items() if name != ALL]
    return abs(sum(scores)) > _SUMMED_SCORE_LIMIT * len(scores) ** 0.5


def judge_acceptance(tallies: Tallies, estimates: Estimates, rates: dict[str, Rate]) -> Finding:
    """Return what the checks' rates imply for the values, with a warning if they are far off.

    Half of the chance of a false alarm goes to ``ALL``, and half to the single checks.
    """
    scores = {
        name: float(
            among(
                rate._replace(model_std=_TAIL_FACTOR * rate.model_std).score,
                2 * (1 if name == ALL else len(rates)),
            )
        )
        for name, rate in rates.items()
    }
    if not (suspect := {name: rates[name] for name in rates if scores[name] > ONSET}):
        return Finding()
    sizes = shift_sizes(tallies, estimates, _term_changes(tallies, suspect))
    wrong = {name: rates[name] for name in suspect if scores[name] > threshold(ACCEPTANCE)}
    departure = Departure("acceptance", sizes, max(scores.values()))
    return Finding([departure], _describe_mismatch(tallies, estimates, wrong) if wrong else "")


def _describe_mismatch(tallies: Tallies, estimates: Estimates, wrong: dict[str, Rate]) -> str:
    """Return a warning if the ``wrong`` rates would move a value by over its error bar, or ""."""
    relative = _term_changes(tallies, wrong)
    effect = describe_loss(tallies, estimates, relative) or describe_shift(
        implied_shifts(tallies, estimates, relative[:, None])[:, 0], estimates
    )
    listed = [
        f"{name} {rate.measured:.4f} ± {rate.std:.4f} against {rate.predicted:.4f}"
        for name, rate in wrong.items()
    ]
    more = f" and {len(wrong) - _CHECKS_NAMED} more" if len(wrong) > _CHECKS_NAMED else ""
    return effect and (
        "the measured acceptance disagrees with the noise model's prediction: "
        f"{'; '.join(listed[:_CHECKS_NAMED])}{more}. {effect} "
        "Learn the noise again, readout included."
    )


def _term_changes(tallies: Tallies, wrong: dict[str, Rate]) -> np.ndarray:
    """Return the change of each term that wrong rates imply, as a share of it, shaped (terms,).

    The faults that a term cancels are taken to have the excess e of those that its checks see. They
    leave it a factor of about γ^(−e), scaled in the exponent by the share of them that it feels.
    """
    design = tallies.design
    excess = np.zeros(len(design.task.observables.terms))
    overall = wrong[ALL].excess if ALL in wrong else 0
    for setting in design.current:
        names = map(design.task.name_check, setting.checks)
        by_check = np.array([wrong[name].excess if name in wrong else 0 for name in names])
        # A term without checks of its own goes by all of them.
        near = setting.used | ~setting.used.any(axis=0)
        local = by_check @ near / np.maximum(near.sum(axis=0), 1)
        excess[setting.terms] = np.where(np.abs(local) > abs(overall), local, overall)
    from_checks = -excess * tallies.predicted("log_gamma")
    # A deep parity passes about half the time at any rate, so its mean sign tells the excess.
    from_signs = design.by_term(lambda setting: _log_sign_ratio(design.task, setting, wrong) / 2)
    log_factors = np.where(np.abs(from_signs) > np.abs(from_checks), from_signs, from_checks)
    return np.expm1(path_share(design) * log_factors)


def _log_sign_ratio(task: Task, setting: Setting, rates: dict[str, Rate]) -> float:
    """Return Σ log(measured / predicted) of the mean signs 2α − 1 of a setting's weighed checks.

    Only the checks in ``rates`` count.
    """
    weighed = setting.checks[len(setting.checks) - setting.weighed :]
    own = (rates[name] for name in map(task.name_check, weighed) if name in rates)
    ratios = [(rate.measured - 0.5) / max(rate.predicted - 0.5, 1e-9) for rate in own]
    return float(np.log(np.clip(ratios, 1 / _MOST_SIGN_RATIO, _MOST_SIGN_RATIO)).sum())


def judge_learning(tallies: Tallies, estimates: Estimates) -> Finding:
    """Return what it does to the values that the learning's data reject the model, if they do."""
    design, report = tallies.design, tallies.goodness
    if not report or report["passed"] or design.order == 0 or not design.settings:
        return Finding()
    # An error that the model splits in two is counted twice in each layer.
    decay, exposed = np.zeros(len(design.task.observables.terms)), np.zeros(estimates.evs.shape)
    for share, own in tallies.each:
        for pair, rate in zip(report["pairs"], report["pair_rates"], strict=True):
            # Each copy's model has its own half of an error that reaches to another copy.
            if not design.places or set(pair) <= set(own.design.qubits):
                decay += share * 2 * rate * design.task.circuit.depth * _feels(own.design, pair)
        felt = _feels(own.design, report["qubits"] or own.design.qubits)
        exposed += share * (design.task.observables.sizes @ felt > 0)[design.task.entries[0]]
    crosstalk = shift_sizes(tallies, estimates, np.expm1(-path_share(design) * decay))
    # A χ² of x times its expected size adds x − 1 times the model's variance.
    misfit = estimates.model_stds * _MISFIT_SIGMAS * np.sqrt(exposed * (report["excess"] - 1))
    effect = describe_loss(tallies, estimates, np.expm1(-decay)) or describe_shift(
        np.hypot(crosstalk, misfit.ravel()), estimates, Claim.UNSIGNED
    )
    # The fit fails only at a strict level, so what it names is taken as real.
    departures = [
        Departure("crosstalk", crosstalk, np.inf),
        Departure("fit", misfit.ravel() / _MISFIT_SIGMAS, np.inf),
    ]
    return Finding(departures, effect and f"{describe_misfit(report)} {effect}")


def _feels(design: Design, qubits: Sequence[int]) -> np.ndarray:
    """Return 1 for each term that feels any of some physical qubits, and else 0: (terms,)."""
    wires = np.isin(design.qubits, qubits)
    return design.by_term(lambda setting: np.sign(setting.felt[:, wires].sum(axis=1)))


def survival(tallies: Tallies) -> dict[str, float]:
    """Return the share of all of the circuit's shots that passes the filter, the checks, and both.

    These are Pr(H), Pr(S) and Pr(S ∩ H) of the paper's Appendix D.2. They are NaN without shots.
    """
    cells = [share * t.checks.total[0] for share, own in tallies.each for t in own.cells.values()]
    shots = sum(tally.weight_sum for tally in tallies.cells.values())
    shots *= tallies.design.shots_per_randomization
    columns = {
        "leakage_filter": CheckColumn.FILTERED,
        "checks": CheckColumn.QUIET,
        "both": CheckColumn.ACCEPTED,
    }
    return {
        name: float(sum(totals[column] for totals in cells) / shots) if shots else np.nan
        for name, column in columns.items()
    }
