"""Show a result in a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
from qiskit.primitives import PubResult

from .._pickling import Pickled
from .shading import describe_shading
from .tables import ROWS_SHOWN, bill_table, paragraph, value_table


class EDPECPubResult(Pickled, PubResult):
    """A ``PubResult`` that a notebook shows as tables. It holds nothing more."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._shading_notes()])

    def _shading_notes(self) -> list[str]:
        if self.metadata.get("method", "cancellation") != "cancellation":
            return ["Extrapolated: the error bars are calibrated and not proved."]
        if not (shading := self.metadata.get("shading")):
            return []
        return [describe_shading(shading, self.data.bias_bounds, self.metadata["bias_estimates"])]

    def _repr_html_(self) -> str:
        data, metadata = self.data, self.metadata
        columns = {"value": data.evs, "standard error": data.stds, "bias ≤": data.bias_bounds}
        if metadata.get("shading") == "estimated":
            columns["bias est."] = metadata["bias_estimates"]
        # A merged result from an old pickle has none.
        if "overhead" in metadata:
            columns["overhead"] = metadata["overhead"]
        names = [
            ", ".join(map(str, index)) or "–"
            for index in islice(np.ndindex(data.shape), ROWS_SHOWN)
        ]
        kinds = "total_shots", "shots", "calibration_shots", "learning_shots", "qpu_seconds"
        parts = [
            paragraph(
                f"order {metadata['order']}, {metadata['acceptance']:.1%} of the shots accepted",
                "Result:",
            ),
            *(paragraph(text, "Warning:") for text in metadata["warnings"]),
            value_table("index", names, columns, range(len(names))),
            *map(paragraph, self._shading_notes()),
            bill_table("shots spent", *(metadata[kind] for kind in kinds)),
            paragraph(describe_twins(metadata["validation"]), "Validation:"),
        ]
        return f"<div>{''.join(parts)}</div>"


def describe_twins(report: Mapping[str, Any]) -> str:
    """Give the twins' verdict, and how small a shift they could have seen."""
    if report["passed"] is None:
        return "no Clifford twin was measured."
    verdict = "passed" if report["passed"] else "FAILED"
    text = f"the noise model {verdict} on {len(report['terms'])} terms of Clifford twins."
    if np.isfinite(shifts := report["detectable_shifts"]).any():
        text += f" They would detect a shift of {np.nanmax(shifts):.2g}."
    return text
