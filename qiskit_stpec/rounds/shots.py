"""Choose how many shots each of a PUB's randomizations has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..budget.rule import Account
from ..execution.experiment import Device
from ..parts.manifest import Manifest
from ..parts.prospects import Prospects
from ..strategy.term_variances import MOST_SHOTS


def with_cheapest_shots(
    manifest: Manifest, prospects: Prospects, device: Device, recalled: Mapping[int, np.ndarray]
) -> Manifest:
    """Return a run whose designs have the user's shots per randomization, or else the cheapest.

    Those are the device's fewest, or a power of two above that. Fewer shots lower the variance for
    the same total, and take more randomizations, which a device has to load. ``recalled`` is as for
    the sizer.
    """
    policy, designs, study = manifest.policy, manifest.designs, manifest.study
    least = max((device.least_shots(design.circuit) for design in designs), default=1)
    least = max(int(min(least, MOST_SHOTS)), device.min_shots)
    trials = sorted({max(1 << power, least) for power in range(MOST_SHOTS.bit_length())})
    trials = [s for s in trials if s <= _most_under_budget(manifest, device)] or trials[:1]
    trials = [policy.shots_per_randomization] if policy.shots_per_randomization else trials
    costs = np.zeros((len(designs), len(trials)))
    for pub, row in enumerate(costs):
        ratio = recalled[pub][:, Account.CIRCUIT].max(initial=0) if pub in recalled else 1.0
        row[:] = [_cost(manifest, prospects, pub, shots, ratio) for shots in trials]
    # PUBs that learn agree, so that they share jobs.
    learns = [design.learns for design in designs]
    costs[learns] = costs[learns].sum(axis=0)
    if study is not None and not policy.num_randomizations:
        costs[learns] += study.least_randomizations * np.array(trials)
    # Each further number of shots takes a job of its own.
    best, together = costs.argmin(axis=1), costs.sum(axis=0)
    saved, further = together.min() - costs.min(axis=1).sum(), len(set(best)) - 1
    if further > 0 and saved < further * overhead_shots(manifest, 0, device):
        best[:] = together.argmin()
    chosen = zip(designs, best, strict=True)
    designs = [replace(design, shots_per_randomization=trials[k]) for design, k in chosen]
    return replace(manifest, designs=designs)


def _most_under_budget(manifest: Manifest, device: Device) -> float:
    """Return the most shots at which a budget still buys each point and gain a first round."""
    if not (budget := manifest.policy.budget_qpu_seconds):
        return np.inf
    rule, each = manifest.policy.leakage_filter, 0.0
    for design in (design for design in manifest.designs if design.settings):
        experiments = design.task.reported_points * (len(design.gains.gains) if design.gains else 1)
        each += experiments * device.shot_seconds(design.circuit, rule)
    return budget / max(each * tuning.FIRST_RANDOMIZATIONS, 1e-300)


def _cost(manifest: Manifest, prospects: Prospects, pub: int, shots: int, ratio: float) -> float:
    """Return a PUB's cost in shots, if its variance is ``ratio`` times the worst state's.

    If its randomizations are fixed, return how far it misses its precision.
    """
    task, worst = manifest.designs[pub].task, prospects.predicted(pub, typical=False)
    if count := manifest.policy.num_randomizations:
        variance = worst.circuit(shots).sum(axis=1).max(initial=0) / count
        return max(variance / task.precision**2, 1)
    needed = ratio * worst.cheapest(shots).max(initial=0) / task.precision**2
    needed = max(needed, tuning.LEAST_FOR_VALUE) * task.reported_points
    return max(needed, tuning.LEAST_FOR_POINT * len(task.angles)) * (
        shots + tuning.RANDOMIZATION_COST
    )


def overhead_shots(manifest: Manifest, pub: int, device: Device) -> float:
    """Return how many shots of a PUB take as long as the fixed time of a job."""
    circuit = manifest.designs[pub].circuit
    if not (device.job_overhead and circuit.qubits):
        return 0.0
    return device.job_overhead / device.shot_seconds(circuit, manifest.policy.leakage_filter)
