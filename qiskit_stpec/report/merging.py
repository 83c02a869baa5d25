"""Combine the results of separate runs of the same PUBs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..statistics.diagnosis import Rate, mean_rates
from ..statistics.shifts import Departure, among, threshold
from .display import EDPECPubResult
from .result import UNRELIABLE, describe_bias

# The chance that runs of one device are said to disagree.
_LEVEL = 0.001
# How the keys of the metadata merge: as sums, by the runs' shots, as the values do, or as choices.
_ADDED = (
    "shots",
    "calibration_shots",
    "learning_shots",
    "total_shots",
    "num_randomizations",
    "qpu_seconds",
    "expected_qpu_seconds",
    "rounds",
)
_SHARES = "acceptance", "predicted_acceptance"
_AVERAGED = "overhead", "second_order_bounds", "symmetry_savings"
_CHOSEN = "order", "shots_per_randomization", "target_precision"


class RunResult(NamedTuple):
    """One run's result for a PUB.

    Attributes:
        learned_alone: Whether its model rests on its own learning and on nothing else. Any other
            model may come from the same learning as another run's, and so share its errors.
    """

    result: PubResult
    learned_alone: bool


def merge_results(runs: Sequence[RunResult]) -> PubResult:
    """Return the average of some results, each weighted by its shots over its overhead.

    Weights from the measured error bars would favour lucky samples. The bias does not average away,
    and neither does a misfit, an extrapolation's own error, or the error of a model that runs may
    share. If any run is extrapolated the overhead says nothing, so the error bars are the weights.
    """
    results, alone = [run.result for run in runs], [run.learned_alone for run in runs]
    known = np.array([~np.isnan(result.data.stds) for result in results])
    shots = np.array([max(result.metadata["shots"], 1) for result in results])
    weights = known * np.array(
        [n / r.metadata["overhead"] * _worth(r) for n, r in zip(shots, results, strict=True)]
    )
    extrapolated = any(result.metadata["method"] == "extrapolation" for result in results)
    if extrapolated:
        weights = known / np.fmax([result.data.stds for result in results], 1e-100) ** 2
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=0)

    def weighted(values: list[np.ndarray]) -> np.ndarray:
        return weights * np.where(known, values, 0)

    def mean(values: list[np.ndarray]) -> np.ndarray:
        return np.asarray(weighted(values).sum(axis=0))

    def field(name: str) -> list:
        return [result.metadata[name] for result in results]

    statistical = np.asarray(np.linalg.norm(weighted(field("statistical_stds")), axis=0))
    errors = weighted(field("model_stds"))
    shared = ~np.outer(alone, alone) | np.eye(len(runs), dtype=bool)
    model = np.asarray(np.sqrt(np.einsum("i...,ij,j...->...", errors, shared, errors)))
    evs = mean([result.data.evs for result in results])
    disagreement, warning = _disagreement(results, weights, evs)
    misfit = np.asarray(np.maximum(mean(field("misfit_stds")), disagreement))
    own = mean(field("extrapolation_stds"))
    data = DataBin(
        evs=evs,
        stds=np.asarray(np.sqrt(statistical**2 + model**2 + misfit**2 + own**2)),
        bias_bounds=mean([result.data.bias_bounds for result in results]),
        shape=results[0].data.shape,
    )
    validation = _merge_validation(field("validation"), weights)
    biases = mean(field("bias_estimates"))
    # The weaker promise is the one that holds for the mean.
    shading = max(field("shading"), key=[False, "bounded", "estimated"].index)
    doubts = [describe_bias(data, biases, shading) * any(order != 0 for order in field("order"))]
    doubts.append(warning)
    warnings = [f"Merged: {text}" for text in doubts if text]
    # The merged error bar is made of the runs' own.
    for number, texts in enumerate(field("warnings")):
        warnings += [f"Run {number}, {text}" for text in texts if UNRELIABLE in text]
    metadata = {
        **{name: sum(field(name)) for name in _ADDED},
        **{name: float(np.average(field(name), weights=shots)) for name in _SHARES},
        **{name: mean(field(name)) for name in _AVERAGED},
        **{name: _common(field(name)) for name in _CHOSEN},
        "gamma": max(field("gamma")),
        "statistical_stds": statistical,
        "model_stds": model,
        "misfit_stds": misfit,
        "extrapolation_stds": own,
        "method": "extrapolation" if extrapolated else "cancellation",
        "extrapolation": None,
        "copies": None,
        "bias_estimates": biases,
        "shading": shading,
        "checks": _merge_checks(field("checks"), shots),
        "unused_checks": _merge_checks(field("unused_checks"), shots),
        "symmetries": _all_names(*field("symmetries")),
        "survival": {
            key: float(np.average([each[key] for each in field("survival")], weights=shots))
            for key in field("survival")[0]
        },
        "validation": validation,
        "circuit_metadata": field("circuit_metadata")[0],
        "runs": [result.metadata for result in results],
        "warnings": [*warnings, *validation["warnings"]],
    }
    return EDPECPubResult(data, metadata)


def _worth(result: PubResult) -> float:
    """Return how many copies of equal worth would be as precise as those of a result."""
    # The stored result of a run from before there were copies lacks the key.
    copies = result.metadata.get("copies")
    return float(1 / (copies["shares"] ** 2).sum()) if copies else 1.0


def _common(values: Sequence[Any]) -> Any:
    """Return the value that all runs have, or else a list of the different ones."""
    distinct = list(dict.fromkeys(values))
    return distinct[0] if len(distinct) == 1 else distinct


def _all_names(*lists: np.ndarray) -> np.ndarray:
    """Return, for each value, the names in any of some arrays of "; "-separated lists."""
    joined = [
        "; ".join(dict.fromkeys(name for text in texts for name in text.split("; ") if name))
        for texts in zip(*(each.ravel() for each in lists), strict=True)
    ]
    return np.reshape(np.array(joined, str), lists[0].shape)


def _merge_checks(runs: Sequence[dict[str, Any]], shots: np.ndarray) -> dict[str, Any]:
    """Return each check's passing rate, pooled over the runs that have it."""
    rates = [{name: Rate(**rate) for name, rate in checks.items()} for checks in runs]
    return {name: rate._asdict() for name, rate in mean_rates(rates, shots, shared=True).items()}


