"""Decide from the shots so far whether a run needs another round, and lay that out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..analysis.reduction import Reduction
from ..analysis.statistics import Estimates
from ..analysis.tallies import Tallies
from ..analysis.validation import judge_model
from ..design.design import Design
from ..design.planner import redraw
from ..execution.experiment import Device
from ..noise.model import Source
from ..shots.bill import count_shots, shots_by_pub
from ..shots.budget import Budget, Piece, Role, allocate
from ..shots.manifest import Manifest
from ..shots.opening import opening_budget, within_caps
from ..shots.sizing import Sizer
from ..shots.variances import Variances
from .submission import add_round

_MOST_ROUNDS = 8
# A round aims a little below the precision, and never at over this many times the shots so far.
_AIM, _GROWTH = 0.95, 16
# A run that has spent this share of its plan goes on only for error bars this far off.
_SPENT, _SLACK = 0.9, 1.1
# No error bar is final while it rests on fewer randomizations.
_TRUSTED = 40
# Corrections are drawn anew if that lowers their variance by about this share.
_WORTH_REDRAWING = 0.1
# Above this, the learning grows whether or not the model's own error asks for that.
_CALM = 0.4
# The most learning, for each of the circuit's shots, that an unmeasured model error can ask for.
_MODEST = 0.4
# An error bar that stays this many times the precision comes from a dead qubit, and would overflow.
_ABSURD = 1e12


def may_continue(manifest: Manifest) -> bool:
    """Say whether the results could call for another round."""
    policy, study = manifest.policy, manifest.study
    if policy.adaptive is False or len(manifest.rounds) >= _MOST_ROUNDS:
        return False
    guessed = study is not None and not policy.num_randomizations
    return manifest.stepwise or guessed or bool(study and study.kept)


def next_round(reduction: Reduction, device: Device) -> Manifest | None:
    """Return the manifest with one more round, or ``None`` if the run is over."""
    manifest = reduction.manifest
    if reduction.fits.drift:
        return _afresh(reduction, device)
    spent = manifest.pieces
    planned = manifest.stepwise & (
        shots_by_pub(spent, manifest.designs) < _SPENT * manifest.ceilings
    )
    goals = [
        _goal(manifest, *given)
        for given in zip(reduction.tallies, reduction.estimates, planned, strict=True)
    ]
    if all(goal is None for goal in goals) or _hopeless(reduction):
        return None

    designs = [
        _redrawn(reduction, pub) if goal is not None else reduction.manifest.designs[pub]
        for pub, goal in enumerate(goals)
    ]
    sizer = Sizer(designs, manifest.study, manifest.policy, device)
    step = _Step(reduction, sizer)
    budget = step.budget(goals)
    ceilings = np.where(planned, manifest.ceilings, np.inf)
    bought = within_caps(sizer, budget, step.probed, spent, _seconds(manifest), ceilings)
    if bought is None:
        return None
    grown = replace(manifest, designs=designs, study=bought[0])
    return add_round(grown, bought[1], step.worth(bought[1]), device)


def _seconds(manifest: Manifest) -> float:
    return sum(held.seconds * p.total for held in manifest.rounds for job in held.jobs for p in job)


def _afresh(reduction: Reduction, device: Device) -> Manifest | None:
    """Start again without the kept model. The shots so far had no learning beside them."""
    manifest = reduction.manifest
    study = manifest.study and replace(manifest.study, kept=None)
    sizer = Sizer(manifest.designs, study, manifest.policy, device)
    spent = manifest.pieces
    if not (bought := within_caps(sizer, opening_budget(sizer), None, spent, _seconds(manifest))):
        return None
    restarted = replace(
        manifest,
        study=bought[0],
        rounds=[held._replace(worth=[0.0] * len(held.worth)) for held in manifest.rounds],
        ceilings=shots_by_pub([*spent, *sizer.pieces(sizer.full())[1]], manifest.designs),
        drift=reduction.fits.drift,
    )
    return add_round(restarted, bought[1], [1.0] * len(manifest.designs), device)


def _learns_more(manifest: Manifest, design: Design) -> bool:
    return design.learns and not (manifest.study and manifest.study.fixed)


def _goal(
    manifest: Manifest, tallies: Tallies, found: Estimates, planned: bool
) -> np.ndarray | None:
    """Return the share of each value's variance that may remain, or ``None`` if all may."""
    design = tallies.design
    if not design.aimed or not (manifest.stepwise or design.learns):
        return None
    allowed, variances = design.task.precision**2, found.stds.ravel() ** 2
    if not _learns_more(manifest, design):
        # No number of shots makes up for a model that is too uncertain.
        allowed = np.maximum(allowed - found.model_stds.ravel() ** 2, allowed / 4)
        variances = found.statistical_stds.ravel() ** 2
    unsure = (np.isnan(variances) | (found.survivors.ravel() < _TRUSTED)) & planned
    # A guess that was far off says nothing of what the run needs.
    unsure |= (found.survivors.ravel() < _TRUSTED / 2) & design.learns
    if not ((variances > allowed * (1 if planned else _SLACK**2)) | unsure).any():
        return None
    # Shots beyond the plan would only sharpen an error bar that is known not to hold.
    if manifest.stepwise and not planned and any(judge_model(tallies, found)[1]):
        return None
    shares = np.maximum(_AIM**2 * allowed / np.fmax(variances, 1e-300), 1 / _GROWTH)
    return np.where(unsure, np.minimum(shares, 1 / 3), shares)


