"""The counts that the bits of one experiment give."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..execution.experiment import Outcomes, count
from ..logical.events import Events
from ..logical.strategy import Weights
from ..spacetime.bits import group_rows, pack
from ..strategy.setting import Setting
from ..strategy.twins import Twin


class Corrections(NamedTuple):
    """The corrections that were drawn for a piece's randomizations.

    Attributes:
        events: The inserted faults, as rows of the setting's fault table.
        weights: What they mean for each term, or ``None`` if that is to be worked out again.
    """

    events: Events
    weights: Weights | None


class TermCounts(NamedTuple):
    """Integers shaped (randomizations, terms), over the shots that pass each term's checks.

    Attributes:
        sums: The sum of the term's outcomes, each ±1.
        kept: The number of those shots.
    """

    sums: np.ndarray
    kept: np.ndarray


class CheckColumn(IntEnum):
    """The columns of :func:`count_checks`, with H and S as in the paper's Appendix D.2.

    Between the last two is a column for each check: the shots that pass the filter and fire it.
    """

    FILTERED = 0
    """H: the shots that pass the leakage filter."""
    ACCEPTED = 1
    """S ∩ H: those of them that pass all checks."""
    QUIET = -1
    """S: the shots that pass all checks, whatever the filter says."""


def fired_checks(outcomes: Outcomes, measured: Setting | Twin, offsets: np.ndarray) -> np.ndarray:
    """Return the shots in which each check fired, packed as (checks, randomizations, bytes).

    A check fires if the parity of its bits is not its ideal value: that is its bit of the syndrome
    (Appendix B.1). ``offsets``, shaped (checks, randomizations), marks the flips that the
    corrections cause, which do not count.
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
    """Return the shots in each :class:`CheckColumn`, shaped (randomizations, checks + 3)."""
    valid, quiet = outcomes.valid, ~np.bitwise_or.reduce(fired, axis=0)
    exists = np.packbits(np.ones(outcomes.shots, bool), bitorder="little")
    columns = [count(valid), count(quiet & valid), count(fired & valid), count(quiet & exists)]
    return np.vstack(columns).T


def count_characters(outcomes: Outcomes, setting: Setting, fired: np.ndarray) -> np.ndarray:
    """Return :class:`TermCounts` with each shot signed by each product of the weighed checks.

    The array is shaped (products, randomizations, 2, terms), with the sums before the numbers.
    Product k has the weighed checks whose bits are set in k, and is −1 if an odd number fire. Any
    weight that depends on those checks alone is a linear combination of the products.
    """
    minus_signs = [np.zeros_like(outcomes.valid)]
    for parity in fired[len(fired) - setting.weighed :]:
        minus_signs += [sign ^ parity for sign in minus_signs]
    counts = np.empty((len(minus_signs), len(outcomes.valid), 2, len(setting.terms)))
    leaders, leader_of = group_rows(pack(setting.used.T))
    for index, leader in enumerate(leaders):
        passing = outcomes.valid & ~np.bitwise_or.reduce(fired[setting.used[:, leader]], axis=0)
        passed, negative = count(passing).astype(int), np.array(minus_signs) & passing
        counts[:, :, 1, leader_of == index] = (passed - 2 * count(negative))[..., None]
        for term in np.flatnonzero(leader_of == index):
            odd = outcomes.parity(np.flatnonzero(setting.letters[term])) & passing
            counts[:, :, 0, term] = passed - 2 * count(negative ^ odd)
    return counts
