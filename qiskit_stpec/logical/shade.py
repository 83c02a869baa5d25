"""The faults that a term leaves uncancelled, and the bias that they give it (docs/shading.md).

Let f(x) be the term's value under a set x of faults. Adding the fault F changes f by at most 2c_F,
with c its influence. The *shade* is the part of the cone that the term treats as if it were
outside. The bounds of the order hold for f with the shaded faults taken out of x, and putting them
back adds at most 2c_F times the weight with which each occurs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..noise.layer import flip_probability
from .acceptance import exposures
from .bounds import log_detected_norm
from .classes import FaultClasses
from .exact import ExactInverse
from .influence import Influence
from .series import Series

Shading = Literal["bounded", "estimated"]
# Keeps e^x, and products of a few such, within floating point.
_MAX_LOG = 100


@dataclass(frozen=True, eq=False)
class Shade:
    """The shaded part of each term's cone.

    Attributes:
        shading: Whether the tolerance is held to the bound on the influence, or to its estimate.
        influence: Both of those.
        left: Whether each term leaves each fault of its cone alone, shaped (faults, terms).
        tolerances: The bias that each term's shade was allowed, shaped (terms,).
        inserted: ``Strategy.inserted``, if another strategy drew the corrections.
    """

    shading: Shading
    influence: Influence
    left: np.ndarray
    tolerances: np.ndarray
    inserted: np.ndarray | None = None

    @classmethod
    def empty(cls, shading: Shading, influence: Influence, tolerances: np.ndarray) -> Shade:
        """Return the shade that holds no fault yet."""
        return cls(shading, influence, np.zeros_like(influence.cones), tolerances)

    @property
    def held(self) -> np.ndarray:
        """The influences that the tolerance is held to, shaped (faults, terms)."""
        return self.influence.estimates if self.shading == "estimated" else self.influence.bounds


class Cancellation(NamedTuple):
    """What a strategy does beside its shade. The fields are its attributes of the same names.

    Attributes:
        plain_first_order: Whether it is of order 1, and has no syndrome weights.
    """

    faults: FaultClasses
    cones: np.ndarray
    used: np.ndarray
    joint: Series | ExactInverse | None
    inserted: np.ndarray
    order_bounds: np.ndarray
    plain_first_order: bool


def shaded_bias(strategy: Cancellation, shade: Shade, influence: np.ndarray) -> np.ndarray:
    """Return the bias of the order and the shade together, shaped (terms,).

    It is rigorous if ``influence``, shaped (faults, terms), is a bound. It is

        n (B + Σ 2c (p + q) + γ_joint Σ 2c (m |λ| e + r)).

    B is the order's own bound, and the sums run over the shade. The first has the probability p of
    each undetected fault, and the rate q at which other terms' corrections insert any fault. The
    second has the detected faults, of which the share e passes the checks, and the rate r at which
    the term's own joint corrections insert them. The norms n and m, of the undetected and the
    detected faults, are 1 unless a rate is negative.

    At first order the second sum, over the whole cone, can also stand in for B.
    """
    faults, used, rates = strategy.faults, strategy.used, strategy.faults.rates
    in_shade, detected = influence * shade.left, faults.detected(used)
    chances = np.abs(flip_probability(np.maximum(rates, -_MAX_LOG / 2)))
    unchecked = (faults.sums(chances, in_shade) * ~detected).sum(axis=0)
    direct = 2 * (unchecked + faults.sums(strategy.inserted, in_shade).sum(axis=0))

    rest = strategy.order_bounds
    if used.any():
        passing = exposures(faults, used) * detected * np.exp(log_detected_norm(faults, used))
        hidden = 2 * (faults.sums(np.abs(rates), in_shade) * passing).sum(axis=0)
        if (joint := strategy.joint) is not None:
            hidden += 2 * faults.sums(joint.insertion_rates(), in_shade).sum(axis=0)
            hidden *= np.exp(np.minimum(joint.log_gamma(strategy.cones), _MAX_LOG))
        rest = rest + hidden
        if strategy.plain_first_order:
            whole_cone = 2 * (faults.sums(np.abs(rates), influence) * passing).sum(axis=0)
            rest = np.minimum(rest, whole_cone)
    if (rates >= 0).all():
        return direct + rest
    negative = (faults.sums(np.maximum(-rates, 0), shade.left) * ~detected).sum(axis=0)
    return np.exp(np.minimum(2 * negative, _MAX_LOG)) * (direct + rest)
