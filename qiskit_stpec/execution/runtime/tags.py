"""The tags by which a job, and all the jobs of its run, are found again."""

from __future__ import annotations

import hashlib
import uuid
from typing import Any

from .calls import if_offered

# The API's description allows five tags. Ours are short, since it limits their length too.
MAX_TAGS = 5
_LENGTH = 24
_RUN, _JOB = "stpec-run-", "stpec-job-"


def run_tag(run_id: str) -> str:
    """Return the tag that the jobs of a run share."""
    return (_RUN + hashlib.sha256(run_id.encode()).hexdigest())[:_LENGTH]


def new_job_tag() -> str:
    """Return a tag that no job has."""
    return (_JOB + uuid.uuid4().hex)[:_LENGTH]


def run_tags(job: Any) -> list[str]:
    """Pick the run's tag, if there is one, from a job of Runtime's."""
    return [tag for tag in getattr(job, "tags", None) or () if tag.startswith(_RUN)]


def tagged(service: Any, tag: str, dry_runs: bool = False) -> list[Any] | None:
    """List the jobs with a tag, oldest first, or return ``None`` if the service lists no jobs."""
    return if_offered(
        lambda: service.jobs(limit=None, job_tags=[tag], descending=False, include_mocks=dry_runs),
        f"list the jobs tagged {tag}",
    )
