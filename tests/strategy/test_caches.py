"""An Estimator that has planned before says what a fresh one says, whatever has changed since."""

import gc
import weakref

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.strategy import candidates, parities
from tests.support.common import RAW, gate_noise, simulated


def backend(gate=0.002, readout=0.01, coupling=((0, 1), (1, 2), (2, 3))):
    edges = CouplingMap([*coupling, *(edge[::-1] for edge in coupling)])
    made = GenericBackendV2(4, ["cz", "rz", "sx", "x"], coupling_map=edges, seed=1)
    calibrate(made, gate, readout)
    return made


def calibrate(made, gate=0.002, readout=0.01):
    for name, error in ("cz", gate), ("measure", readout):
        for properties in made.target[name].values():
            properties.error = error


def chain(angle=0.3):
    circuit = QuantumCircuit(2)
    for _ in range(10):
        circuit.rx(angle, [0, 1])
        circuit.cz(0, 1)
    return circuit


def bill(estimator):
    (plan,) = estimator.plan([(chain(), "ZZ")])
    return plan.total_shots


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("options", "change"),
    [({}, {"gate": 0.03}), ({}, {"readout": 0.1}), (RAW, {"readout": 0.1})],
    ids=["gates in the guess", "readout in the guess", "readout without a model"],
)
def test_a_plan_follows_the_calibration(options, change, in_place):
    estimator = EDPECEstimator(first := backend(), options)
    before = bill(estimator)
    if in_place:
        calibrate(first, **change)
    else:
        estimator.mode = backend(**change)
    assert before < bill(estimator) == bill(EDPECEstimator(backend(**change), options))


def test_a_plan_follows_the_spectators_of_the_leakage_filter():
    noise = gate_noise([(0, 1)], {"XX": 0.001}, readout={0: 0.15, 1: 0.15})
    options = {"noise": noise, "leakage_filter": "edge"}
    star = backend(coupling=((0, 1), (1, 2), (1, 3)))
    estimator = EDPECEstimator(backend(), options)
    before, estimator.mode = bill(estimator), star
    assert before < bill(estimator) == bill(EDPECEstimator(star, options))


def test_a_plan_follows_the_precision_and_the_options():
    circuit = chain(0.1)
    noise, pubs = synthetic_noise(circuit, 5), [(circuit, "ZZ")]
    estimator, overheads = simulated(noise), []
    for precision, options in (0.01, {}), (0.1, {}), (0.1, {"bias_tolerance": 0.0}):
        estimator.options.update(**options)
        overheads.append(float(estimator.plan(pubs, precision)[0].overhead))
        assert overheads[-1] == simulated(noise, **options).plan(pubs, precision)[0].overhead
    assert overheads[1] < overheads[0] < overheads[2]


def test_a_variational_loop_on_a_guess_lists_its_faults_once(monkeypatch):
    estimator, circuit = EDPECEstimator(backend(), {"order": 1}), chain(Parameter("a"))
    estimator.plan([(circuit, "ZZ", [0.3])])
    monkeypatch.setattr(candidates.TermFaults, "of", None)
    estimator.plan([(circuit, "ZZ", [0.4])])


def test_the_faults_of_a_plan_with_symmetries_die_with_their_estimator(monkeypatch):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    for qubit in 0, 1, 0, 1:
        circuit.rzz(0.4, qubit, qubit + 1)
        circuit.rx(0.3, range(3))
    isa = generate_edpec_pass_manager(checks="symmetries").run(circuit)
    tables, syndromes_of = [], parities.syndromes_of

    def watched(frame, table, checks):
        tables.append(weakref.ref(table))
        return syndromes_of(frame, table, checks)

    monkeypatch.setattr(parities, "syndromes_of", watched)
    assert np.isfinite(simulated(synthetic_noise(isa)).plan([(isa, "IIX")])[0].total_shots)
    gc.collect()
    assert tables and not any(table() for table in tables)
