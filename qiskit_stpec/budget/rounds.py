"""Apply the rule to a manifest: the pieces of its next round, and what each one counts for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..strategy.design import Design
from .caps import within_caps
from .learning import Learning, Purchase
from .manifest import Manifest
from .pieces import Piece, Role
from .rule import Goal, Standing, Stop, matched_odds, next_counts
from .sizing import Sizer
from .variances import Counts

# A PUB, a role, a basis or twin, and a point. Its pieces are pooled over the rounds.
_Pool = tuple[int, Role, int, int]


def first_pieces(sizer: Sizer, manifest: Manifest) -> Purchase | None:
    """Return a round from the predicted V, or ``None`` if none fits under the caps."""
    if not sizer.in_rounds:
        return within_caps(sizer, sizer.expected, manifest)
    # Whether a kept model is precise enough shows in the first round.
    standings = [
        replace(s, variances=s.variances.without_learning()) if s.had.learning else s
        for s in sizer.predicted
    ]
    return within_caps(sizer, sizer.first_round(standings, start_small=True), manifest)


def next_pieces(
    sizer: Sizer,
    manifest: Manifest,
    standings: Sequence[Standing],
    targets: Sequence[np.ndarray | Stop],
) -> Purchase | None:
    """Return a round from the measured V, or ``None`` if none fits under the caps."""
    goals = {
        pub: Goal(_as_predicted(standings[pub], sizer.predicted[pub]), own, least)
        for pub, (own, least) in enumerate(zip(targets, sizer.least, strict=True))
        if not isinstance(own, Stop)
    }
    bought = dict(zip(goals, next_counts(list(goals.values())), strict=True))
    counts = [bought.get(pub, least.scaled(0, 0)) for pub, least in enumerate(sizer.least)]
    # The plan is what the user was told, so the rule is asked again before a PUB goes beyond it.
    # If no round fits in what is left of it, the smallest one takes the PUB there.
    plans_left = np.where(manifest.within_plans, manifest.plans - manifest.shots_by_pub, np.inf)
    smallest = [least.scaled(pub in goals, 0) for pub, least in enumerate(sizer.least)]
    purchase = within_caps(sizer, counts, manifest, plans_left)
    if (purchase := purchase or within_caps(sizer, smallest, manifest)) is None:
        return None
    return purchase._replace(pieces=_weighted(purchase, sizer, manifest.pieces, goals))


def _as_predicted(measured: Standing, predicted: Standing) -> Standing:
    """Return a measured standing, with what only the prediction knows."""
    standing = measured.with_prediction(predicted.variances)
    return replace(standing, free_randomizations=predicted.free_randomizations)


def _weighted(
    purchase: Purchase, sizer: Sizer, spent: Sequence[Piece], goals: dict[int, Goal]
) -> list[Piece]:
    """Return a round's pieces, each with the weight that gives it its share of its pool.

    The round's share over that of the earlier ones is its *odds*. All pools of a matched PUB get
    the same odds, as its probes will, so that a drift between rounds cancels. Elsewhere a cell's
    odds are its new n over the n that it has had.
    """
    designs = sizer.designs
    earlier = _weight_sums(spent, designs)
    odds = _matched_odds(purchase, sizer, goals)
    weighted = []
    for piece in purchase.pieces:
        weight = 1.0
        if piece.pub >= 0 and (held := earlier[pool := _pool(piece, designs)]):
            if piece.pub in odds:
                weight = odds[piece.pub] * held / piece.randomizations
            elif piece.role == Role.CIRCUIT:
                weight = held / goals[piece.pub].standing.had.circuit[piece.point, pool[2]]
        weighted.append(piece._replace(weight=float(weight)))
    return weighted


def _matched_odds(purchase: Purchase, sizer: Sizer, goals: dict[int, Goal]) -> dict[int, float]:
    """Return the odds of the round in each matched PUB, from what it has really bought."""
    matched = {pub: goal for pub, goal in goals.items() if goal.standing.matched}
    if not matched or purchase.study is None or sizer.learning is None:
        return {}
    layer_shots = Learning(sizer.designs, purchase.study).layer_shots(purchase.pieces)
    learning = sizer.learning.equivalent(layer_shots)
    bought, odds = _weight_sums(purchase.pieces, sizer.designs), {}
    for pub, (standing, targets, least) in matched.items():
        cells = np.ndindex(least.circuit.shape)
        circuit = np.array([bought[pub, Role.CIRCUIT, group, point] for point, group in cells])
        counts = Counts(circuit, bought[pub, Role.CALIBRATION, 0, 0], learning)
        odds[pub] = matched_odds(standing.now, standing.variances.at(counts), targets)
    return odds


def _weight_sums(pieces: Iterable[Piece], designs: Sequence[Design]) -> dict[_Pool, float]:
    """Return Σ weight over the randomizations of each pool, which is 0 for one without any."""
    sums: dict[_Pool, float] = defaultdict(float)
    for piece in pieces:
        if piece.pub >= 0:
            sums[_pool(piece, designs)] += piece.weight * piece.randomizations
    return sums


def _pool(piece: Piece, designs: Sequence[Design]) -> _Pool:
    # A basis may have had several settings.
    circuit = piece.role == Role.CIRCUIT
    place = designs[piece.pub].settings[piece.place].group if circuit else piece.place
    return piece.pub, piece.role, place, piece.point
