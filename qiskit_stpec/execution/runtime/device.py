"""Run experiments through Qiskit Runtime's ``Executor``."""

from __future__ import annotations

import contextvars
import copy
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import Batch, Executor, IBMBackend, QuantumProgram

from ...errors import EDPECError
from ...spacetime.circuit import LayeredCircuit
from .. import journal
from ..backend import support
from ..backend.device import LEAST_SHOTS, BackendDevice
from ..backend.forms import RZ_SX, Form
from ..backend.leakage import Filter, edges_at
from ..backend.template import Templates
from ..experiment import (
    Allowance,
    Billing,
    Device,
    DeviceJob,
    Experiment,
    LeakageFilter,
    SessionState,
)
from ..options import JobOptions
from . import costs
from .job import RuntimeJob
from .program import write_program
from .sending import run_tag, send, tagged
from .sessions import is_closed_here, read_allowance, read_session, watch_for_cancel

logger = logging.getLogger(__name__)

# The seconds between two questions about a job in a session, as in Runtime's own client.
_SESSION_PAUSE = 0.1
# A run's mean sampling time over its circuit's. Twins, calibration and learning are cheaper.
_MEAN_SAMPLING = 0.87
# The fewest shots are a multiple of this, so that like circuits get the same number.
_SHOT_STEP = 16


def open_executor(mode: Any) -> Executor:
    """Return Runtime's ``Executor`` for a mode, which also finds the session of a ``with``."""
    try:
        return Executor(mode)
    except (TypeError, ValueError) as error:
        raise EDPECError(
            f"Runtime's Executor cannot run on {mode!r} ({error}). The mode must be a backend, "
            "Session, Batch or PauliNoiseSimulator."
        ) from error


def service_of(executor: Executor) -> Any:
    """Return the service that an Executor's jobs go to, or ``None`` in local mode."""
    if (mode := executor.mode) is not None:
        return None if mode.service.is_local else mode.service
    backend = executor.backend()
    return backend.service if isinstance(backend, IBMBackend) else None


