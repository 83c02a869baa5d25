"""Plots. Each function draws on ``ax``, or on a new figure, and returns the figure."""

from .checks import plot_checks
from .copies import plot_copies
from .faults import plot_noise
from .gains import plot_gains
from .run import plot_values
from .twins import plot_twins
from .values import plot_methods, plot_overhead, plot_predictions

__all__ = [
    "plot_checks",
    "plot_copies",
    "plot_gains",
    "plot_methods",
    "plot_noise",
    "plot_overhead",
    "plot_predictions",
    "plot_twins",
    "plot_values",
]
