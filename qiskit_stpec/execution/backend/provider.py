"""Run experiments through the ``run`` method of a backend that is not IBM's."""

from __future__ import annotations

import copy
import json
import logging
from collections.abc import Mapping, Sequence
from math import ceil, inf
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime.options_models import ExecutorOptions

from ...errors import EDPECError
from ...spacetime.circuit import LayeredCircuit
from .. import journal
from ..experiment import Billing, DeviceJob, Experiment, LeakageFilter
from ..options import JobOptions
from . import support
from .device import LEAST_SHOTS, TYPICAL_REPETITION_DELAY, BackendDevice
from .provider_facts import facts_of
from .provider_job import ProviderJob, Sent
from .template import Templates
from .twirl import registers_of, twirl

logger = logging.getLogger(__name__)

# Each randomization is a bound circuit in the client's memory, at about 100 bytes for each gate.
_MOST_GATES_PER_JOB = 2_000_000


class ProviderDevice(BackendDevice):
    """Another provider's backend, which gets a bound circuit for each randomization."""

    queues = True

    def __init__(self, backend: BackendV2) -> None:
        super().__init__(backend)
        self._facts = facts_of(backend)
        if self._facts.recompiles:
            raise EDPECError(
                f"The provider of {self.name} recompiles every circuit: it drops barriers, and "
                "merges or cancels gates. The noise that is learned would not be that of the "
                "circuit that runs, and the values would be wrong. Use a backend that runs "
                "circuits as they are."
            )
        self.billing = Billing.FREE if self._facts.local else Billing.SHOTS
        self._run_options = dict(self._facts.run_options)
        self._form = support.require_form(self.name, self.target())
        self._templates = Templates(backend, self.target(), self._form, None, own_instructions=True)
        self.min_shots = max(_stated(backend, "min_shots", 0), default=1)
        self._most_shots = _most_shots(backend)

    def with_options(self, options: Any, dynamical_decoupling: Any = None) -> ProviderDevice:
        given = JobOptions.coerce(options, dynamical_decoupling)
        if given.decoupling is not None or given.executor != ExecutorOptions():
            raise EDPECError(
                "The options executor and dynamical_decoupling are for IBM's Runtime, and "
                f"{self.name} is another provider's. Leave them out, and give the provider's own "
                "as run_options."
            )
        return self

    def with_run_options(self, run_options: Mapping[str, Any]) -> ProviderDevice:
        if "shots" in run_options:
            raise EDPECError("run_options cannot set shots. Use shots_per_randomization.")
        for name, needed in self._facts.run_options.items():
            if run_options.get(name, needed) != needed:
                raise EDPECError(
                    f"Without {name}={needed!r}, {self.name} recompiles the circuits, and the "
                    f"values would be wrong. Leave {name} out of run_options."
                )
        device = copy.copy(self)
        device._run_options = {**self._facts.run_options, **run_options}
        return device

    @property
    def settings(self) -> dict[str, Any]:
        """The run options. Of those that are not made of JSON types, only the names are stored."""
        stored = {name: value for name, value in self._run_options.items() if _is_json(value)}
        others = sorted(self._run_options.keys() - stored.keys())
        return {"run_options": stored, "unstored": others} if self._run_options else {}

    def with_settings(self, tree: Mapping[str, Any]) -> ProviderDevice:
        if lacking := [name for name in tree.get("unstored", ()) if name not in self._run_options]:
            raise EDPECError(
                f"The run began with the run_options {lacking}, which are not made of JSON types "
                "and so were not stored. Resubmit from the job that began it, without a mode, or "
                "take result(partial=True)."
            )
        return self.with_run_options(self._run_options | tree.get("run_options", {}))

    @property
    def conditions(self) -> dict[str, Any]:
        # Any run option may select another calibration, and so other noise.
        shown = {name: repr(value) for name, value in sorted(self._run_options.items())}
        return {"run_options": shown} if shown else {}

    def jobs_of(self, run_id: str) -> list[DeviceJob]:
        return list(ProviderJob.of_run(self.backend, run_id))

    def shot_seconds(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> float:
        return TYPICAL_REPETITION_DELAY + self._length(circuit, False, False)

    def least_shots(self, circuit: LayeredCircuit) -> float:
        return max(LEAST_SHOTS, self.min_shots)

    def most_randomizations(self, circuit: LayeredCircuit, shots: int) -> float:
        gates = (circuit.depth + 1) * circuit.width * (len(self._form.circuit) + 1)
        repeats, each = self._divided(shots)
        circuits = min(
            self.backend.max_circuits or inf,
            self._facts.most_circuits,
            self._facts.most_job_shots / each,
            max(_MOST_GATES_PER_JOB // gates, 1),
        )
        return circuits // repeats

    def _divided(self, shots: int) -> tuple[int, int]:
        """Return how often a randomization's circuit is sent, and with how many shots each time."""
        repeats = max(ceil(shots / self._most_shots), 1)
        return repeats, max(ceil(shots / repeats), self.min_shots)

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
        repeats, each = self._divided(shots)
        circuits: list[QuantumCircuit] = []
        registers, twirls = [], []
        for experiment in experiments:
            template = self._templates.get(experiment.circuit, None)
            rng = np.random.default_rng(experiment.twirl_seed)
            values, flips = twirl(experiment, self._form, rng)
            for row in values:
                bound = template.assign_parameters(row)
                # A result is looked up by its circuit's name, so each needs its own.
                circuits += [bound.copy(f"stpec-{len(circuits) + k}") for k in range(repeats)]
            registers.append(registers_of(template))
            twirls.append(flips)
        run_id = None if self._facts.local else payload.get("run_id")
        if run_id is not None:
            journal.prepare(run_id)
        started = self.backend.run(circuits, shots=each, **self._run_options)
        sent = Sent(registers, twirls, shots, repeats, payload)
        job = ProviderJob.keep(self.backend, started, sent, run_id)
        logger.info("Submitted job %s to %s.", job.job_id(), self.name)
        return job


def _stated(backend: BackendV2, name: str, end: int) -> list[int]:
    """List what a backend states for one end of its range of shots, in any of the usual places."""
    allowed = backend.options.validator.get("shots")
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    limits = (
        allowed[end] if isinstance(allowed, tuple) else None,
        getattr(backend, name, None),
        getattr(configuration, name, None),
        facts_of(backend).shots[end],
    )
    return [limit for limit in limits if isinstance(limit, int) and limit > 0]


def _most_shots(backend: BackendV2) -> float:
    """Return the most shots that a backend takes for one circuit."""
    return min([*_stated(backend, "max_shots", 1), facts_of(backend).most_job_shots])


def _is_json(value: Any) -> bool:
    """Return whether a value comes back from JSON as it is."""
    try:
        return bool(json.loads(json.dumps(value)) == value)
    except (TypeError, ValueError):
        return False
