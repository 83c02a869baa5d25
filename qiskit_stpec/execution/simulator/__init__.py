"""Experiments on the embedded simulator. Internal."""
