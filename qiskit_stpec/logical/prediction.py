"""What a noise model says of one basis: its cost, its bias and its checks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..errors import EDPECError
from ..noise.layer import flip_probability
from ..noise.model import NoiseModel
from ..spacetime.checks import Parity
from ..spacetime.faults import FaultTable
from ..spacetime.frame import Frame
from .strategy import Strategy
from .terms import TermFaults
from .weighing import Weigher
from .whole import CircuitFaults


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a model says of one basis. The first six fields are shaped (terms,).

    At any gain the figures for the bias are those at a gain of 0. They hold what the order and the
    shade leave, and say nothing of the noise that the gain keeps or of an extrapolation.

    Attributes:
        log_gamma: ln γ, or in general half of ln of the weights' second moment.
        log_overhead: ln Γ = ln(γ²/α), as in the paper's Eq. (5).
        bias_bounds: A bound on each term's absolute bias, which holds to all orders.
        bias_estimates: The estimated size of that bias, which never exceeds the bound.
        second_order_bounds: The paper's figure for the bias of order 1 (Appendix D.5).
        prepared: The part of each TREX factor that is not left to TREX, such as preparation.
        acceptance: The share of shots that pass all checks.
        firing: The share of shots in which each check fires, shaped (checks,).
        stds: The model's own standard error in the acceptance, and then in each firing rate, shaped
            (1 + checks,).
    """

    log_gamma: np.ndarray
    log_overhead: np.ndarray
    bias_bounds: np.ndarray
    bias_estimates: np.ndarray
    second_order_bounds: np.ndarray
    prepared: np.ndarray
    acceptance: float
    firing: np.ndarray
    stds: np.ndarray


def predict(term_faults: TermFaults, strategy: Strategy, trex: bool) -> Prediction:
    """Return the prediction of the model that the corrections are drawn from."""
    readout = term_faults.readout_bias(term_faults.noise, trex)
    rates = check_rates(term_faults.frame, term_faults.table, term_faults.checks)
    cancelling = strategy.cancelling
    return Prediction(
        strategy.log_gamma,
        strategy.log_overhead,
        cancelling.bias_bounds + readout,
        cancelling.bias_estimates + readout,
        cancelling.second_order_bounds,
        prepared(term_faults, term_faults.table, trex).factors,
        rates.acceptance,
        rates.firing,
        rates.stds,
    )


def predict_weighed(weigher: Weigher, smooth: NoiseModel, trex: bool) -> Prediction:
    """Return the prediction of the model that the corrections are weighed by.

    The bounds add up the magnitudes of rates, so they take ``smooth``, which is free of the fit's
    noise. They are infinite if the order does not converge under that model.
    """
    term_faults, chosen = weigher.groups.term_faults, weigher.groups.chosen
    smooth_weigher = weigher if smooth is weigher.model else Weigher(weigher.groups, smooth)
    cancelling, smooth_rates = chosen.cancelling, smooth_weigher.aligned(smooth_weigher.table.rates)
    strategy = replace(
        cancelling,
        faults=replace(cancelling.faults, rates=smooth_rates),
        shade=cancelling.shade and replace(cancelling.shade, inserted=cancelling.inserted),
    )
    readout = term_faults.readout_bias(smooth, trex)
    try:
        bounds, estimates = strategy.bias_bounds, strategy.bias_estimates
    except EDPECError:
        bounds = estimates = np.full(len(term_faults.terms), np.inf)
    log_acceptance = strategy.log_acceptance - strategy.log_unblocked + chosen.log_unblocked
    rates = check_rates(term_faults.frame, weigher.table, term_faults.checks)
    return Prediction(
        weigher.log_moment / 2,
        weigher.log_moment - log_acceptance,
        bounds + readout,
        estimates + readout,
        strategy.second_order_bounds,
        prepared(term_faults, weigher.table, trex).factors,
        rates.acceptance,
        rates.firing,
        rates.stds,
    )


class PreparedFactors(NamedTuple):
    """The part of each term's TREX factor that comes from faults which are not left to TREX.

    Attributes:
        factors: exp(−2Σλ) over those that flip the term's calibration, shaped (terms,).
        log_deviations: The deviations of its logarithm, shaped (terms, deviations).
    """

    factors: np.ndarray
    log_deviations: np.ndarray


def prepared(term_faults: TermFaults, table: FaultTable, trex: bool) -> PreparedFactors:
    """Return the factor of each term's calibration that TREX must not divide by.

    The calibration also sees faults of preparation and joint readout flips. Without ``trex``, every
    factor is 1.
    """
    rows, flips = term_faults.miscalibrated(table)
    slopes = -2.0 * trex * flips.T
    return PreparedFactors(
        np.exp(slopes @ table.rates[rows]), slopes @ table.deviations[table.sources[rows]]
    )


class CheckRates(NamedTuple):
    """What a model says of the checks, whatever the terms. See :class:`Prediction`.

    Attributes:
        deviations: Those of the acceptance and then of each firing rate, shaped
            (1 + checks, deviations).
    """

    acceptance: float
    firing: np.ndarray
    deviations: np.ndarray

    @property
    def stds(self) -> np.ndarray:
        """The root mean square of the deviations, shaped (1 + checks,)."""
        return np.sqrt((self.deviations**2).sum(axis=1) / max(self.deviations.shape[1], 1))


# Bases with the same checks share a table. Its rates take 15 ms on 49 qubits, and a million shots
# if α has to be sampled. An entry dies with its table.
_CHECK_RATES: WeakKeyDictionary[FaultTable, dict[tuple[Frame, tuple[Parity, ...]], CheckRates]] = (
    WeakKeyDictionary()
)


def check_rates(frame: Frame, table: FaultTable, checks: tuple[Parity, ...]) -> CheckRates:
    """Return what a table says of the checks, computed once for all bases that share it."""
    known = _CHECK_RATES.setdefault(table, {})
    if (frame, checks) not in known:
        known[frame, checks] = _compute_check_rates(frame, table, checks)
    return known[frame, checks]


def _compute_check_rates(frame: Frame, table: FaultTable, checks: tuple[Parity, ...]) -> CheckRates:
    """Return α, each check's firing rate, and the model's deviations in those.

    A check fires with the probability (1 − e^(−2Σλ))/2, over the faults that trigger it. The
    deviations are to first order in the rates.
    """
    if not checks:
        return CheckRates(1.0, np.zeros(0), np.zeros((1, 0)))
    whole = CircuitFaults(frame, table, checks)
    faults, acceptance = whole.classes, whole.acceptance.value
    firing = flip_probability(faults.incidence.T @ faults.sums(faults.rates)[:, 0])
    deviations = np.zeros((1 + len(firing), 0))
    if table.deviations.shape[1]:
        class_deviations = faults.sums(
            np.ones(len(table)), table.deviations[table.sources[faults.rows]]
        )
        shifts = np.r_[
            class_deviations[1:].sum(axis=0)[None], faults.incidence.T @ class_deviations
        ]
        deviations = np.r_[-acceptance, 1 - 2 * firing][:, None] * shifts
    return CheckRates(acceptance, firing, deviations)
