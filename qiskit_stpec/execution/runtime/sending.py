"""Submit a program exactly once, although the service may refuse it or its answer be lost.

Each job has a tag of its own and one of its run, by which they are found again.
"""

from __future__ import annotations

import copy
import hashlib
import logging
import uuid
from typing import Any

from qiskit_ibm_runtime import Executor, QuantumProgram
from tenacity import RetryError, retry_if_exception, retry_if_result

from .calls import (
    TOO_MANY_REQUESTS,
    Unreachable,
    http_status,
    if_offered,
    is_transient,
    patiently,
    retrying,
)

logger = logging.getLogger(__name__)

# The service takes five jobs a minute, from all of a user's processes together.
RATE_PAUSES = (1.0, 4.0, *[15.0] * 40)
# A new job may take a moment to be listed.
LISTING_PAUSES = (0.5, 2.0, 8.0)
# The API's description allows five tags. Ours are short, since it limits their length too.
MAX_TAGS = 5
_LENGTH = 24
_RUN, _JOB = "stpec-run-", "stpec-job-"

# The tags of the submissions that got no answer, by a hash of their content. If one is sent again,
# its job is first looked for by that tag. A run may be resubmitted through another device object,
# so no device holds these.
_unanswered: dict[bytes, str] = {}


def run_tag(run_id: str) -> str:
    """Return the tag that the jobs of a run share."""
    return (_RUN + hashlib.sha256(run_id.encode()).hexdigest())[:_LENGTH]


def run_tags(job: Any) -> list[str]:
    """Return the tags of a Runtime job that name a run of ours. There is one, or none."""
    return [tag for tag in job.tags or () if tag.startswith(_RUN)]


def tagged(service: Any, tag: str, dry_runs: bool = False) -> list[Any] | None:
    """List the jobs with a tag, oldest first, or return ``None`` if the service lists no jobs."""
    return if_offered(
        lambda: service.jobs(limit=None, job_tags=[tag], descending=False, include_mocks=dry_runs),
        f"list the jobs tagged {tag}",
    )


def send(
    executor: Executor,
    service: Any,
    program: QuantumProgram,
    run_id: str | None,
    dry_run: bool,
    time_limit: int | None,
) -> Any:
    """Start a job with its tags and any time limit, and return Runtime's own job."""
    content = hashlib.sha256(repr(program.passthrough_data).encode()).digest()
    earlier = _unanswered.get(content)
    own = earlier or (_JOB + uuid.uuid4().hex)[:_LENGTH]
    if run_id is not None:
        _unanswered[content] = own
    executor = _with_tags(executor, [own] if run_id is None else [run_tag(run_id), own])
    if time_limit is not None:
        executor.options.max_execution_time = time_limit
    found = tagged(service, earlier) if earlier else None
    job = found[0] if found else _run(executor, service, program, own, dry_run)
    _unanswered.pop(content, None)
    return job


def _with_tags(executor: Executor, ours: list[str]) -> Executor:
    executor = copy.copy(executor)
    executor.options = copy.deepcopy(executor.options)
    environment = executor.options.environment
    room = max(MAX_TAGS - len(environment.job_tags), 0)
    if room < len(ours):
        logger.warning(
            "A job takes %d tags, so job_tags leaves no room for those that find a run or a lost "
            "job again. Keep all the job ids, or use at most %d tags.",
            *(MAX_TAGS, MAX_TAGS - len(ours)),
        )
    environment.job_tags = [*environment.job_tags, *ours[:room]]
    return executor


def _run(executor: Executor, service: Any, program: QuantumProgram, tag: str, dry_run: bool) -> Any:
    """Return the job, sending it again only once the service is known not to have it."""
    findable = tag in executor.options.environment.job_tags
    within_rate = retrying(RATE_PAUSES, retry_if_exception(_is_rate_limit))

    def attempt() -> Any:
        try:
            return within_rate(executor.run, program, dry_run=dry_run)
        except Exception as error:
            if not is_transient(error):
                raise
            found = _look_for(service, tag, dry_run) if findable else None
            if found is None:
                raise Unreachable(
                    f"A submission got no answer ({error}), and the service cannot say whether "
                    "it took the job, so it was not sent again. Look for the job among your "
                    f"latest{f', by the tag {tag}' * findable}. If it is there, recover the "
                    "run with its id too. If not, resubmit."
                ) from error
            if not found:
                raise
            return found[0]

    return patiently(attempt, "submit the job", "Nothing was charged for it. Resubmit later.")


def _is_rate_limit(error: BaseException) -> bool:
    return http_status(error) == TOO_MANY_REQUESTS


def _look_for(service: Any, tag: str, dry_run: bool) -> list[Any] | None:
    """List the job with this tag, if it exists, or return ``None`` if the service cannot say."""
    until_listed = retrying(LISTING_PAUSES, retry_if_result(lambda found: found == []))
    try:
        return until_listed(tagged, service, tag, dry_run)
    except RetryError:
        return []
    except Unreachable:
        return None
