"""Calls to a service that sometimes fails to answer."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from time import sleep
from typing import TypeVar

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from tenacity import (
    RetryError,
    Retrying,
    before_sleep_log,
    retry_base,
    retry_if_exception,
    stop_after_attempt,
    wait_chain,
    wait_fixed,
)

from ...errors import EDPECError

T = TypeVar("T")

logger = logging.getLogger(__name__)

# The seconds between the attempts at one call.
PAUSES = (0.25, 1.0, 4.0, 15.0, 40.0)
TOO_MANY_REQUESTS = 429


class Unreachable(EDPECError):
    """The service did not answer. Its jobs are not affected, and the call can be made again."""


def pause(seconds: float) -> None:
    """Wait before asking again. All waiting for the service passes through here."""
    sleep(seconds)


def http_status(error: BaseException) -> int | None:
    """Return the status behind an error: −1 without an answer, and ``None`` if it is not HTTP's."""
    # Runtime raises its own errors ``from None``, which hides the cause but keeps it.
    causes = error, error.__context__ if isinstance(error, QiskitError) else None
    return next((c.status_code for c in causes if isinstance(c, RequestsApiError)), None)


def is_transient(error: BaseException) -> bool:
    """Say whether the service may answer next time, rather than having refused."""
    if (status := http_status(error)) is not None:
        return status in (408, TOO_MANY_REQUESTS) or not 400 <= status < 500
    return isinstance(error, OSError | RuntimeError)


def retrying(pauses: Sequence[float], when: retry_base) -> Retrying:
    """Return a caller that tries again after each of ``pauses``, and then raises ``RetryError``."""
    return Retrying(
        retry=when,
        wait=wait_chain(*map(wait_fixed, pauses)),
        stop=stop_after_attempt(len(pauses) + 1),
        sleep=pause,
        before_sleep=before_sleep_log(logger, logging.INFO),
    )


def patiently(
    call: Callable[[], T],
    purpose: str,
    remedy: str = "The jobs are not affected. Check the connection and try again.",
) -> T:
    """Make a call that is safe to repeat, until it is answered or the attempts run out.

    Raises:
        Unreachable: If they run out. The message is "Could not", ``purpose``, and ``remedy``.
    """
    try:
        return retrying(PAUSES, retry_if_exception(is_transient))(call)
    except RetryError as spent:
        attempts, error = spent.last_attempt.attempt_number, spent.last_attempt.exception()
        raise Unreachable(
            f"Could not {purpose} in {attempts} attempts ({error}). {remedy}"
        ) from error


def if_offered(call: Callable[[], T], purpose: str) -> T | None:
    """Make a call patiently, or return ``None`` if the service lacks or refuses it."""
    try:
        return patiently(call, purpose)
    except (AttributeError, QiskitError) as error:
        logger.debug("The service cannot %s (%s).", purpose, error)
        return None


def if_answered(call: Callable[[], T], purpose: str) -> T | None:
    """Make a call once, and return ``None`` if it fails in any way. No run waits for it."""
    try:
        return call()
    except Exception as error:
        logger.debug("Could not %s (%s).", purpose, error)
        return None
