"""A map of the noise that the checks miss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.sparse.csgraph import shortest_path

from ..errors import EDPECError
from ..logical.noise import LogicalNoise, faults_of
from .canvas import canvas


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
        points = unfold(circuit.width, edges)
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


def unfold(count: int, edges: Sequence[tuple[int, ...]]) -> np.ndarray:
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
