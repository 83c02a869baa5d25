"""Simulate the paper's Ising experiment in saved rounds, so that it can stop and resume."""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import Any

from qiskit.primitives import PubResult

from .. import EDPECEstimator, EDPECJob, EDPECWarning, PauliNoiseSimulator
from ..library import Workload
from ..report.merging import RunResult, merge_results

DEPTHS = (2, 4, 6)
# The shots of one round at each depth. As in the paper, raw and ED share a smaller budget.
_ROUND: dict[str, tuple[dict[str, Any], tuple[int, ...]]] = {
    "ED+PEC": ({"post_select": True, "order": 2}, (192, 320, 448)),
    "PEC": ({"post_select": False, "order": 1}, (96, 96, 96)),
    "ED": ({"post_select": True, "order": 0}, (64, 64, 64)),
}


def _path(folder: Path, method: str, steps: int, number: int) -> Path:
    return folder / f"{method}-{steps}-steps-round-{number}.stpec"


def simulate(workload: Workload, folder: Path, minutes: float) -> None:
    """Add rounds until the rounds in the folder have taken ``minutes``, but do at least one."""
    folder.mkdir(parents=True, exist_ok=True)
    clock = folder / "seconds.txt"
    lattice, noise = workload.lattice, workload.noise
    observables = [
        lattice.magnetisation(),
        *lattice.site_observables(),
        *lattice.bond_observables(),
    ]
    number = 0
    while True:
        for index, (method, (options, shots)) in enumerate(_ROUND.items()):
            for steps, count in zip(DEPTHS, shots, strict=True):
                if (path := _path(folder, method, steps, number)).exists():
                    continue
                spent = sum(map(float, clock.read_text().split())) if clock.exists() else 0
                if number and spent >= 60 * minutes:
                    return
                print(
                    f"Round {number + 1}: {method}, {steps} steps "
                    f"({spent / 60:.0f} of {minutes:g} minutes)"
                )
                start, seed = time.monotonic(), 100 * number + 10 * index + steps
                budget = {
                    # The first round is always run, so it is kept to a few minutes.
                    "num_randomizations": count if number else count // 2,
                    "shots_per_randomization": 1,
                    "seed": seed,
                    # The model is the simulator's own, so twins could only raise false alarms.
                    "validation": False,
                }
                estimator = EDPECEstimator(
                    PauliNoiseSimulator(noise, seed), {"noise": noise, **options, **budget}
                )
                estimator.run([(lattice.circuit(steps), observables)]).save(path)
                with clock.open("a") as file:
                    print(time.monotonic() - start, file=file)
        number += 1


def collect(folder: Path, steps: int) -> dict[str, PubResult]:
    """Merge the saved rounds of one depth. Raw values are ED's shots without post-selection."""
    jobs = {
        method: [EDPECJob.load(path) for path in sorted(folder.glob(f"{method}-{steps}-steps-*"))]
        for method in _ROUND
    }
    with warnings.catch_warnings():
        # One round has few survivors. The merged result has many.
        warnings.filterwarnings("ignore", ".*(rest on fewer|exceeds the error bar)", EDPECWarning)
        unselected = (job.reanalyse(post_select=False) for job in jobs["ED"])
        raw = merge_results([RunResult(each, learned_alone=False) for each in unselected])
        return {"raw": raw} | {name: EDPECJob.merge(jobs[name])[0] for name in reversed(_ROUND)}
