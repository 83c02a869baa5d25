"""What a Runtime device says about its backend, its mode and its options."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Session

from qiskit_stpec import EDPECError, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.library import load_workload
from qiskit_stpec.spacetime.circuit import Layer
from tests.execution.cases import CZ, flipped
from tests.support.cloud import connect
from tests.support.common import layered

OPTIONS = {
    "execution": {"rep_delay": 1e-4, "init_qubits": False},
    "environment": {"private": True, "job_tags": ["mine"]},
    "max_execution_time": 600,
}


def sent(api):
    """The options with which the last job reached the service."""
    options = list(api.jobs.values())[-1]["options"]
    names = "rep_delay", "init_qubits", "private", "max_execution_time"
    return *(options[name] for name in names), options["job_tags"][0], options["session_id"]


def test_only_a_session_and_local_mode_skip_the_queue():
    backend, local = connect()[0], AerSimulator()
    modes = backend, Batch(backend), Session(backend), local, Batch(local)
    assert [as_device(mode).queues for mode in modes] == [True, True, False, False, False]
    with Session(backend):
        assert not as_device(backend).queues
    assert as_device(backend).name == "ibm_boston"


def test_the_fewest_shots_rise_with_a_circuits_size_and_with_its_distinct_angles():
    device, lattice = as_device(connect()[0]), load_workload("ising49").lattice
    shallow, deep = (layered(lattice.circuit(steps)) for steps in (6, 32))
    varied = replace(deep, angles=tuple(np.linspace(0.1, 1, len(deep.angles))))
    least = list(map(device.least_shots, (flipped().circuit, shallow, deep, varied)))
    assert 32 == least[0] == least[1] < least[2] < least[3]


@pytest.mark.parametrize(("name", "delay"), [("ibm_boston", 250e-6), ("ibm_miami", 4e-3)])
def test_a_shot_takes_the_backends_own_time(name, delay):
    backend = connect(name)[0]
    target, device = backend.target, as_device(backend)
    circuit = flipped(layers=(CZ, Layer("measure", ((0,),))), qubits=(0, 1)).circuit
    sx, measure, reset = (
        max(target[gate][(qubit,)].duration for qubit in (0, 1)) if gate in target else 2e-6
        for gate in ("sx", "measure", "reset")
    )
    length = 6 * sx + target["cz"][0, 1].duration + target["measure"][(0,)].duration + measure
    assert device.shot_seconds(circuit, False) == pytest.approx(delay + length + reset)
    assert device.shot_seconds(circuit, True) > delay + length + reset + measure
    other = device.with_options({"execution": {"rep_delay": delay / 2, "init_qubits": False}})
    assert other.shot_seconds(circuit, False) == pytest.approx(delay / 2 + length)
    assert device.conditions == {
        "rep_delay": delay,
        "init_qubits": True,
        "dynamical_decoupling": None,
    }
    assert other.conditions["rep_delay"] == delay / 2


def test_a_job_may_take_three_hours_or_the_users_limit():
    device = as_device(connect()[0])
    limits = [device.with_options({"max_execution_time": t}) for t in (None, 600, 10**6)]
    assert [limited.max_job_seconds for limited in limits] == [10_800, 600, 10_800]


@pytest.mark.parametrize("kind", [Session, Batch])
def test_a_session_that_was_closed_here_goes_on_in_job_mode(kind):
    backend, api = connect()
    with kind(backend) as mode:
        device = as_device(mode, OPTIONS)
        assert device.reopened() is device
        mode.close()
        reopened = device.reopened()
    assert reopened.queues
    assert reopened.reopened() is reopened
    reopened.submit([flipped()], 1, False, {})
    assert sent(api) == (1e-4, False, True, 600, "mine", None)


def test_settings_carry_the_options_to_another_device():
    backend, api = connect()
    tree = json.loads(json.dumps(as_device(backend, OPTIONS).settings))
    plain = as_device(Batch(backend))
    plain.with_settings(tree).submit([flipped()], 1, False, {})
    assert sent(api) == (1e-4, False, True, 600, "mine", "session")
    assert plain.with_settings(tree).settings == tree != plain.settings
    simulator = as_device(PauliNoiseSimulator(PhysicalNoise([])))
    assert (simulator.name, simulator.settings) == ("", {})
    assert simulator.with_settings(tree) is simulator
    assert plain.with_settings(simulator.settings) is plain


def test_unknown_options_are_refused():
    with pytest.raises(EDPECError, match=r"(?s)Runtime refuses the options.*rep_dely"):
        as_device(AerSimulator(), {"execution": {"rep_dely": 1}})


def test_a_device_that_has_run_can_be_copied_and_pickled():
    device = as_device(AerSimulator(), OPTIONS)
    device.submit([flipped()], 1, False, {}).result()
    for clone in copy.deepcopy(device), pickle.loads(pickle.dumps(device)):
        assert clone.settings == device.settings
