"""Write a PUB's result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..budget.limits import Limit
from ..budget.rule import Account, Reason, Stop
from ..budget.tuning import SLACK
from ..errors import warn
from ..logical.shade import Shading
from ..noise.model import Source
from ..rounds.reduction import Analysis, Reduction
from ..statistics.dead_qubits import find_dead_qubits
from ..statistics.diagnosis import ALL, survival
from ..statistics.estimates import Estimates
from ..statistics.tallies import Tallies
from .copies import write_copies
from .display import EDPECPubResult
from .extrapolation import (
    OWN_ERROR,
    bounded,
    describe_damping,
    describe_offer,
    method_of,
    write_curves,
)
from .savings import checks_used, symmetries_used, symmetry_savings
from .shading import describe_overrun, shading_used
from .tables import duration

# An error bar from fewer is itself uncertain by over a fifth.
_FEW_RANDOMIZATIONS = 12
# An error bar misses if it is this many times the precision. The rule accepts a tenth more, and a
# single round's error bar scatters by as much again.
_MISSED = 1.2
_OVERSPENT = 2
UNRELIABLE = "their error bars are not reliable"
_COVERED = "The error bars allow for it, as misfit_stds."
_MODEL_ERROR = (
    "the noise model's uncertainty leaves too little room for the shots. Learn the noise with more "
    "randomizations."
)
_WHY_MISSED = {
    Stop.PRECISION: _MODEL_ERROR,
    Stop.MODEL_ERROR: _MODEL_ERROR,
    Stop.MISFIT: (
        "the device has left the noise model, and that is now most of their error. More shots "
        "would not narrow them."
    ),
    Stop.NO_GAIN: (
        "more shots have stopped narrowing them, so the run bought no more. Try other qubits, or "
        "learn the noise beforehand with learn_noise."
    ),
    Stop.NO_SIGNAL: (
        "the signal is lost in the noise, and no number of shots would bring it back. Avoid the "
        "worst qubits, or use a shorter circuit."
    ),
    Stop.ONE_ROUND: (
        "the device is noisier than was planned for, and adaptive=False allows no further round. "
        "Run again, and merge the two."
    ),
    Stop.MOST_ROUNDS: "the run has had its most rounds. resubmit() tops it up.",
    Stop.NOT_CONTINUED: "the run was not continued. resubmit(mode) tops it up.",
    Stop.CANCELLED: "the run was cancelled. resubmit(mode) tops it up.",
    Stop.JOBS_MISSING: "some jobs gave no shots. resubmit(mode) runs those, and tops the run up.",
    Stop.REANALYSED: "the shots were not bought for this analysis. Run it, to meet the precision.",
}


def write_result(
    reduction: Reduction, pub: int, analysis: Analysis, reasons: Callable[[], Sequence[Reason]]
) -> PubResult:
    """Return a PUB's result. Its metadata lists anything that makes it doubtful.

    ``analysis`` is the PUB's own, or another reading of its shots. ``reasons`` says why each PUB
    had no more shots. It is slow, so only a miss asks it.
    """
    tallies, estimates, judgement = analysis
    design, label = tallies.design, f"PUB {pub}"
    notices = list(_learning_notices(reduction)) if design.learns else []
    notices.append(_describe_dead_qubits(tallies))
    observables, shown = design.task.observables, design.task.entries[0]
    bounds, second_order = map(tallies.bound, ("bias_bounds", "second_order_bounds"))
    gammas, overheads = (
        np.asarray(observables.average(np.exp(power * tallies.predicted(name)), 1.0)[shown])
        for name, power in (("log_gamma", 2), ("log_overhead", 1))
    )
    rates, validation = judgement.rates, dict(judgement.report)
    violations = [text and f"{text} {_COVERED}" for text in judgement.violations]
    used = {ALL, *checks_used(design)}
    selecting = design.post_select and bool(design.settings)
    bill, counted = reduction.bills[pub], reduction.counted[pub].shots
    expected = reduction.manifest.expected_seconds
    metadata: dict[str, Any] = {
        "acceptance": rates[ALL].measured if selecting else 1.0,
        "predicted_acceptance": rates[ALL].predicted if selecting else 1.0,
        "gamma": float(np.sqrt(gammas.max(initial=1))),
        "overhead": overheads,
        "order": design.order,
        "method": method_of(design),
        "extrapolation": write_curves(estimates),
        "shots": counted[Account.CIRCUIT],
        "calibration_shots": counted[Account.CALIBRATION],
        "learning_shots": bill.shots[Account.LEARNING],
        "total_shots": bill.total_shots,
        "qpu_seconds": bill.qpu_seconds,
        "expected_qpu_seconds": expected[pub] if expected else np.nan,
        "rounds": len(reduction.manifest.rounds),
        "num_randomizations": sum(tally.count for tally in tallies.cells.values()),
        "shots_per_randomization": design.shots_per_randomization,
        "target_precision": design.task.precision,
        "statistical_stds": estimates.statistical_stds,
        "model_stds": estimates.model_stds,
        "misfit_stds": estimates.misfit_stds,
        "extrapolation_stds": estimates.extrapolation_stds,
        "second_order_bounds": second_order,
        "bias_estimates": tallies.bound("bias_estimates"),
        "shading": shading_used(design),
        "checks": {name: rate._asdict() for name, rate in rates.items() if name in used},
        "unused_checks": {name: rate._asdict() for name, rate in rates.items() if name not in used},
        "symmetries": symmetries_used(design),
        "symmetry_savings": symmetry_savings(design, tallies.smooth),
        "survival": survival(tallies),
        "validation": validation,
        "copies": write_copies(tallies, estimates),
        "circuit_metadata": design.task.metadata,
        "runs": [],
    }
    bounds = bounded(design, bounds)
    data = DataBin(evs=estimates.evs, stds=estimates.stds, bias_bounds=bounds, shape=shown.shape)
    guessed = design.learns and any(s.noise.source is Source.GUESS for s in design.settings)
    # At order 0 the bias is what the user asked to see.
    bias = describe_bias(data, metadata["bias_estimates"], metadata["shading"], guessed) * (
        design.order != 0
    )
    tolerance = reduction.manifest.policy.bias_tolerance
    overrun = describe_overrun(design, metadata["bias_estimates"], tolerance)
    doubts = [*_sampling_doubts(tallies, estimates, lambda: reasons()[pub]), bias, overrun]
    doubts += [_describe_overspending(reduction, pub), describe_damping(design)]
    if (asked := reduction.manifest.policy.order) not in ("auto", design.order) and design.learns:
        doubts.append(f"its learned noise rules out order={asked!r}. It took {design.order}.")
    if reduction.manifest.prices and design.settings and _got_nothing(reduction, pub):
        limit, offers = reasons()[pub], reduction.manifest.offers
        offer = describe_offer(offers[pub] if offers else None)
        doubts = [f"it {describe_left_out('got', limit, reduction.manifest.prices[pub])}{offer}"]
    about_model, rest = (
        [f"{label}: {t}" for t in texts if t] for texts in ([*notices, *violations], doubts)
    )
    validation["warnings"] = about_model
    return EDPECPubResult(data, metadata | {"warnings": [*rest, *about_model]})


def _got_nothing(reduction: Reduction, pub: int) -> bool:
    """Return whether no round has bought a PUB's circuit, whether its jobs finished or not."""
    return not reduction.parts.bills(reduction.manifest.pieces)[pub].shots[Account.CIRCUIT]


