"""Variances in, the next round out: how many shots next, and why.

``rule`` is the rule, on plain arrays, and ``rounds`` applies it to a manifest. Nothing here reads
a shot or submits a job. Every tuned number is in ``tuning``.
"""
