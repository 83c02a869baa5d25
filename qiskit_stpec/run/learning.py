"""Learning by itself is a run of one round that has no PUB."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from ..budget.limits import Cost, Room, caps
from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, JobFailed, LeakageFilter
from ..execution.instructions import Instructions
from ..execution.waiting import Progress, as_finished
from ..learning.options import LearningOptions
from ..learning.probes import Probe
from ..learning.readings import Readings, read
from ..learning.study import Study
from ..parts.angles import Angles
from ..parts.kinds import Parts
from ..parts.learning import Learning
from ..parts.manifest import Manifest, Piece
from ..parts.part import Purchase
from ..storage.jobs import read_learning_job, read_origin, read_shots
from ..storage.manifest import read_manifest
from ..strategy.policy import Policy
from .run import Run, SubmissionStopped

_NEEDS, _REMEDY = "Learning the noise takes", "Raise the limit, or lower num_randomizations."


def require_budget(
    runs: Sequence[Sequence[Probe]], options: LearningOptions, policy: Policy, device: Device
) -> None:
    """Refuse a learning whose runs of probes would together pass a policy's caps."""
    probes, overhead = list(chain(*runs)), device.job_overhead * sum(map(bool, runs))
    shots = options.num_randomizations * options.shots_per_randomization
    seconds = sum(device.shot_seconds(probe.circuit, policy.leakage_filter) for probe in probes)
    cost = Cost(learning=len(probes) * shots, seconds=seconds * shots + overhead)
    Room(caps(policy, Cost())).require(cost, _NEEDS, _REMEDY)


def run_probes(
    study: Study, instructions: Instructions, policy: Policy, device: Device, entropy: int
) -> list[Readings]:
    """Run each of a study's probes for its options' budget, and return the readings.

    ``entropy`` seeds whatever the client draws for them.
    """
    count, shots = study.options.num_randomizations, study.options.shots_per_randomization
    pieces = [Piece(Learning.kind, (k,), count, shots) for k in range(len(study.probes))]
    manifest = Manifest(policy, [], study, instructions, device.name, device.settings, str(entropy))
    run = Run(manifest, device)
    room = run.opening_room()
    run.take(Purchase(manifest, pieces))
    room.require(run.reduction.parts.cost(run.manifest.pieces), _NEEDS, _REMEDY)
    try:
        run.collect()
        if missing := run.describe_missing():
            raise EDPECError(missing)
    except Exception as error:
        cause = run.slots.error if isinstance(error, SubmissionStopped) else error
        raise EDPECError(
            f"The learning is incomplete ({cause}). Its jobs are {run.slots.job_ids}. To run only "
            "what is missing, pass these ids to learn_noise as job_ids."
        ) from error
    return [each.readings for each in run.reduction.fits.learned]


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
        parts = Parts(manifest)
        probes = (each for each in shots if each.piece.part in (Learning.kind, Angles.kind))
        readings = [parts.of(each.piece).tally(each, None) for each in probes]
        ran_with = manifest.policy.leakage_filter
        if (study := manifest.study) and manifest.designs:
            listed = (study.probes[p.place[0]] for p in manifest.pieces if p.part == Learning.kind)
            planned = [probe for probe in listed if isinstance(probe, Probe)]
    elif stored := read_learning_job(payload):
        readings = [read(*pair) for pair in zip(stored.probes, outcomes, strict=True)]
        ran_with = stored.leakage_filter
    if readings and ran_with != leakage_filter:
        raise EDPECError(f"The jobs ran with leakage_filter={ran_with!r}. Pass that.")
    return Salvaged(readings, planned)
