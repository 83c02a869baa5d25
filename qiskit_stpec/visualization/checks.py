"""A circuit in space and time: where its checks reach, and which faults reach an observable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..errors import EDPECError
from ..logical.noise import LogicalNoise, faults_of
from ..logical.whole import CircuitFaults
from ..spacetime.checks import Parity, check_images, trajectories
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.gates import LETTERS
from .canvas import BLUE, RED, canvas
from .cone import INFLUENCE_LABELS, INFLUENCE_SHADES, shaded_cone

# Indexed by a place's shade: none, a Pauli letter's code, checks that differ, and then the light
# cone from its least influence to its greatest.
_SHADES = "white", "#cfe8f7", "#fde3b5", "#cdeee0", "#dddddd", *INFLUENCE_SHADES
_DIFFER, _CONE = 4, 5
_LABELS = "", *(f"check is {p}" for p in LETTERS[1:]), "checks differ", *INFLUENCE_LABELS
# Above this many rows, the gates fade so that the faults can be seen.
_FEW_ROWS = 16


def plot_checks(
    noise: LogicalNoise,
    checks: Sequence[int | str] | None = None,
    ax: Axes | None = None,
    *,
    observable: Any = None,
) -> Figure:
    """Draw the checks' trajectories over the circuit, with detected and undetected faults.

    A check's *trajectory* is the Pauli that it amounts to at each place in the circuit. A dot's
    area is the rate of the faults at that place, which are detected if any check sees them. For a
    large circuit, choose ``checks`` or an ``observable``: only the qubits that they reach are
    drawn. Qubits that share gates are drawn near each other.

    Args:
        noise: For instance a plan's ``logical_noise``.
        checks: The trajectories to shade, as names from ``noise.checks`` or indices into it. The
            default is all of them, or none if an observable is given.
        observable: Shade its light cone, and draw only the faults that can change its value. The
            darker a place, the larger the bound on the influence of a fault there. A dot outside
            the cone is a two-qubit fault's other half. For a transpiled circuit, pass
            ``observable.apply_layout(circuit.layout)``.
    """
    whole = faults_of(noise)
    frame, circuit = whole.frame, whole.frame.circuit
    if checks is None:
        chosen = list(whole.checks) if observable is None else []
    else:
        chosen = [_find_check(whole.checks, check) for check in checks]
    paths = trajectories(frame, check_images(frame, chosen))
    shades = paths.max(axis=0, initial=0)
    shades[((paths != 0) & (paths != shades)).any(axis=0)] = _DIFFER
    shown = np.ones(len(whole.table), bool)
    if observable is not None:
        shown, levels = shaded_cone(whole, observable)
        shades = np.where((shades == 0) & (levels >= 0), _CONE + levels, shades)
    rates = _site_rates(whole, shown)

    reached = shades.any(axis=0) | (rates.any(axis=(0, 1)) & (observable is not None))
    everything = (checks is None and observable is None) or not reached.any()
    wires = _order_wires(circuit, np.flatnonzero(reached | everything))
    shades, rates = shades[:, wires], rates[:, :, wires]
    # The size of a cell, in inches.
    across, down = np.clip(9.5 / len(shades), 0.1, 0.5), np.clip(7 / len(wires), 0.13, 0.4)
    figure, ax = canvas(ax, (max(1 + across * len(shades), 6.4), 1.3 + down * len(wires)))
    colours = ListedColormap(_SHADES)
    ax.imshow(
        shades.T, colours, vmin=0, vmax=len(_SHADES) - 1, aspect="auto", interpolation="nearest"
    )
    ax.hlines(range(len(wires)), -0.5, len(shades) - 0.5, "0.75", linewidth=0.4, zorder=1)
    _draw_gates(ax, circuit, wires)

    x, y = np.indices(shades.shape)
    areas = rates / max(rates.max(), 1e-12) * min(72 * min(0.42 * across, 0.8 * down), 10) ** 2
    handles: list[Artist] = [
        Patch(color=_SHADES[shade], label=_LABELS[shade]) for shade in np.unique(shades) if shade
    ]
    kinds = (0.15, RED, "undetected faults"), (-0.15, BLUE, "detected faults")
    for area, (shift, colour, label) in zip(areas, kinds, strict=True):
        on = area > 0
        ax.scatter(x[on] + shift, y[on], area[on], colour, linewidths=0, zorder=3, label=label)
        handles.append(Line2D([], [], color=colour, marker="o", linestyle="", label=label))
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(handles) if len(shades) * across > 1.6 * len(handles) else 3,
        frameon=False,
        columnspacing=1,
        handletextpad=0.4,
        fontsize=9,
    )
    ax.set_yticks(range(len(wires)), [str(circuit.qubits[wire]) for wire in wires], fontsize=8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="location (0 is after preparation, k after the k-th layer)", ylabel="qubit")
    ax.set(xlim=(-0.5, len(shades) - 0.5), ylim=(len(wires) - 0.5, -0.5))
    return figure


def _find_check(checks: Sequence[Parity], wanted: int | str) -> Parity:
    names = [check.name for check in checks]
    try:
        return checks[names.index(wanted) if isinstance(wanted, str) else wanted]
    except (ValueError, IndexError):
        raise EDPECError(
            f"There is no check {wanted!r}. Pass a list of names from {names}, or of indices."
        ) from None


def _on_wires(circuit: LayeredCircuit, sites: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum weights by location and wire, without the flips of mid-circuit bits."""
    sums = np.bincount(sites, weights, circuit.num_wire_sites)
    return sums[: circuit.num_wire_sites].reshape(-1, circuit.width)


