"""The ways to run one basis under a noise model, and the one function that costs them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError
from ..logical.pool import FaultPool
from ..logical.selection import cheaper_mixture
from ..logical.shade import Shade
from ..logical.strategy import Order, Strategy
from ..logical.syndromes import MOST_PARITIES
from ..logical.terms import TermFaults
from ..noise.model import Source
from ..spacetime.checks import Parity
from .bases import Basis
from .parities import promising_parities
from .task import Observables

# Keeps e^x, and sums of many such, within floating point.
_MAX_LOG = 600
# A candidate with symmetries must be cheaper by this much in ln Γ, since it also relies on the
# model for the faults outside the cones and for the readout.
_MARGIN = 0.1


class Candidate(NamedTuple):
    """One way to run a basis.

    Attributes:
        term_faults: The faults, as the basis's terms and this candidate's checks see them.
        strategy: Which checks each term uses, and which corrections it weighs.
        symmetries: How many of the last checks are symmetries, added because they may pay.
    """

    term_faults: TermFaults
    strategy: Strategy
    symmetries: int


def log_cost(candidate: Candidate, sizes: np.ndarray) -> float:
    """Return ln of the variance of one shot, by which all candidates are compared.

    A term has the variance Γ/f², with f its readout factor. The readout counts because a check that
    reads a term's bits moves their flips from f into Γ. An observable has V = (Σ|c|√Γ/f)². The cost
    is √(max V × mean V): the worst observable sets the shots, and the mean says what the others get
    from them. A candidate with symmetries pays a surcharge, as it depends more on the model.

    Args:
        candidate: The way in which the basis is run.
        sizes: The |c| of the observables that have any of its terms, shaped (observables, terms).
    """
    term_faults, strategy, symmetries = candidate
    log_variances = np.minimum(strategy.log_overhead + term_faults.log_readout, _MAX_LOG)
    stds = sizes @ np.exp(log_variances / 2)
    worst = max(stds.max(), 1e-300)
    cost = 2 * np.log(worst) + np.log(max(np.mean((stds / worst) ** 2), 1e-300)) / 2
    estimated = term_faults.noise.source in (Source.GUESS, Source.LEARNED)
    if estimated and strategy.light_cone and symmetries > term_faults.weighed and strategy.joint:
        # Near its divergence post-selection magnifies errors in the rates, and weights do not.
        cost += strategy.joint.log_gamma(strategy.cones).mean()
    return float(cost + _MARGIN * bool(symmetries))


class Candidates:
    """The unshaded candidates of one basis. They hold at any angles, and each is worked out once.

    Attributes:
        rows: The observables that have any of the basis's terms, shaped (rows,).
        sizes: Those observables' |c|, shaped (rows, terms).
    """

    def __init__(
        self, pool: FaultPool, basis: Basis, observables: Observables, post_select: bool
    ) -> None:
        self.basis, self._pool, self._post_select = basis, pool, post_select
        self._letters, self._light_cone = observables.terms[basis.terms], pool.merge
        self.rows, coefficients = observables.block(basis.terms)
        self.sizes = np.abs(coefficients)
        self._by_order: dict[Order, list[Candidate]] = {}
        self._by_checks: dict[tuple[tuple[Parity, ...], int], TermFaults] = {}
        self._unselected: dict[tuple[TermFaults, Order], Strategy] = {}

    def at(self, order: Order) -> list[Candidate]:
        """Return the candidates at an order. The first uses the checks as they were asked for.

        Raises:
            EDPECError: If the order does not exist for those checks at the model's rates.
        """
        if order not in self._by_order:
            listed = self._list_committed if self.basis.committed else self._list
            self._by_order[order] = list(listed(order))
        return self._by_order[order]

    def without_symmetries(self, order: Order) -> Candidate:
        """Return the candidate that post-selects on the checks as they were asked for."""
        if not self.basis.committed:
            return self.at(order)[0]
        return self.post_selected(self.term_faults(self.basis.checks), order, 0)[0]

    def term_faults(self, checks: tuple[Parity, ...], weighed: int = 0) -> TermFaults:
        """Return the faults for some checks, of which the last ``weighed`` are for weights."""
        if (checks, weighed) not in self._by_checks:
            given = self._pool, self.basis.letters, checks, self._letters, weighed
            self._by_checks[checks, weighed] = TermFaults.of(*given)
        return self._by_checks[checks, weighed]

    def post_selected(
        self, term_faults: TermFaults, order: Order, symmetries: int, shade: Shade | None = None
    ) -> list[Candidate]:
        """Return the candidate with each term's local checks, and at order 1 one with fewer.

        The faults in a ``shade`` ask for no check.
        """
        if not term_faults.checks:
            return [self._plain(term_faults, order, 0)]

        def cost(strategy: Strategy) -> float:
            return log_cost(Candidate(term_faults, strategy, symmetries), self.sizes)

        if not self._light_cone:
            strategies = [term_faults.with_all_checks(order, False)]
        else:
            strategies = [term_faults.with_local_checks(order, shade)]
            if order == 1:
                strategies.append(cheaper_mixture(strategies[0], term_faults.required, cost))
        strategies[0].joint  # noqa: B018 (an order that cannot be served is refused here)
        return [Candidate(term_faults, each, symmetries) for each in dict.fromkeys(strategies)]

    def _list(self, order: Order) -> Iterator[Candidate]:
        """Yield the checks as asked for, then with symmetries, with fewer, and with weights."""
        basis = self.basis
        bare = self.term_faults(basis.ancilla_checks)
        if not self._post_select:
            yield self._plain(bare, order, 0)
            return
        yield from self.post_selected(self.term_faults(basis.checks), order, 0)
        if extra := basis.symmetries:
            with suppress(EDPECError):
                term_faults = self.term_faults(basis.checks + extra)
                yield from self.post_selected(term_faults, order, len(extra))
        if self._light_cone and order != 0:
            if basis.ancilla_checks != basis.checks:
                yield from self.post_selected(bare, order, 0)
            if basis.checks:
                yield self._plain(bare, order, 0)
            for parities in self._parities:
                yield from self._weighed(parities, order)

    def _list_committed(self, order: Order) -> Iterator[Candidate]:
        """Yield the candidates that read the checks of earlier shots, and so can be pooled."""
        extra = self.basis.symmetries
        term_faults = self.term_faults(self.basis.checks + extra)
        may_skip_checks = self._light_cone and order != 0
        if self._post_select:
            try:
                yield from self.post_selected(term_faults, order, len(extra))
            except EDPECError:
                if not (may_skip_checks and extra):
                    raise
            if may_skip_checks and 0 < len(extra) <= MOST_PARITIES:
                yield from self._weighed(extra, order)
        if may_skip_checks or not self._post_select:
            yield self._plain(term_faults, order, len(extra))

    @cached_property
    def _parities(self) -> list[tuple[Parity, ...]]:
        """The sets of symmetries that may give syndrome weights."""
        if not self.basis.parities:
            return []
        bare = self.term_faults(self.basis.ancilla_checks)
        return promising_parities(bare, self.basis.parities, (self.sizes**2).sum(axis=0))

    def _plain(self, term_faults: TermFaults, order: Order, symmetries: int) -> Candidate:
        """Return the candidate that post-selects on nothing. All orders from 1 up share one."""
        if (key := (term_faults, 0 if order == 0 else 1)) not in self._unselected:
            plain = term_faults.without_checks(key[1], self._light_cone)
            self._unselected[key] = term_faults.with_weights(plain)
        return Candidate(term_faults, self._unselected[key], symmetries)

    def _weighed(self, parities: tuple[Parity, ...], order: Order) -> Iterator[Candidate]:
        """Yield the candidates that weigh on ``parities``, without the ancilla checks and with."""
        ancilla, count = self.basis.ancilla_checks, len(parities)
        term_faults = self.term_faults(ancilla + parities, count)
        yield self._plain(term_faults, order, count)
        with suppress(EDPECError):
            for candidate in self.post_selected(term_faults, order, count) if ancilla else ():
                strategy = term_faults.with_weights(candidate.strategy)
                strategy.log_gamma  # noqa: B018 (checks that cannot be summed are refused here)
                yield candidate._replace(strategy=strategy)
