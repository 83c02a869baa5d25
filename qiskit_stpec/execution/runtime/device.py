"""Run experiments through Qiskit Runtime's ``Executor``."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, QiskitRuntimeService, QuantumProgram
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError
from qiskit_mitigation.postselection import PostSelector

from ..._cache import Cache
from ...errors import EDPECError
from ...noise.layer import DEVICE_GATES
from ...noise.schema import check_version
from ...spacetime.circuit import LayeredCircuit
from ..codec import from_text, to_text
from ..experiment import Device, Experiment, Outcomes, Status
from .placement import place
from .template import FINAL, MIDDLE, Template, build_template, insertion_ref

PASSTHROUGH_KEY = "qiskit_stpec"
PASSTHROUGH_VERSION = 1


class RuntimeDevice(Device):
    """A backend, ``Session`` or ``Batch``."""

    gates = DEVICE_GATES

    def __init__(self, mode: Any, options: Any = None) -> None:
        try:
            self._executor = Executor(mode, copy.deepcopy(options))
        except (TypeError, ValueError) as error:
            raise EDPECError(
                f"Runtime's Executor cannot run on {mode!r} ({error}). The mode must be a backend, "
                "Session, Batch or PauliNoiseSimulator."
            ) from error
        self.backend = self._executor.backend()
        self._templates: Cache[Template] = Cache(64)
        chosen = self._executor.options
        self.repetition_delay = chosen.execution.rep_delay or 250e-6
        if chosen.simulator.layer_noise_model:
            raise EDPECError(
                "simulator.layer_noise_model cannot reach the Estimator's own boxes. Simulate it "
                "with PauliNoiseSimulator(PhysicalNoise.from_runtime(layer_noise_model))."
            )
        # With one seed, Aer would give all items and all jobs the same noise.
        seed = chosen.simulator.seed_simulator
        self._seeds = None if seed is None else np.random.default_rng(seed)
        self.one_template_per_job = seed is not None

    def with_options(self, options: Any) -> RuntimeDevice:
        if options == self._executor.options:
            return self
        return RuntimeDevice(self._executor.mode or self.backend, options)

    def target(self) -> Target:
        return self.backend.target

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
    ) -> QuantumProgram:
        """Build the program. Experiments that differ only in their angles share an item."""
        groups: dict[Hashable, list[int]] = {}
        for index, experiment in enumerate(experiments):
            groups.setdefault((experiment.circuit.structure, experiment.basis), []).append(index)
        program = QuantumProgram(shots)
        pulse = self._leakage_pulse() if leakage_filter else None
        spans: list[Any] = [None] * len(experiments)
        for item, members in enumerate(groups.values()):
            flips = self._append(program, [experiments[index] for index in members], pulse)
            start = 0
            for index, bits in zip(members, flips, strict=True):
                spans[index] = {"item": item, "start": start, "flips": np.packbits(bits, axis=1)}
                start += len(bits)
        data = to_text({"spans": spans, "payload": payload})
        program.passthrough_data = {PASSTHROUGH_KEY: {"version": PASSTHROUGH_VERSION, "data": data}}
        return program

    def _append(
        self, program: QuantumProgram, experiments: Sequence[Experiment], pulse: str | None
    ) -> list[np.ndarray]:
        circuit, basis = experiments[0].circuit, experiments[0].basis
        placed = [place(experiment) for experiment in experiments]
        inserting = any(part.paulis.any() for part in placed)
        template = self._templates.get(
            (circuit.structure, basis, inserting, pulse),
            lambda: build_template(circuit, basis, inserting, pulse),
        )
        arguments = {
            f"local_cliffords.{insertion_ref(k)}": np.concatenate([p.paulis[k] for p in placed])
            for k in range(len(circuit.layers) * inserting)
        }
        if len(placed) == 1 and len(placed[0].angles) == 1:
            angles = placed[0].angles[0]
        else:
            shapes = [(len(part.flips), len(circuit.angles)) for part in placed]
            angles = np.concatenate(list(map(np.broadcast_to, (p.angles for p in placed), shapes)))
        if circuit.angles:
            arguments["parameter_values"] = angles
        count = sum(experiment.randomizations for experiment in experiments)
        program.append_samplex_item(
            template.circuit, samplex=template.samplex, samplex_arguments=arguments, shape=(count,)
        )
        return [part.flips for part in placed]

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: bool,
        payload: Mapping[str, Any],
    ) -> RuntimeJob:
        executor = self._executor
        if self._seeds is not None:
            # A local job reads its options later, in its own thread, so it needs its own copy.
            executor = copy.copy(executor)
            executor.options = copy.deepcopy(executor.options)
            executor.options.simulator.seed_simulator = int(self._seeds.integers(1 << 31))
        return RuntimeJob(executor.run(self.program(experiments, shots, leakage_filter, payload)))


class RuntimeJob:
    """A Runtime job whose result needs nothing else to be read."""

    def __init__(self, job: Any) -> None:
        self._job = job

    def job_id(self) -> str:
        return self._job.job_id()

    def status(self) -> Status:
        return self._job.status()

    def cancel(self) -> None:
        # A job can end between the two calls, and that must not keep the others running.
        with suppress(RuntimeInvalidStateError):
            if not self._job.in_final_state():
                self._job.cancel()

    def usage(self) -> float:
        return float(self._job.usage() or 0)

    def progress(self) -> float:
        return 0.0

    def submitted_payload(self) -> Mapping[str, Any]:
        """Return the payload from the job's inputs, which a failed job still has."""
        inputs = self._job.inputs
        program = inputs.get("quantum_program") if isinstance(inputs, Mapping) else inputs
        return self._ours(getattr(program, "passthrough_data", None))["payload"]

    def _ours(self, passthrough: Any) -> Mapping[str, Any]:
        if not isinstance(passthrough, Mapping) or PASSTHROUGH_KEY not in passthrough:
            raise EDPECError(
                f"Job {self.job_id()} was not submitted by qiskit-stpec. Check the id."
            )
        try:
            check_version(passthrough[PASSTHROUGH_KEY].get("version"), PASSTHROUGH_VERSION)
            return from_text(passthrough[PASSTHROUGH_KEY]["data"])
        except EDPECError as error:
            raise EDPECError(f"Job {self.job_id()} {error}") from None

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        result = self._job.result()
        ours = self._ours(getattr(result, "passthrough_data", None))
        return [_read_span(result[span["item"]], span) for span in ours["spans"]], ours["payload"]


