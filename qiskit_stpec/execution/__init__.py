"""Experiments in, corrected bits out, on Runtime or on the simulator. Internal."""
