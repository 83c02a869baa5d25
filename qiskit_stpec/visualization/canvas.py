"""What the plots share."""

from __future__ import annotations

from typing import cast

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The Okabe-Ito palette, which colour-blind readers can tell apart.
ORANGE, SKY, GREEN, BLUE, RED, PINK = (
    "#E69F00",
    "#56B4E9",
    "#009E73",
    "#0072B2",
    "#D55E00",
    "#CC79A7",
)
SERIES = (("0.5", "v"), (SKY, "s"), (PINK, "D"), (GREEN, "o"), (ORANGE, "^"), (BLUE, "P"))


def canvas(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> tuple[Figure, Axes]:
    """Return the given axes with their figure, or new ones."""
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")
    return cast(Figure, ax.get_figure(root=True)), ax
