"""Ask a finished run another question, if its corrections cover it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray

from ..errors import EDPECError
from ..learning.leakage import under_filter
from ..logical.strategy import Order
from ..noise.model import NoiseModel
from ..parts.circuit import Circuit
from ..parts.kinds import Parts
from ..parts.part import PubPart, Tallied
from ..spacetime.gates import to_codes
from ..statistics.tallies import Tallies
from ..strategy.angles import estimate_slopes
from ..strategy.cover import cover
from ..strategy.design import Design
from ..strategy.models import require_angles
from ..strategy.setting import Setting
from ..strategy.task import Observables, Task, list_terms, name_term
from .reduction import Analysis, Reduction, analyse


def reanalyse(
    reduction: Reduction,
    pub: int,
    observables: Any,
    post_select: bool | None,
    order: Order | None,
    noise: NoiseModel | None,
) -> Analysis:
    """Return one PUB's analysis for other observables, settings or another model.

    An argument that is ``None`` stays as it was in the run. The shots *cover* a term if they were
    measured in its basis, and every correction that it needs had a chance to be drawn.

    Raises:
        EDPECError: If they do not cover some term.
    """
    manifest = reduction.manifest
    old = manifest.designs[pub]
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
    if design.order != 0 and not design.post_select and any(s.weighed for s in old.settings):
        raise EDPECError(
            "The run's corrections were drawn for syndrome weights, which need its symmetries. "
            "Keep post_select, or start a new run with post_select=False."
        )
    (circuit,) = (part for part in reduction.parts.serving(pub) if isinstance(part, Circuit))
    bought = (piece.place for piece in manifest.pieces if piece.part == circuit.name)
    cells = {(old.settings[setting].group, point) for setting, point in bought}
    settings = _assign(design, cells, order if order in (0, 1) else None)
    design = replace(design, settings=list(settings.values()))
    if design.angles and settings:
        slopes = estimate_slopes(design.task, design.settings[0].term_faults.frame)
        design = replace(design, angles=replace(design.angles, slopes=slopes))
    else:
        design = replace(design, angles=None)
    parts = Parts(replace(manifest, designs=_with(manifest.designs, pub, design)))
    blank = _blank(reduction, pub, design, noise)
    # The parts that PUBs share do not depend on the question, and the PUB's own are tallied anew.
    own = [part for part in parts.serving(pub) if isinstance(part, PubPart)]
    tallied = reduction.tallied(part for part in parts.serving(pub) if part not in own)
    tallied |= {part.name: [] for part in own}
    places = {place: new for new, place in enumerate(settings)}
    for shots in reduction.shots_of(own) if settings else ():
        piece = shots.piece
        if not piece.weight or (piece.part == circuit.name and piece.place[0] not in places):
            continue
        if shots.corrections is not None:
            piece = piece._replace(place=(places[piece.place[0]], *piece.place[1:]))
            shots = shots._replace(
                piece=piece, corrections=shots.corrections._replace(weights=None)
            )
        tally = parts.of(piece).tally(shots, blank.model)
        tallied[piece.part].append(Tallied(manifest.round_of[shots.slot], piece, tally))
    return analyse(parts, pub, blank, tallied)


def _with(designs: Sequence[Design], pub: int, design: Design) -> list[Design]:
    return [*designs[:pub], design, *designs[pub + 1 :]]


def _blank(reduction: Reduction, pub: int, design: Design, noise: NoiseModel | None) -> Tallies:
    """Return a design's tallies before any shot, with the run's own model or with ``noise``."""
    if noise is None:
        return replace(reduction.blank(pub), design=design)
    manifest, task = reduction.manifest, design.task
    model = under_filter(noise.composing, task.circuit, manifest.policy.leakage_filter)[0]
    require_angles(task, model)
    # The angles have been sent, so the run's own errors hold.
    model = replace(model, angle_errors=(errors := manifest.angle_errors(pub)))
    return Tallies(design, model, model, noise.goodness, angle_errors=errors)


def _with_observables(task: Task, given: Any) -> Task:
    """Return the task with a user's other observables, if they fit its qubits and its points."""
    array = ObservablesArray.coerce(given)
    qubits = {qubit for terms in list_terms(array) for _, on, _ in terms for qubit in on}
    if outside := sorted(qubits - set(task.circuit.qubits)):
        raise EDPECError(
            f"The run did not measure qubits {outside}. For a transpiled circuit, use "
            "observable.apply_layout(circuit.layout)."
        )
    if array.num_qubits != task.num_qubits:
        raise EDPECError(
            f"The observables have {array.num_qubits} qubits, and the circuit had "
            f"{task.num_qubits}. Use observable.apply_layout(circuit.layout)."
        )
    try:
        np.broadcast_shapes(array.shape, task.points_shape)
    except ValueError:
        raise EDPECError(
            f"Observables of shape {array.shape} do not broadcast with the run's parameter values, "
            f"of shape {task.points_shape}. Add an axis to the observables."
        ) from None
    return replace(task, observables=Observables.read(array, task.circuit.wires))


def _assign(design: Design, cells: set[tuple[int, int]], order: Order | None) -> dict[int, Setting]:
    """Return the setting that stands in for each of the run's own, by its place in the design.

    Each term goes to the first basis that measured it and whose corrections cover it. A basis that
    gets no term is left out.

    Args:
        design: The run's design, with the new observables and options.
        cells: Each (basis, point) that has shots.
        order: The order to use, or ``None`` for each setting's own.
    """
    task, terms = design.task, design.task.observables.terms
    open_terms, measured = np.ones(len(terms), bool), np.zeros(len(terms), bool)
    observables, points = (part.ravel() for part in task.entries)
    stand_ins: dict[int, Setting] = {}
    new_group = 0
    for group, latest in enumerate(design.current):
        without_shots = observables[[(group, point) not in cells for point in points.tolist()]]
        readable = ((terms == 0) | (terms == to_codes(latest.basis))).all(axis=1)
        readable &= task.observables.sizes[without_shots].sum(axis=0) == 0
        measured |= readable
        own = {place: s for place, s in enumerate(design.settings) if s.group == group}
        members = np.flatnonzero(readable & open_terms)
        while len(members):
            orders = {place: s.order if order is None else order for place, s in own.items()}
            covers = {p: cover(design, s, terms[members], orders[p]) for p, s in own.items()}
            if (covered := np.all([each.covered for each in covers.values()], axis=0)).all():
                for place, (candidate, _) in covers.items():
                    stand_ins[place] = Setting.of(
                        candidate, orders[place], new_group, members, design.measure_mitigation
                    )
                open_terms[members], new_group = False, new_group + 1
                break
            members = members[covered]
    if open_terms.any():
        name = name_term(terms[first := int(np.argmax(open_terms))], task.circuit.qubits)
        cause = (
            "the sampled corrections do not cover it with these settings, or the checks fix it, "
            "so the value would be biased. Start a new run that asks for it"
            if measured[first]
            else "the run did not measure it in that basis. Start a new run"
        )
        raise EDPECError(f"The term {name} cannot be re-analysed: {cause}.")
    return stand_ins
