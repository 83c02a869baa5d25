"""The decision: each basis takes its cheapest candidate whose bias fits the tolerance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._cache import Cache
from ..errors import EDPECError
from ..execution.waiting import tqdm
from ..logical.influence import Influences
from ..logical.pool import FaultPool
from ..logical.strategy import Order
from ..logical.terms import TermFaults
from ..noise.model import NoiseModel
from ..spacetime.frame import Frame
from .bases import Basis
from .basis_search import WORTH_SEARCHING, BasisSearch, saving_shade
from .candidates import Candidate, Candidates, log_cost
from .policy import Policy
from .setting import Setting
from .task import Observables, Task
from .tolerance import allow_bias, reachable_stds, term_tolerance

T = TypeVar("T")

# Orders 3 and 4 cost about what the exact order does, and fail on dense checks as it does.
_AUTO_ORDERS: tuple[Order, ...] = 1, 2, "exact"
# From this many bases on, planning is slow enough to take shortcuts and to show a progress bar.
_MANY_BASES = 32
# The shading of many bases is tried on this many terms first, and their checks on this many bases.
_TRIED = 16
# Influences are held for this many pairs of a fault and a term, which take 0.5 GB. The bases
# beyond that hold a large sum's smallest terms, and stay unshaded.
_MOST_INFLUENCES = 1 << 26
# A shaded decision holds for one set of angles, and is large. These serve a run after its plan.
_DECISIONS_KEPT = 4


class Decision(NamedTuple):
    """A PUB's order, and the candidate that each of its bases takes at that order."""

    order: Order
    candidates: tuple[Candidate, ...]


