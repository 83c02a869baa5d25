"""Ask a finished run another question, if its corrections cover it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray

from ..budget.pieces import Role
from ..errors import EDPECError
from ..learning.leakage import under_filter
from ..logical.strategy import Order
from ..noise.model import NoiseModel
from ..spacetime.gates import to_codes
from ..strategy.angles import estimate_slopes
from ..strategy.cover import cover
from ..strategy.design import Design
from ..strategy.models import require_angles
from ..strategy.setting import Setting
from ..strategy.task import Observables, Task, list_terms, name_term
from .counts import PieceShots
from .fits import Models
from .reduction import Reduction, tally_piece
from .tallies import Tallies


def reanalyse(
    reduction: Reduction,
    pub: int,
    observables: Any,
    post_select: bool | None,
    order: Order | None,
    noise: NoiseModel | None,
) -> Tallies:
    """Return one PUB's tallies for other observables, other settings or another model.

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
    pieces = [piece for piece in manifest.pieces if piece.pub == pub]
    cells = {(old.settings[p.place].group, p.point) for p in pieces if p.role == Role.CIRCUIT}
    settings = _assign(design, cells, order if order in (0, 1) else None)
    design = replace(design, settings=list(settings.values()))
    places = {place: new for new, place in enumerate(settings)}
    if design.angles and settings:
        slopes = estimate_slopes(design.task, design.settings[0].term_faults.frame)
        design = replace(design, angles=replace(design.angles, slopes=slopes))
    else:
        design = replace(design, angles=None)
    if noise is None:
        models = reduction.fits.models(pub)
    else:
        model = under_filter(noise.composing, old.task.circuit, manifest.policy.leakage_filter)[0]
        require_angles(old.task, model)
        # The angles have been sent, so the run's own errors hold.
        angles = reduction.fits.angles(pub)
        model = replace(model, angle_errors=angles.taken_off)
        models = Models(model, model, noise.goodness, angles)

    parts = []
    for slot, piece, outcomes, corrections in reduction.shots_of(pub) if settings else ():
        if corrections is not None:
            if piece.place not in places:
                continue
            piece = piece._replace(place=places[piece.place])
            corrections = corrections._replace(weights=None)
        tally = tally_piece(design, PieceShots(slot, piece, outcomes, corrections), models.weighing)
        parts.append((piece, tally * piece.weight))
    return Tallies.pool(design, parts, models)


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