def describe_left_out(verb: str, limit: Reason | None, price: float) -> str:
    """Return why a PUB has no shots, with the QPU seconds that its precision would take."""
    name = limit.name if isinstance(limit, Limit) else "the run's limit"
    return (
        f"{verb} no shots, so its values are NaN. Its share of {name} would buy no useful value, "
        f"and its precision would take about {duration(price)} of QPU time."
    )


def _describe_overspending(reduction: Reduction, pub: int) -> str:
    """Return a warning if a run has spent far more than was expected, and this PUB too, or "".

    Where shots are free, only a PUB that is as far above its worst case is worth a warning.
    """
    manifest, bills = reduction.manifest, reduction.bills
    expected, spent = manifest.expected_seconds, [bill.qpu_seconds for bill in bills]
    if not expected or manifest.policy.budget_qpu_seconds:
        return ""
    if sum(spent) <= _OVERSPENT * sum(expected) or spent[pub] <= _OVERSPENT * expected[pub]:
        return ""
    if not manifest.billed and bills[pub].total_shots <= _OVERSPENT * manifest.plans[pub]:
        return ""
    return (
        f"it spent {duration(spent[pub])} of QPU time, over twice its expected bill of "
        f"{duration(expected[pub])}. The device is noisier than was planned for, or the run had to "
        "start again. budget_qpu_seconds holds a run to a time."
    )


