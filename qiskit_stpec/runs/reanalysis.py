"""Ask a finished run another question, if its corrections cover it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray, PubResult

from ..analysis.result import pool, pub_result
from ..analysis.statistics import by_term
from ..analysis.tally import tally_calibration, tally_setting
from ..errors import EDPECError
from ..execution.codec import decode
from ..execution.experiment import Outcomes
from ..logical.events import Events
from ..logical.strategy import Order, Strategy
from ..planning.choice import Choice
from ..planning.setting import CALIBRATION, Pub, Setting
from ..planning.task import Observables, Task, list_terms
from ..spacetime.bits import null_space, pack, to_ints
from ..spacetime.checks import record_matrix
from ..spacetime.gates import LETTERS, to_codes
from .manifest import Manifest
from .submission import marked_faults, restore_scene

JobData = tuple[Sequence[Outcomes], Mapping[str, Any]]


def reanalyse(
    manifest: Manifest,
    jobs: Iterable[JobData],
    index: int,
    observables: Any,
    post_select: bool,
    order: Order,
) -> PubResult:
    """Estimate other observables, or use other settings, from one PUB's shots."""
    old = manifest.pubs[index]
    if order != 0 and not old.modelled:
        raise EDPECError("The run had no noise model, so it has no corrections. Use order 0.")
    if order not in (0, 1, old.order):
        raise EDPECError(
            f"The run's corrections are of order {old.order}, and do not cover order {order}. "
            "Use order 0, 1 or the run's own, or start a new run."
        )
    task = old.task if observables is None else _with_observables(old.task, observables)
    pub = replace(old, task=task, post_select=post_select, order=order, aimed=False)
    choices = _assign(manifest, index, pub)
    settings = [
        Setting.describe(choice.scene, choice.strategy, terms, pub.measure_mitigation)
        for choice, terms in choices.values()
    ]
    pub = replace(pub, settings=settings)

    parts = []
    for outcomes, payload in jobs:
        pieces, drawn = manifest.jobs[payload["slot"]], decode(payload["corrections"])
        for piece, shots, record in zip(pieces, outcomes, drawn, strict=True):
            if piece.pub == index and piece.setting == CALIBRATION and settings:
                parts.append((piece, tally_calibration(shots, by_term(pub, "calibrated"))))
            elif piece.pub == index and piece.setting in choices:
                (scene, strategy, _), terms = choices[piece.setting]
                events = Events(**record["events"])
                events = replace(events, faults=scene.faults.fault_of_row[events.faults])
                place = list(choices).index(piece.setting)
                weights = strategy.weigh(events, piece.randomizations)
                letters = task.observables.terms[terms]
                tally = tally_setting(shots, task.circuit, settings[place], letters, weights)
                parts.append((piece._replace(setting=place), tally))
    return pub_result(pub, pool(parts), f"PUB {index}")


def _with_observables(task: Task, given: Any) -> Task:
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


def _assign(manifest: Manifest, index: int, pub: Pub) -> dict[int, tuple[Choice, np.ndarray]]:
    """Give each term to the first setting that measured it and whose corrections cover it."""
    terms = pub.task.observables.terms
    open_terms, measured = np.ones(len(terms), bool), np.zeros(len(terms), bool)
    ran = {(p.setting, p.point) for job in manifest.jobs for p in job if p.pub == index}
    observables, points = (part.ravel() for part in pub.task.entries)
    choices = {}
    for place, setting in enumerate(pub.settings):
        absent = observables[[(place, point) not in ran for point in points.tolist()]]
        fits = ((terms == 0) | (terms == to_codes(setting.basis))).all(axis=1)
        fits &= pub.task.observables.sizes[absent].sum(axis=0) == 0
        measured |= fits
        members = np.flatnonzero(fits & open_terms)
        while len(members):
            choice, covered = _cover(manifest, pub, setting, terms[members])
            if covered.all():
                choices[place] = choice, members
                open_terms[members] = False
                break
            members = members[covered]
    if open_terms.any():
        term = terms[first := int(np.argmax(open_terms))]
        qubits = pub.task.circuit.qubits
        name = " ".join(f"{LETTERS[term[w]]}{qubits[w]}" for w in np.flatnonzero(term))
        cause = (
            "the sampled corrections do not cover it with these settings, or the checks fix it, "
            "so the value would be biased. Start a new run that asks for it"
            if measured[first]
            else "the run did not measure it in that basis. Start a new run"
        )
        raise EDPECError(f"The term {name} cannot be re-analysed: {cause}.")
    return choices


def _cover(
    manifest: Manifest, pub: Pub, setting: Setting, terms: np.ndarray
) -> tuple[Choice, np.ndarray]:
    """Find each term's checks, and say whether all the corrections that it needs were drawn."""
    scene = restore_scene(manifest, pub, setting, terms)
    faults = scene.faults
    sampled, heeded = marked_faults(scene, setting.sampled), marked_faults(scene, setting.heeded)
    real = faults.rates != 0

    def covered(strategy: Strategy) -> np.ndarray:
        lacking = strategy.wanted[real & ~sampled].any(axis=0)
        if pub.order not in (0, 1):
            detected = faults.detected(strategy.used)[faults.classes]
            lacking |= (scene.cones & detected)[real & ~heeded].any(axis=0)
        return ~lacking & (strategy.used | ~scene.required).all(axis=0)

    strategy = scene.without_checks(pub.order, True)
    if pub.post_select:
        local = scene.with_local_checks(pub.order)
        if pub.order in (0, 1) or len(setting.heeded):
            used = local.used if pub.modelled else np.ones_like(local.used)
            strategy = replace(local, used=used)
    records = to_ints(pack(record_matrix(scene.frame, scene.checks)))
    known = len(null_space(records))
    free = [len(null_space([*records, term])) == known for term in to_ints(pack(terms > 0))]
    return Choice(scene, replace(strategy, drawn=sampled)), covered(strategy) & free