def _merge_validation(reports: Sequence[dict[str, Any]], weights: np.ndarray) -> dict[str, Any]:
    """List all the runs' twins and warnings, and average the shifts as the values are."""

    def field(name: str) -> list:
        return [report[name] for report in reports]

    verdicts = [verdict for verdict in field("passed") if verdict is not None]
    offsets = np.cumsum([0, *(twins.max(initial=-1) + 1 for twins in field("twins"))])
    return {
        "passed": all(verdicts) if verdicts else None,
        "shots": sum(field("shots")),
        "terms": [name for names in field("terms") for name in names],
        "twins": np.concatenate([t + k for t, k in zip(field("twins"), offsets, strict=False)]),
        **{k: np.concatenate(field(k)) for k in ("predicted", "measured", "residuals", "stds")},
        # Each run was tested by itself, so merging does not sharpen the test.
        **{
            k: (weights * field(k)).sum(axis=0)
            for k in ("shifts", "shift_stds", "detectable_shifts")
        },
        "fit": next((fit for fit in field("fit") if fit and not fit["passed"]), field("fit")[0]),
        "warnings": [
            f"Run {k}, {text}" for k, texts in enumerate(field("warnings")) for text in texts
        ],
    }


def _disagreement(
    results: Sequence[PubResult], weights: np.ndarray, merged: np.ndarray
) -> tuple[np.ndarray, str]:
    """Return the misfit that the runs' scatter shows, shaped like ``evs``, and a warning or "".

    Nothing says which run is right, so the misfit is the whole scatter, and not that of its mean.
    """
    evs, stds = (np.array([result.data[name] for result in results]) for name in ("evs", "stds"))
    bounds = np.nan_to_num([result.metadata["bias_estimates"] for result in results])
    best = np.argmin(np.nan_to_num(stds, nan=np.inf), axis=0)[None]
    value, std, bound = (np.take_along_axis(part, best, 0) for part in (evs, stds, bounds))
    gaps = np.abs(evs - value) - np.abs(bounds - bound)
    scores = np.nan_to_num(gaps / np.maximum(np.hypot(stds, std), 1e-9))
    scatter = np.sqrt((weights * np.nan_to_num(evs - merged) ** 2).sum(axis=0))
    worst = among(np.maximum(scores, 0).max(axis=0), 2 * len(results) * merged.size)
    misfit = np.sqrt(Departure("runs", scatter, worst).variances)
    if not scores.size or scores.max() <= max(threshold(_LEVEL, scores.size), 4):
        return misfit, ""
    run, place = divmod(int(np.argmax(scores)), merged.size)
    return misfit, (
        f"the runs disagree beyond their errors: value {place} of run {run} is {scores.max():.1f}σ "
        f"from that of run {best.ravel()[place]}. The device or its model changed between them, "
        "and the merged error bar allows for that. Leave out the runs whose model was out of date."
    )
