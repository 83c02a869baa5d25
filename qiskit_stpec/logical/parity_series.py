"""The two power series that share the inverse of the noise between a parity's two outcomes.

Let L = Σ λP over the odd faults in a term's cone, and Λ = Σ λ. Shots counted as they come see the
noise e^(L − Λ), and shots counted with the parity's sign see η e^(−L − Λ). Either can be inverted,
so any mixture c₊(L) + c₋(L) = 1 of the two inverses is exact. With k odd corrections, that mixture
multiplies the weight of plain PEC by g₊[k] ± g₋[k]/η, where

    c₊(x) = e^x Σ g₊[k] (−x)^k / k!    and    c₋(x) = e^(−x) Σ g₋[k] x^k / k!.

The condition holds no rate, so the rates decide only which solution has the least variance.
docs/method.md says when this is used, under "Syndrome weights".
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb, gammainc, gammaln, xlogy

# From this many corrections on, the weight is that of plain PEC.
COUNTS = 28
# The coefficients of this many powers are computed, and the later ones are bounded.
POWERS = 56
_COUNT, _POWER = np.arange(COUNTS), np.arange(POWERS)
_LOG_FACTORIALS = gammaln(_POWER + 1)
# Takes g[k] to the coefficients of x^j / j! in e^x Σ g[k] (−x)^k / k!.
_EXPANSION = comb(_POWER[:, None], _COUNT) * (-1.0) ** _COUNT
_ALTERNATING = (-1.0) ** _POWER
# The bias that the solution may trade for variance.
_SLACK = 1e-7
# The very least variance has rare, huge weights, which would make error bars unreliable. So this
# share of a much higher count of corrections is added to the one that is expected.
_CAUTION = 0.003
# No count is taken to be rarer, which keeps the weights of those that never occur bounded.
_RAREST = 1e-12
# Λ is rounded up to _LEAST_RATE. The weights are those of plain PEC if Λ is above _MOST_RATE, or
# −ln η above _MOST_LOSS.
_LEAST_RATE, _MOST_RATE, _MOST_LOSS = 0.01, 5.0, 4.0
# Solutions are shared by rates that differ by less than this in their logarithms.
_STEP = 0.125


class MixtureNorms(NamedTuple):
    """Upper bounds on the Pauli 1-norms of a mixture's series in L.

    Attributes:
        residual: Of c₊ + c₋ − 1, which bounds the bias from cutting the series.
        difference: Of c₊ − c₋.
        both: Of c₊, plus that of c₋.
    """

    residual: float
    difference: float
    both: float


class Mixture(NamedTuple):
    """One solution of c₊ + c₋ = 1. Its last two fields hold the coefficients of x^j / j!.

    Attributes:
        factors: g₊ and g₋ for 0 to ``COUNTS`` corrections, shaped (2, COUNTS + 1).
        parts: c₊ and c₋, shaped (2, POWERS).
        residual: c₊ + c₋ − 1, shaped (POWERS,).
    """

    factors: np.ndarray
    parts: np.ndarray
    residual: np.ndarray

    @classmethod
    def from_changes(cls, changes: np.ndarray) -> Mixture:
        """Return the mixture whose g₊ − 1 and g₋ are ``changes``, shaped (2, COUNTS)."""
        parts = changes @ _EXPANSION.T * [_ALTERNATING**0, _ALTERNATING]
        residual = parts.sum(axis=0)
        parts[0, 0] += 1
        return cls(np.pad(changes, ((0, 0), (0, 1))) + np.array([[1], [0]]), parts, residual)

    def norms(self, magnitude: float) -> MixtureNorms:
        """Return bounds on the series' norms, for odd faults whose Σ|λ| is ``magnitude``.

        Each P has norm 1, so a series Σ r_j L^j has at most the norm Σ|r_j| (Σ|λ|)^j.
        """
        largest_change = np.abs(self.factors - np.array([[1], [0]])).max()
        if not largest_change:
            return MixtureNorms(0.0, 1.0, 1.0)
        magnitude = min(magnitude, 100)
        powers = np.exp(xlogy(_POWER, magnitude) - _LOG_FACTORIALS)
        # Beyond the listed powers, a coefficient is at most 2^j times the largest change.
        tail = 2 * largest_change * np.exp(2 * magnitude) * gammainc(POWERS, 2 * magnitude)
        plus, minus = self.parts
        coefficients = np.abs(self.residual), np.abs(plus - minus), np.abs(plus) + np.abs(minus)
        return MixtureNorms(*(np.array(coefficients) @ powers + tail))


_PLAIN = Mixture.from_changes(np.zeros((2, COUNTS)))


def poisson(means: np.ndarray) -> np.ndarray:
    """Return the Poisson probabilities of 0, 1, … corrections, shaped (…, COUNTS + 1).

    The leading axes are those of ``means``. The last entry is for ``COUNTS`` or more.
    """
    means = np.asarray(means)[..., None]
    chances = np.exp(xlogy(_COUNT, means) - means - _LOG_FACTORIALS[:COUNTS])
    return np.concatenate([chances, gammainc(COUNTS, means)], axis=-1)


def best_mixture(rate: float, tilted: float, log_eta: float) -> Mixture:
    """Return the mixture of about the least variance.

    Args:
        rate: Λ.
        tilted: Σ λ²/q, for corrections that are drawn at the rates q.
        log_eta: ln of the parity's mean sign under the faults outside the cone.
    """
    if rate > _MOST_RATE or tilted > COUNTS / 2 or log_eta < -_MOST_LOSS:
        return _PLAIN
    rate = max(rate, _LEAST_RATE)
    log_tilt = np.log(max(tilted, _LEAST_RATE) / rate)
    # Near η = 1 the best weights change quickly, so the steps are finer there.
    log_root_loss = np.log(max(-log_eta, 0) + _LEAST_RATE) / 2
    return _solve(*(round(float(x) / _STEP) for x in (np.log(rate), log_tilt, log_root_loss)))


# A solution takes 2.5 ms and holds 2 kB. Each term asks for one, on a grid that no circuit alters.
@lru_cache(maxsize=4096)
def _solve(*steps: int) -> Mixture:
    """Return the mixture that minimises the second moment plus (residual/slack)².

    ``steps`` holds ln Λ, ln(Σ(λ²/q)/Λ) and ½ ln(``_LEAST_RATE`` − ln η), in units of ``_STEP``.
    """
    rate, tilt, root_loss = np.exp(_STEP * np.array(steps))
    eta = np.exp(-max(root_loss**2 - _LEAST_RATE, 0))
    moments = np.empty((COUNTS, 2, 2))
    moments[:, 0, 0], moments[:, 1, 1] = 1, eta**-2
    moments[:, 0, 1] = moments[:, 1, 0] = np.exp(-2 * rate) * _ALTERNATING[:COUNTS]
    chances = poisson(rate * tilt) + _CAUTION * poisson(2.5 * rate * tilt + 1)
    moments *= np.maximum(chances[:-1], _RAREST)[:, None, None]
    # In these coordinates the second moment is a squared distance from −start.
    cholesky = np.linalg.cholesky(moments)
    start, to_factors = cholesky[:, 0].ravel(), np.linalg.inv(cholesky).transpose(0, 2, 1)

    # The residual has to be small for rates somewhat above the model's too.
    powers = np.exp(_POWER * np.log(1.25 * rate + 0.1) - _LOG_FACTORIALS)[:, None]
    rows = np.stack([_EXPANSION * powers, _EXPANSION * powers * _ALTERNATING[:, None]], axis=2)
    system = np.einsum("jka,kab->jkb", rows, to_factors).reshape(POWERS, -1)
    _, singular_values, directions = np.linalg.svd(system, full_matrices=False)
    constrained = directions.T @ (
        singular_values**2 / (singular_values**2 + _SLACK**2) * (directions @ start)
    )
    return Mixture.from_changes(
        np.einsum("kab,kb->ak", to_factors, (constrained - start).reshape(-1, 2))
    )
