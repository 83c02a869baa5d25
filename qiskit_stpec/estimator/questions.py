"""Ask a finished run's shots a new question: other observables, options or noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from ..budget.rule import Stop
from ..errors import EDPECError
from ..logical.strategy import Order, coerce_order
from ..noise.physical import PhysicalNoise, model_of
from ..parts.manifest import Manifest
from ..report.result import announce, write_result
from ..rounds.reanalysis import Question, reanalyse
from ..rounds.reduction import Reduction
from .options import EDPECOptions
from .pubs import Answer

_UNCALIBRATED = (
    "the run has no calibration of the readout, so these raw values include its errors. A new run "
    "would have one."
)


def read_question(
    observables: Any,
    post_select: bool | None,
    order: Order | None,
    noise: PhysicalNoise | None,
    bias_tolerance: float | None,
) -> Question:
    """Return a user's arguments to a reanalysis, or refuse them."""
    if not isinstance(noise, PhysicalNoise | None):
        raise EDPECError(f"noise must be a PhysicalNoise, not a {type(noise).__name__}.")
    order = None if order is None else coerce_order(order)
    tolerance = EDPECOptions(bias_tolerance=bias_tolerance).bias_tolerance
    return Question(observables, post_select, order, model_of(noise) if noise else None, tolerance)


def chosen_pubs(pub: int | Literal["all"], manifest: Manifest) -> Sequence[int]:
    """Return the indices that a user's ``pub`` argument stands for, or refuse it."""
    every = range(len(manifest.designs))
    if pub != "all" and pub not in every:
        raise EDPECError(
            f'pub is {pub!r}, and the run has {len(every)} PUB(s). Give one, or "all".'
        )
    return every if pub == "all" else [int(pub)]


def answer(reduction: Reduction, pubs: Sequence[int], question: Question) -> list[Answer]:
    """Return the answer for each of some PUBs, and issue its warnings."""
    designs, answers = reduction.manifest.designs, []
    for pub in pubs:
        try:
            analysis = reanalyse(reduction, pub, question)
        except EDPECError as error:
            raise EDPECError(f"PUB {pub}: {error}") from None
        result = write_result(reduction, pub, analysis, lambda: [Stop.REANALYSED] * len(designs))
        design = analysis.tallies.design
        if designs[pub].measure_mitigation and not design.measure_mitigation:
            result.metadata["warnings"].append(f"PUB {pub}: {_UNCALIBRATED}")
        answers.append(Answer(pub, design.task, announce(result)))
    return answers
