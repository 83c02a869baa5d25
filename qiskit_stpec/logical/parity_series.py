"""The two power series that share the inverse of the noise between a parity's two outcomes.

Let L = Σ λP over the odd faults in a term's cone, and Λ = Σ λ. Shots counted as they come see the
noise e^(L − Λ), and shots counted with the parity's sign see η e^(−L − Λ). Either can be inverted,
so any mixture c₊(L) + c₋(L) = 1 of the two inverses is exact. With k odd corrections, that mixture
multiplies the weight of plain PEC by g₊[k] ± g₋[k]/η, where

    c₊(x) = e^x Σ g₊[k] (−x)^k / k!    and    c₋(x) = e^(−x) Σ g₋[k] x^k / k!.

The condition holds no rate, so the rates decide only which solution has the least variance.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb, gammainc, gammaln, xlogy

# From this many corrections on, the weight is that of plain PEC.
COUNTS = 28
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
_LEAST_RATE, _MOST_RATE, _MOST_LOSS = 0.01, 5.0, 4.0
# Solutions are shared by rates that differ by less than this in their logarithms.
_STEP = 0.125


class Mixture(NamedTuple):
    """One solution. Its last two fields hold the coefficients of x^j / j!.

    Attributes:
        factors: g₊ and g₋, for 0 to ``COUNTS`` corrections.
        parts: c₊ and c₋.
        residual: c₊ + c₋ − 1.
    """

    factors: np.ndarray
    parts: np.ndarray
    residual: np.ndarray

    @classmethod
    def from_changes(cls, changes: np.ndarray) -> Mixture:
        """Start from g₊ − 1 and g₋."""
        parts = changes @ _EXPANSION.T * [_ALTERNATING**0, _ALTERNATING]
        residual = parts.sum(axis=0)
        parts[0, 0] += 1
        return cls(np.pad(changes, ((0, 0), (0, 1))) + np.array([[1], [0]]), parts, residual)

    def norms(self, size: float) -> tuple[float, float, float]:
        """For faults of total size Σ|λ|, bound c₊ + c₋ − 1, c₊ − c₋, and c₊ and c₋ together."""
        largest = np.abs(self.factors - np.array([[1], [0]])).max()
        if not largest:
            return 0.0, 1.0, 1.0
        size = min(size, 100)
        powers = np.exp(xlogy(_POWER, size) - _LOG_FACTORIALS)
        # Beyond the listed powers, a coefficient is at most 2^j times the largest change.
        tail = 2 * largest * np.exp(2 * size) * gammainc(POWERS, 2 * size)
        plus, minus = self.parts
        sizes = np.abs(self.residual), np.abs(plus - minus), np.abs(plus) + np.abs(minus)
        cut, difference, both = np.array(sizes) @ powers + tail
        return cut, difference, both


_PLAIN = Mixture.from_changes(np.zeros((2, COUNTS)))


def poisson(means: np.ndarray) -> np.ndarray:
    """Return the chances of 0, 1, … corrections. The last is that of ``COUNTS`` or more."""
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
    spread = np.log(max(tilted, _LEAST_RATE) / rate)
    # Near η = 1 the best weights change quickly, so the steps are finer there.
    loss = np.log(max(-log_eta, 0) + _LEAST_RATE) / 2
    return _solve(*(round(float(x) / _STEP) for x in (np.log(rate), spread, loss)))


# A solution takes 2.5 ms and holds 2 kB. Each term asks for one, on a grid that no circuit alters.
@lru_cache(maxsize=4096)
def _solve(*steps: int) -> Mixture:
    """Minimise the second moment plus the squared residual over the slack."""
    rate, spread, root = np.exp(_STEP * np.array(steps))
    eta = np.exp(-max(root**2 - _LEAST_RATE, 0))
    moments = np.empty((COUNTS, 2, 2))
    moments[:, 0, 0], moments[:, 1, 1] = 1, eta**-2
    moments[:, 0, 1] = moments[:, 1, 0] = np.exp(-2 * rate) * _ALTERNATING[:COUNTS]
    chances = poisson(rate * spread) + _CAUTION * poisson(2.5 * rate * spread + 1)
    moments *= np.maximum(chances[:-1], _RAREST)[:, None, None]
    # In these coordinates the second moment is a squared distance from −start.
    roots = np.linalg.cholesky(moments)
    start, back = roots[:, 0].ravel(), np.linalg.inv(roots).transpose(0, 2, 1)

    # The residual has to be small for rates somewhat above the model's too.
    powers = np.exp(_POWER * np.log(1.25 * rate + 0.1) - _LOG_FACTORIALS)[:, None]
    rows = np.stack([_EXPANSION * powers, _EXPANSION * powers * _ALTERNATING[:, None]], axis=2)
    system = np.einsum("jka,kab->jkb", rows, back).reshape(POWERS, -1)
    _, values, directions = np.linalg.svd(system, full_matrices=False)
    held = directions.T @ (values**2 / (values**2 + _SLACK**2) * (directions @ start))
    return Mixture.from_changes(np.einsum("kab,kb->ak", back, (held - start).reshape(-1, 2)))
