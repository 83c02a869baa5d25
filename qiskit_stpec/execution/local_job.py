"""A job that is simulated on this machine, in blocks."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from typing import Any

from .experiment import JobFailed, Outcomes, Status
from .side_by_side import Islands


class LocalJob:
    """Blocks that each give a list of outcomes.

    Args:
        experiments: For each of those, block after block, its index in ``islands.experiments``.
        islands: How the job's experiments were divided.
    """

    def __init__(
        self,
        blocks: Sequence[Future[list[Outcomes]]],
        experiments: Sequence[int],
        islands: Islands,
        payload: Mapping[str, Any],
    ) -> None:
        self._id = f"simulated-{uuid.uuid4()}"
        self._blocks, self._experiments, self._payload = blocks, experiments, payload
        self._islands = islands

    def job_id(self) -> str:
        return self._id

    def status(self) -> Status:
        if any(block.cancelled() for block in self._blocks):
            return "CANCELLED"
        if any(block.done() and block.exception() for block in self._blocks):
            return "ERROR"
        return "DONE" if all(block.done() for block in self._blocks) else "RUNNING"

    def cancel(self) -> None:
        for block in self._blocks:
            block.cancel()

    def usage(self, resource_units: bool = False) -> float:
        return 0.0

    def timed_out(self) -> bool:
        return False

    def metrics(self) -> dict[str, Any]:
        return {"usage": {"qpu_charge_time_seconds": 0}}

    def error_message(self) -> str | None:
        ended = (block for block in self._blocks if block.done() and not block.cancelled())
        return next((repr(block.exception()) for block in ended if block.exception()), None)

    def progress(self) -> float:
        return sum(block.done() for block in self._blocks) / len(self._blocks)

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        wait(block for block in self._blocks if not block.cancelled())
        if self.status() != "DONE":
            raise JobFailed(f"Job {self._id} gave no shots. {self.error_message() or ''}")
        parts: list[list[Outcomes]] = [[] for _ in set(self._experiments)]
        outcomes = (each for block in self._blocks for each in block.result())
        for index, each in zip(self._experiments, outcomes, strict=True):
            parts[index].append(each)
        return self._islands.together(list(map(Outcomes.join, parts))), self._payload
