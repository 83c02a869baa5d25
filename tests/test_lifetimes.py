"""What is worked out for a circuit is freed with its owner."""

import gc
import weakref

from qiskit_aer import AerSimulator

from qiskit_stpec import LogicalNoise
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import Experiment
from qiskit_stpec.learning.scope import Scope
from qiskit_stpec.learning.unknowns import unknowns_of
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical.noise import faults_of
from qiskit_stpec.logical.prediction import predict
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.gates import to_codes
from tests.support.common import gadget, layered


def survivors(references):
    gc.collect()
    return [reference() for reference in references if reference() is not None]


def test_faults_die_with_their_logical_noise():
    logical = LogicalNoise(gadget(), synthetic_noise(gadget()))
    assert 0 < logical.acceptance.value < 1
    references = [weakref.ref(faults_of(logical).classes)]
    del logical
    assert not survivors(references)


def test_a_prediction_holds_neither_the_circuit_nor_its_faults():
    noise = synthetic_noise(gadget())
    whole = faults_of(LogicalNoise(gadget(), noise))
    terms = to_codes("XII")[None]
    faults = TermFaults(whole.frame, model_of(noise), "XZZ", whole.checks, terms, True)
    first, second = (predict(faults, faults.with_all_checks(k, True), True) for k in (1, 2))
    assert len(first.firing) and first.firing is second.firing
    references = list(map(weakref.ref, [whole.frame.circuit, faults.table, faults.faults]))
    del whole, faults
    assert not survivors(references)


def test_unknowns_are_shared_only_while_they_are_held():
    unknowns = unknowns_of(Scope((), (40, 41)))
    assert unknowns_of(Scope((), (40, 41))) is unknowns
    references = [weakref.ref(unknowns)]
    del unknowns
    assert not survivors(references)


def test_templates_die_with_their_device():
    device, experiments = as_device(AerSimulator()), [Experiment(layered(gadget()), "ZZZ", 1)]
    first, second = (device.program(experiments, 1, False, {}).items[0] for _ in range(2))
    assert first.circuit is second.circuit
    references = [weakref.ref(first.circuit)]
    del device, first, second
    assert not survivors(references)
