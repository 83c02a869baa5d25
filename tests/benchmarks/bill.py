"""python -m tests.benchmarks.bill (from a clone, since it runs release 0.1.0 beside this code)"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np

from tests.benchmarks import tasks
from tests.benchmarks.common import main

RELEASE = "0a7f8e0"
SEEDS = 20


def released(name):
    """One run of the release. Its shots hardly depend on the seed, and take minutes to simulate."""
    root = Path(__file__).parents[2]
    packed = subprocess.check_output(["git", "archive", RELEASE, "qiskit_stpec"], cwd=root)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
        command = [sys.executable, tasks.__file__, name, "1"]
        paths = os.environ | {"PYTHONPATH": folder}
        return json.loads(subprocess.check_output(command, cwd=folder, env=paths))


def measure(small):
    """All shots for a precision, learning and validation included, at the default settings."""
    for name in ["readme"] if small else tasks.TASKS:
        rows = list(tasks.run(name, range(2 if small else SEEDS)))
        ours = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
        yield (
            name,
            f"{ours['total'].mean():,.0f} shots ({ours['learning'].mean():,.0f} learning), true "
            f"error {np.sqrt(np.mean(ours['error'] ** 2)):.2f} and stds {ours['std'].mean():.2f} "
            f"(at most {ours['std'].max():.2f}) of the precision, "
            f"{ours['warned'].sum():.0f} warned",
        )
        if not small:
            old = released(name)
            yield (
                "  release 0.1.0",
                f"{old['total']:,} shots ({old['learning']:,} learning), stds {old['std']:.2f} of "
                f"the precision: {old['total'] / ours['total'].mean():.0f} times as many",
            )


if __name__ == "__main__":
    main(measure)
