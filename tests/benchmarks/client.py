"""python -m tests.benchmarks.client"""

import time
import warnings
from unittest import mock

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Session

from qiskit_stpec import (
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.lowering import record_flips
from qiskit_stpec.execution.runtime.device import RuntimeDevice
from qiskit_stpec.execution.runtime.program import group_items
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.benchmarks.common import main
from tests.benchmarks.tasks import STAND_IN, clifford_mean, without_clifford_gain
from tests.support.cloud import connect
from tests.support.common import budget


def answer_by_simulator(api, noise):
    """Have the stand-in answer from the simulator, which takes millions of shots and any angle."""
    device, rng = as_device(PauliNoiseSimulator(noise, 1)), np.random.default_rng(1)
    items, plain = {}, RuntimeDevice.program

    def program(self, experiments, *rest):
        groups = group_items(experiments)
        items[f"job{len(api.jobs)}"] = [[experiments[i] for i in group] for group in groups]
        return plain(self, experiments, *rest)

    def answer(_, shots, job_id):
        experiments = items[job_id].pop(0)
        outcomes = device.submit(experiments, shots, False, {}).result()[0]
        packed = np.concatenate([part.bits for part in outcomes], axis=1)
        bits = np.unpackbits(packed, 2, shots, "little").transpose(1, 2, 0).astype(bool)
        twirl = rng.integers(2, size=bits[:, :1].shape, dtype=bool)
        undone = np.concatenate(list(map(record_flips, experiments)))[:, None]
        return {"final": bits ^ (twirl ^ undone), "measurement_flips.final": twirl}

    api._run = answer
    return mock.patch.object(RuntimeDevice, "program", program)


def client(make, precision, **options):
    """Time all that the client does from the PUB to the result, in processor seconds."""
    backend, api = connect()
    noise, pub = make(backend)
    options |= {"noise": noise if options.pop("given", False) else None, "seed": 1}
    with answer_by_simulator(api, noise), warnings.catch_warnings():
        warnings.simplefilter("ignore", EDPECWarning)
        start = time.process_time()
        estimator = EDPECEstimator(Session(backend), options)
        (result,) = estimator.run([pub], precision=precision).result()
        spent = time.process_time() - start - api.serving_seconds
    qpu = result.metadata["qpu_seconds"]
    return (
        f"{api.shots:,} shots in {len(api.jobs)} job(s), {spent:.3g} s, "
        f"{100 * spent / qpu:.2g}% of the QPU's {qpu:.0f} s"
    )


def plaquette(backend):
    circuit = IsingLattice.hexagonal(1, 1).plain_circuit(4)
    manager = generate_edpec_pass_manager(backend, add_checks="mediators", seed_transpiler=1)
    isa = manager.run(circuit)
    return synthetic_noise(isa), (isa, SparsePauliOp("IIIIIX").apply_layout(isa.layout))


def ising49(steps, mean):
    def make(backend):
        workload, _ = load_workload("ising49"), backend.target
        circuit, signed, angles = clifford_mean(workload.lattice, steps)
        every = workload.lattice.site_observables() + workload.lattice.bond_observables()
        return workload.noise, (circuit, signed if mean else every, angles)

    return make


def measure(small):
    """The client's whole work on Runtime's classes, beside the QPU time of the shots."""
    paper = {"order": 2, **budget(20 if small else 40_000, 160)}
    steps = 2 if small else 6
    yield (
        "the paper's budget, model given",
        client(ising49(steps, False), None, given=True, **paper),
    )
    if not small:
        yield "the paper's budget, learning", client(ising49(6, False), None, **paper)
        with without_clifford_gain():
            spent = client(ising49(6, True), 0.005, **STAND_IN)
        yield "the mean of ising49 at 0.005, learning", spent
        yield "the plaquette, learning", client(plaquette, 0.01)


if __name__ == "__main__":
    main(measure)
