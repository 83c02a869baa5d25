"""What a session or a batch says about itself."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qiskit_ibm_runtime import Session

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


def charged_seconds(jobs: Iterable[DeviceJob]) -> float:
    """Add up the jobs' usage, with each dedicated session's wall time in place of its jobs'."""
    seconds: dict[str | None, float] = {}
    services: dict[str | None, Any] = {}
    for job in jobs:
        session_id = None
        if isinstance(job, RuntimeJob) and job.service is not None:
            session_id = job.session_id
            services[session_id] = job.service
        seconds[session_id] = seconds.get(session_id, 0.0) + job.usage()
    return sum(
        max(used, _wall_seconds(session_id, services[session_id]) if session_id else 0.0)
        for session_id, used in seconds.items()
    )


def _wall_seconds(session_id: str, service: Any) -> float:
    # This refuses the id of a batch, which is charged by its jobs.
    seconds = if_offered(
        lambda: Session.from_id(session_id, service).usage(),
        f"ask for the usage of session {session_id}",
    )
    return float(seconds or 0)
