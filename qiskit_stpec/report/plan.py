"""What a PUB will cost, known before anything runs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._pickling import Pickled
from ..logical.noise import LogicalNoise
from ..logical.strategy import Order
from .extrapolation import Method
from .tables import ROWS_SHOWN, bill_table, count, duration, paragraph, value_table

_NAME_WIDTH = 22


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Pickled):
    """The cost and the bias of one PUB. Arrays are shaped like its ``evs``.

    For a sum of Pauli terms, γ² and Γ are the terms' means with weights c², and bounds add up.
    But for the expected ones, the shots are the most that the run needs, whatever the state. All
    hold if the noise is as given or guessed.

    Attributes:
        gamma: γ, the norm of the corrections that an observable pays for.
        acceptance: α, the share of shots that it keeps. At order 1 this is the paper's ∏(1 − p).
        overhead: Γ = γ²/α.
        paper_overhead: Γ of the paper's estimator: first order, all checks and all faults.
        pec_overhead: Γ of plain PEC on all faults of gates, preparation and reset.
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
        qpu_seconds: The time of those shots, with the service's overhead for each job.
        expected_shots: What the run will probably spend, all parts included.
        expected_qpu_seconds: The time of those shots.
        expected_stds: The error bars that the run will probably give, or NaN if it gets no shots.
        advice: Sentences on what sets the bill, and on what would lower it.
        num_unique_layers: The distinct layers of two-qubit gates.
        observables: A short name for each value's observable, on the qubits as they were before
            the circuit was transpiled.
        notes: What the plan assumes, and what the pass manager compared.
        symmetries: The symmetries that each value uses, with "; " between them.
        symmetry_savings: Γ without those over Γ with them, in the same bases and at the same order.
        method: "cancellation" or "extrapolation". Under extrapolation the overheads are those that
            cancellation would have, and an awkward curve may miss its precision on all the shots.
        copies: The physical qubits of each copy that runs side by side, with the circuit's own
            first. The overheads are those of that first copy, and the bounds are the copies' mean.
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
    expected_shots: int
    expected_qpu_seconds: float
    advice: list[str]
    expected_stds: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    method: Method = "cancellation"
    copies: list[tuple[int, ...]] = field(default_factory=list)

    def __repr__(self) -> str:
        (names, rows), columns = _rows_shown(self), _columns(self)
        width = max(map(len, ["observable", *names]))

        def line(name: str, cells: Iterable[str]) -> str:
            widths = (max(len(title), 9) + 2 for title in columns)
            return f"{name:<{width}}" + "".join(map(str.rjust, cells, widths))

        lines = [
            f"{'ROUGH plan, without a noise model' if self.rough else 'Plan'}: {_summary(self)}",
            line("observable", columns),
            *(
                line(name, (f"{column.flat[row]:.4g}" for column in columns.values()))
                for name, row in zip(names, rows, strict=True)
            ),
        ]
        if hidden := self.gamma.size - len(rows):
            lines.append(f"… {hidden:,} more, which cost less")
        if self.gamma.size > 1:
            lines.append(line("mean", (f"{column.mean():.4g}" for column in columns.values())))
        return "\n".join(
            [*lines, _expectation(self), *_worst_case(self), *self.notes, *self.advice]
        )

    def _repr_html_(self) -> str:
        shots = self.total_shots, self.shots, self.calibration_shots, self.learning_shots
        names, rows = _rows_shown(self)
        title = f"shots, at most{' if the guess holds' * self.rough}"
        parts = [
            paragraph(
                _summary(self), "Rough plan, without a noise model:" if self.rough else "Plan:"
            ),
            value_table("observable", names, _columns(self), rows),
            paragraph(_expectation(self)),
            bill_table(title, *shots, self.qpu_seconds),
            *map(paragraph, [*self.notes, *self.advice]),
        ]
        return f"<div>{''.join(parts)}</div>"


def _summary(plan: Plan) -> str:
    return "extrapolation, " * (plan.method == "extrapolation") + (
        f"order {plan.order}, {len(plan.checks)} checks, {plan.num_unique_layers} distinct layers"
    )


def _columns(plan: Plan) -> dict[str, np.ndarray]:
    """Return the figures that are shown for each value, by their titles."""
    columns = {
        "shots kept (%)": 100 * plan.acceptance,
        "overhead (× shots)": plan.overhead,
        "no checks (×)": plan.unchecked_overhead,
        "paper's (×)": plan.paper_overhead,
        "plain PEC (×)": plan.pec_overhead,
        "bias ≤": plan.bias_bounds,
        "error bar ≤": plan.stds,
        "expected": np.broadcast_to(plan.expected_stds, np.shape(plan.stds)),
    }
    if plan.method == "cancellation" and (plan.bias_estimates < plan.bias_bounds).any():
        columns["bias est."] = plan.bias_estimates
    if (plan.symmetries != "").any():
        columns["symmetry saves (×)"] = plan.symmetry_savings
    return {title: np.asarray(column) for title, column in columns.items()}


def _rows_shown(plan: Plan) -> tuple[list[str], list[int]]:
    """Return the names and the flat indices of the values with the most overhead or error bar."""
    ranks = [
        np.argsort(np.argsort(-np.ravel(a), kind="stable")) for a in (plan.overhead, plan.stds)
    ]
    rows = np.sort(np.argsort(np.minimum(*ranks), kind="stable")[:ROWS_SHOWN]).tolist()
    names = [str(plan.observables.flat[row])[:_NAME_WIDTH] for row in rows]
    if plan.gamma.size > 1:
        places = (",".join(map(str, np.unravel_index(row, plan.gamma.shape))) for row in rows)
        names = [f"[{place}] {name}" for place, name in zip(places, names, strict=True)]
    return names, rows


def _expectation(plan: Plan) -> str:
    shots, time = count(plan.expected_shots), duration(plan.expected_qpu_seconds)
    return f"Expected: {shots} shots, or {time} of QPU time."


def _worst_case(plan: Plan) -> list[str]:
    """Return the lines that list the shots for the worst state, by their purpose."""
    twins = plan.total_shots - plan.shots - plan.calibration_shots - plan.learning_shots
    grouping = f"{count(plan.num_randomizations)} randomizations × {plan.shots_per_randomization}"
    parts = [
        ("circuit", plan.shots, f"  ({grouping} shots)"),
        ("calibration", plan.calibration_shots, ""),
        ("validation", twins, ""),
        ("learning", plan.learning_shots, ""),
        ("total", plan.total_shots, f"  ({duration(plan.qpu_seconds)} of QPU time)"),
    ]
    lines = [f"  {name:<12}{count(shots):>16}{remark}" for name, shots, remark in parts]
    return [f"Shots, at most{' if the guess holds' * plan.rough}:", *lines]
