"""The exact inverse of what the detected faults leave after post-selection (Appendix B.5).

On one component of the syndrome graph that channel is (I + b)/z, where b sums the non-empty
zero-syndrome sets. Its logarithm has the terms (−1)^(k+1) b^k/k. They are independent Poisson
factors, as at finite order, so a light cone can leave out those that lie wholly outside it. With
β the sum of the sizes of b's coefficients, the norm is z/(1 − β): z/(2 − z) for positive rates.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import EDPECError
from ..spacetime.bits import ranges
from .acceptance import first_order_log_acceptance, log_acceptance, log_no_fault, log_z
from .classes import FaultClasses
from .events import Events

_FAULTS_AT_ONCE = 1 << 20
_MAX_TRIALS = 1e5
_TOO_DENSE = (
    "The checks are too densely connected to normalise the exact inverse. Use order=2 or "
    'order="auto", or fewer checks.'
)


def components(faults: FaultClasses) -> np.ndarray:
    """Mark the checks of each component of the syndrome graph, one component to a column."""
    count, labels = connected_components(faults.incidence.T @ faults.incidence, directed=False)
    return labels[:, None] == np.arange(count)


class ExactInverse:
    """The terms of all orders above the first, on the components that hold a ``needed`` check."""

    def __init__(self, faults: FaultClasses, needed: np.ndarray) -> None:
        self._faults = faults
        every = components(faults)
        self._components = every[:, every[needed].any(axis=0)]
        self._log_z, self._beta = self._weights(self._components, None)
        if (self._beta >= 1).any():
            raise EDPECError(
                f"The exact inverse does not converge: the zero-syndrome sets weigh "
                f"{1 + self._beta.max():.3g} in all, and must stay below 2. Use order=2 or "
                'order="auto" with light cones, or measure the checks in mid-circuit.'
            )
        self._log_quiet = first_order_log_acceptance(faults, self._components, np.abs(faults.rates))
        if (self._log_quiet < -np.log(_MAX_TRIALS)).any():
            raise EDPECError(
                "The exact order needs all connected checks, and fewer than one shot in "
                f'{_MAX_TRIALS:,.0f} passes those. Use order=2 or order="auto" with light cones.'
            )

    def _weights(self, used: np.ndarray, among: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return ln z and β."""
        rates = self._faults.rates
        signed = log_z(self._faults, used, rates, among)
        sizes = log_z(self._faults, used, np.abs(rates), among) if (rates < 0).any() else signed
        if signed is None or sizes is None:
            raise EDPECError(_TOO_DENSE)
        return signed, np.expm1(np.clip(sizes, 0, 100))

    def total_for(self, rates: np.ndarray, kept: np.ndarray | bool) -> np.ndarray:
        """Sum the coefficients of the terms within ``kept``, for each column of other rates."""
        faults, rates = self._faults, rates * kept
        used = np.repeat(self._components.any(axis=1, keepdims=True), rates.shape[1], axis=1)
        passing = log_acceptance(faults, used, np.ones(len(rates)), rates)
        if passing is None:
            raise EDPECError(_TOO_DENSE)
        quiet = faults.sums(np.ones(len(rates)), log_no_fault(rates)) * faults.detected(used)
        return passing - quiet.sum(axis=0)

    def ratios(self, events: Events, rates: np.ndarray) -> np.ndarray:
        """Return each event's coefficient under each column of other rates, over its own."""
        each = np.tanh(rates[events.faults]) / np.tanh(self._faults.rates[events.faults, None])
        return np.multiply.reduceat(each, events.starts, axis=0)

    def log_gamma(self, cones: np.ndarray | None = None) -> np.ndarray:
        """Return the logarithm of the norm of the terms with a fault in each cone."""
        whole = (self._log_z - np.log1p(-self._beta)).sum(keepdims=True)
        if cones is None:
            return whole
        for component in self._components.T:
            used = np.broadcast_to(component[:, None], (len(component), cones.shape[1]))
            log_rest, beta_rest = self._weights(used, ~cones)
            whole = whole - log_rest + np.log1p(-beta_rest)
        return np.maximum(np.broadcast_to(whole, cones.shape[1]), 0)

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Sample the inverse for ``count`` randomizations."""
        faults = self._faults
        parts = []
        for index, marked in enumerate(faults.detected(self._components).T):
            beta = self._beta[index]
            # The rate of b^k is β^k/k, which is the logarithmic distribution.
            if not (events := rng.poisson(-count * np.log1p(-beta))):
                continue
            powers = rng.logseries(beta, events)
            chance = beta * np.exp(self._log_quiet[index])
            sizes, members = self._draw_sets(np.flatnonzero(marked), powers.sum(), chance, rng)
            sizes = np.add.reduceat(sizes, np.cumsum(powers) - powers)
            minus = np.add.reduceat(faults.rates[members] < 0, np.cumsum(sizes) - sizes, dtype=int)
            negative = (powers + minus) % 2 == 1
            parts.append(Events(rng.integers(count, size=events), negative, sizes, members))
        return Events.join(parts)

    def _draw_sets(
        self, classes: np.ndarray, wanted: int, chance: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw non-empty zero-syndrome sets in proportion to ∏|tanh λ|, by rejection.

        A fault occurs if it is drawn an odd number of times at Poisson(|λ|).
        """
        faults = self._faults
        rates = faults.sums(np.abs(faults.rates))[classes, 0]
        trials = int(min(_FAULTS_AT_ONCE / max(rates.sum(), 1), 1.2 * wanted / chance + 100))
        sizes, members, found = [], [], 0
        while found < wanted:
            counts = rng.poisson(rates.sum(), trials)
            counts = counts[counts > 1]
            drawn = rng.choice(classes, counts.sum(), p=rates / rates.sum())
            starts = np.cumsum(counts) - counts
            quiet = np.bitwise_xor.reduceat(faults.keys[drawn], starts) == 0
            chosen = faults.draw_members(drawn[ranges(starts[quiet], counts[quiet])], rng)
            trial = np.repeat(np.arange(quiet.sum()), counts[quiet])
            codes, times = np.unique(trial * len(faults.rates) + chosen, return_counts=True)
            trial, chosen = np.divmod(codes[times % 2 == 1], len(faults.rates))
            sizes.append(np.unique(trial, return_counts=True)[1])
            members.append(chosen)
            found += len(sizes[-1])
        kept = np.concatenate(sizes)[:wanted]
        return kept, np.concatenate(members)[: kept.sum()]
