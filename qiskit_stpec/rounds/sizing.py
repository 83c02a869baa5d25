"""What a run is predicted to need before any of its shots count, and what some counts cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil, log

import numpy as np

from ..budget import tuning
from ..budget.limits import Room
from ..budget.rule import Account, Goal, Standing, next_counts
from ..execution.experiment import Device
from ..parts.kinds import Parts
from ..parts.manifest import Manifest
from ..parts.part import Purchase
from ..parts.prospects import Prospects
from .sharing import Shares, goals_of, share_out
from .shots import overhead_shots, with_cheapest_shots
from .timing import Quote, jobs_for, shot_seconds, with_seconds


class Sizer:
    """Applies the rule to a run's predicted variances. Counts are shaped (the run's units,).

    Args:
        manifest: The run, with or without rounds.
        device: Where it would run.
        room: What its limits leave.
        prospects: What has been predicted of its PUBs already, if anything.
        recalled: For PUBs that have run before at other angles, the V that they measured over the
            worst state's, shaped (values, accounts).
    """

    def __init__(
        self,
        manifest: Manifest,
        device: Device,
        room: Room,
        prospects: Prospects | None = None,
        recalled: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        # What cancellation has measured says nothing of a fit.
        known = (recalled or {}).items()
        self.recalled = {pub: ratios for pub, ratios in known if not manifest.designs[pub].gains}
        self.manifest, self.device, self.room = manifest, device, room
        self.designs, self.policy, most = (
            manifest.designs,
            manifest.policy,
            min(room.left("learning"), room.left("total")),
        )
        if np.isfinite(seconds := room.left("seconds")):
            circuits = (design.circuit for design in self.designs if design.settings)
            slowest = (device.shot_seconds(each, self.policy.leakage_filter) for each in circuits)
            most = min(most, seconds / max(slowest, default=1.0))
        self.parts = Parts(manifest, prospects, most)

    def like(self, manifest: Manifest, room: Room) -> Sizer:
        """Return the sizer of a run with the same settings, which shares this one's predictions."""
        return Sizer(manifest, self.device, room, self.parts.prospects, self.recalled)

    def unlimited(self) -> Sizer:
        """Return the sizer for the precisions as they were asked, whatever the limits leave."""
        if not self.policy.shares_limits:
            return self
        return self.like(self.manifest, Room())

    def with_precision_times(self, factor: float) -> Sizer:
        """Return the sizer for other precisions, with the same settings."""
        designs = [
            replace(design, task=replace(design.task, precision=factor * design.task.precision))
            for design in self.designs
        ]
        manifest = replace(self.manifest, designs=designs)
        manifest = with_cheapest_shots(manifest, self.parts.prospects, self.device, self.recalled)
        return self.like(manifest, self.room)

    @property
    def buys_plan(self) -> bool:
        """Whether the first round is the whole plan for the worst state."""
        policy, study = self.policy, self.manifest.study
        if policy.num_randomizations or policy.adaptive is False:
            return True
        # Learning of a fixed size has to lie beside all the circuit's shots, to see their device.
        fixed = study is not None and study.fixed and not study.kept_shots.all()
        return fixed and policy.adaptive is not True

    @property
    def in_rounds(self) -> bool:
        """Whether the run starts with a small round. Where jobs queue, it has to be told to."""
        budget = self.policy.budget_qpu_seconds or np.inf
        if self.buys_plan or budget < tuning.FEWEST_OVERHEADS * self.device.job_overhead:
            return False
        return self.policy.adaptive is True or not self.device.queues

    @cached_property
    def worst(self) -> list[Standing]:
        """Where each PUB stands before any shot, with V for the worst state."""
        return [self._predict(pub, typical=False) for pub in range(len(self.designs))]

    @cached_property
    def typical(self) -> list[Standing]:
        """The same, with V as it was last measured, or else for terms of typical size."""
        return [self._typical(pub) for pub in range(len(self.designs))]

    def _typical(self, pub: int) -> Standing:
        if (ratios := self.recalled.get(pub)) is None:
            return self._predict(pub, typical=True)
        worst = self.worst[pub]
        entries = worst.variances.tocoo()
        entries.data = entries.data * ratios[entries.row, worst.units.accounts[entries.col]]
        return replace(worst, variances=entries.tocsr())

    def _predict(self, pub: int, typical: bool) -> Standing:
        shares = [part.predict(pub, typical) for part in self.parts.serving(pub)]
        free = overhead_shots(self.manifest, pub, self.device) / len(self.designs)
        free /= self.designs[pub].shots_per_randomization
        return replace(self.parts.standing(pub, shares), free_randomizations=free)

    def _aim(self, pub: int) -> float:
        """Return the precision at which a typical V probably reaches a PUB's own."""
        return float(self.designs[pub].task.precision / tuning.EXPECTED_MARGIN**0.5)

    @cached_property
    def least(self) -> np.ndarray:
        """The lowest counts whose error bars can be trusted."""
        least = self.parts.least()
        for pub in self.recalled:
            own, _, accounts = self.worst[pub].units
            least[own[accounts == Account.CALIBRATION]] *= tuning.KNOWN_CALIBRATION
        return least

    @cached_property
    def shares(self) -> Shares:
        """The PUBs that get shots, as they are expected to stand, and the precisions they reach."""
        standings = dict(enumerate(self.worst if self.buys_plan else self.typical))
        for pub in () if self.buys_plan else standings:
            standings[pub] = replace(standings[pub], precision=self._aim(pub))
        if not self.policy.shares_limits:
            return Shares(standings, np.zeros(0))

        def price(goals: Sequence[Goal]) -> Quote:
            return self.bill(next_counts(goals, self.least, start_small=False))

        return share_out(standings, price, self.room, self.device)

    @cached_property
    def _for_worst_state(self) -> np.ndarray:
        """The counts that meet the precision in one round for any state, whatever the limits."""
        if self.policy.num_randomizations:
            return self._beside_fixed_circuits(self.policy.num_randomizations)
        return self._counts_for(dict(enumerate(self.worst)))

    @cached_property
    def expected(self) -> np.ndarray:
        """The counts that the run will probably have had in the end. None is above the plan's."""
        if self.policy.shares_limits and self.shares.limit:
            return self._counts_for(self.shares.standings)
        if self.buys_plan:
            return self._for_worst_state
        return np.minimum(self._counts_for(self.shares.standings), self._for_worst_state)

    @cached_property
    def plan(self) -> np.ndarray:
        """The most that the run buys, for any state, if the noise is as given or guessed."""
        if not self.policy.shares_limits:
            return self._for_worst_state
        if self.shares.limit:
            return self.expected
        # The run goes from its expected counts toward the worst state's, until it meets a limit.
        low, high = (self.bill(each).cost for each in (self.expected, self._for_worst_state))
        ends = (
            (each.left, getattr(low, each.measure), getattr(high, each.measure))
            for each in self.room.passed_by(high)
        )
        way = min((max(0.98 * left - a, 0) / (b - a) for left, a, b in ends if b > a), default=1)
        return self.expected + way * (self._for_worst_state - self.expected)

    @property
    def first(self) -> np.ndarray:
        """The counts of the first round, before it is trimmed to the limits."""
        if not self.in_rounds:
            return self.expected
        standings = dict(enumerate(self.worst))
        for pub in self._sized_in_full:
            standings[pub] = replace(
                self.typical[pub], precision=self._aim(pub), free_randomizations=np.inf
            )
        if self.policy.shares_limits and self.shares.limit:
            aims = self.shares.standings.items()
            standings = {pub: replace(standings[pub], precision=aim.precision) for pub, aim in aims}
        # Whether what a unit has had before is enough, as for a kept model, shows in that round.
        for pub, each in standings.items():
            standings[pub] = replace(each, variances=each.variances.multiply(each.had == 0).tocsr())
        counts = self._counts_for(standings, start_small=True)
        # The other parts rest on one that goes first, so it buys all that it is expected to need.
        for units in (
            own for part, own in self.parts.units.items() if part.goes_first and len(own)
        ):
            counts[units] = self.expected[units]
        return counts

    @property
    def _sized_in_full(self) -> set[int]:
        """The PUBs that need no small round: their V was measured, or only shows in a full fit."""
        return {*self.recalled, *(pub for pub, design in enumerate(self.designs) if design.gains)}

    def expected_stds(self, quote: Quote) -> list[np.ndarray]:
        """Return the error bars that a quote's pieces will probably give, shaped like each ``evs``.

        They are NaN for a PUB that gets no shots.
        """
        return self._stds(self.typical, quote)

    def worst_stds(self, quote: Quote) -> list[np.ndarray]:
        """Return the same for the worst state."""
        return self._stds(self.worst, quote)

    def _stds(self, standings: Sequence[Standing], quote: Quote) -> list[np.ndarray]:
        bought, found = quote.parts.counts_in(quote.pieces), []
        for design, standing in zip(self.designs, standings, strict=True):
            stds = standing.stds_after(bought)
            if design.settings and not standing.on_circuit(bought[standing.units.indices]):
                stds[:] = np.nan
            found.append(stds.reshape(design.task.entries[0].shape))
        return found

    def _counts_for(
        self, standings: Mapping[int, Standing], start_small: bool = False
    ) -> np.ndarray:
        return next_counts(goals_of(standings), self.least, start_small)

    def _beside_fixed_circuits(self, count: int) -> np.ndarray:
        """Return ``count`` randomizations of each cell, and enough of the other parts."""
        counts = np.zeros(len(self.least))
        for pub, standing in enumerate(self.worst):
            own, costs, accounts = standing.units
            cells = accounts == Account.CIRCUIT
            circuit = np.maximum(standing.variances @ cells / count, 1e-300)
            even, had = np.zeros((2, len(counts)))
            had[own] = standing.had
            if circuit.size:
                even[own] = standing.variances.multiply(1 / circuit[:, None]).max(axis=0).toarray()
            for part in self.parts.serving(pub):
                units = self.parts.units[part]
                wanted = part.keep_pace(even[units], self.least[own] @ (costs * cells))
                counts[units] = np.maximum(counts[units], wanted - had[units])
        return counts

    def quote(self, counts: np.ndarray, later_rounds: int = 0) -> Quote:
        """Return the pieces that some counts buy, with a job's overhead for each later round."""
        purchase = self.parts.buy(counts) if counts.any() else Purchase(self.manifest)
        parts, pieces = self.parts, purchase.pieces
        if purchase.manifest is not self.manifest:
            parts = Parts(purchase.manifest, self.parts.prospects)
        jobs = (
            jobs_for(parts, pieces, self.device) + later_rounds if self.device.job_overhead else 0
        )
        each_shot = shot_seconds(parts, pieces, self.device)
        return Quote(parts, with_seconds(pieces, each_shot, jobs * self.device.job_overhead), jobs)

    def bill(self, counts: np.ndarray) -> Quote:
        """Return all that a run buys on its way to some counts, with the time of its rounds."""
        if not (self.in_rounds and self.device.job_overhead):
            return self.quote(counts)
        growths = (
            each.on_circuit(counts[each.units.indices]) / max(each.smallest_ceiling, 1)
            for pub, each in enumerate(self.worst)
            if pub not in self._sized_in_full
        )
        return self.quote(counts, ceil(log(max([1, *growths]), tuning.GROWTH)))
