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
    """Arrays have an entry for each term, or for each check.

    Attributes:
        log_gamma: Half of ln of the weights' second moment.
        prepared: The part of each TREX factor that is not left to TREX, such as preparation.
        acceptance: The share of shots that pass all checks.
        firing: The share of shots in which each check fires.
        stds: The model's own error in the acceptance, and then in each firing rate.
    """

    log_gamma: np.ndarray
    log_overhead: np.ndarray
    bias_bounds: np.ndarray
    second_order_bounds: np.ndarray
    prepared: np.ndarray
    acceptance: float
    firing: np.ndarray
    stds: np.ndarray


def predict(term_faults: TermFaults, strategy: Strategy, trex: bool) -> Prediction:
    """Predict from the model that the corrections are drawn from."""
    return Prediction(
        strategy.log_gamma,
        strategy.log_overhead,
        term_faults.bias_bounds(strategy, trex),
        strategy.second_order_bounds,
        prepared(term_faults, term_faults.table, trex)[0],
        *_check_rates(term_faults.frame, term_faults.table, term_faults.checks),
    )


def predict_weighed(weigher: Weigher, smooth: NoiseModel, trex: bool) -> Prediction:
    """Predict from the model that the corrections are weighed by.

    The bounds add up the sizes of rates, so they take ``smooth``, which is free of the fit's noise.
    """
    term_faults, drawn = weigher.groups.term_faults, weigher.groups.chosen
    steady = weigher if smooth is weigher.model else Weigher(weigher.groups, smooth)
    strategy = replace(
        drawn, faults=replace(drawn.faults, rates=steady.aligned(steady.table.rates))
    )
    try:
        bounds = strategy.bias_bounds
    except EDPECError:
        bounds = np.full(len(term_faults.terms), np.inf)
    passing = strategy.log_acceptance - strategy.log_unblocked + drawn.log_unblocked
    return Prediction(
        weigher.log_moment / 2,
        weigher.log_moment - passing,
        bounds + (0 if trex else 1 - term_faults.flip_factors(smooth.readout)),
        strategy.second_order_bounds,
        prepared(term_faults, weigher.table, trex)[0],
        *_check_rates(term_faults.frame, weigher.table, term_faults.checks),
    )


def prepared(
    term_faults: TermFaults, table: FaultTable, trex: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor that TREX must not divide by, and the plausible errors of its logarithm."""
    rows, flips = term_faults.miscalibrated(table)
    flips = -2.0 * trex * flips.T
    return np.exp(flips @ table.rates[rows]), flips @ table.deviations[table.sources[rows]]


class _CheckRates(NamedTuple):
    """The last three fields of :class:`Prediction`, which do not depend on the terms."""

    acceptance: float
    firing: np.ndarray
    stds: np.ndarray


# Bases with the same checks share a table. Its rates take 15 ms on 49 qubits, and a million shots
# if α has to be sampled. An entry dies with its table.
_CHECK_RATES: WeakKeyDictionary[FaultTable, dict[tuple[Frame, tuple[Parity, ...]], _CheckRates]] = (
    WeakKeyDictionary()
)


def _check_rates(frame: Frame, table: FaultTable, checks: tuple[Parity, ...]) -> _CheckRates:
    known = _CHECK_RATES.setdefault(table, {})
    if (frame, checks) not in known:
        known[frame, checks] = _compute_check_rates(frame, table, checks)
    return known[frame, checks]


def _compute_check_rates(
    frame: Frame, table: FaultTable, checks: tuple[Parity, ...]
) -> _CheckRates:
    if not checks:
        return _CheckRates(1.0, np.zeros(0), np.zeros(1))
    whole = CircuitFaults(frame, table, checks)
    faults, acceptance = whole.classes, whole.acceptance[0]
    firing = flip_probability(faults.incidence.T @ faults.sums(faults.rates)[:, 0])
    stds = np.zeros(1 + len(firing))
    if table.deviations.shape[1]:
        errors = faults.sums(np.ones(len(table)), table.deviations[table.sources[faults.rows]])
        shifts = np.r_[errors[1:].sum(axis=0)[None], faults.incidence.T @ errors]
        stds = np.r_[acceptance, 1 - 2 * firing] * np.sqrt((shifts**2).mean(axis=1))
    return _CheckRates(acceptance, firing, stds)
