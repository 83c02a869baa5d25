"""A stand-in for another maker's device, which has only Qiskit's interfaces and its own noise."""

from types import SimpleNamespace

import numpy as np
from qiskit.circuit import Measure, Parameter, Reset
from qiskit.circuit.library import CZGate, RGate
from qiskit.providers import BackendV2, JobError, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, pauli_error
from scipy.linalg import expm

R = RGate(Parameter("theta"), Parameter("phi"))


def own_noise():
    """Pauli faults and a coherent ZZ turn on each cz, and a lopsided readout."""
    noise = NoiseModel()
    turn = coherent_unitary_error(expm(-0.06j * np.diag([1, -1, -1, 1])))
    faults = pauli_error([("II", 0.96), ("ZI", 0.012), ("IZ", 0.012), ("XY", 0.008), ("IX", 0.008)])
    noise.add_all_qubit_quantum_error(turn.compose(faults), "cz")
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.04, 0.96]]))
    return noise


class VendorJob(JobV1):
    def __init__(self, backend, name, result, state):
        super().__init__(backend, name)
        self._result, self.state = result, state

    def submit(self):
        raise JobError("It is submitted already.")

    def status(self):
        return self.state

    def result(self):
        if self.state is not JobStatus.DONE:
            raise JobError("the lasers drifted")
        return self._result


class Vendor(BackendV2):
    """A line of qubits. It refuses what its target and its limits do not allow.

    ``failing`` holds the numbers of the jobs that fail, ``failing_circuits`` the places of the
    circuits that fail in each job, and ``kept`` is the share of shots that it returns. ``shots``
    counts those of the jobs that succeeded.
    """

    def __init__(self, width=3, single=(R,), pair=None, circuits=200, shots=10_000, noise=None):
        super().__init__(name="vendor_qpu")
        self.token = "the vendor's secret"
        self._target, self._circuits = Target(num_qubits=width), circuits
        for gate in (*single, Measure(), Reset()):
            self._target.add_instruction(gate, {(q,): None for q in range(width)})
        # Each coupler is listed once, and not always in ascending order.
        line = {(q + q % 2, q + 1 - q % 2): None for q in range(width - 1)}
        self._target.add_instruction(pair or CZGate(), line)
        self.options.set_validator("shots", (1, shots))
        self._aer = AerSimulator(method="density_matrix", noise_model=noise)
        self.jobs, self.sizes, self.shots, self.failing, self.kept = [], [], 0, set(), 1
        self.failing_circuits = set()

    target = property(lambda self: self._target)
    max_circuits = property(lambda self: self._circuits)

    @classmethod
    def _default_options(cls):
        return Options(shots=1)

    def run(self, run_input, shots):
        least, most = self.options.validator["shots"]
        assert len(run_input) <= self._circuits and least <= shots <= most
        assert len({circuit.name for circuit in run_input}) == len(run_input)
        assert not any(circuit.parameters for circuit in run_input)
        for circuit in run_input[0], run_input[-1]:
            for step in circuit.data:
                on = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
                allowed = self._target.instruction_supported(step.name, on, None, step.params)
                assert allowed or step.name == "barrier", step
        number, result, state = len(self.jobs), None, JobStatus.ERROR
        if number not in self.failing:
            seed = np.random.default_rng(number).integers(1 << 31)
            job = self._aer.run(run_input, shots=int(shots * self.kept), seed_simulator=seed)
            result, state = job.result(), JobStatus.DONE
            self.shots += shots * len(run_input)
            for place in self.failing_circuits.intersection(range(len(run_input))):
                result.success = result.results[place].success = False
                result.results[place].status = "no ions were loaded"
        self.sizes.append(len(run_input))
        return self.hold(result, state)

    def hold(self, result, state):
        """Add a job under the next id."""
        self.jobs.append(VendorJob(self, f"vendor-{len(self.jobs)}", result, state))
        return self.jobs[-1]

    def retrieve_job(self, job_id):
        return self.jobs[int(job_id.removeprefix("vendor-"))]


class IonQBackend(Vendor):
    """Named as in qiskit-ionq 1.1."""

    _max_shots = 10_000


class IonQQPUBackend(IonQBackend):
    pass


class _Task:
    """Braket's ``AwsQuantumTask``. One that has failed has no result."""

    def __init__(self, found):
        self.result = lambda: found
        self.state = lambda: "COMPLETED" if found else "FAILED"
        self.metadata = lambda: {} if found else {"failureReason": "the fridge warmed up"}


class _BraketJob(JobV1):
    """As qiskit-braket-provider 0.27's: it is done, and a success, if any of its tasks is."""

    def __init__(self, backend, name, tasks, results):
        super().__init__(backend, name)
        self._tasks, self._results = tasks, results

    submit = VendorJob.submit

    def status(self):
        tasks = self._tasks if isinstance(self._tasks, list) else [self._tasks]
        return JobStatus.DONE if any(task.result() for task in tasks) else JobStatus.ERROR

    def result(self):
        if not isinstance(self._tasks, list):
            raise AttributeError("The real one does this if a program of the set has failed.")
        results = [own if own.success else None for own in self._results]
        return Result(backend_name="", backend_version="", job_id="", success=True, results=results)


class BraketAwsBackend(Vendor):
    """As qiskit-braket-provider 0.27's: only ``_device`` states the limits.

    With ``sets``, a job's circuits are one task, a program set. ``given`` has each job's options.
    """

    max_circuits = None

    def __init__(self, sets=True, kind="QPU"):
        super().__init__(circuits=100 if sets else np.inf, shots=10**9)
        limits = SimpleNamespace(maximumExecutables=100, maximumTotalShots=20_000)
        properties = SimpleNamespace(
            service=SimpleNamespace(shotsRange=(1, 2000)),
            action={"braket.ir.openqasm.program_set": limits} if sets else {},
        )
        self._device, self._sets = SimpleNamespace(type=kind, properties=properties), sets
        self.given = []

    def run(self, run_input, shots, **options):
        assert shots <= 2000 and not (self._sets and shots * len(run_input) > 20_000)
        self.given.append(options)
        plain = super().run(run_input, shots)
        result = plain.result()
        # Braket has the first bit first.
        counts = [
            {key[::-1]: n for key, n in result.get_counts(k).items()} if own.success else None
            for k, own in enumerate(result.results)
        ]
        if self._sets and len(counts) > 1:
            failure = SimpleNamespace(failureReason="the fridge warmed up")
            failed = SimpleNamespace(failureMetadata=failure)
            tasks = _Task([[SimpleNamespace(counts=own) if own else failed] for own in counts])
        else:
            tasks = [_Task(own and SimpleNamespace(measurement_counts=own)) for own in counts]
        self.jobs[-1] = _BraketJob(self, plain.job_id(), tasks, result.results)
        return self.jobs[-1]

    def retrieve_job(self, job_id):
        job = super().retrieve_job(job_id)
        tasks = job._tasks if isinstance(job._tasks, list) else [job._tasks]
        return _BraketJob(self, job_id, tasks, job._results)
