"""Run experiments through the ``run`` method of a backend that is not IBM's."""

from __future__ import annotations

import logging
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from math import ceil, inf, nan
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, JobV1
from qiskit_ibm_runtime.options_models import ExecutorOptions

from ...errors import EDPECError, warn
from ...spacetime.circuit import LayeredCircuit
from ..experiment import Experiment, JobFailed, LeakageFilter, Outcomes, Status
from ..options import JobOptions
from . import support
from .device import LEAST_SHOTS, TYPICAL_REPETITION_DELAY, BackendDevice
from .template import Templates
from .twirl import read_counts, twirl, untwirled

logger = logging.getLogger(__name__)

# Each randomization is a bound circuit in the client's memory, at about 100 bytes for each gate.
_MOST_GATES_PER_JOB = 2_000_000


class ProviderDevice(BackendDevice):
    """Another provider's backend, which gets a bound circuit for each randomization."""

    queues = True

    def __init__(self, backend: BackendV2) -> None:
        super().__init__(backend)
        self._form = support.require_form(self.name, self.target())
        self._templates = Templates(backend, self.target(), self._form, None, own_instructions=True)
        self._most_shots = _most_shots(backend)

    def with_options(self, options: Any, dynamical_decoupling: Any = None) -> ProviderDevice:
        given = JobOptions.coerce(options, dynamical_decoupling)
        if given.decoupling is not None or given.executor != ExecutorOptions():
            raise EDPECError(
                "The options executor and dynamical_decoupling are for IBM's Runtime, and "
                f"{self.name} is another provider's. Leave them out, and set the provider's own "
                "with backend.set_options."
            )
        return self

    def shot_seconds(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> float:
        return TYPICAL_REPETITION_DELAY + self._length(circuit, False, False)

    def least_shots(self, circuit: LayeredCircuit) -> float:
        return LEAST_SHOTS

    def most_randomizations(self, circuit: LayeredCircuit, shots: int) -> float:
        gates = (circuit.depth + 1) * circuit.width * (len(self._form.circuit) + 1)
        circuits = min(self.backend.max_circuits or inf, max(_MOST_GATES_PER_JOB // gates, 1))
        return circuits // self._repeats(shots)

    def _repeats(self, shots: int) -> int:
        """Return how often a randomization's circuit is sent, to stay within the limit on shots."""
        return max(ceil(shots / self._most_shots), 1)

    def validate(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> None:
        if leakage_filter:
            raise EDPECError(
                f"The leakage filter is made of IBM's slow pulse, and {self.name} is another "
                "provider's. Set leakage_filter=False."
            )
        support.check_gates(self.backend, self.target(), circuit, self._form)

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> ProviderJob:
        repeats = self._repeats(shots)
        circuits: list[QuantumCircuit] = []
        sent = []
        for experiment in experiments:
            template = self._templates.get(experiment.circuit, None)
            rng = np.random.default_rng(experiment.twirl_seed)
            values, flips = twirl(experiment, self._form, rng)
            for row in values:
                bound = template.assign_parameters(row)
                # A result is looked up by its circuit's name, so each needs its own.
                circuits += [bound.copy(f"stpec-{len(circuits) + k}") for k in range(repeats)]
            sent.append(_Sent(template, flips))
        job = self.backend.run(circuits, shots=ceil(shots / repeats))
        logger.info("Submitted job %s to %s.", job.job_id(), self.name)
        return ProviderJob(job, sent, shots, repeats, payload)


def _most_shots(backend: BackendV2) -> float:
    """Return the most shots that a backend takes. Qiskit has no one place for that limit."""
    allowed = backend.options.validator.get("shots")
    stated = backend.configuration() if hasattr(backend, "configuration") else None
    limits = (
        allowed[1] if isinstance(allowed, tuple) else None,
        getattr(backend, "max_shots", None),
        getattr(stated, "max_shots", None),
    )
    return min((limit for limit in limits if isinstance(limit, int) and limit > 0), default=inf)


class _Sent(NamedTuple):
    """How to read an experiment's counts. ``flips`` is shaped (randomizations, records)."""

    template: QuantumCircuit
    flips: np.ndarray


class ProviderJob:
    """A provider's job, with the twirls that only this process knows."""

    def __init__(
        self, job: JobV1, sent: list[_Sent], shots: int, repeats: int, payload: Mapping[str, Any]
    ) -> None:
        self._job, self._sent, self._shots, self._repeats = job, sent, shots, repeats
        self._payload, self._failure = payload, ""
        self._outcomes: list[Outcomes] | None = None
        self._downloading = threading.Lock()

    def job_id(self) -> str:
        return str(self._job.job_id())

    def status(self) -> Status:
        if self._failure or self._outcomes is not None:
            return "ERROR" if self._failure else "DONE"
        # Some providers give the state's name, as Runtime does.
        name = getattr(state := self._job.status(), "name", state)
        return "QUEUED" if name == "VALIDATING" else name

    def cancel(self) -> None:
        # No failure here may keep a run's other jobs running.
        try:
            if self.status() not in ("DONE", "CANCELLED", "ERROR"):
                self._job.cancel()
        except Exception as error:
            warn(
                f"Job {self.job_id()} was not cancelled, and may still run and be charged "
                f"({error!r}). Cancel it with the provider's own tools."
            )

    def usage(self, resource_units: bool = False) -> float:
        return nan

    def timed_out(self) -> bool:
        return False

    def metrics(self) -> dict[str, Any]:
        return {}

    def progress(self) -> float:
        return 0.0

    def error_message(self) -> str | None:
        if self._failure or self.status() != "ERROR":
            return self._failure or None
        # Qiskit's jobs have no method for the reason, but their results raise it.
        try:
            return str(self._job.result().status)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        with self._downloading:
            if self._outcomes is None:
                self._outcomes = self._download()
        return self._outcomes, self._payload

    def _download(self) -> list[Outcomes]:
        try:
            result = self._job.result()
        except Exception as error:
            # Any other failure is the connection's, and asking again may give the shots.
            if self.status() not in ("ERROR", "CANCELLED"):
                raise
            raise JobFailed(f"Job {self.job_id()} gave no shots. {error}") from error
        if not result.success:
            self._failure = str(result.status)
            raise JobFailed(f"Job {self.job_id()} gave no shots. {self._failure}")
        rng, outcomes, start = np.random.default_rng(0), [], 0
        for template, flips in self._sent:
            counts: list[Counter[str]] = [Counter() for _ in flips]
            for index in range(len(flips) * self._repeats):
                counts[index // self._repeats].update(result.get_counts(start + index))
            start += len(flips) * self._repeats
            registers, came = read_counts(counts, template, self._shots, rng)
            outcomes.append(untwirled(registers, flips, came))
        return outcomes
