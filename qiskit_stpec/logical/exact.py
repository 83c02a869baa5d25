"""The exact inverse of what the detected faults leave after post-selection (Appendix B.5).

On one component of the syndrome graph that channel is (I + b)/z, where b sums the non-empty
zero-syndrome sets. Its logarithm is Σ (−1)^(k+1) b^k/k − ln z. The generator terms are independent
Poisson factors, as at finite order, so a light cone can leave out those that lie wholly outside it.
With β the sum of the magnitudes of b's coefficients, the norm is z/(1 − β), which is z/(2 − z) for
positive rates. See docs/method.md, "The exact order".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import EDPECError
from ..spacetime.bits import ranges
from .acceptance import exposures, first_order_log_acceptance, log_acceptance, log_no_fault, log_z
from .classes import FaultClasses
from .events import Events

_FAULTS_AT_ONCE = 1 << 20
# Sets are drawn by rejection, which takes about 1/∏(1 − p) trials for each.
_MAX_TRIALS = 1e5
_TOO_DENSE = (
    "The checks are too densely connected to normalise the exact inverse. Use order=2 or "
    'order="auto", or fewer checks.'
)


def components(faults: FaultClasses) -> np.ndarray:
    """Return whether each check is in each component, shaped (checks, components).

    Two checks are connected in the syndrome graph if one fault triggers both.
    """
    count, labels = connected_components(faults.incidence.T @ faults.incidence, directed=False)
    return labels[:, None] == np.arange(count)


class _SetSums(NamedTuple):
    """Sums over the zero-syndrome sets of detected faults, for each column of used checks.

    Attributes:
        log_z: ln Σ ∏ tanh λ, with the empty set.
        beta: β = Σ ∏|tanh λ|, without it.
    """

    log_z: np.ndarray
    beta: np.ndarray


class _FaultSets(NamedTuple):
    """Sets of faults.

    Attributes:
        sizes: How many faults each has, shaped (sets,).
        members: Their faults, one set after another, shaped (Σ sizes,).
    """

    sizes: np.ndarray
    members: np.ndarray


class ExactInverse:
    """All joint generator terms, on the components that hold a ``needed`` check.

    Args:
        faults: The faults, with the rates to invert.
        needed: Whether any term uses each check, shaped (checks,).

    Raises:
        EDPECError: If the inverse does not converge, or is too costly to sum or to draw.
    """

    def __init__(self, faults: FaultClasses, needed: np.ndarray) -> None:
        self._faults = faults
        every = components(faults)
        self._components = every[:, every[needed].any(axis=0)]
        self._log_z, self._beta = self._set_sums(self._components, None)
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

    def _set_sums(self, used: np.ndarray, among: np.ndarray | None) -> _SetSums:
        """Return ln z and β for each column of ``used``, over the faults ``among``."""
        rates = self._faults.rates
        log_signed = log_z(self._faults, used, rates, among)
        log_absolute = (
            log_z(self._faults, used, np.abs(rates), among) if (rates < 0).any() else log_signed
        )
        if log_signed is None or log_absolute is None:
            raise EDPECError(_TOO_DENSE)
        return _SetSums(log_signed, np.expm1(np.clip(log_absolute, 0, 100)))

    def total_for(self, rates: np.ndarray, among: np.ndarray | bool) -> np.ndarray:
        """Return Σκ = ln z over the joint generator terms under other rates, shaped (terms,).

        Args:
            rates: λ as each term weighs it, shaped (faults, terms).
            among: The faults that a generator term may hold, in that shape, or true for all.
        """
        faults, rates = self._faults, rates * among
        used = np.repeat(self._components.any(axis=1, keepdims=True), rates.shape[1], axis=1)
        log_alpha = log_acceptance(faults, used, np.ones(len(rates)), rates)
        if log_alpha is None:
            raise EDPECError(_TOO_DENSE)
        log_faultless = faults.sums(np.ones(len(rates)), log_no_fault(rates)) * faults.detected(
            used
        )
        return log_alpha - log_faultless.sum(axis=0)

    def ratios(self, events: Events, rates: np.ndarray) -> np.ndarray:
        """Return each event's κ under other rates over its own κ, shaped (events, terms).

        That is ∏ tanh λ′/tanh λ over its faults, with ``rates`` λ′ shaped (faults, terms).
        """
        fault_ratios = np.tanh(rates[events.faults]) / np.tanh(
            self._faults.rates[events.faults, None]
        )
        return np.multiply.reduceat(fault_ratios, events.starts, axis=0)

    def log_gamma(self, cones: np.ndarray | None = None) -> np.ndarray:
        """Return ln γ of the joint generator terms that touch each cone, shaped (terms,).

        It is Σ ln(z/(1 − β)) over the components, less the same for the faults outside the cone.
        Without ``cones``, it counts all generator terms and is shaped (1,).
        """
        log_norm = (self._log_z - np.log1p(-self._beta)).sum(keepdims=True)
        if cones is None:
            return log_norm
        for component in self._components.T:
            used = np.broadcast_to(component[:, None], (len(component), cones.shape[1]))
            log_z_outside, beta_outside = self._set_sums(used, ~cones)
            log_norm = log_norm - log_z_outside + np.log1p(-beta_outside)
        return np.maximum(np.broadcast_to(log_norm, cones.shape[1]), 0)

    def insertion_rates(self) -> np.ndarray:
        """Return at least Σ|κ| over the generator terms that hold each fault, shaped (faults,).

        The sets with the fault weigh at most |λ| e (1 + β), with e from ``exposures``. The powers
        b^k/k multiply that by Σ β^(k − 1) = 1/(1 − β).
        """
        faults = self._faults
        hiding = exposures(faults, self._components) * faults.detected(self._components)
        partners = hiding @ ((1 + self._beta) / (1 - self._beta))
        return np.abs(faults.rates) * partners[faults.classes]

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Return the joint corrections of ``count`` randomizations."""
        faults = self._faults
        parts = []
        for index, in_component in enumerate(faults.detected(self._components).T):
            beta = self._beta[index]
            # The rate of b^k is β^k/k, which is the logarithmic distribution.
            if not (num_events := rng.poisson(-count * np.log1p(-beta))):
                continue
            powers = rng.logseries(beta, num_events)
            chance = beta * np.exp(self._log_quiet[index])
            sizes, members = self._draw_sets(
                np.flatnonzero(in_component), powers.sum(), chance, rng
            )
            sizes = np.add.reduceat(sizes, np.cumsum(powers) - powers)
            negative_rates = np.add.reduceat(
                faults.rates[members] < 0, np.cumsum(sizes) - sizes, dtype=int
            )
            negative = (powers + negative_rates) % 2 == 1
            parts.append(Events(rng.integers(count, size=num_events), negative, sizes, members))
        return Events.join(parts)

    def _draw_sets(
        self, classes: np.ndarray, num_sets: int, chance: float, rng: np.random.Generator
    ) -> _FaultSets:
        """Return non-empty zero-syndrome sets, drawn in proportion to ∏|tanh λ| by rejection.

        A fault occurs if it is drawn an odd number of times at Poisson(|λ|). ``classes`` lists the
        classes of one component, and ``chance`` is the probability that a trial succeeds.
        """
        faults = self._faults
        class_rates = faults.sums(np.abs(faults.rates))[classes, 0]
        trials = int(
            min(_FAULTS_AT_ONCE / max(class_rates.sum(), 1), 1.2 * num_sets / chance + 100)
        )
        sizes, members, num_accepted = [], [], 0
        while num_accepted < num_sets:
            counts = rng.poisson(class_rates.sum(), trials)
            counts = counts[counts > 1]
            drawn_classes = rng.choice(classes, counts.sum(), p=class_rates / class_rates.sum())
            starts = np.cumsum(counts) - counts
            cancelling = np.bitwise_xor.reduceat(faults.keys[drawn_classes], starts) == 0
            chosen = faults.draw_members(
                drawn_classes[ranges(starts[cancelling], counts[cancelling])], rng
            )
            trial = np.repeat(np.arange(cancelling.sum()), counts[cancelling])
            codes, times = np.unique(trial * len(faults.rates) + chosen, return_counts=True)
            trial, chosen = np.divmod(codes[times % 2 == 1], len(faults.rates))
            sizes.append(np.unique(trial, return_counts=True)[1])
            members.append(chosen)
            num_accepted += len(sizes[-1])
        wanted_sizes = np.concatenate(sizes)[:num_sets]
        return _FaultSets(wanted_sizes, np.concatenate(members)[: wanted_sizes.sum()])
