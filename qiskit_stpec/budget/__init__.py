"""What a run may spend, and the cheapest way to spend it. Internal.

``rule`` and ``allocation`` are pure functions of arrays, and know nothing of circuits. ``budget``
knows what a run's jobs were charged, and ``limits`` is the one place that refuses a run for its
cost. Every tuned number that decides on shots is in ``tuning``.
"""
