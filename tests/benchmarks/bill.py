"""python -m tests.benchmarks.bill"""

from contextlib import nullcontext

import numpy as np

from tests.benchmarks import tasks
from tests.benchmarks.common import main

SEEDS = 20


def measure(small):
    """All shots for a precision, learning and validation included, at the default settings."""
    for name in list(tasks.TASKS)[: 1 if small else None]:
        stand_in = tasks.without_clifford_gain if name == "ising49" else nullcontext
        with tasks.as_backend(), stand_in():
            rows = list(tasks.run(name, range(2 if small else SEEDS)))
        ours = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
        yield (
            name,
            f"{ours['total'].mean():,.0f} ± {ours['total'].std() / len(rows) ** 0.5:,.0f} shots "
            f"({ours['learning'].mean():,.0f} learning), true error "
            f"{np.sqrt(np.mean(ours['error'] ** 2)):.2f} and stds {ours['std'].mean():.2f} (at "
            f"most {ours['std'].max():.2f}) of the precision, {ours['warned'].sum():.0f} warned",
        )


if __name__ == "__main__":
    main(measure)
