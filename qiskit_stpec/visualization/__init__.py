"""Plots. Each function draws on ``ax``, or on a new figure, and returns the figure."""

from .faults import plot_checks, plot_noise
from .values import plot_methods, plot_overhead, plot_predictions

__all__ = ["plot_checks", "plot_methods", "plot_noise", "plot_overhead", "plot_predictions"]
