"""A device, with the copies of a circuit on it."""

from __future__ import annotations

from itertools import chain, cycle

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from qiskit.primitives import PubResult
from qiskit.providers import BackendV2

from ..errors import EDPECError
from ..report.plan import Plan
from .canvas import BLUE, GREEN, ORANGE, PINK, RED, SKY, canvas
from .faults import unfold


def plot_copies(source: Plan | PubResult, backend: BackendV2, ax: Axes | None = None) -> Figure:
    """Draw a device's qubits, with those of each copy in one colour. The circuit's own are red.

    Args:
        source: A PUB's plan, or its result if that has copies. A copy that the result has left out
            is grey.
        backend: The device that it is for.

    Returns:
        The figure of ``ax``, or a new one.
    """
    if isinstance(source, Plan):
        places, counted = source.copies, [True] * len(source.copies)
    elif copies := source.metadata.get("copies"):
        places, counted = copies["qubits"], copies["shares"] > 0
    else:
        raise EDPECError("The result has no copies. Pass its plan, to see where the circuit lies.")
    coupling, highest = backend.coupling_map, max(map(max, filter(None, places)), default=0)
    if coupling is None or highest >= coupling.size():
        raise EDPECError(
            f"The coupling map of {backend.name} has no qubit {highest}. Pass the backend that the "
            "circuit was transpiled for."
        )
    edges = sorted({tuple(sorted(edge)) for edge in coupling.get_edges()})
    points, size = unfold(coupling.size(), edges), min(320, 24000 / coupling.size())
    figure, ax = canvas(ax, (8, 6.5))
    ax.add_collection(LineCollection([points[list(e)] for e in edges], colors="0.8", zorder=0))
    ax.scatter(points[:, 0], points[:, 1], size / 4, "0.8")
    colours = chain([RED], cycle([BLUE, GREEN, ORANGE, SKY, PINK]))
    for qubits, colour, counts in zip(places, colours, counted, strict=False):
        colour = colour if counts else "0.5"
        own = [points[list(edge)] for edge in edges if set(edge) <= set(qubits)]
        ax.add_collection(LineCollection(own, colors=colour, linewidths=4, zorder=1))
        x, y = points[list(qubits)].T
        ax.scatter(x, y, size, colour, zorder=2)
        for qubit, *point in zip(qubits, x, y, strict=True):
            font = {"size": size**0.5 / 2.3, "color": "white"}
            ax.text(point[0], point[1], str(qubit), font, ha="center", va="center")
    ax.set_title(f"{len(places)} place(s) on {backend.name}")
    ax.set_aspect("equal")
    ax.set_axis_off()
    return figure
