"""python -m tests.benchmarks.simulation (with Python 3.12 or later for the clifft row)"""

from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import stim
from qiskit_aer.noise import depolarizing_error

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.execution.simulator.stim_engine import write_segments
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.faults import list_faults
from tests.benchmarks.common import compare, main, seconds
from tests.support.common import aer, budget, layered, quietly


def estimating(noise, pub, count, shots, mode=None):
    """A whole ED+PEC run, from the circuit to the value, on one core as the peers are."""
    mode = mode or PauliNoiseSimulator(noise, 1, executor=ThreadPoolExecutor(1))
    options = {
        "noise": noise,
        "order": 2,
        "light_cone": False,
        "validation": False,
        **budget(count, shots),
    }
    return quietly(EDPECEstimator(mode, options), pub)


def peer_text(circuit, noise):
    """The same noisy circuit in stim's language, with one-qubit noise in its fastest form."""
    form = layered(circuit)
    table = list_faults(form, model_of(noise), "Z" * form.width, range(form.width))
    lines = "\n".join(write_segments(form, "Z" * form.width, table, np.arange(len(table)))).split(
        "\n"
    )
    return "\n".join(
        f"{words[1][0]}_ERROR{words[0][1:]} {words[1][1:]}"
        if line[:2] == "E(" and len(words := line.split()) == 2
        else line
        for line in lines
    )


def measure(small):
    """The simulator, beside its engines alone and beside Runtime's local mode."""
    workload = load_workload("ising49")
    lattice, noise, steps = workload.lattice, workload.noise, 1 if small else 6
    count = 20 if small else 20_000
    circuit = lattice.circuit(steps, np.pi / 2, np.pi / 2)
    ours = seconds(lambda: estimating(noise, (circuit, lattice.magnetisation()), count, 160), 2)
    peer = stim.Circuit(peer_text(circuit, noise))
    theirs = seconds(lambda: peer.compile_sampler().sample(count * 160, bit_packed=True), 2)
    yield compare(f"{count * 160:,} shots at Clifford angles, beside stim", ours, theirs)

    plaquette = IsingLattice.hexagonal(1, 1)
    pub, count = (
        (plaquette.circuit(1 if small else 2), plaquette.magnetisation()),
        2 if small else 16,
    )
    model = synthetic_noise(pub[0])
    ours = seconds(lambda: estimating(model, pub, count, 160))
    local = aer({"cz": depolarizing_error(0.005, 2)}, (0.005, 0.005))
    theirs = seconds(lambda: estimating(model, pub, count, 160, local), 1)
    yield compare(
        f"{count * 160:,} shots of the plaquette, beside Runtime's local mode", ours, theirs
    )

    if find_spec("clifft"):
        import clifft

        circuit, count = lattice.circuit(steps), 2 if small else 8
        ours = seconds(lambda: estimating(noise, (circuit, lattice.magnetisation()), count, 4), 1)
        program = clifft.compile(peer_text(circuit, noise))
        theirs = seconds(lambda: clifft.sample(program, count * 4), 1)
        yield compare(f"{count * 4} shots at the paper's angles, beside clifft", ours, theirs)


if __name__ == "__main__":
    main(measure)
