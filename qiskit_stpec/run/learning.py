"""Learning by itself is a run of one round that has no PUB."""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..budget.caps import too_much_learning
from ..budget.learning import Purchase
from ..budget.manifest import Manifest
from ..budget.pieces import Piece, Role
from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, JobFailed, LeakageFilter
from ..execution.instructions import Instructions
from ..execution.waiting import Progress, as_finished
from ..learning.options import LearningOptions
from ..learning.probes import Probe
from ..learning.readings import Readings, read
from ..learning.study import Study
from ..statistics.fits import read_probes
from ..storage.jobs import read_learning_job, read_origin, read_shots
from ..storage.manifest import read_manifest
from ..strategy.policy import Policy
from .limits import Limits
from .run import Run, SubmissionStopped
from .submission import add_round

_SALVAGED = Role.LEARNING, Role.ANGLES


def require_budget(probes: int, options: LearningOptions, max_shots: int | None) -> None:
    """Refuse a learning of so many probes if it would take more than ``max_shots``."""
    total = probes * options.num_randomizations * options.shots_per_randomization
    if max_shots is not None and total > max_shots:
        raise too_much_learning(total, max_shots)


def run_probes(
    study: Study, instructions: Instructions, policy: Policy, device: Device, entropy: int
) -> list[Readings]:
    """Run each of a study's probes for its options' budget, and return the readings.

    ``entropy`` seeds whatever the client draws for them.
    """
    count, shots = study.options.num_randomizations, study.options.shots_per_randomization
    pieces = [Piece(Role.LEARNING, -1, k, 0, count, shots) for k in range(len(study.probes))]
    manifest = Manifest(
        run_id=str(uuid.uuid4()),
        entropy=str(entropy),
        policy=policy,
        designs=[],
        study=study,
        instructions=instructions,
        rounds=[],
        stepwise=False,
        plans=np.zeros(0),
        device=device.name,
        device_settings=device.settings,
    )
    manifest, limits = add_round(manifest, Purchase(study, pieces), device), Limits(device)
    if manifest.seconds > (limit := limits.at_start(device)).seconds:
        raise EDPECError(
            f"Learning the noise takes {manifest.seconds:.4g} s of QPU time, and {limit.name} "
            f"leaves {limit.seconds:.4g} s. Allow it more time, or lower num_randomizations."
        )
    run = Run(manifest, device, limits=limits)
    try:
        run.submit_missing()
        with Progress("Learning noise") as progress:
            run.download(progress)
        if missing := run.describe_missing():
            raise EDPECError(missing)
    except Exception as error:
        cause = run.submission_error if isinstance(error, SubmissionStopped) else error
        raise EDPECError(
            f"The learning is incomplete ({cause}). Its jobs are "
            f"{[job.job_id() for job in run.slots.all_jobs]}. To run only what is missing, pass "
            "these ids to learn_noise as job_ids."
        ) from error
    return [probe.readings for probe in run.reduction.fits.probes(Role.LEARNING)]


class Salvaged(NamedTuple):
    """What earlier jobs hold for a learning.

    Attributes:
        readings: Of the jobs that succeeded.
        planned: The probes of the Estimator runs among them, whether they finished or not.
    """

    readings: list[Readings]
    planned: list[Probe]


def salvage(jobs: Iterable[DeviceJob], leakage_filter: LeakageFilter) -> Salvaged:
    """Wait for the jobs of earlier learnings or runs, and return their probes' readings."""
    waiting = dict(enumerate(jobs))
    with Progress("Learning noise") as progress:
        ended = list(as_finished(waiting, dict.fromkeys(waiting, 0), progress))
    parts = []
    # Jobs end in any order, and a seed has to give one result.
    for key in sorted(key for key, status in ended if status == "DONE"):
        with suppress(JobFailed):
            parts.append(_salvage_job(waiting[key], leakage_filter))
    planned = dict.fromkeys(probe for part in parts for probe in part.planned)
    return Salvaged([readings for part in parts for readings in part.readings], list(planned))


def _salvage_job(job: DeviceJob, leakage_filter: LeakageFilter) -> Salvaged:
    outcomes, payload = job.result()
    readings: list[Readings] = []
    planned: list[Probe] = []
    ran_with = leakage_filter
    if origin := read_origin(payload):
        manifest = read_manifest(origin.manifest)
        shots = read_shots(origin.slot, manifest.jobs[origin.slot], outcomes, payload)
        readings = [p.readings for p in read_probes(manifest, shots) if p.role in _SALVAGED]
        ran_with = manifest.policy.leakage_filter
        if (study := manifest.study) and manifest.designs:
            listed = (study.probes[p.place] for p in manifest.pieces if p.role == Role.LEARNING)
            planned = [probe for probe in listed if isinstance(probe, Probe)]
    elif stored := read_learning_job(payload):
        readings = [read(*pair) for pair in zip(stored.probes, outcomes, strict=True)]
        ran_with = stored.leakage_filter
    if readings and ran_with != leakage_filter:
        raise EDPECError(f"The jobs ran with leakage_filter={ran_with!r}. Pass that.")
    return Salvaged(readings, planned)
