"""Write the designs of some PUBs up as their plans."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..budget.rule import Account
from ..execution.experiment import Billing
from ..learning.guess import silent_noise
from ..learning.scope import count_pair_layers
from ..logical.classes import FaultClasses
from ..logical.noise import as_logical
from ..logical.pool import FaultPool
from ..logical.selection import paper_log_overhead
from ..logical.terms import TermFaults
from ..logical.whole import CircuitFaults
from ..noise.layer import kind_of
from ..noise.model import Source
from ..parts.kinds import Bill
from ..rounds.methods import offers
from ..rounds.sizing import Sizer
from ..rounds.timing import Quote, jobs_for
from ..spacetime.faults import Kind, list_faults
from ..spacetime.requests import METADATA_KEY
from ..statistics.shares import predicted_shares
from ..strategy.bases import Survey
from ..strategy.changes import describe_changes
from ..strategy.design import Design
from ..strategy.models import describe_lacking
from ..strategy.setting import Setting
from .advice import advise, fitting_precision
from .copies import describe_copies
from .extrapolation import bounded, describe_gains, describe_offer, method_of
from .plan import Plan
from .plans import Plans
from .result import describe_left_out
from .savings import checks_used, symmetries_used, symmetry_savings
from .shading import describe_shading, shading_used
from .tables import ROWS_SHOWN, count, duration

_AHEAD = {
    "angles": "A short round comes first, which measures the angles of the rzz gates.",
    "learning": "The noise is learned in a round of its own, before the circuit is run.",
}


def write_plans(sizer: Sizer, surveys: Sequence[Survey]) -> Plans:
    """Write each design up for the user, with its share of the bill."""
    worst, likely = sizer.bill(sizer.plan), sizer.bill(sizer.expected)
    bills, expected = worst.bills, likely.bills
    worst_stds, expected_stds = sizer.worst_stds(worst), sizer.expected_stds(likely)
    on_run, under_cap = list(_notes_on_run(sizer, likely)), []
    if not sizer.policy.budget_qpu_seconds:
        under_cap = fitting_precision(sizer.unlimited(), sizer.room)
    ahead = [p for p in dict.fromkeys(map(likely.parts.of, likely.pieces)) if p.goes_first]
    offered = cache(lambda: offers(sizer))
    plans = Plans()
    for pub, (design, survey) in enumerate(zip(sizer.designs, surveys, strict=True)):
        shots = bills[pub].shots
        figures = _figures(design, survey)
        biases = figures["bias_bounds"], figures["bias_estimates"]
        held = describe_shading(shading_used(design), *biases) * (not design.gains)
        figures["bias_bounds"] = bounded(design, figures["bias_bounds"])
        plans.append(
            Plan(
                **figures,
                stds=worst_stds[pub],
                expected_stds=expected_stds[pub],
                order=design.order,
                method=method_of(design),
                copies=[each.qubits for each in design.copies],
                shots=shots[Account.CIRCUIT],
                calibration_shots=shots[Account.CALIBRATION],
                num_randomizations=shots[Account.CIRCUIT] // design.shots_per_randomization,
                shots_per_randomization=design.shots_per_randomization,
                rough=_is_rough(design),
                learning_shots=shots[Account.LEARNING],
                total_shots=bills[pub].total_shots,
                qpu_seconds=bills[pub].qpu_seconds,
                num_unique_layers=count_pair_layers([design.task.circuit]),
                expected_shots=expected[pub].total_shots,
                expected_qpu_seconds=expected[pub].qpu_seconds,
                notes=[held] * bool(held)
                + describe_changes(design.task)
                + list(_notes(design, sizer, expected[pub], figures))
                + list(describe_gains(design))
                + describe_copies(design)
                + [_AHEAD[part.kind] for part in ahead if pub in part.pubs]
                + [text + describe_offer(offered()[pub]) for text in _left_out(sizer, pub)]
                + on_run,
                advice=advise(sizer, pub) + under_cap,
            )
        )
    return plans


def _notes_on_run(sizer: Sizer, likely: Quote) -> Iterator[str]:
    """Yield what holds for the whole run: the limits that it meets, and what a provider bills."""
    for name in dict.fromkeys(limit.name for limit in sizer.room.passed_by(likely.cost)):
        yield f"The expected bill is above {name}."
    if sizer.policy.shares_limits and (limit := sizer.shares.limit):
        yield f"The precision would take more than {limit.name}, so the run stops there."
    if sizer.device.billing is Billing.SHOTS:
        jobs, circuits = (
            jobs_for(likely.parts, likely.pieces, sizer.device),
            sum(p.randomizations for p in likely.pieces),
        )
        yield (
            f"This provider bills by task, shot or gate, and not by time. Expect about {jobs:,} "
            f"job(s) with {count(circuits)} circuits and {count(likely.cost.total)} shots in all."
        )


def _left_out(sizer: Sizer, pub: int) -> list[str]:
    """Return a sentence on a PUB that gets no shots under a budget, or nothing."""
    if not sizer.policy.shares_limits or pub in (shares := sizer.shares).standings:
        return []
    return [f"This PUB {describe_left_out('gets', shares.limit, shares.prices[pub])}"]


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
        by_term = predicted_shares(design) @ [each.by_term(read) for each in design.copies]
        return np.asarray((observables.sizes @ by_term)[shown])

    noise = settings[0].noise if settings else silent_noise(task.circuit, {})
    merged, unmerged = (FaultPool(frame, noise, observables.terms, on) for on in (True, False))

    @cache
    def paper_of(faults: FaultClasses) -> float:
        return paper_log_overhead(faults)

    def paper(setting: Setting) -> float:
        return paper_of(unmerged.checked(setting.basis, survey.checks(setting.basis)).faults)

    def unchecked(setting: Setting) -> np.ndarray:
        term_faults = setting.term_faults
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
        first = settings[0].term_faults
        table, checks = first.table, first.checks[: len(first.checks) - first.weighed]
    else:
        table, checks = list_faults(task.circuit, noise, "", ()), ()
    plain = (
        4
        * np.maximum(
            table.rates[~np.isin(table.kinds, (Kind.READOUT, Kind.JOINT_READOUT))], 0
        ).sum()
    )
    squared = mean(lambda setting: 2 * setting.prediction.log_gamma)
    overhead = mean(lambda setting: setting.prediction.log_overhead)
    # The frame serves any angles, and may have come with another circuit's.
    circuit = task.bound(0) if len(task.angles) == 1 else task.circuit
    names = [task.name(row) for row in range(len(observables.totals))]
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
        "checks": checks_used(design),
        "logical_noise": as_logical(
            CircuitFaults(replace(frame, circuit=circuit), table, checks), design.order
        ),
        "symmetries": symmetries_used(design),
        "symmetry_savings": symmetry_savings(design),
        "observables": np.asarray(np.array(names, str)[shown]),
    }


def _symmetry_notes(design: Design) -> Iterator[str]:
    settings, name_of = design.current, design.task.name_check
    uses = Counter(
        (name_of(setting.checks[-k]), "weighs the shots" if setting.weighed else "post-selects")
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


def _notes(design: Design, sizer: Sizer, expected: Bill, figures: dict[str, Any]) -> Iterator[str]:
    circuit, settings = design.task.circuit, design.current
    if not settings:
        return
    noise = design.noise
    if noise.source is Source.GUESS:
        # Γ is exponential in the rates.
        overhead, seconds = float(figures["overhead"].max(initial=1)), expected.qpu_seconds
        low, high = duration(seconds / overhead**0.5), duration(seconds * overhead)
        change = f"At half or twice those rates, expect about {low} or {high}."
        if sizer.policy.shares_limits and sizer.shares.limit:
            change = "Other rates would change the error bars, and not the bill."
        yield f"The noise is guessed from {noise.guessed_from}, and the run learns it. {change}"
    if design.learns and (study := sizer.manifest.study) and study.scope.given:
        yield (
            f"The given model lacks {describe_lacking(circuit, study.scope.given)}. The run learns "
            "that, and keeps the rest as it is. A flip that the model states, even as 0, is not "
            "learned."
        )
    if noise.gate_level and {(kind_of(layer.gate), layer.key[1]) for layer in noise.layers} != set(
        design.circuit.layer_keys
    ):
        yield (
            "Layers are composed from their gates' rates, which assumes that a gate's noise does "
            "not depend on the gates beside it." + " The twins test that." * bool(design.twins)
        )
    bare = sum(not setting.served.any() for setting in settings)
    if bare and design.post_select and circuit.edges:
        yield f"No check is used in {bare} of {len(settings)} bases, which are left to plain PEC."
    yield from _symmetry_notes(design)
    if candidates := design.task.metadata.get(METADATA_KEY, {}).get("candidates"):
        listed = (f"{c['name']} {c['overhead']:.3g}{' (chosen)' * c['chosen']}" for c in candidates)
        yield f"The pass manager compared overheads for local observables: {', '.join(listed)}."
    if sizer.in_rounds:
        yield "The run goes in rounds, and stops at the precision."
    elif not sizer.buys_plan:
        yield "The run buys the expected shots at once, and more if it misses the precision."
