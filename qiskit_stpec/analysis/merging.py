"""Combine the results of separate runs of the same PUBs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.primitives import DataBin, PubResult

from .result import describe_bias


def merge_results(results: Sequence[PubResult]) -> PubResult:
    """Average results by their shots over their overhead.

    Weights from the measured error bars would favour lucky samples. The model's error and the bias
    do not average away, so they are combined linearly.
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
    model = np.asarray(weighted(field("model_stds")).sum(axis=0))
    shots = np.maximum(field("shots"), 1)
    orders = list(dict.fromkeys(field("order")))
    metadata = {
        **{name: sum(field(name)) for name in ("shots", "calibration_shots", "num_randomizations")},
        **{
            name: float(np.average(field(name), weights=shots))
            for name in ("acceptance", "predicted_acceptance")
        },
        "gamma": max(field("gamma")),
        "order": orders[0] if len(orders) == 1 else orders,
        "statistical_stds": statistical,
        "model_stds": model,
        "runs": [result.metadata for result in results],
    }
    data = DataBin(
        evs=np.asarray(weighted([result.data.evs for result in results]).sum(axis=0)),
        stds=np.asarray(np.hypot(statistical, model)),
        bias_bounds=np.asarray(weighted([r.data.bias_bounds for r in results]).sum(axis=0)),
        shape=results[0].data.shape,
    )
    bias = describe_bias(data) * (orders != [0])
    return PubResult(data, metadata | {"warnings": [f"Merged: {bias}"] * bool(bias)})
