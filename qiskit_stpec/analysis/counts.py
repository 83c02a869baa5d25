"""The shots of one piece, and the counts that its bits give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..design.setting import Setting
from ..design.twins import Twin
from ..execution.experiment import Outcomes, count
from ..logical.events import Events
from ..logical.strategy import Weights
from ..shots.pieces import Piece
from ..spacetime.bits import group_rows, pack


class Corrections(NamedTuple):
    """The corrections that were drawn for a piece's randomizations.

    Attributes:
        events: The inserted faults, as rows of the setting's fault table.
        weights: What they mean for each term, or ``None`` if that is to be worked out again.
    """

    events: Events
    weights: Weights | None


class PieceShots(NamedTuple):
    """What a device returned for a piece. Only the user's circuit has corrections."""

    slot: int
    piece: Piece
    outcomes: Outcomes
    corrections: Corrections | None


class TermCounts(NamedTuple):
    """Integers shaped (randomizations, terms), over the shots that pass each term's checks.

    Attributes:
        sums: The sum of the term's outcomes, each ±1.
        kept: The number of those shots.
    """

    sums: np.ndarray
    kept: np.ndarray


def fired_checks(outcomes: Outcomes, measured: Setting | Twin, offsets: np.ndarray) -> np.ndarray:
    """Return the shots in which each check fired, packed as (checks, randomizations, bytes).

    ``offsets``, shaped (checks, randomizations), marks the flips that the corrections cause.
    """
    fired = np.empty((len(measured.checks), *outcomes.valid.shape), np.uint8)
    for index, check in enumerate(measured.checks):
        expected = (offsets[index] ^ bool(check.value)) * np.uint8(255)
        fired[index] = outcomes.parity(check.records(measured.circuit)) ^ expected[:, None]
    return fired


def count_terms(
    outcomes: Outcomes, supports: np.ndarray, fired: np.ndarray, used: np.ndarray
) -> TermCounts:
    """Return each term's sum and number of outcomes, over the shots that pass its own checks.

    Args:
        outcomes: The bits.
        supports: Whether each term reads each wire, shaped (terms, wires).
        fired: From :func:`fired_checks`.
        used: Whether each check post-selects each term, shaped (checks, terms).
    """
    sums, kept = np.empty((2, len(supports), len(outcomes.valid)), np.int32)
    leaders, leader_of = group_rows(pack(used.T))
    for index, leader in enumerate(leaders):
        passing = outcomes.valid & ~np.bitwise_or.reduce(fired[used[:, leader]], axis=0)
        passed = count(passing)
        for term in np.flatnonzero(leader_of == index):
            odd = count(outcomes.parity(np.flatnonzero(supports[term])) & passing)
            sums[term], kept[term] = passed - 2 * odd, passed
    return TermCounts(sums.T, kept.T)


def count_checks(outcomes: Outcomes, fired: np.ndarray) -> np.ndarray:
    """Return counts of shots for each randomization, shaped (randomizations, checks + 3).

    The columns are the shots that pass the leakage filter; of those, the ones that pass all checks,
    and the ones that fire each check; and last the shots that pass all checks, unfiltered.
    """
    valid, quiet = outcomes.valid, ~np.bitwise_or.reduce(fired, axis=0)
    exists = np.packbits(np.ones(outcomes.shots, bool), bitorder="little")
    columns = [count(valid), count(quiet & valid), count(fired & valid), count(quiet & exists)]
    return np.vstack(columns).T


def count_characters(outcomes: Outcomes, setting: Setting, fired: np.ndarray) -> np.ndarray:
    """Return :class:`TermCounts` with each shot signed by each product of the weighed checks.

    The array is shaped (products, randomizations, 2, terms), with the sums before the numbers.
    """
    minus_signs = [np.zeros_like(outcomes.valid)]
    for parity in fired[len(fired) - setting.weighed :]:
        minus_signs += [sign ^ parity for sign in minus_signs]
    counts = np.empty((len(minus_signs), len(outcomes.valid), 2, len(setting.terms)))
    leaders, leader_of = group_rows(pack(setting.used.T))
    for index, leader in enumerate(leaders):
        passing = outcomes.valid & ~np.bitwise_or.reduce(fired[setting.used[:, leader]], axis=0)
        passed, minus = count(passing).astype(int), np.array(minus_signs) & passing
        counts[:, :, 1, leader_of == index] = (passed - 2 * count(minus))[..., None]
        for term in np.flatnonzero(leader_of == index):
            odd = outcomes.parity(np.flatnonzero(setting.letters[term])) & passing
            counts[:, :, 0, term] = passed - 2 * count(minus ^ odd)
    return counts
