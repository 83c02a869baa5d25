"""Combine the results of separate runs of the same PUBs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..analysis.shifts import threshold
from .display import EDPECPubResult
from .result import UNRELIABLE, describe_bias

# The chance that runs of one device are said to disagree.
_LEVEL = 0.001
_COUNTED = "shots", "calibration_shots", "learning_shots", "total_shots", "num_randomizations"


def merge_results(results: Sequence[PubResult], origins: Sequence[str]) -> PubResult:
    """Average results by their shots over their overhead.

    Weights from the measured error bars would favour lucky samples. The bias does not average away,
    and neither does the error of a model that runs share, which ``origins`` tells.
    """
    known = np.array([~np.isnan(result.data.stds) for result in results])
    weights = known * np.array(
        [max(r.metadata["shots"], 1) / r.metadata["overhead"] for r in results]
    )
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=0)

    def weighted(values: list[np.ndarray]) -> np.ndarray:
        return weights * np.where(known, values, 0)

    def field(name: str) -> list:
        return [result.metadata[name] for result in results]

    statistical = np.asarray(np.linalg.norm(weighted(field("statistical_stds")), axis=0))
    errors = weighted(field("model_stds"))
    shared = [errors[np.equal(origins, origin)].sum(axis=0) for origin in dict.fromkeys(origins)]
    model = np.asarray(np.linalg.norm(shared, axis=0))
    shots = np.maximum(field("shots"), 1)
    orders = list(dict.fromkeys(field("order")))
    metadata = {
        **{name: sum(field(name)) for name in (*_COUNTED, "qpu_seconds")},
        **{
            name: float(np.average(field(name), weights=shots))
            for name in ("acceptance", "predicted_acceptance")
        },
        "gamma": max(field("gamma")),
        "order": orders[0] if len(orders) == 1 else orders,
        "statistical_stds": statistical,
        "model_stds": model,
        "validation": _merge_validation(field("validation"), weights),
        "circuit_metadata": field("circuit_metadata")[0],
        "runs": [result.metadata for result in results],
    }
    data = DataBin(
        evs=np.asarray(weighted([result.data.evs for result in results]).sum(axis=0)),
        stds=np.asarray(np.hypot(statistical, model)),
        bias_bounds=np.asarray(weighted([r.data.bias_bounds for r in results]).sum(axis=0)),
        shape=results[0].data.shape,
    )
    doubts = [describe_bias(data) * (orders != [0]), _describe_disagreement(results, data)]
    own = [f"Merged: {text}" for text in doubts if text]
    # The merged error bar is made of the runs' own.
    listed = enumerate(field("warnings"))
    own += [f"Run {k}, {text}" for k, texts in listed for text in texts if UNRELIABLE in text]
    return EDPECPubResult(
        data, metadata | {"warnings": [*own, *metadata["validation"]["warnings"]]}
    )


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


def _describe_disagreement(results: Sequence[PubResult], merged: DataBin) -> str:
    evs, stds = (np.array([result.data[name] for result in results]) for name in ("evs", "stds"))
    bounds = np.nan_to_num([result.data.bias_bounds for result in results])
    best = np.argmin(np.nan_to_num(stds, nan=np.inf), axis=0)[None]
    value, std, bound = (np.take_along_axis(part, best, 0) for part in (evs, stds, bounds))
    gaps = np.abs(evs - value) - np.abs(bounds - bound)
    scores = np.nan_to_num(gaps / np.maximum(np.hypot(stds, std), 1e-9))
    if not scores.size or scores.max() <= max(threshold(_LEVEL, scores.size), 4):
        return ""
    run, place = divmod(int(np.argmax(scores)), merged.evs.size)
    return (
        f"the runs disagree beyond their errors: value {place} of run {run} is {scores.max():.1f}σ "
        f"from that of run {best.ravel()[place]}. The device or its model changed between them, so "
        "the merged error bar is too small. Leave out the runs whose model was out of date."
    )