def _hopeless(reduction: Reduction) -> bool:
    """Only a run that was told to stop at the cap spends up to a cap that it cannot meet."""
    policy = reduction.manifest.policy
    pubs = list(zip(reduction.manifest.designs, reduction.estimates, strict=True))
    absurd = any((found.stds > _ABSURD * design.task.precision).any() for design, found in pubs)
    if absurd and len(reduction.manifest.rounds) > 1:
        return True
    if policy.adaptive is True or not policy.max_shots:
        return False
    needs = 0.0
    for design, found in pubs:
        # While a few wild weights make up the variance, it says little of what is needed.
        trusted = (found.survivors.ravel() >= _TRUSTED / 2) | (len(reduction.manifest.rounds) > 3)
        variances = _circuit_variances(found, design) * trusted
        needs += variances.max(initial=0) / design.task.precision**2
    return needs > 4 * policy.max_shots


def _circuit_variances(found: Estimates, design: Design) -> np.ndarray:
    """Return each value's variance for one shot, shared at best among its bases."""
    stds = np.nan_to_num(found.spread.circuit.sqrt().sum(axis=1))
    return stds**2 * design.shots_per_randomization


def _mean_excess(tallies: Tallies) -> float:
    return float(
        np.mean([np.mean(t.log_excess_sum) / t.weight_sum for t in tallies.cells.values()] or [0])
    )


def _redrawn(reduction: Reduction, pub: int) -> Design:
    tallies, manifest = reduction.tallies[pub], reduction.manifest
    design = tallies.design
    if not design.learns or tallies.smooth is None or tallies.smooth is design.current[0].noise:
        return design
    if (
        design.current[0].noise.source is not Source.GUESS
        and _mean_excess(tallies) < _WORTH_REDRAWING
    ):
        return design
    # A drift cannot bias the draws, so they take all the learning alike.
    known = reduction.fits.fit()
    return redraw(design, known.smooth if known else tallies.smooth, manifest.policy)