class RuntimeDevice(BackendDevice):
    """A backend, ``Session`` or ``Batch`` on Runtime's service."""

    # IBM's own figure for the seconds that a job is charged beside its shots.
    job_overhead = 2.0
    # IBM's formula leaves out the time to load a job's circuits, which is not published.
    time_room = 1.1
    # IBM does not publish its limit, which also depends on the circuits' gates.
    most_per_loop = 1000

    def __init__(self, executor: Executor, options: Any, dynamical_decoupling: Any) -> None:
        super().__init__(executor.backend())
        self._form = self._find_form()
        self._set_mode(executor)
        self._session = executor.mode if self.remote else None
        if self._session is not None:
            watch_for_cancel(self._session)
        self._set_options(JobOptions.coerce(options, dynamical_decoupling))

    def _find_form(self) -> Form:
        return RZ_SX

    def _set_mode(self, executor: Executor) -> None:
        self._executor, self._service, mode = executor, service_of(executor), executor.mode
        self.remote = self._service is not None
        self.billing = Billing.SECONDS if self.remote else Billing.FREE
        self.queues = self.remote and (mode is None or isinstance(mode, Batch))
        # A dedicated session is charged while a finished job goes unnoticed.
        self.longest_pause = (
            _SESSION_PAUSE if self.remote and not self.queues else Device.longest_pause
        )

    def _set_options(self, options: JobOptions) -> None:
        options.check_ranges(self.backend)
        self._options, self._executor = options, copy.copy(self._executor)
        self._executor.options = options.executor
        self._templates = Templates(
            self.backend, self.target(), self._form, options.decoupling, self.remote
        )
        self.max_job_seconds = min(Device.max_job_seconds, options.time_limit or np.inf)
        self.repetition_delay = options.repetition_delay(self.backend)

    def _under(self, options: JobOptions) -> RuntimeDevice:
        if options == self._options:
            return self
        device = copy.copy(self)
        device._set_options(options)
        return device

    def with_options(self, options: Any, dynamical_decoupling: Any = None) -> RuntimeDevice:
        return self._under(JobOptions.coerce(options, dynamical_decoupling))

    @property
    def settings(self) -> dict[str, Any]:
        return self._options.to_tree() | self._calibration

    @property
    def _calibration(self) -> dict[str, str]:
        """The backend's own calibration, if it is not the default one."""
        chosen = getattr(self.backend, "calibration_id", None)
        return {"calibration_id": chosen} if chosen else {}

    def with_settings(self, tree: Mapping[str, Any]) -> RuntimeDevice:
        return self._under(self._options.updated(tree)) if tree else self

    @property
    def conditions(self) -> dict[str, Any]:
        return {
            "rep_delay": self.repetition_delay,
            "init_qubits": self._options.executor.execution.init_qubits,
            "dynamical_decoupling": self.settings["dynamical_decoupling"],
        } | self._calibration

    def session_state(self) -> SessionState | None:
        return None if self._session is None else read_session(self._session)

    def _own_service(self) -> Any:
        """Return the service as it answers for the backend's own instance.

        It answers for its active instance, which changes whenever backends are listed or opened.
        Runtime has no public way to choose one.
        """
        service = copy.copy(self._service)
        if instance := getattr(self.backend, "_instance", None):
            service._active_api_client = service._get_api_client(instance)
        return service

    def allowance(self) -> Allowance | None:
        return None if self._service is None else read_allowance(self._own_service())

    def reopened(self) -> RuntimeDevice:
        if self._executor.mode is None or not is_closed_here(self._executor.mode):
            return self
        device = self.in_job_mode()
        device._session = self._session
        return device

    def in_job_mode(self) -> RuntimeDevice:
        device = copy.copy(self)
        # In an empty context, the Executor cannot join a session whose ``with`` is still open.
        device._set_mode(contextvars.Context().run(Executor, self.backend, self._executor.options))
        device._session = None
        return device

    def shot_seconds(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> float:
        init_qubits = self._executor.options.execution.init_qubits
        return self.repetition_delay + self._length(circuit, init_qubits, bool(leakage_filter))

    def least_shots(self, circuit: LayeredCircuit) -> float:
        # With fewer, the service would take longer to sample a run than the QPU to run it.
        shots = _MEAN_SAMPLING * costs.sampling_seconds(circuit) / self.shot_seconds(circuit, False)
        return max(LEAST_SHOTS, _SHOT_STEP * ceil(shots / _SHOT_STEP))

    def template_bytes(self, circuit: LayeredCircuit) -> float:
        return costs.template_bytes(circuit)

    def randomization_bytes(self, circuit: LayeredCircuit) -> float:
        return costs.randomization_bytes(circuit)

    def control_instructions(self, circuit: LayeredCircuit) -> float:
        if self._options.decoupling is not None:
            # A plan may be for a circuit that is not transpiled, and cannot be scheduled.
            with suppress(QiskitError):
                padded = partial(self._templates.layer, circuit.qubits)
                return costs.control_instructions(circuit, padded)
        return costs.control_instructions(circuit, None)

    def spectators(self, circuit: LayeredCircuit) -> list[tuple[int, int]]:
        edges = edges_at(circuit.qubits, self.coupling())
        return [(qubit, other) for qubit, other in edges if other not in circuit.wires]

    def _filter(self, circuit: LayeredCircuit, rule: LeakageFilter) -> Filter | None:
        if not rule:
            return None
        pulse = support.leakage_pulse(self.backend, self.target())
        edges = edges_at(circuit.qubits, self.coupling()) if rule == "edge" else ()
        if rule == "edge" and not edges:
            raise EDPECError(
                f'The "edge" rule compares neighbours, and {self.name} has no couplers at the '
                'circuit\'s qubits. Use leakage_filter="node", or a backend with a coupling map.'
            )
        return Filter(pulse, edges)

    def validate(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> None:
        support.check_gates(self.backend, self.target(), circuit, self._form)
        self._filter(circuit, leakage_filter)
        if self._options.decoupling is not None:
            support.check_durations(self.backend, self.target(), circuit)

    def program(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        dry_run: bool = False,
    ) -> QuantumProgram:
        """Build the program that :meth:`submit` sends."""
        filter_for = partial(self._filter, rule=leakage_filter)
        attached = {"payload": payload, "dry_run": dry_run}
        return write_program(experiments, shots, self._templates, filter_for, attached)

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> DeviceJob:
        program = self.program(experiments, shots, leakage_filter, payload)
        if time_limit is not None:
            time_limit = int(min(time_limit, self.max_job_seconds))
        run_id = payload.get("run_id")
        if run_id is None or not self._options.executor.environment.private:
            return self._start(program, run_id, False, time_limit)
        journal.prepare(run_id)
        job = self._start(program, run_id, False, time_limit)
        job.keep_payload(run_id, payload)
        return job

    def dry_run(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
    ) -> RuntimeJob:
        program = self.program(experiments, shots, leakage_filter, payload, dry_run=True)
        try:
            # A session takes no dry run. Its random bits must not be found among the run's jobs.
            return self.in_job_mode()._start(program, None, True, None)
        except QiskitBackendNotFoundError as error:
            raise EDPECError(
                f"The account has no mock device for {self.name}. Only the Flex, Premium and "
                "On-Prem plans have dry runs. Use estimator.plan for the cost."
            ) from error

    def _start(
        self, program: QuantumProgram, run_id: str | None, dry_run: bool, time_limit: int | None
    ) -> RuntimeJob:
        job = send(self._executor, self._service, program, run_id, dry_run, time_limit)
        logger.info("Submitted job %s to %s, for run %s.", job.job_id(), self.name, run_id)
        return RuntimeJob(job, self._service, dry_run)

    def jobs_of(self, run_id: str) -> list[DeviceJob]:
        found = None if self._service is None else tagged(self._own_service(), run_tag(run_id))
        return [RuntimeJob(job, self._service) for job in found or ()]

    @property
    def mode(self) -> Any:
        """The session or batch that jobs go to, or else the backend."""
        return self._executor.mode or self.backend
