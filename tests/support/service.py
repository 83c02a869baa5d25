"""A stand-in for the Runtime service, kept in a folder so that other processes can reach it.

The real ``Executor`` and ``RuntimeJobV2`` talk to it, so every program and every result passes
through Runtime's own converters. It enforces the documented limits.
"""

import json
from math import prod
from pathlib import Path

import numpy as np
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeJobV2, Session
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import passthrough_data_to_2_0

INSTRUCTIONS = {"rz": 1, "sx": 2, "cz": 5, "cx": 5, "ecr": 5, "measure": 10, "reset": 17}


def enforce_limits(program, payload_bytes):
    executions = program.shots * sum(prod(item.shape) for item in program.items)
    assert executions <= 10_000_000
    assert executions * 300e-6 <= 3 * 3600
    assert payload_bytes <= 50_000_000
    load = {}
    for item in program.items:
        for step in item.circuit.data:
            for qubit in step.qubits * (step.name != "barrier"):
                load[qubit] = load.get(qubit, 0) + INSTRUCTIONS[step.name] * prod(item.shape)
    assert max(load.values()) <= 26_800_000


def on_aer(program, seed):
    device = AerSimulator(method="statevector", max_parallel_threads=1)
    for item in program.items:
        item.samplex.finalize()
    result = run_quantum_program(device, program, SimulatorOptions(seed_simulator=seed))
    return [dict(item) for item in result]


def random_bits(program, seed):
    """Answer any program at once: each bit is its twirl, flipped 1 time in 32."""
    rng = np.random.default_rng(seed)
    items = []
    for item in program.items:
        shape = (*item.shape, program.shots, item.circuit.num_clbits)
        flips = rng.integers(2, size=(shape[0], 1, shape[2]), dtype=bool)
        bits = (rng.integers(32, size=shape, dtype=np.uint8) == 0) ^ flips
        items.append({"final": bits, "measurement_flips.final": flips})
    return items


def execute(folder, job_id, engine):
    """Do the server's work for one job."""
    text = (folder / f"{job_id}.job").read_text()
    program = json.loads(text, cls=RuntimeDecoder)["params"]["quantum_program"]
    enforce_limits(program, len(text))
    data = [
        models.QuantumProgramResultItemModel(
            results={k: models.CompressedTensorModel.from_numpy(v) for k, v in item.items()},
            metadata=models.ItemMetadataModel(),
        )
        for item in engine(program, 100_000 * int(job_id[4:]))
    ]
    result = models.QuantumProgramResultModel(
        data=data,
        metadata=models.MetadataModel(chunk_timing=[]),
        passthrough_data=passthrough_data_to_2_0(program.passthrough_data),
    )
    (folder / f"{job_id}.result").write_text(result.model_dump_json())


class Service:
    """Jobs are numbered in order of submission. They stay queued until ``work`` is called."""

    is_local = False

    def __init__(self, folder, engine=on_aer, instant=True):
        self.folder, self.engine, self.instant = Path(folder), engine, instant
        self.failing, self.refusing, self.attempts = set(), set(), 0

    def ids(self):
        return sorted(path.stem for path in self.folder.glob("*.job"))

    def submit(self, program_id, inputs, **_):
        self.attempts += 1
        if self.attempts - 1 in self.refusing:
            raise ConnectionError("the network is down")
        job_id = f"job-{len(self.ids()):03}"
        document = {"program": {"id": program_id}, "params": inputs}
        (self.folder / f"{job_id}.job").write_text(json.dumps(document))
        self._set(job_id, "QUEUED")
        if self.instant:
            self.work([job_id])
        return self.job(job_id)

    def work(self, ids=None):
        for job_id in self.ids() if ids is None else ids:
            if self._state(job_id) != "QUEUED":
                continue
            if int(job_id[4:]) in self.failing:
                self._set(job_id, "FAILED")
            else:
                execute(self.folder, job_id, self.engine)
                self._set(job_id, "COMPLETED")

    def _set(self, job_id, state):
        (self.folder / f"{job_id}.new").write_text(state)
        (self.folder / f"{job_id}.new").replace(self.folder / f"{job_id}.state")

    def _state(self, job_id):
        return (self.folder / f"{job_id}.state").read_text()

    def job(self, job_id):
        return RuntimeJobV2(None, self, job_id, "executor", self)

    def job_get(self, job_id, exclude_params=True):
        text = "{}" if exclude_params else (self.folder / f"{job_id}.job").read_text()
        return json.loads(text, cls=RuntimeDecoder) | {"state": {"status": self._state(job_id)}}

    def job_results(self, job_id):
        path = self.folder / f"{job_id}.result"
        return path.read_text() if path.exists() else "the cryostat warmed up"

    def job_cancel(self, job_id):
        self._set(job_id, "CANCELLED")

    def job_metadata(self, job_id):
        seconds = 2 * (self._state(job_id) == "COMPLETED")
        return {"usage": {"qpu_charge_time_seconds": seconds, "status": "complete"}}


class StandInSession(Session):
    def __init__(self, service, backend=None):
        self._service, self._backend = service, backend or AerSimulator()
        self._backend._instance = None

    def _run(self, program_id, inputs, **options):
        return self._service.submit(program_id, inputs, **options)
