"""What a PUB will cost, known before anything runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from .._pickling import Pickled
from ..design.bases import Survey
from ..design.design import Design
from ..design.outlook import describe_cost
from ..design.setting import Setting
from ..learning.guess import silent_noise
from ..learning.scope import count_pair_layers
from ..logical.classes import FaultClasses
from ..logical.noise import LogicalNoise, as_logical
from ..logical.pool import FaultPool
from ..logical.selection import paper_log_overhead
from ..logical.strategy import Order
from ..logical.terms import TermFaults
from ..logical.whole import CircuitFaults
from ..noise.model import Source
from ..shots.bill import count_shots, split_bill
from ..shots.pieces import Piece, Role
from ..shots.sizing import Sizer
from ..spacetime.faults import Kind, list_faults
from ..spacetime.requests import METADATA_KEY
from .savings import symmetries_used, symmetry_savings
from .shading import describe_shading, shading_used
from .tables import ROWS_SHOWN, bill_table, count, duration, paragraph, value_table

_NAME_WIDTH = 22


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Pickled):
    """The cost and the bias of one PUB. Arrays are shaped like its ``evs``.

    For a sum of Pauli terms, γ² and Γ are the terms' means with weights c², and bounds add up.
    The shots are the most that the run needs, if the noise is as given or guessed.

    Attributes:
        gamma: γ, the norm of the corrections that an observable pays for.
        acceptance: α, the share of shots that it keeps. At order 1 this is the paper's ∏(1 − p).
        overhead: Γ = γ²/α.
        paper_overhead: Γ of the paper's estimator: first order, all checks and all faults.
        pec_overhead: Γ of plain PEC on all gate faults.
        bias_bounds: A bound on the bias under the noise model, which holds to all orders.
        bias_estimates: The estimated size of the bias, which never exceeds that bound. It is the
            bound itself unless the option ``shading`` is "estimated".
        second_order_bounds: The paper's figure for the bias that first order leaves.
        stds: The standard error that the budget gives for the worst state.
        order: The order that is used.
        checks: The names of the checks that are used.
        shots: The shots of the circuit itself.
        calibration_shots: The shots that TREX adds.
        num_randomizations: Over all bases and sets of parameter values.
        shots_per_randomization: The shots of each.
        logical_noise: The whole circuit's generator, with the checks of the first basis.
        rough: Whether the noise is a guess, or is left out for raw values.
        unchecked_overhead: Γ with light cones, as shaded, and no checks: what checks have to beat.
        learning_shots: This PUB's share of the learning.
        total_shots: The circuit's, the calibration's, the twins' and the learning's together.
        qpu_seconds: The time of those shots, without the service's overhead for each job.
        num_unique_layers: The distinct layers of two-qubit gates.
        observables: A short name for each value's observable.
        notes: What the plan assumes, and what the pass manager compared.
        symmetries: The symmetries that each value uses, with "; " between them.
        symmetry_savings: Γ without those over Γ with them, in the same bases and at the same order.
    """

    gamma: np.ndarray
    acceptance: np.ndarray
    overhead: np.ndarray
    paper_overhead: np.ndarray
    pec_overhead: np.ndarray
    bias_bounds: np.ndarray
    second_order_bounds: np.ndarray
    stds: np.ndarray
    order: Order
    checks: list[str]
    shots: int
    calibration_shots: int
    num_randomizations: int
    shots_per_randomization: int
    logical_noise: LogicalNoise
    rough: bool
    unchecked_overhead: np.ndarray
    learning_shots: int
    total_shots: int
    qpu_seconds: float
    num_unique_layers: int
    observables: np.ndarray
    notes: list[str]
    symmetries: np.ndarray
    symmetry_savings: np.ndarray
    bias_estimates: np.ndarray

    def __repr__(self) -> str:
        columns = _columns(self)
        twins = self.total_shots - self.shots - self.calibration_shots - self.learning_shots
        parts = {
            "circuit": self.shots,
            "calibration": self.calibration_shots,
            "validation": twins,
            "learning": self.learning_shots,
            "total": self.total_shots,
        }
        remarks = {
            "circuit": f"  ({count(self.num_randomizations)} × {self.shots_per_randomization})",
            "total": f"  ({duration(self.qpu_seconds)} of QPU time)",
        }
        names = [name[:_NAME_WIDTH] for name in self.observables.ravel()[:ROWS_SHOWN]]
        width = max(map(len, ["observable", *names]))

        def row(name: str, cells: Iterator[float]) -> str:
            return f"{name:<{width}}" + "".join(f"{cell:>10.4g}" for cell in cells)

        lines = [
            f"{'ROUGH plan, without a noise model' if self.rough else 'Plan'}: order {self.order}, "
            f"{len(self.checks)} checks, {self.num_unique_layers} distinct layers",
            f"{'observable':<{width}}" + "".join(f"{name:>10}" for name in columns),
            *(row(name, (c.ravel()[k] for c in columns.values())) for k, name in enumerate(names)),
        ]
        if self.gamma.size > ROWS_SHOWN:
            lines.append(f"… {self.gamma.size - ROWS_SHOWN} more")
        if self.gamma.size > 1:
            lines.append(row("mean", (column.mean() for column in columns.values())))
        lines.append(f"Shots, at most{' if the guess holds' * self.rough}:")
        lines += [f"  {k:<12}{count(v):>16}{remarks.get(k, '')}" for k, v in parts.items()]
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        return _html(self)


def _columns(plan: Plan) -> dict[str, np.ndarray]:
    """Name the figures that a plan shows for each observable, as text and in a notebook."""
    columns = {
        "γ": plan.gamma,
        "α": plan.acceptance,
        "overhead": plan.overhead,
        "no checks": plan.unchecked_overhead,
        "paper's": plan.paper_overhead,
        "plain PEC": plan.pec_overhead,
        "bias ≤": plan.bias_bounds,
        "std ≤": plan.stds,
    }
    if (plan.bias_estimates < plan.bias_bounds).any():
        columns["bias est."] = plan.bias_estimates
    if (plan.symmetries != "").any():
        columns["saving"] = plan.symmetry_savings
    return columns


def _html(plan: Plan) -> str:
    """Write a plan's overheads, its bill and its notes."""
    shots = plan.total_shots, plan.shots, plan.calibration_shots, plan.learning_shots
    parts = [
        paragraph(
            f"order {plan.order}, {len(plan.checks)} checks, "
            f"{plan.num_unique_layers} distinct layers",
            "Rough plan, without a noise model:" if plan.rough else "Plan:",
        ),
        value_table("observable", plan.observables.ravel()[:ROWS_SHOWN].tolist(), _columns(plan)),
        bill_table(f"shots, at most{' if the guess holds' * plan.rough}", *shots, plan.qpu_seconds),
        *map(paragraph, plan.notes),
    ]
    return f"<div>{''.join(parts)}</div>"


