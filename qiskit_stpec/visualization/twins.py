"""The test of the noise model: the Clifford twins' predicted values against the measured ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from qiskit.primitives import PubResult

from ..errors import EDPECError
from .canvas import BLUE, GREEN, ORANGE, PINK, RED, SKY, canvas

_STYLES = (BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PINK, "D"), (SKY, "v"), (RED, "P")


def plot_twins(
    results: PubResult | Iterable[PubResult] | Mapping[str, PubResult], ax: Axes | None = None
) -> Figure:
    """Draw what the noise model predicts for a run's Clifford twins against what they measured.

    A *twin* is the circuit with its rotations rounded to Clifford angles. Each point is a Pauli
    term of a twin, multiplied by its ideal value of ±1, so that it would be 1 without noise. Its
    bar is one standard error of the difference, the model's own error included. A strip below
    gives the differences in those errors, with a band of ±2. The title gives the run's verdict,
    and the shift in a value that the test would have detected 95 times in 100.

    Args:
        results: A PUB's result, several, or a name for each. They need ``validation=True``.
    """
    reports = _reports(results)
    if ax is None:
        figure, (ax, strip) = pyplot.subplots(
            2, figsize=(5, 5.8), height_ratios=(7, 2), sharex=True, layout="constrained"
        )
    else:
        figure, strip = canvas(ax)[0], ax.inset_axes((0, -0.32, 1, 0.27), sharex=ax)
    reach, worst = [], 3.0
    for (name, report), (colour, marker) in zip(reports.items(), cycle(_STYLES)):
        signs, errors = np.sign(report["predicted"]), report["stds"]
        predicted, measured = signs * report["predicted"], signs * report["measured"]
        scores = (measured - predicted) / errors
        style: dict[str, Any] = {"color": colour, "marker": marker, "ms": 4, "linestyle": ""}
        ax.errorbar(predicted, measured, errors, elinewidth=0.7, label=name, **style)
        strip.plot(predicted, scores, **style)
        reach += [*predicted, *(measured - errors), *(measured + errors)]
        worst = max(worst, np.abs(scores).max())

    limits = np.array([min(reach), max(reach)]) + np.array([-0.05, 0.05]) * np.ptp(reach)
    ax.plot(limits, limits, "k", linewidth=0.6, zorder=0, label="measured = predicted")
    ax.set(xlim=limits, ylim=limits, ylabel="measured value / ideal value")
    ax.tick_params(labelbottom=False)
    ax.legend(frameon=False, loc="best", fontsize=8)
    ax.set_title(_verdict(list(reports.values())), fontsize=9)
    strip.axhspan(-2, 2, color="0.92", zorder=0)
    strip.axhline(0, color="k", linewidth=0.6, zorder=1)
    strip.set(xlabel="predicted value / ideal value", ylabel="difference (σ)")
    strip.set_ylim(-1.2 * worst, 1.2 * worst)
    return figure


def _reports(results: Any) -> dict[str, dict[str, Any]]:
    """Return the validation of each result that has twins."""
    if isinstance(results, PubResult):
        results = {"Pauli terms of the twins": results}
    elif not isinstance(results, Mapping):
        results = {f"PUB {index}": result for index, result in enumerate(results)}
    reports = {name: result.metadata.get("validation", {}) for name, result in results.items()}
    if not (found := {name: r for name, r in reports.items() if len(r.get("predicted", ()))}):
        raise EDPECError(
            "No Clifford twin was measured, so there is nothing to draw. Run with validation=True, "
            "an order above 0, and room for the twins under max_shots."
        )
    return found


def _verdict(reports: list[dict[str, Any]]) -> str:
    passed = all(report["passed"] for report in reports)
    terms, shots = sum(len(r["predicted"]) for r in reports), sum(r["shots"] for r in reports)
    detectable = np.concatenate([np.ravel(report["detectable_shifts"]) for report in reports])
    lines = [f"The model {'passed' if passed else 'FAILED'}: {terms} terms, {shots:,} shots"]
    if np.isfinite(detectable).any():
        lines.append(f"The test detects a shift of {np.nanmax(detectable):.2g} in a value")
    return "\n".join(lines)
