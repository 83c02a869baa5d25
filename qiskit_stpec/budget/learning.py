"""Share a run's learning among its layers, and turn it into probes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..learning.paths import PathProbe
from ..learning.probes import Probe
from ..learning.study import Study
from ..noise.model import NoiseModel
from ..strategy.design import Design
from ..strategy.twins import find_path_probes
from . import tuning
from .pieces import Piece, Role
from .sensitivity import Sensitivity, sensitivity_to_learning


class Purchase(NamedTuple):
    """Some pieces, and the study that lists their probes."""

    study: Study | None
    pieces: list[Piece]


@dataclass(frozen=True, eq=False)
class Learning:
    """The learning that some designs share. Arrays over layers follow the study's scope.

    The rule counts learning as one number: shots that are shared among the layers by ``shares``.
    """

    designs: Sequence[Design]
    study: Study

    @cached_property
    def _sensitivities(self) -> dict[int, Sensitivity]:
        pubs = enumerate(self.designs)
        return {pub: sensitivity_to_learning(d, self.study, None) for pub, d in pubs if d.learns}

    @cached_property
    def shares(self) -> np.ndarray:
        """Each layer's share of the shots, as the root of its V. One that nothing feels has 0."""
        sensitivities = self._sensitivities
        felt = np.logical_or.reduce([each.felt for each in sensitivities.values()])
        felt |= not felt.any()
        needs = sum(
            each.variances.max(axis=0) / self.designs[pub].task.precision ** 2
            for pub, each in sensitivities.items()
        )
        shares = np.sqrt(needs) + 1e-300
        shares = felt * np.maximum(shares, shares.max() * tuning.LEAST_LAYER_SHARE)
        return shares / shares.sum()

    def predicted(self, pub: int, values: np.ndarray | None) -> np.ndarray:
        """Return the V of one shot for each of a PUB's observables.

        ``values`` are its terms' guessed values, or ``None`` for the worst case.
        """
        own = self._sensitivities[pub]
        if values is not None:
            own = sensitivity_to_learning(self.designs[pub], self.study, values)
        inverse = np.divide(1, self.shares, np.zeros(len(self.shares)), where=self.shares > 0)
        return own.variances @ inverse

    def equivalent(self, layer_shots: np.ndarray) -> float:
        """Return the shots, shared by ``shares``, that are as good as these: 1/Σ(share²/shots)."""
        felt = self.shares > 0
        shares, shots = self.shares[felt], layer_shots[felt]
        return float(1 / (shares**2 / shots).sum()) if shots.all() else 0.0

    def layer_shots(self, pieces: Iterable[Piece]) -> np.ndarray:
        """Return the shots that some pieces add to the fit of each layer."""
        layers = {support.layer: k for k, support in enumerate(self.study.scope.supports)}
        shots = np.zeros(len(layers))
        for piece in pieces:
            if piece.role == Role.LEARNING and piece.weight:
                probe = self.study.probes[piece.place]
                if isinstance(probe, Probe) and probe.label.layer in layers:
                    shots[layers[probe.label.layer]] += piece.total
        return shots

    @cached_property
    def known(self) -> float:
        """The shots that the run has without asking for more: kept ones, or the user's."""
        shots, options = self.study.kept_shots, self.study.options
        if self.study.fixed:
            probes = 9 * len(options.depths) + options.auxiliary_settings
            own = probes * options.num_randomizations * options.shots_per_randomization
            shots = np.where(shots, shots, own)
        return self.equivalent(shots)

    @property
    def guess(self) -> NoiseModel:
        """The model that the PUBs which learn are drawn from."""
        return next(design for design in self.designs if design.learns).current[0].noise

    @cached_property
    def _paths(self) -> list[PathProbe]:
        """The path probes, which every round repeats. A symmetric fit has no gauge to fix."""
        if self.study.scope.symmetric:
            return []
        listed = [probe for probe in self.study.probes if isinstance(probe, PathProbe)]
        learners = [(design.task, design.current) for design in self.designs if design.learns]
        return listed or find_path_probes(learners)

    def buy(self, more: float, spent: Sequence[Piece], beside: int) -> Purchase:
        """Return the probes of one round.

        Args:
            more: The shots that the rule asks for.
            spent: The pieces of the run's earlier rounds.
            beside: The round's randomizations that will be weighed by the learned model.
        """
        study, felt = self.study, self.shares > 0
        first = not any(piece.weight for piece in spent)
        wanted = self._wanted(more, spent, first, beside)
        shots = next(design.shots_per_randomization for design in self.designs if design.learns)
        each = self._probe_shots(shots)
        # A probe needs two randomizations to show its spread. Later rounds add to the first's.
        paths = self._paths if wanted.any() else []
        listed = study.learn(self.guess, wanted, paths, each, least=2 if first else 1)
        roles = [(Role.LEARNING, each)] * len(listed)
        # Every round tests a kept model, or the test would be as coarse as the first round.
        if beside and study.kept:
            count = max(tuning.LEAST_FOR_DRIFT, int(tuning.DRIFT_SHARE * beside))
            tests = study.test_for_drift(self.guess, felt & (wanted == 0), count)
            listed, roles = [*listed, *tests], roles + [(Role.DRIFT, shots)] * len(tests)
        study, places = study.including([probe for probe, _ in listed])
        bought = zip(roles, places, listed, strict=True)
        return Purchase(study, [Piece(role, -1, k, 0, n, s) for (role, s), k, (_, n) in bought])

    def _wanted(self, more: float, spent: Sequence[Piece], first: bool, beside: int) -> np.ndarray:
        """Return the further shots for each layer. A 1 stands for the fewest that can be bought."""
        study, felt = self.study, self.shares > 0
        had = study.kept_shots + self.layer_shots(spent)
        if study.fixed:
            return 1.0 * (had == 0)
        if study.kept is None:
            # Each round's circuits are weighed by its own probes, so it needs some of every layer.
            return np.maximum(self.shares * more, felt * (first or beside > 0))
        total = self.equivalent(had) + more
        wanted = np.maximum(self.shares * total - had, 0)
        wanted *= more > tuning.WORTH_ADDING * self.equivalent(had)
        return np.maximum(wanted, felt & (had == 0))

    def _probe_shots(self, circuit_shots: int) -> int:
        """Return a probe's shots per randomization: the circuit's if it can, to share jobs."""
        options = self.study.options
        chosen = options.is_set("num_randomizations", "shots_per_randomization")
        if chosen and options.shots_per_randomization % circuit_shots:
            return options.shots_per_randomization
        return circuit_shots
