"""Turn a PUB and a noise model into strategies, a budget and a plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import EDPECError, warn
from ..logical.noise import as_logical
from ..logical.selection import paper_log_overhead
from ..logical.strategy import Order
from ..logical.terms import TermFaults
from ..logical.whole import CircuitFaults
from ..noise.layer import FAILED_FIT_RATE
from ..noise.model import NoiseModel
from ..spacetime.faults import Kind, list_faults
from ..spacetime.frame import Frame
from .bases import Basis
from .budget import Budget, allocate
from .choice import Choice, Menu, choose
from .options import EDPECOptions
from .plan import Plan
from .task import Task

# "Well within the precision": a bias of σ/4 lowers a 95% interval's coverage by under a point.
_BIAS_SHARE = 0.25
_HOPELESS_OVERHEAD = 1e100


@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of a PUB without a noise model."""

    task: Task
    frame: Frame
    groups: list[Basis]


@dataclass(frozen=True, eq=False)
class Design:
    """How a PUB will be run."""

    outline: Outline
    noise: NoiseModel
    order: Order
    choices: list[Choice]
    budget: Budget

    def by_term(self, read: Callable[[Choice], np.ndarray | float]) -> np.ndarray:
        """Collect a value for each of the PUB's terms from the choice for its basis."""
        values = np.zeros(len(self.outline.task.observables.terms))
        for group, choice in zip(self.outline.groups, self.choices, strict=True):
            values[group.terms] = read(choice)
        return values


def design_pub(
    outline: Outline,
    menus: list[Menu],
    noise: NoiseModel,
    options: EDPECOptions,
    survival: float,
) -> Design:
    """Choose the strategies and the budget. Refuse a model that makes them meaningless."""
    task = outline.task
    members = [group.terms for group in outline.groups]
    sizes = task.observables.sizes
    stds = np.full(sizes.shape[0], task.precision)
    if options.num_randomizations is not None:
        first = [menu.choices(0 if options.order == 0 else 1)[0] for menu in menus]
        stds = allocate(task, first, members, options, survival).stds
    # The budget assumes correlated terms. Independent ones give an error bar this much smaller.
    shrink = np.sqrt(sizes.power(2).sum(axis=1)) / np.maximum(sizes.sum(axis=1), 1e-300)
    choices = choose(menus, options.order, _BIAS_SHARE * stds * shrink)
    order = (
        choices[0].strategy.order if choices else 1 if options.order == "auto" else options.order
    )
    design = Design(
        outline, noise, order, choices, allocate(task, choices, members, options, survival)
    )

    circuit = task.circuit
    layers = [noise.require(key, circuit.wires) for key in dict.fromkeys(circuit.layer_keys)]
    # A fit that failed this badly spoils the rates beside it, even outside the light cones.
    absurd = any(np.abs(layer.rates).max(initial=0) > 2 * FAILED_FIT_RATE for layer in layers)
    failures = " ".join(filter(None, (layer.describe_failed_fit() for layer in layers)))
    worst = design.by_term(lambda choice: choice.strategy.log_overhead).max(initial=0)
    affordable = design.budget.shots <= (options.max_shots or _HOPELESS_OVERHEAD)
    if worst > np.log(_HOPELESS_OVERHEAD) or (failures and (absurd or not affordable)):
        cost = "" if affordable else f", with an overhead of 10^{worst / np.log(10):.1f}"
        remedy = f"{failures} Learn the noise again, or avoid those qubits."
        raise EDPECError(
            f"The plan is refused{cost}. {remedy if failures else 'Shorten the circuit.'}"
        )
    if failures:
        warn(f"{failures} Learn the layer again, or avoid those qubits.")
    unread = sorted({qubit for choice in choices for qubit in choice.scene.unmodelled_readout()})
    if unread and order != 0 and options.measure_mitigation:
        warn(
            f"Qubits {unread} are read by both a check and an observable, so their readout flips "
            "are corrected from the noise model, which has none for them. Add their readout to the "
            "model (0 if there is none), or the values may be biased beyond their bound."
        )
    return design


def summarise(design: Design, options: EDPECOptions, rough: bool) -> Plan:
    """Write a design up for the user."""
    task, frame, budget = design.outline.task, design.outline.frame, design.budget
    observables, shown = task.observables, task.entries[0]

    def mean(read: Callable[[Choice], np.ndarray | float]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(observables.average(np.exp(design.by_term(read)), 1.0)[shown])

    def total(read: Callable[[Choice], np.ndarray]) -> np.ndarray:
        return np.asarray((observables.sizes @ design.by_term(read))[shown])

    def paper(choice: Choice) -> float:
        group = design.outline.groups[design.choices.index(choice)]
        terms = observables.terms[group.terms]
        scene = TermFaults(frame, design.noise, group.basis, group.checks, terms, merge=False)
        return paper_log_overhead(scene.faults)

    if design.choices and options.post_select:
        table, checks = design.choices[0].scene.table, design.choices[0].scene.checks
    else:
        table, checks = list_faults(task.circuit, design.noise, "", ()), ()
    plain = 4 * np.maximum(table.rates[table.kinds == Kind.GATE], 0).sum()
    squared, overhead = (
        mean(lambda c: 2 * c.strategy.log_gamma),
        mean(lambda c: c.strategy.log_overhead),
    )
    names = (check.name for choice in design.choices for check in choice.scene.checks)
    return Plan(
        gamma=np.asarray(np.sqrt(squared)),
        acceptance=np.asarray(squared / overhead),
        overhead=overhead,
        paper_overhead=mean(paper),
        pec_overhead=mean(lambda _: plain),
        bias_bounds=total(
            lambda choice: choice.scene.bias_bounds(choice.strategy, options.measure_mitigation)
        ),
        second_order_bounds=total(lambda choice: choice.strategy.second_order_bounds),
        stds=np.asarray(budget.stds[shown]),
        order=design.order,
        checks=list(dict.fromkeys(names)),
        shots=budget.shots,
        calibration_shots=budget.calibration_shots,
        num_randomizations=int(budget.randomizations.sum()),
        shots_per_randomization=budget.shots_per_randomization,
        logical_noise=as_logical(CircuitFaults(frame, table, checks), design.order),
        rough=rough,
    )
