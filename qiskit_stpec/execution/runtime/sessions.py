"""What a session or a batch says about itself."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qiskit_ibm_runtime import Batch, Session

from ..experiment import DeviceJob
from .calls import if_offered
from .job import RuntimeJob


def has_closed(session: Session) -> bool:
    """Say whether a session takes no more jobs, because it was closed or has expired."""
    # Runtime has no public way to say that this process has closed a session.
    if not getattr(session, "_active", True):
        return True
    details = if_offered(session.details, "ask whether the session is open") or {}
    return details.get("state") == "closed" or details.get("accepting_jobs") is False


def charged_seconds(jobs: Iterable[DeviceJob], service: Any, own: Session | None) -> float:
    """Add up the jobs' usage, with each dedicated session's wall time in place of its jobs'."""
    seconds: dict[str | None, float] = {}
    for job in jobs:
        session_id = job.session_id if isinstance(job, RuntimeJob) else None
        seconds[session_id] = seconds.get(session_id, 0.0) + job.usage()
    return sum(
        max(used, 0.0 if session_id is None else _wall_seconds(session_id, service, own))
        for session_id, used in seconds.items()
    )


def _wall_seconds(session_id: str, service: Any, own: Session | None) -> float:
    def ask() -> float | None:
        if own is not None and own.session_id == session_id:
            return None if isinstance(own, Batch) else own.usage()
        # This refuses the id of a batch, which is charged by its jobs.
        return Session.from_id(session_id, service).usage()

    seconds = if_offered(ask, f"ask for the usage of session {session_id}")
    return float(seconds or 0)