class _Step:
    """The size of the next round.

    A run that learns from nothing is *matched*: each round is a whole experiment with its own
    learning, and rounds are averaged by their precisions. Elsewhere shots are simply added.
    """

    def __init__(self, reduction: Reduction, sizer: Sizer) -> None:
        self._reduction, self._sizer = reduction, sizer
        manifest, study = reduction.manifest, reduction.manifest.study
        fresh = study is not None and study.kept is None
        self._matched = [fresh and _learns_more(manifest, design) for design in sizer.designs]
        self.probed, self._learning = np.zeros(0), np.zeros(0)
        if study is not None:
            shots = np.zeros((len(manifest.rounds), len(study.scope.supports)))
            columns = {support.layer: k for k, support in enumerate(study.scope.supports)}
            for number, _, readings in reduction.fits.probes(Role.LEARNING):
                if (layer := readings.probe.label.layer) in columns:
                    shots[number, columns[layer]] += readings.attempted
            self.probed = (study.kept_shots + shots.sum(axis=0)) * (not any(self._matched))
            self._learning = np.array([sizer.equivalent(row) for row in shots])
        self._spreads = [self._spread(pub) for pub in range(len(sizer.designs))]

    def _spread(self, pub: int) -> Variances:
        found, manifest = self._reduction.estimates[pub], self._reduction.manifest
        if np.isnan(found.stds).any():
            return self._sizer.spreads[pub]
        if not _learns_more(manifest, manifest.designs[pub]):
            return found.spread
        shots = self._sizer.equivalent(self.probed)
        if self._matched[pub]:
            shots = (
                1 / (self._reduction.fits.shares[pub] ** 2 / np.maximum(self._learning, 1)).sum()
            )
        # An error that cannot be told from sampling noise gets a share, but no large one.
        variances, blur = found.model_stds.ravel() ** 2, found.blur.ravel()
        modest = _MODEST**2 * _circuit_variances(found, manifest.designs[pub])
        most = np.maximum((variances - blur) * shots, modest)
        learning = np.minimum(np.maximum(variances, blur / 2) * shots, most)
        # Early rounds count on the next draws to fit the model. Late ones have seen otherwise.
        late = len(manifest.rounds) >= _MOST_ROUNDS / 2
        excess = min(_mean_excess(self._reduction.tallies[pub]), 1) * late
        return replace(
            found.spread, circuit=found.spread.circuit * np.exp(excess), learning=learning
        )

    def budget(self, goals: Sequence[np.ndarray | None]) -> Budget:
        """Buy what brings each variance down to its goal."""
        least, manifest = self._sizer.least, self._reduction.manifest
        learned = self._sizer.equivalent(self.probed) if manifest.study else 0.0
        had = Budget([0 * counts for counts in least.circuit], 0 * least.calibration, 0.0)
        spreads, targets = list(self._spreads), []
        for pub, (tallies, goal) in enumerate(zip(self._reduction.tallies, goals, strict=True)):
            counts, calibration = 0 * least.circuit[pub], tallies.calibration
            for (group, point), tally in tallies.cells.items():
                counts[point, group] = tally.effective_count
            calibrated = calibration.effective_count if calibration else 0
            found = self._reduction.estimates[pub]
            stds = found.stds if _learns_more(manifest, tallies.design) else found.statistical_stds
            assumed = spreads[pub].variances(counts, calibrated, learned or np.inf)
            now = np.fmax(np.where(np.isnan(stds.ravel()), assumed, stds.ravel() ** 2), 1e-100)
            if goal is None:
                targets.append(np.full(len(now), np.inf))
            elif self._matched[pub]:
                # Precisions add. A value that is done must not be spoilt by the new round either.
                targets.append(
                    now * np.where(goal < 0.8, goal / np.maximum(1 - goal, 0.2), 5 * goal)
                )
            else:
                targets.append(now * goal)
                had.circuit[pub][:], had.calibration[pub] = counts, calibrated
        active = np.array([goal is not None for goal in goals], float)
        floor = replace(
            least.scaled(active, 0).at_least(had),
            learning=max(learned + self._steadying(active), 1),
        )
        budget = allocate(spreads, targets, self._sizer.shots, floor) - had
        for counts, matched in zip(budget.circuit, self._matched, strict=True):
            if matched:
                # All points share the PUB's fit, so they need the same shares of the rounds.
                counts[:] = (counts > 0) * counts.max(axis=0, initial=0)
        learning = any(
            on and _learns_more(manifest, d) for on, d in zip(active, manifest.designs, strict=True)
        )
        return replace(budget, learning=budget.learning * learning)

    def _steadying(self, active: np.ndarray) -> float:
        """Return the learning that calms the weights, which a noisy fit scatters.

        Their excess falls about as 1/n with n learning shots, and multiplies the circuit's shots.
        """
        gains, had = [0.0], self._learning.sum()
        for pub in np.flatnonzero(active):
            tallies = self._reduction.tallies[pub]
            if (design := tallies.design).learns and (excess := _mean_excess(tallies)) > _CALM:
                variances = _circuit_variances(self._reduction.estimates[pub], design)
                gains.append(excess * variances.max() / design.task.precision**2)
        return min(float(np.sqrt(had * sum(gains))), had * _GROWTH / 2)

    def worth(self, pieces: Sequence[Piece]) -> list[float]:
        """Weigh the new round of each PUB by its expected precision."""
        found = [1.0] * len(self._matched)
        circuit = [0 * counts for counts in self._sizer.least.circuit]
        calibration = np.zeros(len(found))
        for piece in pieces:
            if piece.role == Role.CIRCUIT:
                group = self._sizer.designs[piece.pub].settings[piece.place].group
                circuit[piece.pub][piece.point, group] += piece.randomizations
            calibration[piece.pub] += piece.randomizations * (piece.role == Role.CALIBRATION)
        for pub in np.flatnonzero(self._matched):
            variances = self._reduction.estimates[pub].stds.ravel() ** 2
            if not circuit[pub].any() or np.isnan(variances).any():
                continue
            worst = np.argmax(variances)
            new = self._spreads[pub].variances(
                circuit[pub], calibration[pub], count_shots(pieces)[0]
            )
            held = sum(tally.weight_sum for tally in self._reduction.tallies[pub].cells.values())
            found[pub] = float(
                held * variances[worst] / max(new[worst], 1e-100) / circuit[pub].sum()
            )
        return found
