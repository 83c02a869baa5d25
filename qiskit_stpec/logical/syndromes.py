"""Weigh each shot on its symmetries' syndrome, where post-selection would discard it.

A fault's *mark* has a bit for each of these parities that it flips, and a *character* χ is a subset
of them, which gives a shot the sign of their product. A shot's weight is that of plain PEC times

    G = Σ_χ χ(measured parities) / η_χ × ∏_a g±[k_a],

with g₋ for the parities a in χ and g₊ for the others, from ``parity_series``. Here k_a counts the
term's corrections that flip a alone, and η_χ is the mean sign of χ under the faults outside the
term's cone. Every other correction cancels its fault as in plain PEC, parity flips included.
docs/method.md says when this is used, under "Syndrome weights".
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError
from ..spacetime.bits import pack
from .acceptance import log_acceptance
from .events import Events
from .parity_series import COUNTS, Mixture, best_mixture, poisson
from .strategy import Strategy, Weights

# Each further parity doubles the characters, and leaves more marks to plain PEC.
MOST_PARITIES = 3
# Corrections that flip one parity are drawn at this share of their rates. It is within 5% of the
# best share for Λ from 0.1 to 4, and lower ones give the weights heavy tails.
SHARE = 0.7
_MAX_LOG = 50


def odd(size: int) -> np.ndarray:
    """Return whether each mark flips each character's sign, shaped (characters, marks).

    ``size`` is 2^parities, the number of either.
    """
    values = np.arange(size)
    return np.bitwise_count(values[:, None] & values) % 2 == 1


def is_single(marks: np.ndarray) -> np.ndarray:
    """Return whether each mark flips exactly one parity, in the shape of ``marks``."""
    return np.bitwise_count(marks) == 1


@dataclass(frozen=True, eq=False)
class SyndromeFactor:
    """G for each term.

    Attributes:
        rates: Σκ over the faults that the term cancels, shaped (marks, terms).
        tilted: Σκ²/q over those, for corrections drawn at the rates q, shaped (marks, terms).
        log_eta: ln η, shaped (characters, terms).
    """

    rates: np.ndarray
    tilted: np.ndarray
    log_eta: np.ndarray

    @cached_property
    def singles(self) -> np.ndarray:
        """The mark of each parity alone, 1, 2, 4, …, shaped (parities,)."""
        return np.flatnonzero(is_single(np.arange(len(self.rates))))

    @cached_property
    def mixtures(self) -> list[list[Mixture]]:
        """The series c₊ and c₋, indexed by parity and then by term."""
        arguments = self.rates, self.tilted, self.log_eta
        return [
            list(map(best_mixture, *(part[mark] for part in arguments))) for mark in self.singles
        ]

    @cached_property
    def _tables(self) -> np.ndarray:
        """g₊ and g₋ for each parity, shaped (parities, 2, terms, counts)."""
        return np.array([[each.factors for each in row] for row in self.mixtures]).swapaxes(1, 2)

    @cached_property
    def log_moment(self) -> np.ndarray:
        """What G adds to ln of the second moment of plain PEC at the same draws: (terms,).

        G² is a sum over pairs of characters χ and χ′. Each gives the mean sign of χχ′, over η_χ
        η_χ′, times a mean of g± g± for each parity, with k drawn at Poisson(Σκ²/q).
        """
        marks = np.arange(len(self.rates))
        flip_rates = self.rates + self.tilted * ~is_single(marks)[:, None]
        contrast = self.log_eta - 2.0 * odd(len(marks)) @ flip_rates
        logs = contrast[marks[:, None] ^ marks] - self.log_eta[:, None] - self.log_eta
        products = np.exp(np.minimum(logs, 2 * _MAX_LOG))
        signs = np.where(np.eye(2, dtype=bool)[:, :, None], 1, (-1) ** np.arange(COUNTS + 1))
        for mark, table in zip(self.singles, self._tables, strict=True):
            sums = np.einsum("itk,jtk,ijk,tk->ijt", table, table, signs, poisson(self.tilted[mark]))
            in_character = np.sign(marks & mark)
            products *= sums[in_character[:, None], in_character]
        return np.log(np.maximum(products.sum(axis=(0, 1)), 1e-300))

    def coefficients(self, counts: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """Return ∏ g±[k]/η, signed, for each character: (characters, randomizations, terms).

        G is the sum of these, each times its character's sign in the shot.

        Args:
            counts: k, shaped (parities, randomizations, terms).
            flips: The mark of all the corrections that each term cancels, shaped (randomizations,
                terms). The characters' signs are taken with those flips undone.
        """
        characters, terms = np.arange(len(self.rates)), np.arange(flips.shape[1])
        coefficients = (
            np.where(odd(len(characters))[:, flips], -1.0, 1.0) * np.exp(-self.log_eta)[:, None]
        )
        for mark, table, count in zip(self.singles, self._tables, counts, strict=True):
            coefficients *= table[:, terms, np.minimum(count, COUNTS)][np.sign(characters & mark)]
        return coefficients


class LogEta(NamedTuple):
    """ln η, with each field shaped (characters, terms).

    Attributes:
        total: ln of each character's mean sign in accepted shots, under faults outside the cone.
        hidden: The part of it from detected faults that hide each other.
    """

    total: np.ndarray
    hidden: np.ndarray


class _Exposure(NamedTuple):
    """What the weights' cost and bias depend on, at a strategy's own rates.

    Attributes:
        factor: G.
        magnitudes: Σ|λ| over the faults that each term cancels, shaped (marks, terms).
        hidden: As in :class:`LogEta`.
    """

    factor: SyndromeFactor
    magnitudes: np.ndarray
    hidden: np.ndarray


@dataclass(frozen=True, eq=False)
class SyndromeStrategy(Strategy):
    """A strategy whose last ``parities`` checks are weighed, and post-select nothing.

    Attributes:
        marks: Each fault's mark, shaped (faults,). Its class does not depend on those checks.
        parities: How many checks are weighed.
    """

    marks: np.ndarray = field(kw_only=True)
    parities: int = field(kw_only=True)

    @classmethod
    def over(cls, plain: Strategy, marks: np.ndarray, parities: int) -> SyndromeStrategy:
        """Return ``plain``, which is a strategy for the other checks, with syndrome weights."""
        fields = plain.faults, plain.order, plain.cones, plain.used, True, plain.drawn, plain.shade
        return cls(*fields, marks=marks, parities=parities)

    @cached_property
    def plain(self) -> Strategy:
        """The same checks and faults, without the weights."""
        return Strategy(
            self.faults, self.order, self.cones, self.used, True, self.drawn, self.shade
        )

    @cached_property
    def drawing(self) -> Strategy:
        """Plain PEC at the rates at which the corrections are drawn."""
        rates = self.faults.rates * np.where(is_single(self.marks) & self.sampled, SHARE, 1)
        return replace(self.plain, faults=replace(self.faults, rates=rates))

    @property
    def shadable(self) -> np.ndarray:
        """Whether each fault flips no parity, shaped (faults,).

        Shots that are signed by a parity see its odd faults with negated rates. Left in a shade,
        those would multiply the bound by e^(2Σλ).
        """
        return self.marks == 0

    def by_mark(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Return Σ values over each term's faults ``among``, by mark, shaped (marks, terms)."""
        size = 1 << self.parities
        return np.transpose([np.bincount(self.marks, values * column, size) for column in among.T])

    @property
    def bystanders(self) -> np.ndarray:
        """Whether each fault is outside each cone and passes its checks: (faults, terms)."""
        return ~self.cones & ~self.faults.detected(self.used)[self.faults.classes]

    def log_eta(self, rates: np.ndarray) -> LogEta:
        """Return ln η under ``rates``, which are shaped (faults,).

        The bystanders that flip a character give −2Σλ. The detected faults outside the cone give
        the rest, which is a ratio of two Walsh sums.
        """
        faults, flipping = self.faults, odd(1 << self.parities)
        undetected = -2.0 * flipping @ self.by_mark(rates, self.bystanders)
        hidden = np.zeros_like(undetected)
        if self.used.any():
            # With a character's signs on the rates, the acceptance turns into its sum.
            outside = ~self.cones
            for character, flipped in enumerate(flipping):
                signed_rates = np.where(flipped[self.marks], -rates, rates)
                if (log_signed := log_acceptance(faults, self.used, signed_rates, outside)) is None:
                    raise EDPECError("The checks are too densely connected to weigh a symmetry.")
                hidden[character] = log_signed
            hidden -= hidden[0] + 2.0 * flipping @ self.by_mark(rates, outside) + undetected
        return LogEta(np.clip(undetected + hidden, -_MAX_LOG, _MAX_LOG), hidden)

    @cached_property
    def _exposure(self) -> _Exposure:
        """G, and what else the cost and the bounds need, at this strategy's own rates."""
        rates = self.faults.rates
        sums, magnitudes = (self.by_mark(part, self.wanted) for part in (rates, np.abs(rates)))
        shares = np.where(is_single(np.arange(len(sums))), SHARE, 1)[:, None]
        log_eta, hidden = self.log_eta(rates)
        return _Exposure(SyndromeFactor(sums, magnitudes / shares, log_eta), magnitudes, hidden)

    @cached_property
    def log_gamma(self) -> np.ndarray:
        """Half of ln of the weights' second moment, shaped (terms,).

        Drawing at the share s of a rate adds (s + 1/s − 2)|λ| to plain PEC's ln γ², by the second
        moment in docs/weights.md. G adds its own part.
        """
        factor, magnitudes, _ = self._exposure
        thinning = (SHARE + 1 / SHARE - 2) * magnitudes[factor.singles].sum(axis=0)
        return self.plain.log_gamma + (thinning + factor.log_moment) / 2

    @cached_property
    def log_unblocked(self) -> np.ndarray:
        """ln of the share of randomizations that each term can use, shaped (terms,)."""
        return self.drawing.log_unblocked if self.used.any() else np.zeros(self.used.shape[1])

    @cached_property
    def order_bounds(self) -> np.ndarray:
        """A bound on the absolute bias if no shaded fault could change a term: (terms,).

        It is ∏(1 + residual) − 1 over the parities' cut series, plus what the order leaves times
        the gain of the weights. See docs/method.md, "With other checks".
        """
        factor, magnitudes, hidden = self._exposure
        norms = [
            list(map(Mixture.norms, row, magnitudes[mark]))
            for mark, row in zip(factor.singles, factor.mixtures, strict=True)
        ]
        cut, difference, both = np.transpose(norms, (2, 0, 1))
        residual = np.expm1(np.log1p(cut).sum(axis=0))
        if not self.used.any():
            return residual
        gain = np.maximum(1 + cut, difference).prod(axis=0)
        gain += both.prod(axis=0) * np.abs(np.expm1(np.minimum(-hidden, _MAX_LOG))).max(axis=0)
        return residual + gain * self.truncation_bounds(marked=True)

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Return the corrections of ``count`` randomizations, at the rates of ``drawing``."""
        return self.drawing.draw(count, rng)

    def weigh(self, events: Events, count: int) -> Weights:
        """Return plain PEC's signs, discards and check flips, and the flips of the parities."""
        weights = self.drawing.weigh(events, count)
        flips = np.zeros(count, self.marks.dtype)
        np.bitwise_xor.at(flips, events.randomizations[events.owners], self.marks[events.faults])
        flipped = np.zeros((count, len(self.used)), bool)
        flipped[:, -self.parities :] = flips[:, None] >> np.arange(self.parities) & 1
        return replace(weights, offsets=weights.offsets ^ pack(flipped))
