"""Plots of overheads and of expectation values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from qiskit.primitives import PubResult

from ..errors import EDPECError
from ..report.plan import Plan
from .canvas import GREEN, PINK, SERIES, SKY, canvas


def _values(results: PubResult | Iterable[PubResult], size: int, name: str) -> np.ndarray:
    """Return the values and the errors of some results, one after another."""
    listed = [results] if isinstance(results, PubResult) else results
    found = np.hstack([[np.ravel(r.data.evs), np.ravel(r.data.stds)] for r in listed])
    if found.shape[1] != size:
        raise EDPECError(f"{name!r} has {found.shape[1]} values, to be set against {size}.")
    return found


def plot_overhead(plans: Mapping[Any, Plan], ax: Axes | None = None) -> Figure:
    """Draw each plan's mean overhead, split into PEC and post-selection, beside the alternatives.

    Args:
        plans: A plan for each label on the horizontal axis.
    """
    figure, ax = canvas(ax)
    pec, paper, ours, squared = np.transpose(
        [
            [np.mean(part) for part in (p.pec_overhead, p.paper_overhead, p.overhead, p.gamma**2)]
            for p in plans.values()
        ]
    )
    x, width = np.arange(len(plans)), 0.27
    for shift, top, bottom, colour, label in (
        (-width, pec, 1, "0.7", "plain PEC"),
        (0, paper, 1, "0.4", "the paper's ED+PEC"),
        (width, squared, 1, PINK, "this plan: PEC, γ²"),
        (width, ours, squared, SKY, "this plan: post-selection, 1/α"),
    ):
        ax.bar(x + shift, top - bottom, width, bottom=bottom, color=colour, label=label)
        for place, value in zip(x + shift, top, strict=True) if top is not squared else ():
            text = f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
            ax.annotate(
                text, (place, value), (0, 2), textcoords="offset points", ha="center", size=8
            )
    ax.set_xticks(x, map(str, plans))
    ax.set(
        yscale="log", ylabel="sampling overhead Γ", ylim=(1, max(pec.max(), ours.max(), 2) ** 1.35)
    )
    ax.legend(frameon=False, fontsize=8, loc="upper left", ncols=2)
    return figure


def plot_methods(
    results: Mapping[str, PubResult | Iterable[PubResult]],
    exact: ArrayLike,
    x: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each method's values, with one standard error, against the exact ones.

    Args:
        results: For each method's name, one PUB result or several, whose values follow each other.
        exact: The exact values, in the same order.
        x: A label for each value.
    """
    ideal = np.ravel(exact)
    figure, ax = canvas(ax, (max(6.4, 0.4 * len(ideal)), 4.2))
    places = np.arange(len(ideal))
    ax.hlines(ideal, places - 0.42, places + 0.42, "k", label="exact")
    shifts = np.linspace(-0.4, 0.4, len(results) + 2)[1:-1]
    for (name, result), shift, (colour, marker) in zip(results.items(), shifts, cycle(SERIES)):
        values, errors = _values(result, len(ideal), name)
        ax.errorbar(places + shift, values, errors, fmt=marker, color=colour, label=name, ms=4)
    ax.set_xticks(places, map(str, places if x is None else x))
    ax.set_ylabel("expectation value")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, columnspacing=1)
    return figure


def plot_curve(
    results: Mapping[str, Iterable[PubResult]],
    plans: Sequence[Plan],
    x: Sequence[int],
    exact: Mapping[int, float],
) -> Figure:
    """Draw each method's values at ``x`` against an exact curve, and the plans' overheads."""
    figure, (curve, costs) = pyplot.subplots(
        1, 2, figsize=(8.6, 4), width_ratios=(3, 2), layout="constrained"
    )
    curve.plot(list(exact), list(exact.values()), "k.-", linewidth=1, label="exact")
    shifts = np.linspace(-0.09, 0.09, len(results))
    for (name, result), shift, (colour, marker) in zip(results.items(), shifts, cycle(SERIES)):
        values, errors = _values(result, len(x), name)
        curve.errorbar(x + shift, values, errors, fmt=marker, color=colour, label=name, ms=5)
    curve.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, columnspacing=1
    )
    curve.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    order = np.argsort(x)
    for field, colour, line, label in (
        ("pec_overhead", PINK, ".:", "PEC without light cones"),
        ("unchecked_overhead", PINK, "D-", "PEC"),
        ("paper_overhead", GREEN, ".:", "the paper's ED+PEC"),
        ("overhead", GREEN, "o-", "ED+PEC"),
    ):
        overheads = [np.mean(getattr(plans[index], field)) for index in order]
        costs.plot(np.sort(x), overheads, line, color=colour, label=label, linewidth=1.2, ms=5)
    costs.set(yscale="log", ylabel="overhead (factor in shots)", xticks=x, ylim=(1, None))
    costs.yaxis.set_major_formatter("{x:g}")
    costs.tick_params(which="minor", labelleft=False)
    costs.legend(frameon=False, loc="upper left", fontsize=8)
    return figure


def plot_predictions(
    series: Mapping[str, tuple[ArrayLike, PubResult]], ax: Axes | None = None
) -> Figure:
    """Draw measured against predicted values, with a band of 10% agreement.

    Args:
        series: For each name, the predicted values and the result that measured them.
    """
    figure, ax = canvas(ax, (5, 5))
    lowest = 1.0
    for (name, (predicted, result)), (colour, marker) in zip(series.items(), cycle(SERIES)):
        expected = np.ravel(predicted)
        values, errors = _values(result, len(expected), name)
        ax.errorbar(expected, values, errors, fmt=marker, color=colour, label=name, ms=4)
        lowest = np.nanmin([lowest, *expected, *values])
    line = np.linspace(lowest - 0.05, 1.03)
    ax.fill_between(line, 0.9 * line, 1.1 * line, color="0.92", zorder=0, label="within 10%")
    ax.plot(line, line, "k", linewidth=0.6)
    ax.plot(1, 1, "*", color=GREEN, markersize=11, label="ideal")
    ax.set(xlabel="predicted", ylabel="measured", xlim=line[[0, -1]], ylim=line[[0, -1]])
    ax.legend(frameon=False, loc="upper left", fontsize=8)
    return figure
