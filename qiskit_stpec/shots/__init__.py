"""Variances in, the next round out. Nothing here spends or reads a shot. Internal."""
