"""What plans, results and refusals say of extrapolation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from ..parts.manifest import Offer
from ..statistics.estimates import Estimates
from ..strategy.design import Design
from .tables import duration

Method = Literal["cancellation", "extrapolation"]

# The error bar is calibrated on curves whose typical damping is at most this.
_MOST_DAMPING = 3
_CALIBRATED = "error bar is calibrated and not proved, and nothing bounds its bias"
OWN_ERROR = (
    "their curves leave the extrapolation in more doubt than was planned for, and more shots at "
    "these gains would help only slowly. A new run with a finer precision or a larger budget takes "
    "lower gains."
)


def method_of(design: Design) -> Method:
    """Return how a PUB gets its values."""
    return "extrapolation" if design.gains else "cancellation"


def bounded(design: Design, bounds: np.ndarray) -> np.ndarray:
    """Return cancellation's bounds on the bias, or infinity for each value that is extrapolated."""
    task = design.task
    fitted = (task.observables.totals > 0)[task.entries[0]] & bool(design.gains)
    return np.where(fitted, np.inf, bounds)


def write_curves(estimates: Estimates) -> dict[str, Any] | None:
    """Return a result's ``metadata["extrapolation"]``, which is ``None`` under cancellation."""
    if (curves := estimates.curves) is None:
        return None
    shape = estimates.evs.shape
    return {
        "gains": curves.gains,
        "values": curves.values.reshape(*shape, -1),
        "stds": curves.stds.reshape(*shape, -1),
        "prior": {name: field.reshape(shape) for name, field in curves.prior._asdict().items()},
    }


def describe_damping(design: Design) -> str:
    """Return a warning if a PUB is extrapolated through more noise than was calibrated, or ""."""
    typical = design.gains.dampings.prior(design.task).typical if design.gains else np.zeros(0)
    if not (beyond := typical > _MOST_DAMPING).any():
        return ""
    return (
        f"{beyond.sum()} value(s) are extrapolated from a typical damping of up to "
        f"{typical.max():.2g}, and the error bar is calibrated only up to {_MOST_DAMPING}. Little "
        "of their signal is left, so take them as rough."
    )


def describe_gains(design: Design) -> Iterator[str]:
    """Yield a plan's notes on a PUB's gains, if it has any."""
    if design.gains is None:
        return
    gains = ", ".join(f"{gain:g}" for gain in design.gains.gains)
    again = " The method and the gains are chosen again once the noise is learned." * design.learns
    yield (
        f"This PUB is extrapolated from the gains {gains}. Its {_CALIBRATED}. The overheads are "
        f"those that cancellation would have.{again}"
    )
    if warning := describe_damping(design):
        yield warning


def describe_offer(offer: Offer | None) -> str:
    """Return a sentence, after a space, on what extrapolation would give one PUB, or ""."""
    if offer is None:
        return ""
    return (
        f' With extrapolation="auto" it would get an error bar of about {offer.std:.2g} for '
        f"{duration(offer.seconds)}. That {_CALIBRATED}."
    )


def describe_offers(offers: Sequence[Offer | None]) -> list[str]:
    """Return a sentence on what extrapolation would give a refused run, or nothing."""
    if not (made := {pub: offer for pub, offer in enumerate(offers) if offer}):
        return []
    seconds, stds = np.transpose(list(made.values()))
    subject = "it" if len(offers) == 1 else f"{len(made)} of its PUBs"
    return [
        f'With extrapolation="auto", {subject} would take about {duration(seconds.sum())} of QPU '
        f"time, for an error bar of about {stds.max():.2g}. That {_CALIBRATED}."
    ]
