"""python -m tests.benchmarks.load"""

import time
from dataclasses import replace

import numpy as np
import samplomatic
from ibm_quantum_schemas.common.tensor import CompressedTensorModel
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from samplomatic.annotations import InjectLocalClifford, Twirl

from qiskit_stpec import EDPECEstimator
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import Experiment
from qiskit_stpec.library import load_workload
from qiskit_stpec.spacetime.circuit import LayeredCircuit
from tests.benchmarks.common import compare, main
from tests.benchmarks.tasks import STAND_IN, clifford_mean
from tests.support.cloud import Chip, connect
from tests.support.common import layered
from tests.support.hardware import chain

SHOTS = 32
CORRECTIONS = 3


def experiments(steps, randomizations, depths=(2, 12, 48), settings=30):
    """A job: ``ising49`` with corrections, its calibration and twins, and learning settings."""
    rng = np.random.default_rng(0)
    circuit = layered(load_workload("ising49").lattice.circuit(steps))

    def clifford(circuit, count):
        angles = tuple(rng.integers(4, size=len(circuit.angles)) * np.pi / 2)
        basis = "".join(rng.choice(list("XYZ"), circuit.width))
        return Experiment(replace(circuit, angles=angles), basis, count)

    rows = np.repeat(np.arange(randomizations), rng.poisson(CORRECTIONS, randomizations))
    sites, letters = rng.integers([0, 1], [circuit.num_wire_sites, 4], (len(rows), 2)).T
    # The stand-in's chip takes Clifford angles only. The load does not depend on their values.
    found = [replace(clifford(circuit, randomizations), insertions=np.c_[rows, sites, letters])]
    found += [clifford(LayeredCircuit.idle(circuit.qubits), 1 + randomizations // 20)]
    found += [clifford(circuit, 4) for _ in range(settings // 2)]
    for layer in dict.fromkeys(circuit.layers):
        for depth in np.repeat(depths, settings):
            cliffords = rng.integers(24, size=(depth + 1, circuit.width))
            probe = LayeredCircuit.of_cliffords(circuit.qubits, (layer,) * depth, cliffords)
            found.append(clifford(probe, int(rng.integers(2, 3 + randomizations // 1000))))
    return found


def timed(work):
    """The processor time of all threads, and the result."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def whole_run(pub, precision, **options):
    """Run on the stand-in, and return the result, the client's time and the service."""
    backend, api = connect(chip=Chip())
    api.threads, _ = True, backend.target
    estimator = EDPECEstimator(Session(backend), {"seed": 1, **options})
    spent, result = timed(lambda: estimator.run([pub], precision=precision).result()[0])
    return result, spent - api.serving_seconds, api


def sampling(item):
    """The service's time for each randomization of an item, and the angles that it finds."""
    arguments = item.samplex, item.samplex_arguments, item.shape, np.random.default_rng(0)
    seconds, drawn = timed(lambda: broadcast_sample(*arguments))
    return seconds / item.size(), drawn["parameter_values"]


def boxed_item(program, circuit, count):
    """The peer: the same layers and rotations in boxes, through ``samplomatic.build``."""
    boxed, angles = QuantumCircuit(circuit.width), ParameterVector("a", len(circuit.angles))
    for slot, layer in enumerate([*circuit.layers, None]):
        with boxed.box([Twirl(), InjectLocalClifford(f"slot{slot}")]):
            boxed.h(range(circuit.width))
            for index in np.flatnonzero(circuit.rotations[:, 0] == slot):
                boxed.rx(angles[index], int(circuit.rotations[index, 1]))
            boxed.cz(*np.transpose(layer.pairs).tolist()) if layer else boxed.measure_all()
    paulis = np.zeros((count, circuit.width), np.uint8)
    arguments = {f"local_cliffords.slot{slot}": paulis for slot in range(len(circuit.cliffords))}
    arguments["parameter_values"] = circuit.angles
    program.append_samplex_item(*samplomatic.build(boxed), arguments)
    return program.items[-1]


def measure(small):
    """The service's and the client's work for a run of ``ising49``, beside its QPU time."""
    steps = 1 if small else 6
    pub = chain() if small else clifford_mean(load_workload("ising49").lattice, 6)
    result, spent, api = whole_run(pub, 0.03 if small else 1 / 64, **STAND_IN)
    qpu, total = result.metadata["qpu_seconds"], result.metadata["total_shots"]
    value = f"{result.data.evs.flat[0]:.3f} ± {result.data.stds.flat[0]:.3f}"
    yield "a run that learns", f"{value}, {qpu:.3g} s of QPU time"
    yield "shots, by the result and by the service", f"{total:,} and {api.shots:,}"
    times = {"one thread": api.sampling_seconds, "all threads": api.all_sampling_seconds}
    for label, service in times.items():
        yield (
            f"the service's sampling ({label}) and the client",
            f"{service:.3g} s and {spent:.3g} s, {(service + spent) / qpu:.0%} of the QPU time",
        )

    device = as_device(connect()[0])
    job = experiments(steps, 4 if small else 200, depths=(), settings=0)[:1]
    program = device.program(job, SHOTS, False, {})
    ours, angles = sampling(program.items[0])
    theirs = sampling(boxed_item(program, job[0].circuit, 2 if small else 30))[0]
    yield compare("sampling a randomization, against samplomatic.build", ours, theirs)

    def sending(arrays):
        return timed(lambda: list(map(CompressedTensorModel.from_numpy, arrays)))[0] / len(angles)

    ours, theirs = (
        sending(program.items[0].samplex_arguments.values()),
        sending([angles.astype(float)]),
    )
    yield compare("serialising a randomization, against its angles in a CircuitItem", ours, theirs)


if __name__ == "__main__":
    main(measure)
