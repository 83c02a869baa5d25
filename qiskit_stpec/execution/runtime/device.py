"""Run experiments through Qiskit Runtime's ``Executor``."""

from __future__ import annotations

import contextvars
import copy
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Executor, IBMBackend, QuantumProgram

from ..._cache import Cache
from ...errors import EDPECError, warn
from ...noise.layer import DEVICE_GATES, ONE_QUBIT_LAYERS
from ...spacetime.circuit import LayeredCircuit
from ..experiment import Allowance, Device, DeviceJob, Experiment, LeakageFilter, SessionState
from . import costs, support
from .job import RuntimeJob, fetch_jobs
from .leakage import Filter, edges_at
from .options import JobOptions
from .program import write_program
from .reference import Reference
from .sending import run_once, send
from .sessions import is_closed_here, read_allowance, read_session, watch_for_cancel
from .tags import run_tag, tagged
from .template import Templates

__all__ = ["RuntimeDevice", "RuntimeJob", "fetch_jobs"]

logger = logging.getLogger(__name__)

# As often as Runtime's own client asks about a job in a session.
_SESSION_PAUSE = 0.1


class RuntimeDevice(Device):
    """A backend, ``Session`` or ``Batch``."""

    gates = DEVICE_GATES
    # IBM's own figure.
    job_overhead = 2.0
    # IBM's formula leaves out the time to load a job's circuits, which is not published.
    time_room = 1.1

    def __init__(self, mode: Any, options: Any = None, dynamical_decoupling: Any = None) -> None:
        try:
            executor = Executor(mode)
        except (TypeError, ValueError) as error:
            raise EDPECError(
                f"Runtime's Executor cannot run on {mode!r} ({error}). The mode must be a backend, "
                "Session, Batch or PauliNoiseSimulator."
            ) from error
        self.backend = executor.backend()
        self.name = self.backend.name
        # Aer builds its target anew each time that it is asked.
        self._target = self.backend.target if isinstance(self.backend, AerSimulator) else None
        self._lengths: Cache[float] = Cache(64)
        self._set_mode(executor)
        self._session = executor.mode if self.remote else None
        if self._session is not None:
            watch_for_cancel(self._session)
        self._set_options(JobOptions.coerce(options, dynamical_decoupling))

    def _set_mode(self, executor: Executor) -> None:
        self._executor, mode = executor, executor.mode
        if mode is not None:
            self._service = None if mode.service.is_local else mode.service
        else:
            self._service = self.backend.service if isinstance(self.backend, IBMBackend) else None
        self.remote = self._service is not None
        self.queues = self.remote and (mode is None or isinstance(mode, Batch))
        # A dedicated session is charged while a finished job goes unnoticed.
        self.longest_pause = (
            _SESSION_PAUSE if self.remote and not self.queues else Device.longest_pause
        )

    def _set_options(self, options: JobOptions) -> None:
        options.check_ranges(self.backend)
        self._options, self._executor = options, copy.copy(self._executor)
        self._executor.options = options.executor
        self._templates = Templates(self.backend, options.decoupling, self.remote)
        self.max_job_seconds = min(Device.max_job_seconds, options.time_limit or np.inf)
        self.repetition_delay = options.repetition_delay(self.backend)
        # With one seed, Aer would give all items and all jobs the same noise.
        seed = options.executor.simulator.seed_simulator if self._service is None else None
        self._seeds = None if seed is None else np.random.default_rng(seed)
        self.one_template_per_job = seed is not None

    def _under(self, options: JobOptions) -> RuntimeDevice:
        if options == self._options:
            return self
        device = copy.copy(self)
        device._set_options(options)
        if options.executor.simulator == self._options.executor.simulator:
            device._seeds = self._seeds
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

    def allowance(self) -> Allowance | None:
        return None if self._service is None else read_allowance(self._service)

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
        extras = init_qubits, bool(leakage_filter)
        length = self._lengths.get(
            (circuit.qubits, circuit.layers, extras),
            lambda: costs.circuit_seconds(self.target(), circuit, *extras),
        )
        return self.repetition_delay + length

    def least_shots(self, circuit: LayeredCircuit) -> float:
        # With fewer, the service would take longer to sample a randomization than to run it.
        return max(32, costs.sampling_seconds(circuit) / self.shot_seconds(circuit, False))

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

    def target(self) -> Target:
        return self.backend.target if self._target is None else self._target

    def coupling(self) -> list[tuple[int, int]]:
        coupling = self.backend.coupling_map
        return [] if coupling is None else list(coupling.get_edges())

    def spectators(self, circuit: LayeredCircuit) -> list[tuple[int, int]]:
        edges = edges_at(circuit.qubits, self.coupling())
        return [(qubit, other) for qubit, other in edges if other not in circuit.wires]

    def _filter(self, circuit: LayeredCircuit, rule: LeakageFilter) -> Filter | None:
        if not rule:
            return None
        if rule not in (True, "node", "edge"):
            raise EDPECError(f'leakage_filter is {rule!r}. Use "node", "edge", True or False.')
        pulse = support.leakage_pulse(self.backend, self.target())
        edges = edges_at(circuit.qubits, self.coupling()) if rule == "edge" else ()
        if rule == "edge" and not edges:
            raise EDPECError(
                f'The "edge" rule compares neighbours, and {self.name} has no couplers at the '
                'circuit\'s qubits. Use leakage_filter="node", or a backend with a coupling map.'
            )
        return Filter(pulse, edges)

    def validate(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> None:
        support.check_gates(self.backend, self.target(), circuit)
        own = {name for layer in circuit.layers for name in layer.instructions}
        if not self.remote and (names := own.difference(ONE_QUBIT_LAYERS)):
            warn(f"Aer cannot run {', '.join(sorted(names))}, so local mode runs the plain kind.")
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
        attached, single = {"payload": payload, "dry_run": dry_run}, self.one_template_per_job
        return write_program(experiments, shots, self._templates, filter_for, attached, single)

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> RuntimeJob:
        program = self.program(experiments, shots, leakage_filter, payload)
        if time_limit is not None:
            time_limit = int(min(time_limit, self.max_job_seconds))
        return self._start(program, payload.get("run_id"), False, time_limit)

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
        if self._service is not None:
            job = send(self._executor, self._service, program, run_id, dry_run, time_limit)
        else:
            # A local job reads its options later, in its own thread, so it needs its own copy.
            executor = copy.copy(self._executor)
            executor.options = copy.deepcopy(executor.options)
            if self._seeds is not None:
                executor.options.simulator.seed_simulator = int(self._seeds.integers(1 << 31))
            job = run_once(executor, program, dry_run)
        logger.info("Submitted job %s to %s, for run %s.", job.job_id(), self.name, run_id)
        return RuntimeJob(job, self._service, dry_run)

    def jobs_of(self, run_id: str) -> list[DeviceJob]:
        found = None if self._service is None else tagged(self._service, run_tag(run_id))
        return [RuntimeJob(job, self._service) for job in found or ()]

    @property
    def mode(self) -> Any:
        """The session or batch that jobs go to, or else the backend."""
        return self._executor.mode or self.backend

    @property
    def seed_state(self) -> Mapping[str, Any] | None:
        """How far the seeds for Aer's jobs have been used, or ``None`` if they are not seeded."""
        return None if self._seeds is None else self._seeds.bit_generator.state

    def resume_seeds(self, state: Mapping[str, Any] | None) -> None:
        """Go on from another device's :attr:`seed_state`, so that its noise is not repeated."""
        if state is not None and self._seeds is not None:
            self._seeds.bit_generator.state = state

    def reference(self) -> Reference:
        """Return the name of the mode, without its connection."""
        return Reference.to(self.mode, self.backend)
