"""Tallies and a model in; values, error bars and warnings out. Internal."""
