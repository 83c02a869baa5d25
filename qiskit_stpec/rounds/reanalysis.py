"""Ask a finished run another question, if its corrections cover it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import ObservablesArray

from ..errors import EDPECError
from ..learning.leakage import under_filter
from ..logical.strategy import Order
from ..noise.model import NoiseModel
from ..parts.calibration import Calibration
from ..parts.circuit import Circuit
from ..parts.kinds import Parts
from ..parts.part import PieceShots
from ..parts.pub_part import PubPart
from ..parts.raw import RawCircuit, RawPart, RawReadout
from ..statistics.tallies import Tallies
from ..strategy.angles import estimate_slopes
from ..strategy.design import Design
from ..strategy.gains import Dampings
from ..strategy.models import require_angles
from ..strategy.stand_ins import StandIns
from ..strategy.task import Observables, Task, list_terms
from .reduction import Analysis, Reduction, analyse


class Question(NamedTuple):
    """What a reanalysis asks. A field that is ``None`` stays as it was in the run."""

    observables: Any = None
    post_select: bool | None = None
    order: Order | None = None
    noise: NoiseModel | None = None
    bias_tolerance: float | None = None

    def repeats(self, design: Design) -> bool:
        """Return whether it asks just what a PUB was run for."""
        options = self.post_select in (None, design.post_select) and self.order in (
            None,
            design.order,
        )
        return options and self.observables is None and self.noise is None


def reanalyse(reduction: Reduction, pub: int, question: Question) -> Analysis:
    """Return one PUB's analysis for other observables, settings or another model.

    The shots *cover* a term if they were measured in its basis, and every correction that it needs
    had a chance to be drawn. A PUB that has no shots gets NaN.

    Raises:
        EDPECError: If they do not cover some term.
    """
    manifest, old = reduction.manifest, reduction.manifest.designs[pub]
    if question.repeats(old):
        own = reduction.analyses[pub]
        design = replace(own.tallies.design, aimed=False)
        return own._replace(tallies=replace(own.tallies, design=design))
    design, places = _redesigned(reduction, pub, question)
    parts = Parts(replace(manifest, designs=_with(manifest.designs, pub, design)))
    blank = _blank(reduction, pub, design, question.noise)
    # The parts that PUBs share do not depend on the question, and the PUB's own are tallied anew.
    serving = parts.serving(pub)
    tallied = reduction.tallied(part for part in serving if not isinstance(part, PubPart))
    tallied |= {part.name: [] for part in serving if isinstance(part, PubPart)}
    for shots in _own_shots(reduction, pub, design) if places else ():
        if (shots.copy or 0) >= len(design.copies):
            continue
        if shots.corrections is not None:
            setting, *rest = shots.piece.place
            if setting not in places:
                continue
            shots = shots._replace(
                piece=shots.piece._replace(place=(places[setting], *rest)),
                corrections=shots.corrections._replace(weights=None),
            )
        tallied[shots.piece.part].append(reduction.tally(parts.of(shots.piece), shots, blank.model))
    return analyse(parts, pub, blank, tallied)


def _redesigned(
    reduction: Reduction, pub: int, question: Question
) -> tuple[Design, dict[int, int]]:
    """Return the design that answers a question, and where each setting of the run is in it."""
    old, (observables, post_select, order, noise, tolerance) = (
        reduction.manifest.designs[pub],
        question,
    )
    if (order or noise) and not old.modelled:
        raise EDPECError("The run had no noise model, so it has no corrections. Use order 0.")
    if order not in (None, 0, 1, old.order):
        raise EDPECError(
            f"The run's corrections are of order {old.order}, and do not cover order {order}. "
            "Use order 0, 1 or the run's own, or start a new run."
        )
    design = replace(
        old,
        task=old.task if observables is None else _with_observables(old.task, observables),
        post_select=old.post_select if post_select is None else post_select,
        order=old.order if order is None else order,
        learns=old.learns and noise is None,
        aimed=False,
    )
    # Values without PEC belong to their qubits, and a user's model may have no other qubits.
    if design.order == 0 or (noise and not old.is_covered_by(noise.composing)):
        design = replace(design, elsewhere=())
    if (
        design.order != 0
        and not design.post_select
        and any(s.weighed for s in chain(old.settings, *old.elsewhere))
    ):
        raise EDPECError(
            "The run's corrections were drawn for syndrome weights, which need its symmetries. "
            "Keep post_select, add order=0 for the raw values, or start a new run with "
            "post_select=False."
        )
    if (
        old.gains
        and design.order != 0
        and (design.order, design.post_select) != (old.order, old.post_select)
    ):
        raise EDPECError(
            "The run was extrapolated, and its gains scale the noise that its own order and checks "
            "leave. Keep order and post_select, use order=0, or start a new run."
        )
    bought = _pieces(reduction, pub, Circuit)
    cells = {(old.settings[setting].group, point) for setting, point, *_ in bought}
    raw = design.order == 0 and not design.post_select
    if raw and cells and not _pieces(reduction, pub, Calibration, RawReadout):
        design = replace(design, measure_mitigation=False)
    settings, *others = (
        StandIns(
            each, cells, order if order in (0, 1) else None, old.post_select, tolerance
        ).assign()
        for each in design.copies
    )
    if any(own.keys() != settings.keys() for own in others):
        raise EDPECError(
            "The copies' corrections cover these terms in different bases. Ask for the terms of "
            "one basis at a time, or raise bias_tolerance."
        )
    elsewhere = [list(own.values()) for own in others]
    design = replace(design, settings=list(settings.values()), elsewhere=elsewhere, gains=None)
    if old.gains and design.order != 0 and settings:
        dampings = old.gains.dampings
        if observables is not None:
            dampings = Dampings.of(design.task, design.current)
        design = replace(design, gains=replace(old.gains, dampings=dampings))
    if design.angles and settings:
        slopes = estimate_slopes(design.task, design.settings[0].term_faults.frame)
        design = replace(design, angles=replace(design.angles, slopes=slopes))
    else:
        design = replace(design, angles=None)
    return design, {place: new for new, place in enumerate(settings)}


def _pieces(reduction: Reduction, pub: int, *kinds: type[PubPart]) -> list[tuple[int, ...]]:
    """Return the place of each piece that a PUB's parts of some kinds have bought."""
    names = {part.name for part in reduction.parts.serving(pub) if isinstance(part, kinds)}
    return [piece.place for piece in reduction.manifest.pieces if piece.part in names]


