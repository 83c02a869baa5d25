"""Bounds on the bias that a truncated inverse leaves in a Pauli term.

They start from the paper's Appendix D.5. Each counts only the sets of faults that touch the term's
cone, on the checks that the term uses, as docs/method.md lists under "Bias bounds". A bound is
absolute, for a Pauli whose values lie within ±1.
"""

from __future__ import annotations

import numpy as np

from ..spacetime.bits import group_rows, pack
from .acceptance import first_order_log_acceptance, log_no_fault, log_z, log_z_above
from .classes import FaultClasses
from .series import Series

# The Walsh sums are differences of numbers near 1.
_ROUNDING = 1e-13


def pair_weights(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return B₂ = Σ|tanh λ tanh λ′| (Appendix D.5), shaped (terms,).

    The sum is over the pairs of detected faults that cancel on the used checks and touch the cone.
    """
    magnitudes = np.abs(np.tanh(faults.rates))
    whole_sums = [faults.sums(magnitudes**k)[:, 0] for k in (1, 2)]
    outside_sums = [faults.sums(magnitudes**k, ~cones) for k in (1, 2)]
    packed = pack(faults.syndromes)
    weights = np.zeros(used.shape[1])
    for term, mask in enumerate(pack(used.T)):
        seen_class = group_rows(packed & mask)[1]
        for sign, (linear, squares) in (
            (1, whole_sums),
            (-1, [part[:, term] for part in outside_sums]),
        ):
            ordered_pairs = np.bincount(seen_class, linear) ** 2 - np.bincount(seen_class, squares)
            weights[term] += sign * ordered_pairs[1:].sum() / 2
    return np.maximum(weights, 0)


def _log_cosh(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    """Return ln ∏ cosh λ over the detected faults, shaped (terms,). It is at least −ln z_d."""
    log_coshes = log_no_fault(faults.rates) + faults.rates
    return (faults.sums(log_coshes) * faults.detected(used)).sum(axis=0)


def second_order_bound(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return the paper's figure for the bias of order 1, 2 B₂ ∏ cosh λ, shaped (terms,).

    It is the last equation of Appendix D.5. It omits sets of three or more faults, so it is not a
    strict bound.
    """
    return 2 * pair_weights(faults, used, cones) * np.exp(np.minimum(_log_cosh(faults, used), 100))


def first_order_bound(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return the bound 2b/z_d on the bias of order 1 (Appendix D.5), shaped (terms,).

    b = Σ ∏|tanh λ| over the zero-syndrome sets that touch the cone. Where z_d cannot be summed, its
    lower bound stands in: 1 for rates ≥ 0, and otherwise 1/∏ cosh λ.
    """
    log_whole, log_outside = log_z_above(faults, used, np.abs(faults.rates), ~cones)
    log_signed = _log_z_below(faults, used)
    touching_share = -np.expm1(np.minimum(log_outside - log_whole, 0)) + _ROUNDING * used.any(
        axis=0
    )
    return 2 * touching_share * np.exp(np.minimum(log_whole - log_signed, 100))


def _log_z_below(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    """Return ln z_d, or a lower bound on it if it cannot be summed, shaped (terms,)."""
    if (log_signed := log_z(faults, used, faults.rates)) is None:
        return -_log_cosh(faults, used) * (faults.rates < 0).any()
    return log_signed


def log_detected_norm(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    """Return at least ln of the norm of what the detected faults leave, shaped (terms,).

    That norm is z_d at the rates' magnitudes over z_d itself, and is 1 for rates ≥ 0.
    """
    if (faults.rates[faults.classes > 0] >= 0).all():
        return np.zeros(used.shape[1])
    everywhere = np.ones((len(faults.rates), used.shape[1]), bool)
    log_whole = log_z_above(faults, used, np.abs(faults.rates), everywhere).whole
    return np.minimum(log_whole - _log_z_below(faults, used), 100)


def uncorrected_bound(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return a bound on the bias of order 0, where undetected faults stay too, shaped (terms,).

    It is (n − f) + |1 − f| + n × :func:`first_order_bound`. Over the undetected faults in the cone,
    n = exp(2Σ max(−λ, 0)) is the norm of their channel, and f = ∏(1 − p) is its weight on no fault.
    """
    undetected = ~faults.detected(used)
    negative_rate = (faults.sums(np.maximum(-faults.rates, 0), cones) * undetected).sum(axis=0)
    log_faultless = faults.sums(log_no_fault(faults.rates), cones).sum(axis=0)
    log_faultless -= first_order_log_acceptance(faults, used, faults.rates, cones)
    norm, faultless = np.exp(np.minimum([2 * negative_rate, log_faultless], 100))
    return norm - faultless + np.abs(1 - faultless) + norm * first_order_bound(faults, used, cones)


def series_bound(
    faults: FaultClasses, series: Series, used: np.ndarray, cones: np.ndarray
) -> np.ndarray:
    """Return the bound e^ε − 1 on the bias of orders 2 to 4 (Appendix D.5), shaped (terms,).

    ε is above the norm of the omitted generator terms that touch the cone. Coefficient by
    coefficient, ln(I + b) is dominated by −ln(1 − β), where β is b with tan |λ| for tanh λ. So the
    omitted generator terms are dominated by that function less its own expansion. The bound is
    infinite where β ≥ 1.
    """
    magnitudes = np.abs(faults.rates) * (faults.classes > 0)
    if (magnitudes >= np.pi / 4).any():
        return np.full(used.shape[1], np.inf)
    log_zs = log_z_above(faults, used, np.arctanh(np.tan(magnitudes)), ~cones)
    converges = log_zs.whole < np.log(2)
    whole, outside = (-np.log1p(-np.expm1(np.where(converges, log, 0))) for log in log_zs)
    fully_checked = ~faults.detected(~used)[faults.classes]
    expansion = series.majorant(fully_checked) - series.majorant(fully_checked & ~cones)
    epsilon = 2 * np.maximum(whole - outside - expansion, 0) + _ROUNDING * used.any(axis=0)
    return np.where(converges, np.expm1(epsilon), np.inf)


def overlap_bound(
    faults: FaultClasses, used: np.ndarray, cones: np.ndarray, marked: bool = False
) -> np.ndarray:
    """Return a second bound on the bias of order 2, shaped (terms,). It needs rates ≥ 0.

    The bound is 2(1 − overlap) e^(2K), with K = Σκ over the pairs that touch the cone, and infinite
    if a detected rate is negative. The overlap is the weight that the true and the modelled
    distribution over the faults in the cone have in common.

    Both give weight to no fault, to one whose partner is outside the cone, and to a pair inside it.
    Faults far away then cancel out, unlike in :func:`series_bound`. The weight of a partner outside
    is at least tanh of its class's rate, by Griffiths' inequality. If the distributions are
    ``marked`` with the parities that the partners flip, they still share the weight 1 − e^(−rate).
    """
    rates = faults.rates * (faults.classes > 0)
    if (rates < 0).any():
        return np.full(used.shape[1], np.inf)

    def weight(values: np.ndarray, partner: np.ndarray) -> np.ndarray:
        """Return Σ over single faults times ``partner``, and over pairs, in each cone."""
        linear, squares = faults.sums(values, cones), faults.sums(values**2, cones)
        return (linear * partner + (linear**2 - squares) / 2).sum(axis=0)

    outside_rates = faults.sums(rates, ~cones)
    partners = -np.expm1(-outside_rates) if marked else np.tanh(outside_rates)
    modelled, shared = weight(rates, outside_rates), weight(np.tanh(rates), partners)
    log_whole, log_outside = log_z_above(faults, used, rates, ~cones)
    overlap = (1 + shared) * np.exp(-np.maximum(log_whole - log_outside, modelled))
    distance = 2 * np.maximum(1 - overlap, 0) + _ROUNDING * used.any(axis=0)
    return distance * np.exp(np.minimum(2 * modelled, 100))
