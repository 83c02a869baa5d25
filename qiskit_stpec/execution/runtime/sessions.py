"""What a session or a batch says about itself, and what the account has left."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial
from math import inf, isnan
from typing import Any

from qiskit_ibm_runtime import Batch, Session

from ..experiment import Allowance, DeviceJob, SessionState, Submitted
from .calls import if_answered, if_offered
from .job import RuntimeJob

_cancelled: weakref.WeakSet[Session] = weakref.WeakSet()
_submitted: weakref.WeakKeyDictionary[Session, Submitted] = weakref.WeakKeyDictionary()


def watch_for_cancel(session: Session) -> None:
    """Have a session's ``cancel`` leave a record.

    Runtime shows no difference between a session that was cancelled and one whose ``with`` block
    has ended. After the first nothing more may be bought, and after the second a run goes on.
    """
    if "cancel" not in vars(session):
        session.cancel = partial(_cancel, weakref.ref(session))


def _cancel(reference: weakref.ref[Session]) -> None:
    if (session := reference()) is not None:
        _cancelled.add(session)
        type(session).cancel(session)


def is_closed_here(session: Session) -> bool:
    """Return whether this process has closed a session. Runtime has no public way to say so."""
    return not getattr(session, "_active", True)


def read_session(session: Session) -> SessionState:
    """Return a session's state, from what this process knows and what the service will say."""
    details = if_answered(session.details, "ask about the session") or {}
    closed_here, asked = is_closed_here(session), getattr(session, "_max_time", None)
    kind = "batch" if isinstance(session, Batch) else "session"
    closed = details.get("state") == "closed" or details.get("accepting_jobs") is False
    ending = ""
    if session in _cancelled:
        ending = f"its {kind} was cancelled"
    elif closed and not closed_here:
        ending = f"its {kind} has expired, or was closed from elsewhere"
    max_seconds = float(details.get("max_time") or asked or inf)
    used = float(details.get("usage_time") or 0)
    running = max(used, _seconds_since(details.get("started_at")))
    submitted = _submitted.setdefault(session, Submitted())
    return SessionState(
        kind, max_seconds, used, max_seconds - running, closed_here, ending, submitted
    )


def _seconds_since(timestamp: Any) -> float:
    try:
        return (datetime.now(UTC) - datetime.fromisoformat(timestamp)).total_seconds()
    except (TypeError, ValueError):
        return 0.0


def read_allowance(service: Any) -> Allowance | None:
    """Return what the account's instance has left, or ``None`` if that is not known in seconds."""
    usage = if_answered(lambda: service.usage(), "ask for the allowance") or {}
    firm = bool(usage.get("usage_limit_seconds") or usage.get("usage_limit_ru"))
    # Resource units have no fixed rate to time, so only a lack of any says something.
    if usage.get("usage_limit_reached") or usage.get("usage_remaining_ru") == 0:
        return Allowance(0.0, firm or bool(usage.get("usage_limit_reached")))
    left = usage.get("usage_remaining_seconds")
    return None if left is None else Allowance(float(left), firm)


def charged(jobs: Iterable[DeviceJob], resource_units: bool = False) -> float:
    """Return the jobs' usage, with each dedicated session's own in place of its jobs'.

    It is in seconds or in resource units, and NaN if the service does not state some part of it.
    """
    by_session: dict[str | None, float] = {}
    services: dict[str | None, Any] = {}
    for job in jobs:
        session_id = None
        if isinstance(job, RuntimeJob):
            session_id = job.session_id
            services[session_id] = job.service
        by_session[session_id] = by_session.get(session_id, 0.0) + job.usage(resource_units)
    total = by_session.pop(None, 0.0)
    for session_id, used in by_session.items():
        whole = _session_usage(str(session_id), services[session_id], resource_units)
        total += whole if whole and (isnan(used) or whole > used) else used
    return total


def _session_usage(session_id: str, service: Any, resource_units: bool) -> float | None:
    """Return a session's whole usage, or ``None`` for a batch, which is charged by its jobs."""
    return if_offered(
        lambda: Session.from_id(session_id, service).usage(resource_units),
        f"ask for the usage of session {session_id}",
    )
