"""Small helpers that many tests share."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, ReadoutError

from qiskit_stpec import EDPECEstimator, EDPECWarning, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.learning.guess import USUAL_RATES
from qiskit_stpec.library.workloads import DATA
from qiskit_stpec.noise.physical import as_physical, model_of
from qiskit_stpec.spacetime.flatten import flatten, rebuild
from qiskit_stpec.spacetime.layering import find_layers
from qiskit_stpec.spacetime.reader import read_slices

RAW = {"order": 0, "post_select": False}
ED = {"order": 0}


def figures(name):
    """The workload's independently calculated figures, by number of steps."""
    return {
        int(k): v for k, v in json.loads((DATA / f"{name}.json").read_text())["figures"].items()
    }


def layered(circuit, extra=()):
    return read_slices(find_layers(circuit), extra)


def unboxed(circuit):
    return rebuild(circuit, (op.placed(circuit) for op in flatten(circuit)))


def exact(circuit, observables):
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    return np.array([state.expectation_value(SparsePauliOp(o)).real for o in observables])


def modelled_stds(result):
    """The error bars without the misfit, which would widen to cover a fault of ours too."""
    return np.sqrt(result.data.stds**2 - result.metadata.get("misfit_stds", 0) ** 2)


def sigmas(result, truth):
    return np.abs(result.data.evs - truth) / modelled_stds(result)


def whole_sigmas(result, truth):
    return np.abs(result.data.evs - truth) / result.data.stds


def with_zeros(noise):
    """A model that states 0 for the flips that it lacks, so that a run has none to learn."""
    model = model_of(noise)
    acted_on = [q for layer in model.layers for _, on in layer.generators for q in on]
    acted_on += [q for layer in model.layers for pair in layer.pairs for q in pair]
    zeros = dict.fromkeys(sorted(set(acted_on)), 0.0)
    if all(zeros.keys() <= stated.keys() for stated in (model.readout, model.preparation)):
        return noise
    ends = {name: zeros | getattr(model, name) for name in ("readout", "preparation")}
    return as_physical(replace(model, flips={**model.flips, **ends}))


def simulated(noise, seed=1, **options):
    """An Estimator that knows the noise of its simulated device, which has no other flips."""
    options = {"noise": with_zeros(noise), "seed": seed, **options}
    return EDPECEstimator(PauliNoiseSimulator(noise, seed), options)


def as_guessed(pub, factor=1):
    """A device's model with ``factor`` times the rates of the flat guess that a run starts from."""
    sizer = EDPECEstimator(PauliNoiseSimulator(PhysicalNoise()))._size([pub], 0.1, running=False)
    unknowns = sizer.manifest.study.unknowns
    return as_physical(unknowns.to_noise(factor * USUAL_RATES[unknowns.sorts]))


def quiet():
    """For runs that are meant to be biased or too short, and so warn."""
    return warnings.catch_warnings(action="ignore", category=EDPECWarning)


def quietly_all(estimator, pubs, precision=None):
    with quiet():
        return estimator.run(pubs, precision=precision).result()


def quietly(estimator, pub, precision=None):
    return quietly_all(estimator, [pub], precision)[0]


def budget(randomizations, shots):
    return {"num_randomizations": randomizations, "shots_per_randomization": shots}


def gadget(theta=0.9, phi=0.5, steps=1):
    """Two sites and the ancilla 2 between them, with one gate in each layer."""
    circuit = QuantumCircuit(3)
    circuit.h([0, 1])
    for _ in range(steps):
        circuit.h(2)
        circuit.cz([0, 1], 2)
        circuit.rx(phi, 2)
        circuit.cz([0, 1], 2)
        circuit.h(2)
        circuit.rx(theta, [0, 1])
    return circuit


def checked_midway(reset=True):
    """Two steps of the gadget, with the ancilla measured between them."""
    circuit = gadget()
    circuit.add_register(ClassicalRegister(1))
    circuit.measure(2, 0)
    if reset:
        circuit.reset(2)
    for step in gadget().data[2:]:
        circuit.append(step)
    return circuit


def gate_noise(pairs, terms, gate="cz", **flips):
    """The same generators on the pair of each one-gate layer. Flips that are left out are 0."""
    layers = [
        {"gate": gate, "pairs": [pair], "generators": [[p, pair, r] for p, r in terms.items()]}
        for pair in pairs
    ]
    return with_zeros(PhysicalNoise(layers, **flips))


def aer(errors, readout=None):
    """Aer with an error for each gate name, or with Pauli-Lindblad terms on the gate's pair."""
    model = NoiseModel()
    for gate, error in errors.items():
        if isinstance(error, dict):
            error = PauliLindbladError([p[::-1] for p in error], list(error.values()))
            error = error.to_quantum_error()
        model.add_all_qubit_quantum_error(error, gate)
    if readout:
        up, down = readout
        model.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return AerSimulator(method="statevector", noise_model=model, max_parallel_threads=1)


def aer_seed(seed):
    return {"seed": seed, "executor": {"simulator": {"seed_simulator": seed}}}


# For tests on a device that is much noisier than its calibration data.
overspends = pytest.mark.filterwarnings("ignore:.*over twice its expected bill")