def _own_shots(reduction: Reduction, pub: int, design: Design) -> Iterator[PieceShots]:
    """Yield the shots of a PUB's own parts that count under another design.

    The circuit's randomizations without corrections were not drawn by chance, so they would bias
    any value that is not of order 0.
    """
    own = (part for part in reduction.parts.serving(pub) if isinstance(part, PubPart))
    for shots in reduction.shots_of(
        part for part in own if design.order == 0 or not isinstance(part, RawCircuit)
    ):
        if shots.piece.weight:
            part = reduction.parts.of(shots.piece)
            yield part.lend(shots) if isinstance(part, RawPart) else shots


def _with(designs: Sequence[Design], pub: int, design: Design) -> list[Design]:
    return [*designs[:pub], design, *designs[pub + 1 :]]


def _blank(reduction: Reduction, pub: int, design: Design, noise: NoiseModel | None) -> Tallies:
    """Return a design's tallies before any shot, with the run's own model or with ``noise``."""
    if noise is None:
        return replace(reduction.blank(pub), design=design)
    manifest, task = reduction.manifest, design.task
    model = under_filter(noise.composing, task.circuit, manifest.policy.leakage_filter)[0]
    for copy in design.copies:
        require_angles(task, copy.stretch(model))
    # The angles have been sent, so the run's own errors hold.
    model = replace(model, angle_errors=(errors := manifest.angle_errors(pub)))
    return Tallies(design, model, model, noise.goodness, angle_errors=errors)


def _with_observables(task: Task, given: Any) -> Task:
    """Return the task with a user's other observables, if they fit its qubits and its points.

    Observables that are as wide as the circuit was before transpiling are given its layout.
    """
    array = ObservablesArray.coerce(given)
    if task.placed and array.num_qubits == len(task.placed) != task.num_qubits:
        array = array.apply_layout(list(task.placed), task.num_qubits)
    qubits = {qubit for terms in list_terms(array) for _, on, _ in terms for qubit in on}
    if outside := sorted(qubits - set(task.circuit.qubits)):
        raise EDPECError(
            f"The run did not measure qubits {outside}. For a transpiled circuit, use "
            "observable.apply_layout(job.pubs[0].circuit.layout)."
        )
    if array.num_qubits != task.num_qubits:
        raise EDPECError(
            f"The observables have {array.num_qubits} qubits, and the circuit had "
            f"{task.num_qubits}. Use "
            "observable.apply_layout(job.pubs[0].circuit.layout)."
        )
    try:
        np.broadcast_shapes(array.shape, task.points_shape)
    except ValueError:
        raise EDPECError(
            f"Observables of shape {array.shape} do not broadcast with the run's parameter values, "
            f"of shape {task.points_shape}. Add an axis to the observables."
        ) from None
    other = replace(task, observables=Observables.read(array, task.circuit.wires))
    return other.as_averaged() if task.averaged else other
