"""Wait for jobs, with a progress bar that is quiet when nobody is watching."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from .experiment import Device, DeviceJob, Status

with warnings.catch_warnings():
    # In a notebook without widgets, tqdm warns and falls back to text, which is fine.
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm

FINAL_STATES = ("DONE", "CANCELLED", "ERROR")


class _Bar(tqdm):
    # Otherwise tqdm starts a thread that outlives the bar, even a hidden one.
    monitor_interval = 0


class Progress:
    """A bar of the shots spent and the error reached. It appears once there is a wait."""

    def __init__(self, label: str) -> None:
        self._label, self._note = label, ""
        self._bar: Any = None
        self.spent = 0

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def report(self, error: float, precision: float) -> None:
        """State the error bar that the shots so far give."""
        self._note = f"error {error:.2g}, aiming at {precision:.2g}"

    def show(self, done: int, pending: int) -> None:
        """Draw the bar, with ``done`` of the ``pending`` shots behind it."""
        if self._bar is None:
            self._bar = _Bar(
                desc=self._label, unit=" shots", unit_scale=True, leave=False, disable=None
            )
        self._bar.total = self.spent + pending
        self._bar.set_postfix_str(self._note, refresh=False)
        self._bar.update(self.spent + done - self._bar.n)


def as_finished(
    jobs: Mapping[int, DeviceJob],
    shots: Mapping[int, int],
    progress: Progress,
    timeout: float | None = None,
    longest_pause: float = Device.longest_pause,
) -> Iterator[tuple[int, Status]]:
    """Yield each job's key and final status as it ends."""
    start = time.monotonic()
    pending = dict(jobs)
    while True:
        asked = time.monotonic()
        for key, job in list(pending.items()):
            if (status := job.status()) in FINAL_STATES:
                del pending[key]
                progress.spent += shots[key] * (status == "DONE")
                yield key, status
                asked = time.monotonic()
        if not pending:
            return
        partial = sum(int(job.progress() * shots[key]) for key, job in pending.items())
        progress.show(partial, sum(shots[key] for key in pending))
        waited = time.monotonic() - start
        if timeout is not None and waited >= timeout:
            raise TimeoutError(f"{len(pending)} job(s) are still under way. Wait again later.")
        # A slow answer means a remote service, which is asked less often.
        latency = time.monotonic() - asked
        pause = min(longest_pause, 0.001 + waited / 50 + 4 * latency)
        time.sleep(pause if timeout is None else min(pause, timeout - waited))