def write_plans(sizer: Sizer, surveys: Sequence[Survey]) -> list[Plan]:
    """Write each design up for the user, with its share of the bill."""
    study, pieces = sizer.buy(sizer.plan)
    probe_shots = count_shots(pieces).learning
    bills = split_bill(zip(pieces, sizer.seconds(pieces, study), strict=True), sizer.designs)
    own: list[list[Piece]] = [[] for _ in range(len(sizer.designs) + 1)]
    for piece in pieces:
        own[piece.pub].append(piece)
    plans = []
    for pub, (design, survey) in enumerate(zip(sizer.designs, surveys, strict=True)):
        predicted, planned = sizer.predicted[pub], sizer.plan[pub]
        learning = max(predicted.had.learning + planned.learning, probe_shots)
        counts = planned._replace(circuit=np.ceil(planned.circuit), learning=learning)
        variances = predicted.variances.at(counts) + predicted.variances.fixed
        shots = [sum(piece.total for piece in own[pub] if piece.role == role) for role in Role]
        figures = _figures(design, survey)
        biases = figures["bias_bounds"], figures["bias_estimates"]
        held = describe_shading(shading_used(design), *biases)
        plans.append(
            Plan(
                **figures,
                stds=np.sqrt(variances).reshape(design.task.entries[0].shape),
                order=design.order,
                shots=shots[Role.CIRCUIT],
                calibration_shots=shots[Role.CALIBRATION],
                num_randomizations=shots[Role.CIRCUIT] // design.shots_per_randomization,
                shots_per_randomization=design.shots_per_randomization,
                rough=_is_rough(design),
                **bills[pub]._asdict(),
                num_unique_layers=count_pair_layers([design.task.circuit]),
                notes=[held] * bool(held) + list(_notes(design, sizer, shots[Role.CIRCUIT])),
            )
        )
    return plans


def _is_rough(design: Design) -> bool:
    guessed = any(setting.noise.source is Source.GUESS for setting in design.settings)
    return guessed or not (design.modelled or not design.task.circuit.layers)


