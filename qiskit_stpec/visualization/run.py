"""A run's raw and mitigated values, as a figure for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..errors import EDPECError
from ..estimator.job import EDPECJob
from ..estimator.pubs import COLUMNS
from .canvas import BLUE, GREEN, ORANGE, PINK, RED, SKY, canvas

_Table = Mapping[str, np.ndarray]
_STYLES = (BLUE, "o"), (RED, "s"), (GREEN, "D"), (PINK, "^"), (ORANGE, "v"), (SKY, "P")
_MOST_CURVES = 12


def plot_values(
    job: EDPECJob,
    observables: Any = None,
    *,
    x: str | Sequence[float] | None = None,
    exact: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    xlabel: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a run's mitigated and raw values, with one standard error, and a curve per observable.

    A value that is NaN, as in a PUB that got no shots, is left out.

    Args:
        job: The run. It may be loaded or recovered.
        observables: Others than the run's own, as for ``job.reanalyse``.
        x: A parameter's name, ``"pub"``, ``"observable"``, or a number for each PUB, such as its
            time. The default is the one parameter that varies, or else the first of ``"pub"`` and
            ``"observable"`` that does. A sweep of several parameters is drawn point by point.
        exact: The exact values, in the order of the rows of ``job.table(observables)``.
        labels: A name for each curve, in place of its observable.
        xlabel: A name for the horizontal axis, which numbers for the PUBs do not have.
    """
    table, raw = job.table(observables), job.table(observables, order=0, post_select=False)
    ideal = None if exact is None else _flattened(exact, len(table["evs"]))
    name, places = _axis(table, x)
    curves = _curves(table, name)
    if len(curves) > _MOST_CURVES:
        raise EDPECError(
            f"The figure would have {len(curves)} curves, and has room for {_MOST_CURVES}. Pass "
            "fewer observables, or another x."
        )
    if labels is not None and len(labels) != len(curves):
        raise EDPECError(f"There are {len(labels)} labels for the curves {list(curves)}.")
    figure, ax = canvas(ax)
    for label, rows, (colour, marker) in zip(labels or curves, curves.values(), cycle(_STYLES)):
        style: dict[str, Any] = {"fmt": marker, "color": colour, "ms": 5, "capsize": 2, "lw": 1}
        ax.errorbar(places[rows], raw["evs"][rows], raw["stds"][rows], mfc="w", alpha=0.55, **style)
        ax.errorbar(places[rows], table["evs"][rows], table["stds"][rows], label=label, **style)
        if ideal is not None:
            rows = rows[np.argsort(places[rows], kind="stable")]
            line = "_" if name == "observable" or len(rows) == 1 else "-"
            ax.plot(places[rows], ideal[rows], line, color=colour, lw=1, ms=16, zorder=1)
    ax.plot([], [], "o", color="0.2", ms=5, label="mitigated")
    ax.plot([], [], "o", color="0.5", mfc="w", ms=5, label="raw")
    if ideal is not None:
        ax.plot([], [], color="0.2", lw=1, label="exact")
    if name == "observable":
        ticks = dict(zip(places.tolist(), table["observable"].tolist(), strict=True))
        ax.set_xticks(
            list(ticks), ticks.values(), rotation=90 * (len("".join(ticks.values())) > 50)
        )
    elif name in ("pub", "point"):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel=xlabel or {"pub": "PUB", "pubs": ""}.get(name, name), ylabel="expectation value")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _flattened(exact: Any, size: int) -> np.ndarray:
    """Return exact values, which may be an array for each PUB, shaped (values,)."""
    parts = exact if isinstance(exact, list | tuple) else [exact]
    if len(values := np.concatenate([[], *map(np.ravel, parts)])) != size:
        raise EDPECError(f"There are {len(values)} exact values for {size} rows of job.table().")
    return values


def _varying(table: _Table) -> list[str]:
    """Return the parameters that have several values."""
    parameters = (name for name in table if name not in COLUMNS)
    return [p for p in parameters if len(np.unique(table[p][~np.isnan(table[p])])) > 1]


def _ranks(keys: Sequence[Any]) -> np.ndarray:
    """Return a number for each key, which counts the distinct ones as they appear."""
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys], int)


def _axis(table: _Table, x: str | Sequence[float] | None) -> tuple[str, np.ndarray]:
    """Return what the horizontal axis shows, and each row's place on it, shaped (values,)."""
    pubs, varying = table["pub"], _varying(table)
    if x is None and len(varying) > 1:
        return "point", _ranks([row.tobytes() for row in np.transpose([table[p] for p in varying])])
    if x is None:
        x = varying[0] if varying else "pub" if pubs.any() else "observable"
    if not isinstance(x, str):
        if np.shape(x) != (count := pubs.max(initial=-1) + 1,):
            raise EDPECError(f"x must have a number for each of the {count} PUB(s), or be a name.")
        return "pubs", np.asarray(x, float)[pubs]
    if x not in (names := ["pub", "observable", *(n for n in table if n not in COLUMNS)]):
        raise EDPECError(f"x is {x!r}, but must be one of {names}, or a number for each PUB.")
    return x, _ranks(table[x].tolist()) if x == "observable" else table[x]


def _curves(table: _Table, axis: str) -> dict[str, np.ndarray]:
    """Return the rows of each curve by its label, which says what the axis does not."""
    pubs = table["pub"]
    words = [table["observable"].tolist()] * (axis != "observable")
    if axis in ("pub", "pubs"):
        # A parameter that only differs between PUBs follows the axis.
        own = [{name: column[pubs == pub] for name, column in table.items()} for pub in set(pubs)]
        parameters = [p for p in _varying(table) if any(p in _varying(each) for each in own)]
    else:
        parameters = [] if axis == "point" else [p for p in _varying(table) if p != axis]
        words += [[f"PUB {pub}" for pub in pubs]] * bool(pubs.any())
    words += [[f"{name} = {value:.4g}" for value in table[name]] for name in parameters]
    rows: dict[str, list[int]] = {}
    for row in range(len(pubs)):
        rows.setdefault(", ".join(column[row] for column in words), []).append(row)
    return {label: np.array(members) for label, members in rows.items()}
