"""The size of a run: its budget for the worst state, and the pieces that a budget buys."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from ..design.design import Design
from ..design.policy import Policy
from ..design.term_variances import MOST_SHOTS
from ..execution.experiment import Device
from ..learning.study import Study
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from .budget import Budget, Piece, Role, allocate
from .sensitivity import given_variances, learning_variances
from .variances import Variances, WorstCase, by_cell

# What loading one more randomization is taken to cost, in shots.
_RANDOMIZATION_COST = 10
# Fewer for a value would leave its error bar uncertain by over a tenth.
_LEAST_FOR_VALUE, _LEAST_FOR_BASIS = 64, 16
# With fewer shots, a TREX factor may not be told from zero.
_LEAST_CALIBRATION = 128
# Of the circuit's and the calibration's shots. The twins then stay under 15% of all.
_TWIN_SHARE, _CHECK_SHARE = 0.17, 0.08
_LEAST_FOR_TWIN, _LEAST_CHECK = 4, 8
# The model's error is planned for values of ±1, which costly circuits seldom have. So no plan pays
# to bring it below this share of the variance. Later rounds go by what they measure.
_LEAST_MODEL_SHARE = 0.125
# A kept model is added to only if that is worth a new fit.
_WORTH_ADDING = 0.25


def circuit_of(
    piece: Piece, designs: Sequence[Design], study: Study | None
) -> tuple[LayeredCircuit, str]:
    """Return the bound circuit of a piece, and its basis."""
    if study is not None and piece.role >= Role.LEARNING:
        return study.probes[piece.place].circuit, study.probes[piece.place].basis
    design = designs[piece.pub]
    if piece.role == Role.CALIBRATION:
        return LayeredCircuit.idle(design.task.circuit.qubits), "Z" * design.task.circuit.width
    if piece.role == Role.TWIN:
        return design.twins[piece.place].circuit, design.twins[piece.place].basis
    return design.task.bound(piece.point), design.settings[piece.place].basis


@dataclass(frozen=True, eq=False)
class Sizer:
    """Budgets for some designs, which share a study and a device."""

    designs: Sequence[Design]
    study: Study | None
    policy: Policy
    device: Device

    @cached_property
    def worst_cases(self) -> list[WorstCase]:
        """The variances of each PUB for the worst state."""
        return [WorstCase.of(design) for design in self.designs]

    def with_shots(self) -> Sizer:
        """Choose the shots of a randomization. PUBs that learn agree, so that they share jobs."""
        policy, given = self.policy, self.policy.shots_per_randomization
        powers = [1 << power for power in range(MOST_SHOTS.bit_length())]
        least = max((self.device.least_shots(d.task.circuit) for d in self.designs), default=1)
        trials = [given] if given else [s for s in powers if s >= min(least, MOST_SHOTS)]
        costs = np.zeros((len(self.designs), len(trials)))
        for row, design, worst in zip(costs, self.designs, self.worst_cases, strict=True):
            if count := policy.num_randomizations:
                variances = [worst.circuit(s).sum(axis=1).max(initial=0) for s in trials]
                row[:] = np.maximum(np.array(variances) / count / design.task.precision**2, 1)
            else:
                needs = [worst.deviations(s).max(initial=0) ** 2 for s in trials]
                counts = np.maximum(np.array(needs) / design.task.precision**2, _LEAST_FOR_VALUE)
                row[:] = counts * np.add(trials, _RANDOMIZATION_COST) * len(design.task.angles)
        learns = [design.learns for design in self.designs]
        costs[learns] = costs[learns].sum(axis=0)
        chosen = zip(self.designs, costs.argmin(axis=1), strict=True)
        sized = replace(
            self, designs=[replace(d, shots_per_randomization=trials[k]) for d, k in chosen]
        )
        vars(sized)["worst_cases"] = self.worst_cases
        return sized

    @property
    def shots(self) -> list[int]:
        """The shots of each PUB's randomizations."""
        return [design.shots_per_randomization for design in self.designs]

    @cached_property
    def _sensitivities(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        if self.study is None:
            return {}
        return {
            i: learning_variances(d, self.study) for i, d in enumerate(self.designs) if d.learns
        }

    @cached_property
    def layer_shares(self) -> np.ndarray:
        """Each layer's share of the learning. One that nothing feels has none."""
        found = self._sensitivities
        felt = np.logical_or.reduce([felt for _, felt in found.values()])
        felt |= not felt.any()
        needs = sum(
            v.max(axis=0) / self.designs[i].task.precision ** 2 for i, (v, _) in found.items()
        )
        shares = np.sqrt(needs) + 1e-300
        # The checks and the higher orders need every felt layer too.
        shares = felt * np.maximum(shares, shares.max() / 8)
        return shares / shares.sum()

    def equivalent(self, layer_shots: np.ndarray) -> float:
        """Return the learning, shared as ours is, that is as good as these shots on each layer."""
        felt = self.layer_shares > 0
        shares, shots = self.layer_shares[felt], layer_shots[felt]
        return float(1 / (shares**2 / shots).sum()) if shots.all() else 0.0

    @cached_property
    def known(self) -> float:
        """The learning shots that the run has without asking for more: kept ones, or the user's."""
        if (study := self.study) is None:
            return 0.0
        shots = study.kept_shots
        if study.fixed:
            options = study.options
            probes = 9 * len(options.depths) + options.auxiliary_settings
            own = probes * options.num_randomizations * options.shots_per_randomization
            shots = np.where(shots, shots, own)
        return self.equivalent(shots)

    @cached_property
    def spreads(self) -> list[Variances]:
        """The worst case for each PUB's values."""
        found = []
        for index, (design, worst) in enumerate(zip(self.designs, self.worst_cases, strict=True)):
            shown, shots = design.task.entries[0].ravel(), design.shots_per_randomization
            learning = fixed = np.zeros(len(shown))
            if not design.learns:
                fixed = given_variances(design)[shown]
            else:
                inverse = np.divide(1, shares := self.layer_shares, 0 * shares, where=shares > 0)
                learning = (self._sensitivities[index][0] @ inverse)[shown]
                if self.study and self.study.fixed:
                    learning, fixed = fixed, learning / self.known
            circuit = by_cell(design.task, worst.circuit(shots))
            found.append(Variances(circuit, worst.calibration[shown] / shots, learning, fixed))
        return found

    @cached_property
    def least(self) -> Budget:
        """The smallest budget whose error bars can be trusted."""
        circuit, calibration = [], []
        for design, spread in zip(self.designs, self.spreads, strict=True):
            wanted = (
                spread.circuit.sum(axis=0).reshape(len(design.task.angles), len(design.latest)) > 0
            )
            fewest = np.diff(spread.circuit.indptr)
            each = max(_LEAST_FOR_BASIS, _LEAST_FOR_VALUE / fewest[fewest > 0].min(initial=64))
            # Every term has to keep some shots.
            lost = [
                (s.prediction.log_overhead - 2 * s.prediction.log_gamma).max()
                for s in design.current
            ]
            kept = np.exp(-np.array(lost)) * design.survival * design.shots_per_randomization
            counts = np.maximum(each, _LEAST_FOR_BASIS / np.maximum(kept, 1e-100))
            circuit.append(wanted * (self.policy.num_randomizations or counts) * 1.0)
            count = max(2 * _LEAST_FOR_BASIS, _LEAST_CALIBRATION / design.shots_per_randomization)
            calibration.append(count * spread.calibration.any())
        return Budget(circuit, np.array(calibration), 0.0)

    def full(self, bare: bool = False) -> Budget:
        """Meet the precision in one round for any state. ``bare`` takes the model as exact."""
        if self.policy.num_randomizations:
            return self._for_fixed_circuits(self.policy.num_randomizations)
        spreads = self.spreads
        if bare:
            spreads = [replace(s, learning=0 * s.learning, fixed=0 * s.fixed) for s in spreads]
        squares = [design.task.precision**2 for design in self.designs]
        targets = [np.maximum(t - s.fixed, t / 2) for t, s in zip(squares, spreads, strict=True)]
        floor = replace(self.least, learning=self.known)
        budget = allocate(spreads, targets, self.shots, floor)
        pairs = list(zip(spreads, targets, strict=True))
        needs = ((s.learning / t).max(initial=0) / _LEAST_MODEL_SHARE for s, t in pairs)
        if budget.learning <= (enough := max([self.known, *needs])):
            return budget
        rest = [replace(spread, learning=0 * spread.learning) for spread in spreads]
        targets = [target - spread.learning / enough for spread, target in pairs]
        return allocate(rest, targets, self.shots, replace(floor, learning=enough))

    def _for_fixed_circuits(self, count: int) -> Budget:
        """Let the calibration add a tenth to the variance, and the learning a quarter."""
        calibration, learning = [], 0.0
        for spread, least, shots in zip(self.spreads, self.least.circuit, self.shots, strict=True):
            own = np.maximum(spread.circuit.sum(axis=1) / count, 1e-300)
            needed = max((10 * spread.calibration / own).max(initial=0), _LEAST_FOR_VALUE)
            needed = max(min(count, needed), _LEAST_CALIBRATION / shots)
            calibration.append(needed * spread.calibration.any())
            most = 8 * least.sum() * shots
            learning = max(learning, min((4 * spread.learning / own).max(initial=0), most))
        return Budget(self.least.circuit, np.array(calibration), learning)

    @property
    def guess(self) -> NoiseModel:
        """The model that the PUBs which learn are drawn from."""
        return next(design for design in self.designs if design.learns).current[0].noise

    def pieces(
        self, budget: Budget, probed: np.ndarray | None = None, twins: bool = True
    ) -> tuple[Study | None, list[Piece]]:
        """Buy whole randomizations. The learning tops up the shots that each layer has had.

        Without ``probed`` this is a first round, and those shots are the kept ones.
        """
        found: list[Piece] = []
        beside_learning = 0
        for pub, design in enumerate(self.designs):
            shots = design.shots_per_randomization
            own = [
                Piece(Role.CIRCUIT, pub, design.latest[group], point, _whole(count), shots)
                for (point, group), count in np.ndenumerate(budget.circuit[pub])
            ]
            own.append(Piece(Role.CALIBRATION, pub, 0, 0, _whole(budget.calibration[pub]), shots))
            count = sum(piece.randomizations for piece in own)
            beside_learning += count * design.learns
            spare = int(_TWIN_SHARE * count) * twins
            number = min(len(design.twins), spare // _LEAST_FOR_TWIN)
            own += [Piece(Role.TWIN, pub, k, 0, spare // number, shots) for k in range(number)]
            found += [piece for piece in own if piece.randomizations]
        if self.study is None:
            return None, found
        study, learning = self._probes(self.study, budget.learning, probed, beside_learning)
        return study, [*found, *learning]

    def _probes(
        self, study: Study, total: float, probed: np.ndarray | None, beside: int
    ) -> tuple[Study, list[Piece]]:
        options, felt, first = study.options, self.layer_shares > 0, probed is None
        shots = each = next(d.shots_per_randomization for d in self.designs if d.learns)
        chosen = options.is_set("num_randomizations", "shots_per_randomization")
        if chosen and options.shots_per_randomization % shots:
            each = options.shots_per_randomization
        had = study.kept_shots if probed is None else probed
        wanted = np.maximum(self.layer_shares * total - had, 0) * (not study.fixed)
        if self.equivalent(had) * (1 + _WORTH_ADDING) >= total:
            wanted[:] = 0
        if first:
            wanted = np.where((felt | study.fixed) & (had == 0), np.maximum(wanted, 1), wanted)
        listed = study.learn(self.guess, wanted, each, 1 + first)
        roles = [(Role.LEARNING, each)] * len(listed)
        # Every round checks, or the test would be as coarse as the first round's error bar.
        if beside and study.kept:
            count = max(_LEAST_CHECK, int(_CHECK_SHARE * beside))
            checks = study.check(self.guess, felt & (wanted == 0), count)
            listed, roles = [*listed, *checks], roles + [(Role.CHECK, shots)] * len(checks)
        study, places = study.including([probe for probe, _ in listed])
        bought = zip(roles, places, listed, strict=True)
        return study, [Piece(role, -1, place, 0, n, s) for (role, s), place, (_, n) in bought]

    def seconds(self, pieces: Iterable[Piece], study: Study | None) -> np.ndarray:
        """Return the QPU time of each piece."""
        each: dict[tuple[int, ...], float] = {}
        found = []
        for piece in pieces:
            if (key := (piece.role, piece.pub, piece.place * (piece.pub < 0))) not in each:
                circuit = circuit_of(piece, self.designs, study)[0]
                each[key] = self.device.shot_seconds(circuit, self.policy.leakage_filter)
            found.append(each[key] * piece.total)
        return np.array(found, float)


def _whole(count: float) -> int:
    # Rounding errors must not buy a randomization.
    return ceil(count - 1e-6)