def _figures(design: Design, survey: Survey) -> dict[str, Any]:
    task, settings, frame = design.task, design.current, survey.frame
    observables, shown = task.observables, task.entries[0]

    def mean(read: Callable[[Setting], np.ndarray | float]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(observables.average(np.exp(design.by_term(read)), 1.0)[shown])

    def total(read: Callable[[Setting], np.ndarray]) -> np.ndarray:
        return np.asarray((observables.sizes @ design.by_term(read))[shown])

    noise = settings[0].noise if settings else silent_noise(task.circuit, {})
    merged, unmerged = (FaultPool(frame, noise, observables.terms, on) for on in (True, False))

    @cache
    def paper_of(faults: FaultClasses) -> float:
        return paper_log_overhead(faults)

    def paper(setting: Setting) -> float:
        return paper_of(unmerged.checked(setting.basis, survey.checks(setting.basis)).faults)

    def unchecked(setting: Setting) -> np.ndarray:
        term_faults = setting.choice.term_faults
        if term_faults.merged and not setting.checks and setting.order != 0:
            return setting.prediction.log_overhead
        if term_faults.required.any() or term_faults.weighed or not term_faults.merged:
            term_faults = TermFaults.of(
                term_faults.pool if term_faults.merged else merged,
                setting.basis,
                (),
                setting.letters,
                0,
            )
        return setting.plain_pec(term_faults).log_overhead

    if settings and design.post_select:
        first = settings[0].choice.term_faults
        table, checks = first.table, first.checks[: len(first.checks) - first.weighed]
    else:
        table, checks = list_faults(task.circuit, noise, "", ()), ()
    plain = 4 * np.maximum(table.rates[table.kinds == Kind.GATE], 0).sum()
    squared = mean(lambda setting: 2 * setting.prediction.log_gamma)
    overhead = mean(lambda setting: setting.prediction.log_overhead)
    used = (c.name for s in settings for c, on in zip(s.checks, s.served, strict=True) if on.any())
    # The frame serves any angles, and may have come with another circuit's.
    circuit = task.bound(0) if len(task.angles) == 1 else task.circuit
    names = [observables.name(row, task.circuit.qubits) for row in range(len(observables.totals))]
    return {
        "gamma": np.asarray(np.sqrt(squared)),
        "acceptance": np.asarray(squared / overhead),
        "overhead": overhead,
        "paper_overhead": mean(paper),
        "pec_overhead": mean(lambda _: plain),
        "unchecked_overhead": mean(unchecked),
        "bias_bounds": total(lambda setting: setting.prediction.bias_bounds),
        "bias_estimates": total(lambda setting: setting.prediction.bias_estimates),
        "second_order_bounds": total(lambda setting: setting.prediction.second_order_bounds),
        "checks": list(dict.fromkeys(used)),
        "logical_noise": as_logical(
            CircuitFaults(replace(frame, circuit=circuit), table, checks), design.order
        ),
        "symmetries": symmetries_used(design),
        "symmetry_savings": symmetry_savings(design),
        "observables": np.asarray(np.array(names, str)[shown]),
    }


def _symmetry_notes(settings: Sequence[Setting]) -> Iterator[str]:
    uses = Counter(
        (setting.checks[-k].name, "weighs the shots" if setting.weighed else "post-selects")
        for setting in settings
        for k in range(setting.symmetries, 0, -1)
        if setting.served[-k].any()
    )
    for (name, use), bases in uses.most_common(ROWS_SHOWN):
        words = name.split()
        short = (
            name if len(words) <= 8 else f"{words[0]} {words[1]} … {words[-1]} ({len(words)} bits)"
        )
        yield f"The symmetry {short} {use} in {bases} of {len(settings)} bases."


def _notes(design: Design, sizer: Sizer, shots: int) -> Iterator[str]:
    circuit, settings = design.task.circuit, design.current
    if not settings:
        return
    noise = settings[0].noise
    if noise.source is Source.GUESS:
        yield f"The noise is guessed from {noise.guessed_from}, and the run learns it."
    if noise.gate_level and {layer.key for layer in noise.layers} != set(circuit.layer_keys):
        yield (
            "Layers are composed from their gates' rates, which assumes that a gate's noise does "
            "not depend on the gates beside it." + " The twins test that." * bool(design.twins)
        )
    bare = sum(not setting.served.any() for setting in settings)
    if bare and design.post_select and circuit.edges:
        yield f"No check is used in {bare} of {len(settings)} bases, which are left to plain PEC."
    yield from _symmetry_notes(settings)
    if shots > (sizer.policy.max_shots or np.inf) and not sizer.policy.num_randomizations:
        cause = describe_cost(design.task, [(s.terms, s.choice.strategy) for s in settings])
        yield f"The shots are above max_shots={sizer.policy.max_shots}. {cause}"
    if candidates := design.task.metadata.get(METADATA_KEY, {}).get("candidates"):
        listed = (f"{c['name']} {c['overhead']:.3g}{' (chosen)' * c['chosen']}" for c in candidates)
        yield f"The pass manager compared overheads for local observables: {', '.join(listed)}."
    if sizer.in_rounds:
        yield "The run goes in rounds and stops at the precision, usually far below these shots."
