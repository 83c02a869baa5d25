"""Say what each piece of a later round counts for, beside the same experiment's earlier ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from ..budget.rule import Goal, matched_odds
from ..parts.kinds import Parts
from ..parts.manifest import Piece
from .timing import Quote


def weighted(quote: Quote, goals: Mapping[int, Goal]) -> list[Piece]:
    """Return a round's pieces, each with the weight that gives it its share of its pool.

    The round's share over that of the earlier ones is its *odds*. All pools of a matched PUB get
    the same odds, as its probes will, so that a drift between rounds cancels. Elsewhere a unit's
    odds are its new count over the count that it has had.
    """
    parts, bought = quote.parts, quote.parts.counts_in(quote.pieces)
    earlier, added = (_pool_sums(parts, each) for each in (parts.manifest.pieces, quote.pieces))
    odds, had = {}, np.zeros(len(bought))
    for pub, (standing, targets) in goals.items():
        had[standing.units.indices] = standing.had
        if standing.matched:
            odds[pub] = matched_odds(standing.now, standing.at(bought), targets)

    def weight(piece: Piece) -> float:
        part = parts.of(piece)
        if (pool := part.pool(piece)) is None or not (held := earlier[part.name, pool]):
            return piece.weight
        if part.pubs[0] in odds:
            return float(odds[part.pubs[0]] * held / added[part.name, pool])
        return float(held / had[units[pool]]) if len(units := parts.units[part]) else piece.weight

    return [piece._replace(weight=weight(piece)) for piece in quote.pieces]


def _pool_sums(parts: Parts, pieces: Iterable[Piece]) -> dict[tuple[str, int | None], float]:
    """Return the weighted randomizations in each pool, by its part's name and its index."""
    sums: dict[tuple[str, int | None], float] = defaultdict(float)
    for piece in pieces:
        sums[piece.part, parts.of(piece).pool(piece)] += piece.weight * piece.randomizations
    return sums
