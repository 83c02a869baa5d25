"""Bounds on the bias that a truncated inverse leaves in a Pauli term (Appendix D.5)."""

from __future__ import annotations

import numpy as np

from ..spacetime.bits import group_rows, pack
from .acceptance import first_order_log_acceptance, log_no_fault, log_z, log_z_above
from .classes import FaultClasses
from .series import Series

# The Walsh sums are differences of numbers near 1.
_ROUNDING = 1e-13


def pair_weights(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return B₂ = Σ|t t| over the pairs that cancel on the used checks and touch the cone."""
    sizes = np.abs(np.tanh(faults.rates))
    whole = [faults.sums(sizes**k)[:, 0] for k in (1, 2)]
    outside = [faults.sums(sizes**k, ~cones) for k in (1, 2)]
    packed = pack(faults.syndromes)
    weights = np.zeros(used.shape[1])
    for term, mask in enumerate(pack(used.T)):
        merged = group_rows(packed & mask)[1]
        for sign, (first, second) in (1, whole), (-1, [part[:, term] for part in outside]):
            pairs = np.bincount(merged, first) ** 2 - np.bincount(merged, second)
            weights[term] += sign * pairs[1:].sum() / 2
    return np.maximum(weights, 0)


def _log_cosh(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    logs = log_no_fault(faults.rates) + faults.rates
    return (faults.sums(logs) * faults.detected(used)).sum(axis=0)


def second_order_bound(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return the paper's figure for first order, 2 B₂ ∏ cosh λ, which omits higher orders."""
    return 2 * pair_weights(faults, used, cones) * np.exp(np.minimum(_log_cosh(faults, used), 100))


def first_order_bound(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Return 2b/z_d, with b the weight of the zero-syndrome sets that touch the cone."""
    whole, outside = log_z_above(faults, used, np.abs(faults.rates), ~cones)
    norm = log_z(faults, used, faults.rates)
    if norm is None:
        norm = -_log_cosh(faults, used) * (faults.rates < 0).any()
    share = -np.expm1(np.minimum(outside - whole, 0)) + _ROUNDING * used.any(axis=0)
    return 2 * share * np.exp(np.minimum(whole - norm, 100))


def uncorrected_bound(faults: FaultClasses, used: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Bound the bias at order 0, where the undetected faults stay as well."""
    undetected = ~faults.detected(used)
    negative = (faults.sums(np.maximum(-faults.rates, 0), cones) * undetected).sum(axis=0)
    log_quiet = faults.sums(log_no_fault(faults.rates), cones).sum(axis=0)
    log_quiet -= first_order_log_acceptance(faults, used, faults.rates, cones)
    norm, quiet = np.exp(np.minimum([2 * negative, log_quiet], 100))
    return norm - quiet + np.abs(1 - quiet) + norm * first_order_bound(faults, used, cones)


def series_bound(
    faults: FaultClasses, series: Series, used: np.ndarray, cones: np.ndarray
) -> np.ndarray:
    """Return e^ε − 1, with ε above the norm of the omitted terms that touch the cone.

    Coefficient by coefficient, ln(I + b) is dominated by −ln(1 − β) with tan |λ| for tanh λ. So
    the omitted terms are dominated by that function less its own expansion.
    """
    sizes = np.abs(faults.rates) * (faults.classes > 0)
    if (sizes >= np.pi / 4).any():
        return np.full(used.shape[1], np.inf)
    logs = log_z_above(faults, used, np.arctanh(np.tan(sizes)), ~cones)
    converges = logs[0] < np.log(2)
    whole, outside = (-np.log1p(-np.expm1(np.where(converges, log, 0))) for log in logs)
    within = ~faults.detected(~used)[faults.classes]
    kept = series.majorant(within) - series.majorant(within & ~cones)
    epsilon = 2 * np.maximum(whole - outside - kept, 0) + _ROUNDING * used.any(axis=0)
    return np.where(converges, np.expm1(epsilon), np.inf)


def overlap_bound(
    faults: FaultClasses, used: np.ndarray, cones: np.ndarray, marked: bool = False
) -> np.ndarray:
    """Bound the bias at order 2 by comparing two distributions over the faults in the cone.

    The true one and the modelled one both give weight to no fault, to one whose partner is outside
    the cone, and to a pair inside it. Faults far away then cancel out, unlike in ``series_bound``.
    The weight of a partner outside is at least tanh of its class's rate, by Griffiths' inequality,
    which needs rates that are not negative. If the distributions are ``marked`` with the parities
    that the partners flip, they still share the weight 1 − e^(−rate).
    """
    rates = faults.rates * (faults.classes > 0)
    if (rates < 0).any():
        return np.full(used.shape[1], np.inf)

    def weight(values: np.ndarray, partner: np.ndarray) -> np.ndarray:
        first, second = faults.sums(values, cones), faults.sums(values**2, cones)
        return (first * partner + (first**2 - second) / 2).sum(axis=0)

    away = faults.sums(rates, ~cones)
    partners = -np.expm1(-away) if marked else np.tanh(away)
    modelled, shared = weight(rates, away), weight(np.tanh(rates), partners)
    whole, outside = log_z_above(faults, used, rates, ~cones)
    overlap = (1 + shared) * np.exp(-np.maximum(whole - outside, modelled))
    distance = 2 * np.maximum(1 - overlap, 0) + _ROUNDING * used.any(axis=0)
    return distance * np.exp(np.minimum(2 * modelled, 100))
