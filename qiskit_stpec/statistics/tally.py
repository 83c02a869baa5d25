"""Reduce shots to the statistics of the paper's Appendix A.3, with control variates.

For a term, a randomization has the weighted sum S of its kept outcomes, and their number N. A
*control* T has the same mean as N, so (ΣS − c Σ(T − N))/ΣN is unbiased for any c. One control is
the weighted number of outcomes. Another is the S that the forecast predicts for a value of 1. The
randomizations are dealt into two folds, and each takes its c from the other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..execution.experiment import Outcomes, count
from ..logical.events import Events
from ..logical.forecast import Forecast, predicted_means
from ..logical.strategy import Weights
from ..logical.syndrome_weighing import SyndromeWeigher
from ..logical.weighing import Weigher
from ..spacetime.bits import unpack
from ..strategy.setting import Setting
from ..strategy.twins import Twin
from .counts import count_characters, count_checks, count_terms, fired_checks
from .moments import Moments

# The size that c is expected to have. With few corrections in a fold, c stays near 0.
_USUAL_CONTROL = 0.5


@dataclass(frozen=True, eq=False)
class Tally:
    """The statistics of one experiment, as sums over its randomizations.

    Attributes:
        folds: S, N and then the controls, if there are any.
        checks: The shots that pass the leakage filter; of those, the ones that pass all checks;
            the ones that fire each check; and last the ones that pass all checks, unfiltered.
        survivors: The randomizations in which each term kept a shot.
        usable: The randomizations that each term did not have to discard.
        negatives: Those that drew the sign −1 for each term.
        expected_negatives: How many should have.
        weight_sum: Σu over the randomizations, with u the weight of each one's piece.
        weight_square_sum: Σu².
        second_moments: Σu² E w² for each term, with w the weight that its corrections give it.
        log_excess_sum: Σu × excess, the excess being ln of E w² over the least that the model
            allows. It is 0 if the corrections were drawn from the model that weighs them.
        unseen_variance: Σu² times the relative variance of |w| that the sample lacks.
        slopes: What each of the model's plausible errors does, as ``Weigher.slopes`` gives it.
    """

    folds: tuple[Moments, Moments]
    checks: Moments
    survivors: np.ndarray
    usable: np.ndarray
    negatives: Any
    expected_negatives: Any
    weight_sum: float
    weight_square_sum: float
    second_moments: Any
    log_excess_sum: Any = 0.0
    unseen_variance: Any = 0.0
    slopes: Any = 0.0

    def __add__(self, other: Tally) -> Tally:
        names = list(self.__dataclass_fields__)[1:]
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return Tally((self.folds[0] + other.folds[0], self.folds[1] + other.folds[1]), **sums)

    def __mul__(self, factor: float) -> Tally:
        if factor == 1:
            return self
        powers = dict.fromkeys(("checks", "weight_sum", "log_excess_sum", "slopes"), 1)
        powers |= dict.fromkeys(("weight_square_sum", "second_moments", "unseen_variance"), 2)
        scaled = {name: getattr(self, name) * factor**power for name, power in powers.items()}
        return replace(self, folds=(self.folds[0] * factor, self.folds[1] * factor), **scaled)

    @property
    def count(self) -> int:
        """The number of randomizations."""
        return self.checks.count

    @property
    def effective_count(self) -> float:
        """(Σu)²/Σu²: the number of randomizations of equal weight that would be as precise."""
        return self.weight_sum**2 / self.weight_square_sum

    @property
    def shot_weight(self) -> float:
        """Σu²/Σu: the variance of a weighted count of rare events, over that count."""
        return self.weight_square_sum / self.weight_sum

    @property
    def effective_share(self) -> np.ndarray:
        """The share of the randomizations that each term's variance rests on, in effect.

        Scattered weights are heavy-tailed, and show their variance late: by exp(−2 × excess).
        """
        excess = self.log_excess_sum / self.weight_sum
        return np.exp(-np.minimum(2 * excess, 50)) * self.effective_count / self.count

    @property
    def mean_log_excess(self) -> float:
        """The excess, as the mean over the randomizations and the terms."""
        return float(np.mean(self.log_excess_sum) / self.weight_sum)

    @cached_property
    def kept(self) -> np.ndarray:
        """ΣN of each term, shaped (terms,)."""
        return self.folds[0].total[1] + self.folds[1].total[1]

    @cached_property
    def controls(self) -> np.ndarray:
        """The c that each fold uses, shaped (2, controls, terms)."""
        return np.array([_regress(fold) for fold in self.folds[::-1]])

    @cached_property
    def means(self) -> np.ndarray:
        """(ΣS − c Σ(T − N))/ΣN, shaped (terms,). It is NaN for a term that kept no shot."""
        pairs = zip(self.folds, self.controls, strict=True)
        sums = sum(f.total[0] - (c * (f.total[2:] - f.total[1])).sum(axis=0) for f, c in pairs)
        return np.divide(sums, self.kept, np.full(len(self.kept), np.nan), where=self.kept > 0)

    def variance(self, weights: np.ndarray, every: bool = False) -> np.ndarray:
        """Return the variance of each weighted sum of the terms' means, shaped (sums,).

        ``weights`` is shaped (sums, terms). With ``every``, this is their covariance, shaped (sums,
        sums). It is the ratio formula of Appendix C.4: Σ (S − c(T − N) − mean × N)² / (ΣN)².
        """
        means, squares = np.nan_to_num(self.means), np.zeros(())
        weights = weights / np.where(self.kept > 0, self.kept, 1)
        for fold, c in zip(self.folds, self.controls, strict=True):
            mixing = np.array([np.ones(len(means)), c.sum(axis=0) - means, *-c])
            squares = squares + fold.products(mixing, weights, every)
        squares = squares if every else np.maximum(squares, 0)
        return squares * self.count / max(self.count - 1, 1)

    def shifts(self) -> np.ndarray:
        """Return how each error of the model moves each term in each fold: (2, terms, errors)."""
        if not np.ndim(self.slopes):
            return np.zeros((2, len(self.kept), 0))
        kept = np.array([fold.total[1] for fold in self.folds])[:, :, None]
        moved = self.slopes[:, 0] + np.nan_to_num(self.means)[:, None] * self.slopes[:, 1]
        moved -= (self.controls[..., None] * self.slopes[:, 2:]).sum(axis=1)
        return moved / np.where(kept > 0, kept, 1)


def _regress(fold: Moments) -> np.ndarray:
    """Return the c that take the most variance out of each term's ratio: (controls, terms).

    It is a ridge regression of S on the controls, each without its part that follows N.
    """
    kinds, terms = fold.total.shape
    if kinds == 2 or fold.count < 4:
        return np.zeros((kinds - 2, terms))
    kept = np.where(fold.total[1] > 0, fold.total[1], 1)
    residuals = np.tile(np.eye(kinds)[:, :, None], terms)
    residuals[:, 1] -= fold.total / kept
    products = np.einsum("iat,abt,jbt->tij", residuals, fold.own_products(), residuals)
    ridge = products[:, 0, 0] / fold.count / _USUAL_CONTROL**2 + 1e-9 * kept**2 / fold.count
    # Two controls may be alike, and the ridge must not be lost in their rounding.
    squares = products[:, 2:, 2:] * (1 + 1e-12 * np.eye(kinds - 2))
    squares += ridge[:, None, None] * np.eye(kinds - 2) + 1e-300 * np.eye(kinds - 2)
    return np.clip(np.linalg.solve(squares, products[:, 2:, :1])[:, :, 0].T, -1, 1)


def _count(
    outcomes: Outcomes, supports: np.ndarray, fired: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, Moments]:
    """Return S and N without weights, shaped (randomizations, 2, terms), and the checks' counts."""
    counts = np.array([part.T for part in count_terms(outcomes, supports, fired, used)])
    return counts.transpose(2, 0, 1), Moments.of(count_checks(outcomes, fired)[:, None])


