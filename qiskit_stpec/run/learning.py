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
from .submission import continuing

_NEEDS, _REMEDY = "Learning the noise takes", "Raise the limit, or lower num_randomizations."


class ProbeRuns:
    """Runs the rounds of one learning, which share a policy's caps.

    Args:
        job_ids: The jobs that the learning has had before. Its own are added to them.
    """

    def __init__(self, policy: Policy, device: Device, job_ids: Iterable[str]) -> None:
        self._policy, self._device, self.job_ids = policy, device, list(job_ids)
        self._seconds = 0.0

    def require_budget(self, rounds: Sequence[Sequence[Probe]], options: LearningOptions) -> None:
        """Refuse rounds of probes that would together pass the caps."""
        device, rule, probes = self._device, self._policy.leakage_filter, list(chain(*rounds))
        shots = options.num_randomizations * options.shots_per_randomization
        seconds = shots * sum(device.shot_seconds(probe.circuit, rule) for probe in probes)
        seconds += device.job_overhead * sum(map(bool, rounds))
        cost = Cost(learning=len(probes) * shots, seconds=seconds)
        Room(caps(self._policy, Cost())).require(cost, _NEEDS, _REMEDY)

    def run(self, study: Study, instructions: Instructions, entropy: int) -> list[Readings]:
        """Run each of a study's probes for its options' budget, and return the readings.

        ``entropy`` seeds whatever the client draws for them.
        """
        policy, device, options = self._policy, self._device, study.options
        size = options.num_randomizations, options.shots_per_randomization
        pieces = [Piece(Learning.kind, (k,), *size) for k in range(len(study.probes))]
        manifest = Manifest(
            policy, [], study, instructions, device.name, device.settings, str(entropy)
        )
        run = Run(manifest, device)
        # A session's clock has to start after the earlier rounds' seconds, or it counts them twice.
        run.budget.charged_before = self._seconds, 0.0
        run.budget.enter(device, policy)
        try:
            room = run.opening_room()
            run.take(Purchase(manifest, pieces))
            room.require(run.reduction.parts.cost(run.manifest.pieces), _NEEDS, _REMEDY)
            run.collect()
            if missing := run.describe_missing():
                raise EDPECError(missing)
        except BaseException as error:
            self.job_ids += run.slots.job_ids
            if not (self.job_ids or run.slots.error):
                raise
            remedy = (
                f"Its jobs are {self.job_ids}. To run only what is missing, pass these ids to "
                "learn_noise as job_ids."
            )
            if not isinstance(error, Exception):
                error.add_note(f"The learning is incomplete. {remedy}")
                raise
            cause = run.slots.error if isinstance(error, SubmissionStopped) else error
            raise EDPECError(f"The learning is incomplete ({cause}). {remedy}") from error
        self.job_ids += run.slots.job_ids
        self._seconds = run.budget.seconds(policy)
        return [each.readings for each in run.reduction.fits.learned]


class Salvaged(NamedTuple):
    """What earlier jobs hold for a learning.

    Attributes:
        readings: Of the jobs that succeeded.
        planned: The probes of the Estimator runs among them, whether they finished or not.
        manifests: Of the jobs that gave readings, unless a job is too old to carry one.
    """

    readings: list[Readings]
    planned: list[Probe]
    manifests: list[Manifest]

    def require_same_noise(self, device: Device) -> None:
        """Refuse to add readings from a device, or under settings, whose noise is another."""
        for manifest in self.manifests:
            if (before := continuing(manifest, device).conditions) != device.conditions:
                raise EDPECError(
                    f"The jobs ran under {before}, and the missing probes would run under "
                    f"{device.conditions}, where the noise differs. Pass the jobs' own options."
                )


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
    readings = [each for part in parts for each in part.readings]
    return Salvaged(readings, list(planned), [each for part in parts for each in part.manifests])


def _salvage_job(job: DeviceJob, leakage_filter: LeakageFilter) -> Salvaged:
    outcomes, payload = job.result()
    readings: list[Readings] = []
    planned: list[Probe] = []
    manifests: list[Manifest] = []
    ran_with = leakage_filter
    if origin := read_origin(payload):
        manifest = read_manifest(origin.manifest)
        shots = read_shots(origin.slot, manifest.jobs[origin.slot], outcomes, payload)
        parts = Parts(manifest)
        probes = (each for each in shots if each.piece.part in (Learning.kind, Angles.kind))
        readings = [parts.of(each.piece).tally(each, None) for each in probes]
        ran_with, manifests = manifest.policy.leakage_filter, [manifest] if readings else []
        if (study := manifest.study) and manifest.designs:
            listed = (study.probes[p.place[0]] for p in manifest.pieces if p.part == Learning.kind)
            planned = [probe for probe in listed if isinstance(probe, Probe)]
    elif stored := read_learning_job(payload):
        readings = [read(*pair) for pair in zip(stored.probes, outcomes, strict=True)]
        ran_with = stored.leakage_filter
    if readings and ran_with != leakage_filter:
        raise EDPECError(f"The jobs ran with leakage_filter={ran_with!r}. Pass that.")
    return Salvaged(readings, planned, manifests)
