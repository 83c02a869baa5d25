"""What some designs are predicted to need, and the pieces that their counts buy."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log
from typing import NamedTuple

import numpy as np

from ..execution.experiment import Device
from ..execution.splitting import count_jobs
from ..learning.study import Study
from ..strategy.design import Design
from ..strategy.forecasting import worth_forecasting
from ..strategy.policy import Policy
from ..strategy.term_variances import MOST_SHOTS
from ..strategy.values import guess_values
from . import tuning
from .angles import AngleNeed, angle_need, angle_pieces, suffices
from .learning import Learning, Purchase
from .pieces import Piece, Role, demands_of, qpu_seconds, with_overhead
from .predicted import Predicted, by_cell, typical_case, worst_case
from .rule import Goal, Standing, next_counts, smallest_ceiling
from .sensitivity import given_model_variances
from .variances import Counts, Variances


class Timed(NamedTuple):
    """Some pieces, and the QPU seconds of each, shaped (pieces,)."""

    pieces: list[Piece]
    seconds: np.ndarray


@dataclass(frozen=True, eq=False)
class Sizer:
    """Some designs that share a study and a device. Lists have an entry for each PUB.

    Attributes:
        under_way: Whether the run has begun, and so has settled its angles.
        seconds_left: The QPU time that the service's limits and the cap leave for a round.
    """

    designs: Sequence[Design]
    study: Study | None
    policy: Policy
    device: Device
    under_way: bool = False
    seconds_left: float = np.inf

    @cached_property
    def worst_cases(self) -> list[Predicted]:
        """The variances for the worst state."""
        return [worst_case(design) for design in self.designs]

    @cached_property
    def learning(self) -> Learning | None:
        """How the learning is shared, or ``None`` if nothing is learned."""
        return None if self.study is None else Learning(self.designs, self.study)

    @property
    def buys_plan(self) -> bool:
        """Whether the first round is the whole plan for the worst state."""
        policy, study = self.policy, self.study
        if policy.num_randomizations or policy.adaptive is False:
            return True
        # Learning of a fixed size has to lie beside all the circuit's shots, to see their device.
        fixed = study is not None and study.fixed and not study.kept_shots.all()
        return fixed and policy.adaptive is not True

    @property
    def in_rounds(self) -> bool:
        """Whether the run starts with a small round. Where jobs queue, it has to be told to."""
        return not self.buys_plan and (self.policy.adaptive is True or not self.device.queues)

    def with_shots(self) -> Sizer:
        """Return the sizer with the cheapest shots per randomization in each design."""
        given = self.policy.shots_per_randomization
        powers = [1 << power for power in range(MOST_SHOTS.bit_length())]
        least = max((self.device.least_shots(d.task.circuit) for d in self.designs), default=1)
        trials = [given] if given else [s for s in powers if s >= min(least, MOST_SHOTS)]
        costs = np.zeros((len(self.designs), len(trials)))
        for pub, row in enumerate(costs):
            row[:] = [self._cost_with(pub, shots) for shots in trials]
        # PUBs that learn agree, so that they share jobs.
        learns = [design.learns for design in self.designs]
        costs[learns] = costs[learns].sum(axis=0)
        if self.study is not None and not self.policy.num_randomizations:
            costs[learns] += self.study.least_randomizations * np.array(trials)
        # Each further number of shots takes a job of its own.
        best, together = costs.argmin(axis=1), costs.sum(axis=0)
        saved = together.min() - costs.min(axis=1).sum()
        if len(set(best)) > 1 and saved < (len(set(best)) - 1) * self._overhead_shots(0):
            best[:] = together.argmin()
        chosen = zip(self.designs, best, strict=True)
        designs = [replace(design, shots_per_randomization=trials[k]) for design, k in chosen]
        sized = replace(self, designs=designs)
        # The worst cases do not depend on the shots.
        vars(sized)["worst_cases"] = self.worst_cases
        return sized

    def within(self, seconds_left: float) -> Sizer:
        """Return the sizer for a round that has only so much time. The plan stays as it is."""
        other = copy(self)
        vars(other)["seconds_left"] = seconds_left
        return other

    def _overhead_shots(self, pub: int) -> float:
        """Return the shots of a PUB that take as long as a job's overhead."""
        circuit, rule = self.designs[pub].task.circuit, self.policy.leakage_filter
        if not (self.device.job_overhead and circuit.qubits):
            return 0.0
        return self.device.job_overhead / self.device.shot_seconds(circuit, rule)

    def with_precision_times(self, factor: float) -> Sizer:
        """Return the sizer for other precisions, with the same settings."""
        tasks = (replace(d.task, precision=factor * d.task.precision) for d in self.designs)
        other = replace(
            self, designs=[replace(d, task=t) for d, t in zip(self.designs, tasks, strict=True)]
        )
        for name in "predicted", "typical":
            standings = getattr(self, name)
            vars(other)[name] = [replace(s, precision=factor * s.precision) for s in standings]
        vars(other).update(learning=self.learning, _typical_cases=self._typical_cases)
        return other

    def _cost_with(self, pub: int, shots: int) -> float:
        """Return a PUB's cost in shots. If its randomizations are fixed: how far it misses."""
        task, worst = self.designs[pub].task, self.worst_cases[pub]
        if count := self.policy.num_randomizations:
            variance = worst.circuit(shots).sum(axis=1).max(initial=0) / count
            return max(variance / task.precision**2, 1)
        needed = worst.cheapest(shots).max(initial=0) / task.precision**2
        cost = (shots + tuning.RANDOMIZATION_COST) * len(task.angles)
        return max(needed, tuning.LEAST_FOR_VALUE) * cost

    @cached_property
    def predicted(self) -> list[Standing]:
        """Where the PUBs stand before any shot, with V for the worst state."""
        return [self._predict(pub, worst, None) for pub, worst in enumerate(self.worst_cases)]

    @cached_property
    def typical(self) -> list[Standing]:
        """The same, with V for terms of typical size."""
        return [self._typical(pub) for pub in range(len(self.designs))]

    def _typical(self, pub: int) -> Standing:
        if not self.designs[pub].settings:
            return self.predicted[pub]
        return self._predict(pub, *self._typical_case(pub))

    def _typical_case(self, pub: int) -> tuple[Predicted, np.ndarray]:
        """Return a PUB's variances for terms of typical size, and the guess at their values."""
        if pub not in self._typical_cases:
            design, settings = self.designs[pub], self.designs[pub].current
            values = guess_values(design.task, settings[0].term_faults.frame)
            forecast = worth_forecasting(design.task, settings, self.policy)
            self._typical_cases[pub] = typical_case(design, values, forecast), values
        return self._typical_cases[pub]

    @cached_property
    def _typical_cases(self) -> dict[int, tuple[Predicted, np.ndarray]]:
        return {}

    @cached_property
    def _angle_needs(self) -> dict[int, AngleNeed]:
        """What each PUB with compensated rzz gates asks of their angles."""
        needs, policy = {}, self.policy
        for pub, design in enumerate(self.designs):
            if design.angles is None:
                continue
            task, shots = design.task, design.shots_per_randomization
            one_randomization = self._typical_case(pub)[0].cheapest(shots).max()
            fixed = policy.num_randomizations
            allowed = one_randomization / fixed if fixed else task.precision**2
            seconds = min(policy.max_qpu_seconds or np.inf, self.seconds_left)
            shot_seconds = self.device.shot_seconds(task.circuit, policy.leakage_filter)
            cap = min(policy.max_shots or np.inf, seconds / shot_seconds)
            cost = one_randomization * shots * len(task.angles)
            needs[pub] = angle_need(design, cost, allowed, tuning.ANGLE_CAP_SHARE * cap)
        return needs

    @cached_property
    def measuring(self) -> list[int]:
        """The PUBs whose angles are measured before the first round."""
        if self.under_way or (study := self.study) is None:
            return []
        return [
            pub
            for pub, need in self._angle_needs.items()
            if self.designs[pub].learns
            and not suffices(study.angle_errors, self.designs[pub], need)
        ]

    def _angle_variances(self, pub: int) -> np.ndarray | float:
        """Return what the angles' uncertainty adds to each of a PUB's values, shaped (values,)."""
        design = self.designs[pub]
        if design.angles is None:
            return 0.0
        known = self.study if design.learns and self.study else design.settings[0].noise
        variances = design.angles.variances(known.angle_errors)
        if pub in self.measuring:
            variances = self._angle_needs[pub].variances
        return variances[design.task.entries[::-1]].ravel()

    def _predict(self, pub: int, case: Predicted, values: np.ndarray | None) -> Standing:
        design = self.designs[pub]
        task, shots = design.task, design.shots_per_randomization
        shown, known = task.entries[0].ravel(), 0.0
        learning = fixed = np.zeros(len(shown))
        if self.learning is None or not design.learns:
            fixed = given_model_variances(design, values)[shown]
        elif self.learning.study.fixed:
            fixed = self.learning.predicted(pub, values)[shown] / self.learning.known
        else:
            learning, known = self.learning.predicted(pub, values)[shown], self.learning.known
        fixed = fixed + self._angle_variances(pub)
        circuit, calibration = by_cell(task, case.circuit(shots)), case.calibration[shown] / shots
        had = Counts(np.zeros((len(task.angles), len(design.latest))), learning=known)
        return Standing(
            task.precision,
            shots,
            Variances(circuit, calibration, learning, fixed),
            had,
            free_randomizations=self._overhead_shots(pub) / shots / len(self.designs),
        )

    @cached_property
    def least(self) -> list[Counts]:
        """The smallest counts whose error bars can be trusted."""
        return [self._least(*pair) for pair in zip(self.designs, self.predicted, strict=True)]

    def _least(self, design: Design, predicted: Standing) -> Counts:
        variances, shots = predicted.variances, design.shots_per_randomization
        needed = variances.circuit.sum(axis=0).reshape(predicted.had.circuit.shape) > 0
        bases = np.diff(variances.circuit.indptr)
        for_values = tuning.LEAST_FOR_VALUE / bases[bases > 0].min(initial=tuning.LEAST_FOR_VALUE)
        # α = γ²/Γ, for the term of each basis that keeps the fewest shots.
        predictions = [setting.prediction for setting in design.current]
        acceptance = np.exp([(2 * p.log_gamma - p.log_overhead).min() for p in predictions])
        kept_shots = np.clip(acceptance * design.survival * shots, 1e-100, 1)
        counts = np.maximum(for_values, tuning.LEAST_FOR_BASIS / kept_shots)
        calibration = max(tuning.LEAST_FOR_CALIBRATION, tuning.LEAST_CALIBRATION_SHOTS / shots)
        return Counts(
            needed * (self.policy.num_randomizations or counts) * 1.0,
            calibration * variances.calibration.any(),
        )

    @cached_property
    def plan(self) -> list[Counts]:
        """What meets the precision in one round, for any state."""
        return self.first_round(self.predicted, start_small=False)

    @cached_property
    def expected(self) -> list[Counts]:
        """What the run will probably have had in the end. No part is above the plan's."""
        if self.buys_plan:
            return self.plan
        margin = tuning.EXPECTED_MARGIN**0.5
        standings = [replace(s, precision=s.precision / margin) for s in self.typical]
        pairs = zip(self.first_round(standings, start_small=False), self.plan, strict=True)
        return [counts.at_most(plan) for counts, plan in pairs]

    def first_round(self, standings: Sequence[Standing], start_small: bool) -> list[Counts]:
        """Return the counts of a round that no shot precedes."""
        pairs = list(zip(standings, self.least, strict=True))
        if count := self.policy.num_randomizations:
            return [_beside_fixed_circuit(standing, least, count) for standing, least in pairs]
        goals = [Goal(standing, standing.targets, least) for standing, least in pairs]
        return next_counts(goals, start_small)

    def buy(
        self, counts: Sequence[Counts], spent: Sequence[Piece] = (), twins: bool = True
    ) -> Purchase:
        """Return whole randomizations for some counts, with twins and probes beside them.

        ``spent`` are the pieces of the run's earlier rounds.
        """
        pieces: list[Piece] = []
        beside_learning = 0
        for pub, (design, own) in enumerate(zip(self.designs, counts, strict=True)):
            shots = design.shots_per_randomization
            bought = [
                Piece(Role.CIRCUIT, pub, design.latest[group], point, _whole(count), shots)
                for (point, group), count in np.ndenumerate(own.circuit)
            ]
            bought.append(Piece(Role.CALIBRATION, pub, 0, 0, _whole(own.calibration), shots))
            count = sum(piece.randomizations for piece in bought)
            beside_learning += count * design.learns
            spare = int(tuning.TWIN_SHARE * count) * twins
            number = min(len(design.twins), spare // tuning.LEAST_FOR_TWIN)
            bought += [Piece(Role.TWIN, pub, k, 0, spare // number, shots) for k in range(number)]
            pieces += [piece for piece in bought if piece.randomizations]
        pieces += self._angle_pieces(counts, not spent, twins and self.policy.validation)
        if self.learning is None:
            return Purchase(None, pieces)
        learners = (own for own, design in zip(counts, self.designs, strict=True) if design.learns)
        more = max(own.learning for own in learners)
        study, probes = self.learning.buy(more, spent, beside_learning)
        return Purchase(study, [*pieces, *probes])

    def _angle_pieces(self, counts: Sequence[Counts], first: bool, tests: bool) -> list[Piece]:
        """Return any measurement of the angles, and a test in proportion to the circuit's round."""
        needs, designs = self._angle_needs, self.designs
        measured = (
            (pub, designs[pub], needs[pub].randomizations) for pub in self.measuring * first
        )
        tested = (
            (
                pub,
                designs[pub],
                need.randomizations * min(bought / self.expected[pub].circuit.sum(), 1),
            )
            for pub, need in needs.items()
            if tests and (bought := counts[pub].circuit.sum())
        )
        return angle_pieces(Role.ANGLES, measured) + angle_pieces(Role.ANGLE_TEST, tested)

    def count_jobs(self, purchase: Purchase) -> int:
        """Return the jobs that some pieces are charged for. Angles are measured in their own."""
        if not self.device.job_overhead:
            return 0
        study, pieces = purchase
        parts = ([p for p in pieces if (p.role == Role.ANGLES) == first] for first in (True, False))
        demands = (demands_of(part, self.designs, study) for part in parts)
        return sum(count_jobs(each, self.device, self.policy.leakage_filter) for each in demands)

    def seconds(self, purchase: Purchase, more_jobs: int = 0) -> np.ndarray:
        """Return the QPU time of each piece, in seconds, with its share of the jobs' overhead."""
        study, pieces = purchase
        seconds = qpu_seconds(pieces, self.designs, study, self.device, self.policy.leakage_filter)
        jobs = self.count_jobs(purchase) + more_jobs
        return with_overhead(seconds, jobs * self.device.job_overhead)

    def timed(self, counts: Sequence[Counts]) -> Timed:
        """Return all that a run buys on its way to some counts, with the time of its rounds."""
        purchase, rounds = self.buy(counts), 0
        if self.in_rounds and self.device.job_overhead:
            growth = (
                own.circuit.sum() / smallest_ceiling(standing)
                for own, standing in zip(counts, self.predicted, strict=True)
                if own.circuit.any()
            )
            rounds = ceil(log(max([1, *growth]), tuning.GROWTH))
        return Timed(purchase.pieces, self.seconds(purchase, rounds))


def _beside_fixed_circuit(standing: Standing, least: Counts, count: int) -> Counts:
    """Return ``count`` randomizations of each cell, and enough of the other parts beside them."""
    variances = standing.variances
    circuit = np.maximum(variances.circuit.sum(axis=1) / count, 1e-300)
    calibration = (variances.calibration / circuit).max(initial=0) / tuning.FIXED_CALIBRATION_SHARE
    calibration = min(count, max(calibration, tuning.LEAST_FOR_VALUE))
    calibration = max(calibration, tuning.LEAST_CALIBRATION_SHOTS / standing.shots)
    learning = (variances.learning / circuit).max(initial=0) / tuning.FIXED_LEARNING_SHARE
    learning = min(learning, tuning.FIXED_MOST_LEARNING * least.circuit.sum() * standing.shots)
    total = Counts(least.circuit, float(calibration * variances.calibration.any()), learning)
    return total.beyond(standing.had)


def _whole(count: float) -> int:
    # Rounding errors must not buy a randomization.
    return ceil(count - 1e-6)
