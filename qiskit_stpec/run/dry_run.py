"""A run that the service checks and does not execute."""

from __future__ import annotations

from ..budget.limits import Cost, Room
from ..budget.rule import Reason, Stop
from ..execution.experiment import Device, DeviceJob
from ..rounds.reduction import Reduction
from .run import Run
from .submission import Sending


class DryRun(Run):
    """A first round that the service only checks and costs. It answers with random bits."""

    @property
    def stop(self) -> Reason:
        return self.stopped or Stop.ONE_ROUND

    def room(self, ahead: bool = False) -> Room:
        """Return only the user's caps, since nothing is charged."""
        return self.budget.room(self.manifest.policy, None, Cost())

    opening_room = room

    def _send(self, device: Device, sending: Sending, time_limit: int | None) -> DeviceJob:
        return device.dry_run(*sending)

    @property
    def reduction(self) -> Reduction:
        """A reduction of no shots, since the random bits would pass for values."""
        if self._reduction.manifest is not self.manifest:
            self._reduction = Reduction(self.manifest, (), self._read_shots)
        return self._reduction