def _plain(rows: np.ndarray, checks: Moments, start: int = 0) -> Tally:
    folds = Moments.of(rows[start::2]), Moments.of(rows[1 - start :: 2])
    survivors, size = np.count_nonzero(rows[:, 1], axis=0), len(rows)
    return Tally(folds, checks, survivors, np.full(len(survivors), size), 0, 0, size, size, size)


def tally_setting(
    outcomes: Outcomes,
    setting: Setting,
    weights: Weights,
    events: Events,
    weigher: Weigher | None,
    forecast: Forecast | None,
    start: int,
) -> Tally:
    """Return the tally of a setting's shots. The first randomization goes to the fold ``start``."""
    fired = fired_checks(outcomes, setting, unpack(weights.offsets, len(setting.checks)).T)
    counts, checks = _count(outcomes, setting.letters > 0, fired, setting.used)
    size, terms, log_gamma = len(counts), len(setting.terms), setting.prediction.log_gamma
    if setting.weighed:
        log_gamma = setting.strategy.drawing.log_gamma
    negative, usable = unpack(weights.negative, terms), ~unpack(weights.blocked, terms)
    factors = np.where(negative, -1.0, 1.0) * usable * np.exp(log_gamma)
    extra: dict[str, Any] = {"second_moments": size * np.exp(2 * log_gamma)}
    influence = forecast.influence(setting.term_faults) if forecast else None
    if weigher is not None or influence is not None:
        places = setting.strategy.faults.fault_of_row
        events = replace(events, faults=places[events.faults])
    if weigher is not None:
        factors *= weigher.factors(events, size)
        extra = {
            "second_moments": size * np.exp(weigher.log_moment),
            "log_excess_sum": size * weigher.log_excess,
        }
        extra["unseen_variance"] = weigher.unseen_spread(factors)
    kinds = [counts[:, 0] * factors, counts[:, 1] * usable, counts[:, 1] * factors]
    if influence is not None:
        strategy = setting.strategy
        influence = influence * strategy.wanted
        rates = weigher.rates if weigher else strategy.faults.rates[:, None]
        kinds.append(kinds[2] * predicted_means(influence, rates, events, size))
    rows = np.stack(kinds, axis=1)
    if isinstance(weigher, SyndromeWeigher):
        coefficients = weigher.characters(events, size) * factors
        parts = count_characters(outcomes, setting, fired) * coefficients[:, :, None]
        rows[:, 0:3:2] = parts.sum(axis=0)
    if weigher is not None and weigher.model.num_deviations:
        folds = (np.arange(size) + start) % 2
        extra["slopes"] = weigher.slopes(events, folds, rows, influence)
        if isinstance(weigher, SyndromeWeigher):
            extra["slopes"][:, 0:3:2] += weigher.eta_slopes(folds, parts)
    tally = _plain(rows, checks, start)
    return replace(
        tally,
        usable=usable.sum(axis=0),
        negatives=(negative & usable).sum(axis=0),
        expected_negatives=-np.expm1(-log_gamma) / 2 * usable.sum(axis=0),
        **extra,
    )


def tally_twin(outcomes: Outcomes, twin: Twin) -> Tally:
    """Return the tally of a twin, which has no corrections."""
    fired = fired_checks(outcomes, twin, np.zeros((len(twin.checks), len(outcomes.valid)), bool))
    return _plain(*_count(outcomes, twin.letters > 0, fired, twin.used))


def tally_calibration(outcomes: Outcomes, supports: np.ndarray) -> Tally:
    """Return the tally of TREX's shots. ``supports`` marks each term's wires: (terms, wires)."""
    return _plain(
        *_count(outcomes, supports, outcomes.bits[:0], np.zeros((0, len(supports)), bool))
    )


def tally_misreadings(calibration: Outcomes) -> np.ndarray:
    """Return Σ1, Σx and Σx² over the calibration's randomizations, shaped (3, wires).

    x is the share of a randomization's shots in which a wire's 0 was read as 1.
    """
    valid = calibration.valid
    wrong = count(calibration.bits & valid) / np.maximum(count(valid), 1)
    return np.array([(wrong**power).sum(axis=1) for power in range(3)])
