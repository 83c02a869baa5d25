"""The probes from which a run learns its noise model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..budget import tuning
from ..learning.paths import PathProbe
from ..learning.probes import Probe
from ..learning.readings import Readings
from ..learning.study import Study
from ..statistics.fits import Fits, Learned
from ..strategy.redrawing import redraw
from ..strategy.twins import find_path_probes
from .manifest import Manifest, Piece
from .part import Context, Evidence, Purchase, Share
from .probes import StudyPart


class Learning(StudyPart):
    """Its one unit counts shots, which the layers share as ``prospects.layer_shares`` says.

    If the user has fixed the learning's budget, the rule has no say in it, and the model's error is
    a fixed part of each variance.

    In a run that may extrapolate it goes first, since corrections that are drawn from a guess would
    scatter at a high gain. What it learns there is then kept, as if from an earlier run.
    """

    kind = "learning"

    def __init__(self, context: Context, pubs: Sequence[int]) -> None:
        super().__init__(context, pubs)
        manifest = self.manifest
        if manifest.policy.extrapolation and pubs and not manifest.begun:
            most = tuning.MOST_ROUNDS_AHEAD
            ahead = sum(self._alone_in(each.pieces) for each in manifest.rounds[-most:])
            fitted = any(manifest.designs[pub].gains for pub in pubs)
            self.goes_first = ahead < most and (fitted or not self.study.kept_shots.all())

    def _alone_in(self, pieces: Sequence[Piece]) -> bool:
        return {piece.part for piece in pieces} == {self.name}

    def revise(self, manifest: Manifest, evidence: Evidence) -> Manifest:
        """Return the run with the learning that has just gone first kept, and drawn from."""
        last, study, policy = len(manifest.rounds) - 1, manifest.study, manifest.policy
        if self.manifest.begun or study is None or not manifest.rounds:
            return manifest
        if not self._alone_in(manifest.rounds[last].pieces):
            return manifest
        own = (each for each in evidence.shots_of([self]) if manifest.round_of[each.slot] == last)
        learned = [Learned(0, self.tally(each, None)) for each in own]
        fits = Fits(study, policy.leakage_filter, learned, (), np.zeros((0, 1)))
        if fits.drift or (fit := fits.fit()) is None:
            return replace(manifest, study=replace(study, kept=None), drift=fits.drift)
        kept = fit.compact()
        designs = list(manifest.designs)
        for pub in self.pubs:
            designs[pub] = redraw(designs[pub], kept.smooth, policy)
        return replace(manifest, study=replace(study, kept=kept), designs=designs)

    def learned_first(self, evidence: Evidence) -> list[Readings]:
        rounds, round_of = self.manifest.rounds, self.manifest.round_of
        if all(piece.weight for piece in self.manifest.pieces if piece.part == self.name):
            return []
        return [
            self.tally(each, None)
            for each in evidence.shots_of([self])
            if not each.piece.weight and self._alone_in(rounds[round_of[each.slot]].pieces)
        ]

    @property
    def costs(self) -> np.ndarray:
        return np.ones(1)

    def predict(self, pub: int, typical: bool) -> Share:
        shown = self.manifest.designs[pub].task.entries[0].ravel()
        variances = self.prospects.learning_variances(pub, typical)[shown]
        if self.study.fixed:
            return self.no_share(pub)._replace(fixed=variances / self.known)
        return Share.of_one_unit(variances, self.known)

    def measure(self, pub: int, evidence: Evidence) -> Share:
        variances = evidence.estimates[pub].rate_variances.ravel()
        if self.study.fixed or not (had := self._had(pub, evidence)):
            return self.no_share(pub)._replace(fixed=variances)
        return Share.of_one_unit(variances * had, had)

    def _had(self, pub: int, evidence: Evidence) -> float:
        """Return the shots that would give a fit as good as the one that a PUB is weighed by.

        Matched rounds with the shares s and n shots each are worth 1/Σ(s²/n).
        """
        if not self.manifest.matched(pub):
            return self._equivalent(self._layer_shots_so_far)
        shots = [max(self.counts_in(each.pieces)[0], 1) for each in self.manifest.rounds]
        return float(1 / (evidence.fits.shares[pub] ** 2 / shots).sum())

    @cached_property
    def known(self) -> float:
        """The shots that the run has without asking for more: kept ones, or the user's."""
        shots, options = self.study.kept_shots, self.study.options
        if self.study.fixed:
            probes = self.study.probes_per_layer
            own = probes * options.num_randomizations * options.shots_per_randomization
            shots = np.where(shots, shots, own)
        return self._equivalent(shots)

    @cached_property
    def _layer_shots_so_far(self) -> np.ndarray:
        return self.study.kept_shots + layer_shots(self.study, self.manifest.pieces)

    def _equivalent(self, by_layer: np.ndarray) -> float:
        """Return the count that is as good as these shots on each layer: 1/Σ(share²/shots)."""
        felt = self.prospects.layer_shares > 0
        shares, shots = self.prospects.layer_shares[felt], by_layer[felt]
        return float(1 / (shares**2 / shots).sum()) if shots.all() else 0.0

    def counts_in(self, pieces: Iterable[Piece]) -> np.ndarray:
        return np.array([self._equivalent(layer_shots(self.study, pieces))])

    def keep_pace(self, even: np.ndarray, circuit_shots: float) -> np.ndarray:
        most = tuning.FIXED_MOST_LEARNING * circuit_shots
        return np.minimum(even / tuning.FIXED_LEARNING_SHARE, most)

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        wanted = self._wanted(counts[0], any(map(purchase.for_values, self.pubs)))
        paths, shots = self._paths if wanted.any() else [], self._probe_shots
        # A probe needs two randomizations to show its spread. Later rounds add to the first's.
        least = 1 if self.manifest.begun else 2
        listed = self.study.learn(self.prospects.guess, wanted, paths, shots, least)
        return self.add(purchase, listed, shots)

    def _wanted(self, more: float, beside_circuits: bool) -> np.ndarray:
        """Return the further shots for each layer. A 1 stands for the fewest that can be bought."""
        shares, had = self.prospects.layer_shares, self._layer_shots_so_far
        if self.study.fixed:
            return 1.0 * (had == 0)
        if self.study.kept is None:
            # Each round's circuits are weighed by its own probes, so it needs some of every layer.
            needs_all = beside_circuits or not self.manifest.begun
            return np.maximum(shares * more, (shares > 0) * needs_all)
        wanted = np.maximum(shares * (self._equivalent(had) + more) - had, 0)
        wanted *= more > tuning.WORTH_ADDING * self._equivalent(had)
        return np.maximum(wanted, (shares > 0) & (had == 0))

    @cached_property
    def _paths(self) -> list[PathProbe]:
        """The path probes, which every round repeats. They serve to fix the gates' gauge."""
        if not self.study.scope.has_gauge:
            return []
        listed = [probe for probe in self.study.probes if isinstance(probe, PathProbe)]
        learners = (self.manifest.designs[pub] for pub in self.pubs)
        return listed or find_path_probes([(d.task, d.current, d.places) for d in learners])

    @property
    def _probe_shots(self) -> int:
        """A probe's shots per randomization: the circuit's if it can be, so as to share jobs."""
        options = self.study.options
        chosen = options.is_set("num_randomizations", "shots_per_randomization")
        if chosen and options.shots_per_randomization % self.circuit_shots:
            return options.shots_per_randomization
        return self.circuit_shots


def layer_shots(study: Study, pieces: Iterable[Piece]) -> np.ndarray:
    """Return the shots that some pieces add to the fit of each of a study's layers: (layers,)."""
    layers = {support.layer: k for k, support in enumerate(study.scope.supports)}
    shots = np.zeros(len(layers))
    for piece in pieces:
        if piece.part == Learning.kind and piece.weight:
            probe = study.probes[piece.place[0]]
            if isinstance(probe, Probe) and probe.label.layer in layers:
                shots[layers[probe.label.layer]] += piece.total
    return shots
