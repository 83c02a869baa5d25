"""A stand-in for another maker's device, which has only Qiskit's interfaces and its own noise."""

import numpy as np
from qiskit.circuit import Measure, Parameter, Reset
from qiskit.circuit.library import CZGate, RGate
from qiskit.providers import BackendV2, JobError, JobStatus, JobV1, Options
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

    ``failing`` holds the numbers of the jobs that fail, and ``kept`` is the share of shots that
    it returns. ``shots`` counts those of the jobs that succeeded.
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

    target = property(lambda self: self._target)
    max_circuits = property(lambda self: self._circuits)

    @classmethod
    def _default_options(cls):
        return Options(shots=1)

    def run(self, run_input, shots):
        assert len(run_input) <= self._circuits and shots <= self.options.validator["shots"][1]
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
        self.sizes.append(len(run_input))
        self.jobs.append(VendorJob(self, f"vendor-{number}", result, state))
        return self.jobs[-1]
