"""Run experiments through Qiskit Runtime's ``Executor``."""

from __future__ import annotations

import contextvars
import copy
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Executor, IBMBackend, QuantumProgram

from ...errors import EDPECError
from ...noise.layer import DEVICE_GATES
from ...spacetime.circuit import LayeredCircuit
from ..experiment import Device, DeviceJob, Experiment
from . import costs
from .job import RuntimeJob, fetch_jobs
from .program import write_program
from .sending import run_once, send
from .sessions import charged_seconds, has_closed

__all__ = ["RuntimeDevice", "RuntimeJob", "fetch_jobs"]

logger = logging.getLogger(__name__)

_TYPICAL_REPETITION_DELAY = 250e-6


class RuntimeDevice(Device):
    """A backend, ``Session`` or ``Batch``."""

    gates = DEVICE_GATES
    # With fewer, the service would take longer to sample a randomization than to run it.
    least_shots = 32

    def __init__(self, mode: Any, options: Any = None) -> None:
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
        self._set_mode(executor)
        self._set_options(options)

    def _set_mode(self, executor: Executor) -> None:
        self._executor, mode = executor, executor.mode
        if mode is not None:
            self._service = None if mode.service.is_local else mode.service
        else:
            self._service = self.backend.service if isinstance(self.backend, IBMBackend) else None
        self.queues = self._service is not None and (mode is None or isinstance(mode, Batch))

    def _set_options(self, options: Any) -> None:
        self._executor = copy.copy(self._executor)
        try:
            self._executor.options = {} if options is None else copy.deepcopy(options)
        except (TypeError, ValueError) as error:
            raise EDPECError(f"Runtime refuses the options. Correct them: {error}") from error
        chosen = self._executor.options
        if chosen.simulator.layer_noise_model:
            raise EDPECError(
                "simulator.layer_noise_model cannot reach the Estimator's own boxes. Simulate it "
                "with PauliNoiseSimulator(PhysicalNoise.from_runtime(layer_noise_model))."
            )
        self._time_limit = chosen.max_execution_time or chosen.environment.max_execution_time
        self.max_job_seconds = min(Device.max_job_seconds, self._time_limit or np.inf)
        self.repetition_delay = chosen.execution.rep_delay
        if self.repetition_delay is None:
            stated = getattr(self.backend, "configuration", lambda: None)()
            default = getattr(stated, "default_rep_delay", None)
            self.repetition_delay = default or _TYPICAL_REPETITION_DELAY
        # With one seed, Aer would give all items and all jobs the same noise.
        seed = chosen.simulator.seed_simulator if self._service is None else None
        self._seeds = None if seed is None else np.random.default_rng(seed)
        self.one_template_per_job = seed is not None

    def with_options(self, options: Any) -> RuntimeDevice:
        if options == self._executor.options:
            return self
        device = copy.copy(self)
        device._set_options(options)
        return device

    @property
    def conditions(self) -> dict[str, Any]:
        return {
            "rep_delay": float(self.repetition_delay),
            "init_qubits": self._executor.options.execution.init_qubits,
            "dynamical_decoupling": None,
        }

    @property
    def settings(self) -> dict[str, Any]:
        # The simulator's seed stays behind, or further jobs would repeat the first ones' noise.
        left_out = {"simulator": True, "environment": {"max_execution_time"}}
        tree = self._executor.options.model_dump(mode="json", exclude=left_out)
        return {"executor": tree | {"max_execution_time": self._time_limit}}

    def with_settings(self, tree: Mapping[str, Any]) -> RuntimeDevice:
        if not tree or tree == self.settings:
            return self
        device = self.with_options(
            tree["executor"] | {"simulator": self._executor.options.simulator}
        )
        device._seeds = self._seeds
        return device

    def reopened(self) -> RuntimeDevice:
        if self._executor.mode is None or not has_closed(self._executor.mode):
            return self
        device = copy.copy(self)
        # In an empty context, the Executor cannot join a session whose ``with`` is still open.
        device._set_mode(contextvars.Context().run(Executor, self.backend, self._executor.options))
        return device

    def shot_seconds(self, circuit: LayeredCircuit, leakage_filter: bool) -> float:
        init_qubits = self._executor.options.execution.init_qubits
        length = costs.circuit_seconds(self.target(), circuit, init_qubits, bool(leakage_filter))
        return self.repetition_delay + length

    def template_bytes(self, circuit: LayeredCircuit) -> float:
        return costs.template_bytes(circuit)

    def randomization_bytes(self, circuit: LayeredCircuit) -> float:
        return costs.randomization_bytes(circuit)

    def target(self) -> Target:
        return self.backend.target if self._target is None else self._target

    def coupling(self) -> list[tuple[int, int]]:
        coupling = self.backend.coupling_map
        return [] if coupling is None else list(coupling.get_edges())

    def _leakage_pulse(self) -> str:
        for name in ("xslow", "rx"):
            if name in self.backend.target.operation_names:
                return name
        if isinstance(self.backend, AerSimulator):
            return "rx"
        raise EDPECError(
            f"The leakage filter needs a slow π pulse, and {self.backend.name} has neither xslow "
            "nor rx. Use a backend with one (use_fractional_gates=True gives rx), or set "
            "leakage_filter=False."
        )

    def validate(self, circuit: LayeredCircuit, leakage_filter: bool) -> None:
        if leakage_filter:
            self._leakage_pulse()
        target = self.backend.target
        # Aer runs any gate on any qubits, whatever its noise model makes its target say.
        free = isinstance(self.backend, AerSimulator) and self.backend.coupling_map is None
        remedy = "Transpile it with generate_edpec_pass_manager(backend)."
        if not free and circuit.qubits[-1] >= (target.num_qubits or np.inf):
            raise EDPECError(
                f"The circuit uses qubit {circuit.qubits[-1]}, and {self.backend.name} has "
                f"{target.num_qubits} qubits. {remedy}"
            )
        for layer in dict.fromkeys(circuit.layers):
            for pair in () if free else layer.pairs:
                qubits = tuple(circuit.qubits[wire] for wire in pair)
                if not target.instruction_supported(layer.gate, qubits):
                    raise EDPECError(
                        f"The circuit has {layer.gate} on qubits {list(qubits)}, which "
                        f"{self.backend.name} does not support. {remedy}"
                    )

    def program(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: bool,
        payload: Mapping[str, Any],
        dry_run: bool = False,
    ) -> QuantumProgram:
        """Build the program that :meth:`submit` sends."""
        pulse = self._leakage_pulse() if leakage_filter else None
        return write_program(
            experiments,
            shots,
            pulse,
            {"payload": payload, "dry_run": dry_run},
            self.one_template_per_job,
        )

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: bool,
        payload: Mapping[str, Any],
    ) -> RuntimeJob:
        program = self.program(experiments, shots, leakage_filter, payload)
        return self._start(program, payload.get("run_id"), dry_run=False)

    def dry_run(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: bool,
        payload: Mapping[str, Any],
    ) -> RuntimeJob:
        program = self.program(experiments, shots, leakage_filter, payload, dry_run=True)
        # Its random bits must not be found among the run's jobs.
        return self._start(program, None, dry_run=True)

    def _start(self, program: QuantumProgram, run_id: str | None, dry_run: bool) -> RuntimeJob:
        if self._service is not None:
            job = send(self._executor, self._service, program, run_id, dry_run)
        else:
            # A local job reads its options later, in its own thread, so it needs its own copy.
            executor = copy.copy(self._executor)
            executor.options = copy.deepcopy(executor.options)
            if self._seeds is not None:
                executor.options.simulator.seed_simulator = int(self._seeds.integers(1 << 31))
            job = run_once(executor, program, dry_run)
        logger.info("Submitted job %s to %s, for run %s.", job.job_id(), self.name, run_id)
        return RuntimeJob(job, dry_run)

    def usage(self, jobs: Iterable[DeviceJob]) -> float:
        if self._service is None:
            return super().usage(jobs)
        return charged_seconds(jobs, self._service, self._executor.mode)