def fetch_jobs(job_ids: Iterable[str], service: Any) -> Iterator[RuntimeJob]:
    """Look up each distinct id, with the saved account's service if none is given."""
    service = QiskitRuntimeService() if service is None else service
    for job_id in dict.fromkeys([job_ids] if isinstance(job_ids, str) else job_ids):
        yield RuntimeJob(service.job(job_id))


def _read_span(item: Any, span: Mapping[str, Any]) -> Outcomes:
    rows = slice(span["start"], span["start"] + len(span["flips"]))
    names = [name for name in (FINAL, MIDDLE) if name in item]
    valid = None
    if f"{FINAL}_ps" in item:
        # The filter compares raw bits, before the twirl is undone.
        raw = {name: item[name][rows] for name in (FINAL, f"{FINAL}_ps")}
        valid = _selector(raw[FINAL].shape[-1]).compute_mask(raw)
    packed = [Outcomes.from_bools(item[name][rows], valid) for name in names]
    bits = np.concatenate([part.bits for part in packed])
    twirl = np.concatenate([item[f"measurement_flips.{name}"][rows, 0] for name in names], axis=1)
    flips = np.unpackbits(span["flips"], axis=1, count=len(bits)) ^ twirl
    bits ^= (flips.T * np.uint8(255))[:, :, None]
    return Outcomes(bits, packed[0].valid, packed[0].shots)


@cache
def _selector(width: int) -> PostSelector:
    """Make the selector from a bare measurement, since a recovered job has no template."""
    bare = LayeredCircuit.idle(tuple(range(width)))
    return PostSelector.from_circuit(build_template(bare, "Z" * width, False, "rx").circuit, [])
