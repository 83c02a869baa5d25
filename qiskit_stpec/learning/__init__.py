"""Characterisation experiments and their fit. Internal."""
