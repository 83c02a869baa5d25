"""Reduce a run's jobs, and write its PUB results."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..errors import warn
from ..planning.setting import CALIBRATION, Piece, Pub
from .diagnosis import ALL, describe_mismatch, pass_rates, survival
from .statistics import Estimates, Tallies, by_term, estimate, readout_factors
from .tally import Tally

_FEW_SURVIVORS = 16


def pool(parts: Iterable[tuple[Piece, Tally]]) -> Tallies:
    """Add up the tallies of each experiment of one PUB."""
    pooled: dict[tuple[int, int], Tally] = {}
    for piece, tally in parts:
        key = piece.setting, piece.point
        pooled[key] = pooled[key] + tally if key in pooled else tally
    return pooled


def pub_result(pub: Pub, tallies: Tallies, label: str) -> PubResult:
    """Assemble a PUB's result. Its metadata lists anything that makes it doubtful."""
    observables, shown = pub.task.observables, pub.task.entries[0]
    found = estimate(pub, tallies)
    stds = np.asarray(np.hypot(found.statistical_stds, found.model_stds))
    bounds, second_order = (
        np.asarray(
            (observables.sizes @ by_term(pub, name))[shown] * (1 if pub.modelled else np.nan)
        )
        for name in ("bias_bounds", "second_order_bounds")
    )
    gammas, overheads = (
        np.asarray(observables.average(np.exp(power * by_term(pub, name)), 1.0)[shown])
        for name, power in (("log_gamma", 2), ("log_overhead", 1))
    )
    rates = pass_rates(pub, tallies)
    counts = [0, 0]
    for (index, _), tally in tallies.items():
        counts[index == CALIBRATION] += tally.terms.count
    selecting = pub.post_select and bool(pub.settings)
    metadata = {
        "acceptance": rates[ALL].measured if selecting else 1.0,
        "predicted_acceptance": rates[ALL].predicted if selecting else 1.0,
        "gamma": float(np.sqrt(gammas.max(initial=1))),
        "overhead": overheads,
        "order": pub.order,
        "shots": counts[0] * pub.shots_per_randomization,
        "calibration_shots": counts[1] * pub.shots_per_randomization,
        "num_randomizations": counts[0],
        "shots_per_randomization": pub.shots_per_randomization,
        "target_precision": pub.task.precision,
        "statistical_stds": found.statistical_stds,
        "model_stds": found.model_stds,
        "second_order_bounds": second_order,
        "checks": {name: rate._asdict() for name, rate in rates.items()},
        "survival": survival(pub, tallies),
    }
    data = DataBin(evs=found.evs, stds=stds, bias_bounds=bounds, shape=shown.shape)
    doubts = [*_sampling_doubts(pub, tallies, found), describe_mismatch(rates)]
    # At order 0 the bias is what the user asked to see.
    doubts += [describe_bias(data)] * (pub.order != 0)
    return PubResult(data, metadata | {"warnings": [f"{label}: {text}" for text in doubts if text]})


def announce(result: PubResult) -> PubResult:
    """Issue a result's warnings."""
    for message in result.metadata["warnings"]:
        warn(message)
    return result


def describe_bias(data: DataBin) -> str:
    """Say so if a bias bound exceeds its error bar."""
    if not (over := data.bias_bounds > data.stds + 1e-9).any():
        return ""
    return (
        f"the bias bound of {over.sum()} value(s) exceeds the error bar (up to "
        f'{data.bias_bounds[over].max():.2g}). Use a higher order, or order="auto" with a finer '
        "precision, and keep measure_mitigation on."
    )


def _sampling_doubts(pub: Pub, tallies: Tallies, found: Estimates) -> Iterator[str]:
    if lost := np.isnan(found.evs).sum():
        cause = "no shot survived post-selection, or none was run"
        if np.isnan(readout_factors(pub, tallies)).any():
            cause += ", or the readout calibration is missing or too close to zero"
        yield f"{lost} value(s) are NaN because {cause}. Use more shots or less noise."
    if (wide := found.model_stds > np.fmax(pub.task.precision, found.statistical_stds)).any():
        yield (
            f"the noise model's uncertainty (up to {found.model_stds.max():.2g}) keeps "
            f"{wide.sum()} value(s) from the precision. It is in their error bars. Learn the "
            "noise with more randomizations."
        )
    if pub.aimed and (missed := found.statistical_stds > 1.2 * pub.task.precision).any():
        yield (
            f"{missed.sum()} error bar(s) miss the precision (up to "
            f"{found.statistical_stds[missed].max():.2g}), as the device is noisier than "
            "assumed. Give the model the true readout errors, or merge with another run."
        )
    if (few := (found.survivors < _FEW_SURVIVORS) & ~np.isnan(found.evs)).any():
        yield (
            f"{few.sum()} value(s) rest on fewer than {_FEW_SURVIVORS} randomizations, so their "
            "error bars are not reliable. Raise num_randomizations."
        )
