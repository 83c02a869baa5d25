"""Take up a run that has stopped: change its mode and its caps, and pay for what it lacks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import inf

from ..budget import tuning
from ..budget.budget import known
from ..budget.limits import Cost, Holder, Limit, with_caps
from ..errors import EDPECError
from ..execution.experiment import Device
from .recovery import catch_up
from .run import Run
from .slots import FAILED
from .submission import continuing

TIMEOUT_REMEDY = (
    "Give it more time with resubmit(max_execution_time=…), or with resubmit(max_qpu_seconds=…) if "
    "the cap set its limit. result(partial=True) estimates from the rest."
)


def resume(
    run: Run, mode: Device | None, caps: Mapping[str, float], job_seconds: int | None
) -> None:
    """Submit the jobs that a run lacks, or else its next round if one is called for.

    Args:
        run: The run, which may have been recovered or loaded.
        mode: Another mode on the same device, or ``None`` for the run's own.
        caps: New values for some of the policy's caps, by name.
        job_seconds: A new limit on each job's QPU time.

    Raises:
        SubmissionStopped: If a submission fails.
    """
    with run.lock:
        device = _choose_device(run, mode)
        run.device = device = _change_limits(run, device, caps, job_seconds).reopened()
    catch_up(run)
    with run.lock:
        lacking = (slot for slot, status in enumerate(run.statuses()) if status in (None, *FAILED))
        if missing := {slot: known(run.manifest.job_seconds(slot)) for slot in lacking}:
            _require_time_for(run, device, missing)
        run.stopped, run.slots.due, rounds = None, list(missing), len(run.manifest.rounds)
        run.budget.most_rounds = rounds + tuning.MOST_ROUNDS
    run.go_on(lambda: run.complete and len(run.manifest.rounds) == rounds)


def _choose_device(run: Run, mode: Device | None) -> Device:
    """Return the device for a run's later jobs, and count the run's time on it from now on.

    If its session has ended, or the session's ``max_time`` has stopped the run, that is the same
    backend in job mode.
    """
    if (device := continuing(run.manifest, mode) if mode else run.device) is None:
        raise EDPECError("A recovered or loaded run has no mode. Pass one to resubmit.")
    stop, state = run.stopped, device.session_state()
    out_of_time = not mode and isinstance(stop, Limit) and stop.holder is Holder.SESSION
    if leaves := out_of_time or bool(state and state.ending):
        device = device.in_job_mode()
    if mode or leaves:
        run.budget.enter(device, run.manifest.policy)
    return device


def _change_limits(
    run: Run, device: Device, caps: Mapping[str, float], job_seconds: int | None
) -> Device:
    """Put new limits in a run's manifest, and return the device under them."""
    settings = run.manifest.device_settings
    if job_seconds and "executor" in settings:
        executor = settings["executor"] | {"max_execution_time": job_seconds}
        device = device.with_settings(settings := settings | {"executor": executor})
    if caps or run.manifest.policy.shares_limits:
        # The user asks for more than the run was expected to buy.
        run.manifest = replace(run.manifest, expected_seconds=())
    if caps or job_seconds:
        policy = with_caps(run.manifest.policy, caps)
        run.manifest = replace(run.manifest, policy=policy, device_settings=settings)
    return device


def _require_time_for(run: Run, device: Device, missing: Mapping[int, float]) -> None:
    """Refuse to pay for slots again if they would pass a limit, or be cut off once more.

    ``missing`` has the QPU seconds of each of those slots.
    """
    room = run.room()
    if passed := room.passed_by(cost := Cost(seconds=sum(missing.values()))):
        run.stopped = passed[0]
        remedy = f"{passed[0].remedy} result(partial=True) estimates from the rest."
        room.require(cost, "The jobs that are missing need", remedy)
    limits = room.time_limits(missing)
    for slot in run.slots.timed_out:
        old = run.budget.time_limit_of(job := run.slots.jobs[slot])
        if min(limits[slot] or inf, device.max_job_seconds) <= old:
            raise EDPECError(
                f"Job {job.job_id()} ran too long for its limit of {old:g} s, and would be "
                f"stopped and charged again. {TIMEOUT_REMEDY}"
            )
