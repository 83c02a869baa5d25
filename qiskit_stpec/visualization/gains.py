"""An extrapolated value, against the gain."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from qiskit.primitives import PubResult

from ..errors import EDPECError
from ..extrapolation.fit import band
from ..extrapolation.prior import Prior
from ..statistics.estimates import Curves
from ..statistics.gains import filled
from .canvas import BLUE, RED, SKY, canvas


def plot_gains(
    result: PubResult, index: int = 0, *, exact: float | None = None, ax: Axes | None = None
) -> Figure:
    """Draw one extrapolated value: what was measured at each gain, and the posterior's band.

    The band and the error bars are one standard error. Only the value at a gain of 0 also has the
    errors of the calibration and of the model.

    Args:
        result: The result of a PUB that was extrapolated.
        index: The value's place in the flattened ``evs``.
        exact: The exact value.
    """
    if not (found := result.metadata.get("extrapolation")):
        raise EDPECError(
            'The result has no values at gains. They come from a run whose metadata["method"] is '
            '"extrapolation". For a merged result, plot each of its runs.'
        )
    if index not in range(result.data.size):
        raise EDPECError(f"index is {index!r}, and the result has {result.data.size} value(s).")
    gains, index = found["gains"], int(index)
    values, stds = (found[name].reshape(-1, len(gains))[[index]] for name in ("values", "stds"))
    prior = Prior(**{name: field.ravel()[[index]] for name, field in found["prior"].items()})
    at = np.linspace(0, 1.05 * gains[-1], 60)
    (means,), (widths,) = band(prior, gains, *filled(Curves(prior, gains, values, stds)), at)
    figure, ax = canvas(ax)
    ax.fill_between(at, means - widths, means + widths, color=SKY, alpha=0.35, lw=0)
    ax.plot(at, means, color=SKY, label="posterior")
    ax.errorbar(gains, values[0], stds[0], fmt="o", color=BLUE, capsize=2, label="measured")
    value, std = result.data.evs.flat[index], result.data.stds.flat[index]
    ax.errorbar([0], [value], [std], fmt="s", color=RED, capsize=2, label="extrapolated")
    if exact is not None:
        ax.plot([0], [exact], "k_", ms=16, label="exact")
    ax.set(xlabel="gain on the logical noise", ylabel="expectation value")
    ax.legend(frameon=False)
    return figure