def announce(result: PubResult) -> PubResult:
    """Issue a result's warnings."""
    for message in result.metadata["warnings"]:
        warn(message)
    return result


def describe_bias(
    data: DataBin, biases: np.ndarray, shading: Shading | bool, guessed: bool = False
) -> str:
    """Return a sentence if ``biases``, which the tolerance was held to, exceed an error bar, or "".

    A plan from ``guessed`` noise may be why.
    """
    if not (over := biases > data.stds + 1e-9).any():
        return ""
    what = "estimated bias" if shading == "estimated" else "bias bound"
    remedy = (
        "Lower bias_tolerance"
        if shading
        else 'Use a higher order, or order="auto" with a finer precision'
    )
    again = " This run was planned before its noise was learned, so running again may be enough."
    return (
        f"the {what} of {over.sum()} value(s) exceeds the error bar (up to "
        f"{biases[over].max():.2g}). {remedy}, and keep measure_mitigation on.{again * guessed}"
    )


def _sampling_doubts(
    tallies: Tallies, estimates: Estimates, reason: Callable[[], Reason]
) -> Iterator[str]:
    design, precision = tallies.design, tallies.design.task.precision
    if lost := np.isnan(estimates.evs).sum():
        cause = "no shot survived post-selection, or none was run"
        if np.isnan(tallies.factors).any():
            cause += ", or the readout calibration is missing or too close to zero"
        yield f"{lost} value(s) are NaN because {cause}. Use more shots or less noise."
    wide = estimates.model_stds > np.fmax(SLACK * precision, estimates.statistical_stds)
    if wide.any() and (design.aimed or not design.learns):
        yield (
            f"the noise model's uncertainty (up to {estimates.model_stds.max():.2g}) keeps "
            f"{wide.sum()} value(s) from the precision. It is in their error bars. Learn the "
            "noise with more randomizations."
        )
    # A run that learns can buy a better model, so it still has to say why it did not.
    missed = (estimates.stds_if_modelled > _MISSED * precision) & (~wide | design.learns)
    if design.aimed and missed.any():
        why = reason()
        causes = _WHY_MISSED
        if (estimates.extrapolation_stds > estimates.model_stds)[missed].any():
            causes = causes | dict.fromkeys(
                (Stop.PRECISION, Stop.MODEL_ERROR, Stop.NO_GAIN), OWN_ERROR
            )
        yield (
            f"{missed.sum()} error bar(s) miss the precision (up to "
            f"{estimates.stds[missed].max():.2g}), as "
        ) + (
            f"the run was stopped early: {why.reason}. {why.remedy}"
            if isinstance(why, Limit)
            else causes[why]
        )
    yield _describe_unreliable(tallies, estimates)


def _describe_unreliable(tallies: Tallies, estimates: Estimates) -> str:
    """Return a warning if some error bars rest on too few randomizations, or ""."""
    if not (
        few := (estimates.effective_counts < _FEW_RANDOMIZATIONS) & ~np.isnan(estimates.evs)
    ).any():
        return ""
    cause = ", as the noise is far from what the corrections were drawn for" * any(
        np.max(tally.log_excess_sum) > tally.weight_sum / 2 for tally in tallies.cells.values()
    )
    return (
        f"{few.sum()} value(s) rest on fewer than {_FEW_RANDOMIZATIONS} randomizations{cause}, so "
        f"{UNRELIABLE}. Raise num_randomizations, or run again."
    )


def _learning_notices(reduction: Reduction) -> Iterator[str]:
    if drift := reduction.manifest.drift:
        yield (
            f"the noise has changed since it was learned: {drift}. The run learned it afresh, and "
            "its values rest on the new model alone."
        )
    if drift := reduction.fits.drift:
        yield (
            f"the noise has changed since it was learned: {drift}. The values rest on the old "
            "model, and their error bars allow for the misfit that the tests saw. Run again, which "
            "learns the noise afresh."
        )


def _describe_dead_qubits(tallies: Tallies) -> str:
    qubits, values = find_dead_qubits(tallies)
    return (
        f"the signal on qubits {qubits} is lost in the noise, so {values.sum()} value(s) may be "
        "wrong, and get no further round. Avoid those qubits, or learn with lower depths and more "
        "shots."
    ) * bool(qubits)
