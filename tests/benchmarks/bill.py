"""python -m tests.benchmarks.bill"""

from contextlib import nullcontext

import numpy as np

from tests.benchmarks import tasks
from tests.benchmarks.common import main

SEEDS = 20
ROWS = [
    ("plaquette", "simulator", nullcontext),
    ("plaquette", "a backend's shots", tasks.as_backend),
    ("two_plaquettes", "simulator", nullcontext),
    ("two_plaquettes", "a backend's shots", tasks.as_backend),
    ("ising49", "simulator, without what Clifford angles make exact", tasks.without_clifford_gain),
    ("ising49", "a backend's shots, flattered by its Clifford angles", tasks.as_backend),
]


def measure(small):
    """All shots for a precision, learning and validation included, at the default settings."""
    for name, label, conditions in ROWS[: 1 if small else None]:
        with conditions():
            rows = list(tasks.run(name, range(2 if small else SEEDS)))
        ours = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
        yield (
            f"{name}, {label}",
            f"{ours['total'].mean():,.0f} ± {ours['total'].std() / len(rows) ** 0.5:,.0f} shots "
            f"({ours['learning'].mean():,.0f} learning), true error "
            f"{np.sqrt(np.mean(ours['error'] ** 2)):.2f} and stds {ours['std'].mean():.2f} (at "
            f"most {ours['std'].max():.2f}) of the precision, {ours['warned'].sum():.0f} warned",
        )


if __name__ == "__main__":
    main(measure)