class Search:
    """Decides how to run some bases under one model. It serves any angles and any precision."""

    def __init__(
        self,
        frame: Frame,
        noise: NoiseModel,
        observables: Observables,
        bases: Sequence[Basis],
        light_cone: bool,
        post_select: bool,
    ) -> None:
        self._observables = observables
        self._pool = FaultPool(frame, noise, observables.terms, light_cone)
        self._bases = [Candidates(self._pool, basis, observables, post_select) for basis in bases]
        self._decisions: Cache[Decision] = Cache(_DECISIONS_KEPT)
        self._settings: Cache[list[Setting]] = Cache(_DECISIONS_KEPT)

    def settings(self, task: Task, policy: Policy, influences: Influences | None) -> list[Setting]:
        """Return :meth:`decide` as a setting for each basis. Equal decisions share their settings.

        ``influences`` must be those at the task's angles.
        """
        key = policy, task.precision, influences and task.angles.tobytes()
        decision = self._decisions.get(key, lambda: self.decide(task, policy, influences))
        trex = policy.measure_mitigation
        return self._settings.get((decision, trex), lambda: self._record(decision, trex))

    def decide(self, task: Task, policy: Policy, influences: Influences | None) -> Decision:
        """Return the cheapest way to run the bases. Without ``influences``, none is shaded.

        The order "auto" is the cheapest whose biases fit the tolerance. If none fits, it is the one
        that misses it least.
        """
        bases = self._within_tolerance(task, policy, influences)
        if policy.order != "auto":
            listed = _with_progress(bases, "Costing")
            return Decision(policy.order, tuple(each.at_set_order(policy.order) for each in listed))
        scores: dict[Decision, tuple[float, float]] = {}
        for order in _AUTO_ORDERS:
            try:
                listed = _with_progress(bases, f"Costing order {order}")
                taken = {basis: basis.cheapest_fitting(order) for basis in listed}
            except EDPECError:
                # First order always exists, so its errors are about the input.
                if order == 1:
                    raise
                continue
            ratio = max([1.0, *(basis.bias_ratio(own) for basis, own in taken.items())])
            costs = [basis.log_cost(own) for basis, own in taken.items()]
            scores[Decision(order, tuple(taken.values()))] = ratio, np.logaddexp.reduce(costs)
            # A higher order only adds generator terms, so it cannot beat this one's cheapest.
            if ratio <= 1 and all(own is basis.at(order)[0] for basis, own in taken.items()):
                break
        return min(scores, key=scores.__getitem__)

    def worth_shading(self, task: Task, policy: Policy) -> bool:
        """Return whether the policy shades this task, and that repays the time that it takes.

        Shading many bases takes several times as long as the rest of their plan, so it is tried on
        their largest terms first.
        """
        pool, shading = self._pool, policy.applied_shading
        if not (shading and pool.merge and task.angles.size):
            return False
        if len(self._bases) < _MANY_BASES:
            return True
        terms = task.observables.terms[task.observables.largest_first[:_TRIED]]
        biases = np.full(len(terms), term_tolerance(task, policy))
        term_faults = TermFaults.of(pool, "", (), terms, 0)
        return saving_shade(term_faults, shading, Influences(task.angles), biases) is not None

    @cached_property
    def _worth_costing(self) -> list[Candidates]:
        """The bases' candidates, or plain PEC alone if checks save little in the first of many.

        The first bases hold the largest terms. They say little of the others' symmetries.
        """
        bases = [each.basis for each in self._bases]
        fixed_or_symmetric = any(basis.committed or basis.symmetries for basis in bases)
        if len(bases) < _MANY_BASES or fixed_or_symmetric or not self._pool.merge:
            return self._bases
        unchecked = [Candidates(self._pool, basis, self._observables, False) for basis in bases]
        for checked, plain in zip(self._bases[:_TRIED], unchecked, strict=False):
            least = min(log_cost(each, checked.sizes) for each in checked.at(1))
            if log_cost(plain.at(1)[0], plain.sizes) - least >= WORTH_SEARCHING:
                return self._bases
        return unchecked

    def _within_tolerance(
        self, task: Task, policy: Policy, influences: Influences | None
    ) -> list[BasisSearch]:
        """Return the search of each basis, under its share of the task's tolerance."""
        listed = self._bases if policy.order == 0 else self._worth_costing
        shaded = self._shaded_bases(influences) if influences else set()

        def searches(stds: np.ndarray | float, shaded: set[Candidates]) -> list[BasisSearch]:
            tolerance = allow_bias(task, self._pool.noise, policy, stds)
            given = task.observables, tolerance, policy.applied_shading or "bounded"
            return [
                BasisSearch(each, *given, influences if each in shaded else None) for each in listed
            ]

        if policy.num_randomizations is None or policy.bias_tolerance is not None:
            return searches(task.precision, shaded)
        # Under a fixed budget a shade narrows the error bar, and so its own tolerance. The second
        # tolerance allows a lighter shade than the first, whose error bar is then at least as wide.
        bases, order = searches(task.precision, set()), 0 if policy.order == 0 else 1
        for _ in range(2):
            strategies = ((each.terms, each.as_asked(order).strategy) for each in bases)
            bases = searches(reachable_stds(task, policy, strategies), shaded)
        return bases

    def _shaded_bases(self, influences: Influences) -> set[Candidates]:
        """Return the largest bases whose influences fit in memory, and announce their terms."""
        observables = self._observables
        squares = observables.sizes.power(2).sum(axis=0)
        shaded, room = set(), _MOST_INFLUENCES
        for each in sorted(self._worth_costing, key=lambda each: -squares[each.basis.terms].sum()):
            if room > 0:
                shaded.add(each)
                influences.expect(observables.terms[each.basis.terms])
                room -= len(each.basis.terms) * len(each.at(1)[0].strategy.faults.rates)
        return shaded

    def _record(self, decision: Decision, trex: bool) -> list[Setting]:
        pairs = zip(_with_progress(self._bases, "Planning"), decision.candidates, strict=True)
        return [
            Setting.of(candidate, decision.order, group, each.basis.terms, trex)
            for group, (each, candidate) in enumerate(pairs)
        ]


def _with_progress(bases: Sequence[T], label: str) -> Iterable[T]:
    """Return ``bases``, behind a progress bar if they are many and somebody is watching."""
    if len(bases) < _MANY_BASES:
        return bases
    return tqdm(bases, label, unit=" bases", leave=False, disable=None, delay=0.2)
