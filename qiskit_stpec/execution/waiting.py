"""Wait for jobs, with a progress bar that is quiet when nobody is watching."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping

from .experiment import DeviceJob, Status

with warnings.catch_warnings():
    # In a notebook without widgets, tqdm warns and falls back to text, which is fine.
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm

FINAL_STATES = ("DONE", "CANCELLED", "ERROR")
_LONGEST_PAUSE = 5.0


def as_finished(
    jobs: Mapping[int, DeviceJob],
    shots: Mapping[int, int],
    label: str,
    timeout: float | None = None,
) -> Iterator[tuple[int, Status]]:
    """Yield each job's key and final status as it ends."""
    start = time.monotonic()
    pending = dict(jobs)
    total, done = sum(shots[key] for key in pending), 0
    with tqdm(
        total=total, desc=label, unit=" shots", unit_scale=True, leave=False, disable=None
    ) as bar:
        while True:
            asked = time.monotonic()
            for key, job in list(pending.items()):
                if (status := job.status()) in FINAL_STATES:
                    del pending[key]
                    done += shots[key]
                    yield key, status
                    asked = time.monotonic()
            if not pending:
                return
            partial = sum(int(job.progress() * shots[key]) for key, job in pending.items())
            bar.update(done + partial - bar.n)
            waited = time.monotonic() - start
            if timeout is not None and waited >= timeout:
                raise TimeoutError(f"{len(pending)} job(s) are still under way. Wait again later.")
            # A slow answer means a remote service, which is asked less often.
            latency = time.monotonic() - asked
            pause = min(_LONGEST_PAUSE, 0.001 + waited / 50 + 4 * latency)
            time.sleep(pause if timeout is None else min(pause, timeout - waited))
