"""The stored form of a run's results, so that a loaded run gives them as they were."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..report.display import EDPECPubResult
from ..strategy.design import Design


def write_results(results: Sequence[PubResult]) -> list[dict[str, Any]]:
    """Return a tree for each result. The circuit's own metadata is stored with the manifest."""
    return [
        {
            "data": {name: np.asarray(array) for name, array in result.data.items()},
            "metadata": result.metadata
            | {"circuit_metadata": None, "symmetries": result.metadata["symmetries"].tolist()},
        }
        for result in results
    ]


def read_results(trees: Sequence[Mapping[str, Any]], designs: Sequence[Design]) -> list[PubResult]:
    """Return the results that :func:`write_results` wrote for a run with these designs."""
    results: list[PubResult] = []
    for tree, design in zip(trees, designs, strict=True):
        shape, metadata = tree["data"]["evs"].shape, tree["metadata"]
        symmetries = np.array(metadata["symmetries"], str).reshape(shape)
        metadata |= {"circuit_metadata": design.task.metadata, "symmetries": symmetries}
        results.append(EDPECPubResult(DataBin(**tree["data"], shape=shape), metadata))
    return results