def _site_rates(whole: CircuitFaults, shown: np.ndarray) -> np.ndarray:
    """Share each fault's rate among its sites: the undetected faults', then the detected ones'."""
    faults = whole.classes
    owners, sites, _ = whole.table.expand(faults.rows)
    sizes = np.bincount(owners, minlength=len(faults.rates))
    shares = (np.abs(faults.rates) * shown[faults.rows] / sizes)[owners]
    detected = faults.classes[owners] > 0
    circuit = whole.frame.circuit
    return np.array([_on_wires(circuit, sites, shares * on) for on in (~detected, detected)])


def _order_wires(circuit: LayeredCircuit, wires: np.ndarray) -> np.ndarray:
    """Put the wires in an order that makes the gates short, or keep theirs if it does as well."""
    joined = np.zeros((circuit.width, circuit.width), bool)
    for a, b in circuit.edges:
        joined[circuit.wires[a], circuit.wires[b]] = True
    joined = joined[np.ix_(wires, wires)]
    order = reverse_cuthill_mckee(csr_array(joined))
    order = order[::-1] if order[0] > order[-1] else order
    rows, (first, second) = np.argsort(order), np.nonzero(joined)
    shorter = np.abs(rows[first] - rows[second]).sum() < np.abs(first - second).sum()
    return wires[order] if shorter else wires


def _draw_gates(ax: Axes, circuit: LayeredCircuit, wires: np.ndarray) -> None:
    """Draw the gates among ``wires``, side by side where they would overlap."""
    rows = {wire: row for row, wire in enumerate(wires.tolist())}
    segments = []
    for location, layer in enumerate(circuit.layers):
        drawn = [
            [rows[w] for w in pair]
            for pair in layer.pairs * layer.depth
            if rows.keys() >= set(pair)
        ]
        ends: dict[int, int] = {}
        lanes = []
        for top, bottom in (spans := sorted((min(pair), max(pair)) for pair in drawn)):
            lanes.append(next((lane for lane, end in ends.items() if end < top), len(ends)))
            ends[lanes[-1]] = bottom
        for lane, (top, bottom) in zip(lanes, spans, strict=True):
            place = location + 0.5 + 0.4 * ((lane + 0.5) / len(ends) - 0.5)
            segments.append([(place, top), (place, bottom)])
    gates = np.reshape(segments, (-1, 2, 2))
    colour, width = ("0.15", 0.8) if len(wires) <= _FEW_ROWS else ("0.6", 0.4)
    ax.add_collection(LineCollection(list(gates), colors=colour, linewidths=width, zorder=2))
    # A measurement or a reset has one end.
    alone = gates[:, 0, 1] == gates[:, 1, 1]
    ax.plot(*gates[~alone].reshape(-1, 2).T, "o", color=colour, markersize=3 * width, zorder=2)
    ax.plot(*gates[alone, 0].T, "s", color=colour, markersize=6 * width, zorder=2)
