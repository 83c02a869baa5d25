"""Plots of where checks reach, and of the noise that they miss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.sparse.csgraph import shortest_path

from ..errors import EDPECError
from ..logical.noise import LogicalNoise, faults_of
from ..spacetime.checks import check_images, trajectories
from ..spacetime.gates import LETTERS
from .canvas import BLUE, RED, canvas

_SHADES = "white", "#cfe8f7", "#fde3b5", "#cdeee0", "#dddddd"


def _site_rates(noise: LogicalNoise) -> np.ndarray:
    """Share each fault's rate among its sites: the undetected faults', then the detected ones'."""
    circuit, faults = faults_of(noise).frame.circuit, faults_of(noise).classes
    owners, sites, _ = faults_of(noise).table.expand(faults.rows)
    shares = (np.abs(faults.rates) / np.bincount(owners, minlength=len(faults.rates)))[owners]
    rates = np.zeros((2, len(faults_of(noise).frame.images)))
    np.add.at(rates, (np.minimum(faults.classes[owners], 1), sites), shares)
    return rates[:, : circuit.num_wire_sites].reshape(2, -1, circuit.width)


def plot_checks(
    noise: LogicalNoise, checks: Sequence[int] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the checks' trajectories over the circuit, with detected and undetected faults.

    A dot's area is the rate of the faults at that place.

    Args:
        noise: For instance a plan's ``logical_noise``.
        checks: Indices into ``noise.checks`` of the trajectories to shade. The default is all.
    """
    frame, circuit = faults_of(noise).frame, faults_of(noise).frame.circuit
    chosen = (
        faults_of(noise).checks
        if checks is None
        else [faults_of(noise).checks[index] for index in checks]
    )
    paths = trajectories(frame, check_images(frame, chosen))
    shades = paths.max(axis=0, initial=0)
    shades[((paths != 0) & (paths != shades)).any(axis=0)] = 4
    size = min(3 + 0.45 * len(shades), 18), min(1.8 + 0.3 * circuit.width, 16)
    figure, ax = canvas(ax, size)
    ax.imshow(shades.T, cmap=ListedColormap(_SHADES), vmin=0, vmax=4, aspect="auto")
    ax.hlines(range(circuit.width), -0.5, len(shades) - 0.5, "0.75", linewidth=0.5, zorder=1)
    for location, layer in enumerate(circuit.layers, 1):
        for index, pair in enumerate(layer.pairs):
            place = location - 0.5 + 0.3 * ((index + 0.5) / len(layer.pairs) - 0.5)
            marker = "." if len(pair) == 2 else "s"
            ax.plot([place] * len(pair), pair, "k", marker=marker, linewidth=0.6, markersize=4)
    rates = _site_rates(noise)
    x, y = np.indices(shades.shape)
    for part, shift, colour in zip(rates, (0.13, -0.13), (RED, BLUE), strict=True):
        ax.scatter(
            x + shift, y, 70 * part / max(rates.max(), 1e-12), colour, linewidths=0, zorder=3
        )
    labels = [f"check is {letter}" for letter in LETTERS[1:]] + ["checks differ"]
    handles = [
        *(Patch(color=c, label=text) for c, text in zip(_SHADES[1:], labels, strict=True)),
        Line2D([], [], color=BLUE, marker="o", linestyle="", label="detected"),
        Line2D([], [], color=RED, marker="o", linestyle="", label="undetected"),
    ]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    ax.set_yticks(range(circuit.width), map(str, circuit.qubits), fontsize=8)
    ax.set(xlabel="location (0 is after preparation, k after the k-th layer)", ylabel="qubit")
    return figure


def plot_noise(
    noise: LogicalNoise,
    coordinates: Mapping[int, Sequence[float]] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the rate of the undetected faults on each qubit and edge, summed over the circuit.

    Args:
        noise: For instance a plan's ``logical_noise``.
        coordinates: Where to draw each physical qubit. The default unfolds the gates' graph.
    """
    circuit, faults = faults_of(noise).frame.circuit, faults_of(noise).classes
    edges = [tuple(circuit.wires[qubit] for qubit in edge) for edge in circuit.edges]
    totals: dict[tuple[int, ...], float] = dict.fromkeys(edges, 0.0)
    on_qubits = np.zeros(circuit.width)
    for fault in range(faults.starts[1]):
        sites = faults_of(noise).table.expand(faults.rows[fault : fault + 1])[1]
        wires = tuple(np.unique(sites % circuit.width).tolist())
        if len(wires) == 2:
            totals[wires] = totals.get(wires, 0) + faults.rates[fault]
        else:
            on_qubits[list(wires)] += faults.rates[fault] / len(wires)
    if coordinates is None:
        points = _unfold(circuit.width, edges)
    elif missing := [qubit for qubit in circuit.qubits if qubit not in coordinates]:
        raise EDPECError(f"coordinates lacks the qubits {missing}. Add them, or pass None.")
    else:
        points = np.array([coordinates[qubit] for qubit in circuit.qubits], float)

    figure, ax = canvas(ax, (7.5, 5.5))
    scale = Normalize(0, max([*on_qubits, *totals.values(), 1e-12]))
    segments = [points[list(edge)] for edge in totals]
    ax.add_collection(LineCollection(segments, colors="0.6", linewidths=6.5, zorder=0))
    lines = LineCollection(segments, cmap="Oranges", norm=scale, linewidths=5, zorder=1)
    lines.set_array(list(totals.values()))
    ax.add_collection(lines)
    read = {qubit for check in faults_of(noise).checks for qubit in check.qubits}
    size = min(320, 16000 / circuit.width)
    for marker, label in ("s", "in a check"), ("o", "other"):
        on = [(qubit in read) == (marker == "s") for qubit in circuit.qubits]
        style: dict[str, Any] = {"marker": marker, "edgecolors": "k", "zorder": 2}
        x, y = points[on].T
        ax.scatter(x, y, size, on_qubits[on], cmap="Oranges", norm=scale, **style)
        ax.scatter([], [], 60, "white", label=label, **style)
    for qubit, point, rate in zip(circuit.qubits, points, on_qubits, strict=True):
        colour = "white" if rate > 0.6 * (scale.vmax or 1) else "black"
        font = {"size": size**0.5 / 2.4, "color": colour}
        ax.text(point[0], point[1], str(qubit), font, ha="center", va="center")
    figure.colorbar(lines, ax=ax, label="undetected rate Σλ", shrink=0.8)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return figure


def _unfold(count: int, edges: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Place the wires so that their distances match those in the graph, by stress majorisation."""
    adjacent = np.zeros((count, count))
    for a, b in edges:
        adjacent[a, b] = 1
    distances = shortest_path(adjacent, directed=False)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = np.random.default_rng(0).normal(0, 0.01, (count, 2))
    points[:, :count] += (vectors * np.sqrt(np.abs(values)))[:, :-3:-1]
    weights = np.divide(1, distances**2, np.zeros_like(distances), where=distances > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(200):
        gaps = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(count)
        pulls = weights * distances / gaps
        points = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ points
    return points
