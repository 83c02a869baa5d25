"""Dynamical decoupling and the leakage filter."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.options_models import DynamicalDecouplingOptions
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_stpec import EDPECError, EDPECWarning
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import count
from qiskit_stpec.execution.runtime.job import fetch_jobs
from qiskit_stpec.spacetime.circuit import Layer
from tests.benchmarks import load
from tests.execution.cases import (
    CZ,
    flipped,
    random_experiment,
    random_skeleton,
    serialised,
    through_the_converter,
    unpacked,
)
from tests.execution.test_program import misfit
from tests.support.cloud import Chip, connect
from tests.support.service import Service

DATA = Path(__file__).parents[1] / "data"
MEASURE = Layer("measure", ((1,),))
# On this backend they form a line, and their idle neighbours are 1, 16 and 5.
QUBITS = (2, 3, 4)


@pytest.fixture(scope="module")
def connection():
    return connect(slow_pulse=True)


@pytest.mark.parametrize(("sequence", "pulses"), [("XX", 2), ("XY4", 4)])
def test_idle_qubits_are_decoupled_in_every_template(connection, sequence, pulses):
    backend, api = connection
    api.chip, options = Chip(), {"enable": True, "sequence_type": sequence}
    plain = as_device(backend)
    device = plain.with_options(None, DynamicalDecouplingOptions(**options))
    experiments = [flipped(8, (MEASURE,) * depth, QUBITS) for depth in (1, 3)]
    device.validate(experiments[0].circuit, "edge")
    program = through_the_converter(device.program(experiments, 1, "edge", {}))
    for item, depth in zip(program.items, (1, 3), strict=True):
        pulsed = [
            item.circuit.find_bit(x.qubits[0]).index for x in item.circuit.get_instructions("x")
        ]
        assert sorted(pulsed) == [2] * pulses * depth + [4] * pulses * depth
        assert not is_isa_circuit(item.circuit, backend.target)
    for outcomes in device.submit(experiments, 50, "edge", {}).result()[0]:
        assert unpacked(outcomes).mean(axis=(1, 2))[:3] == pytest.approx([1, 0, 0], abs=0.06)

    assert "x" not in plain.program(experiments, 1, False, {}).items[0].circuit.count_ops()
    assert device.conditions["dynamical_decoupling"]["sequence_type"] == sequence
    assert plain.with_options(None, {"sequence_type": sequence}) is plain
    restored = plain.with_settings(json.loads(json.dumps(device.settings)))
    assert restored.conditions == as_device(backend, None, options).conditions == device.conditions


def test_decoupling_and_spectators_leave_the_answer_alone():
    line = [[0, 1], [1, 2], [2, 3], [3, 4]]
    gates = ["x", "sx", "rz", "rx", "cz"]
    backend = AerSimulator.from_backend(GenericBackendV2(5, gates, coupling_map=line, seed=1))
    backend.set_options(noise_model=None, method="statevector")
    rng = np.random.default_rng(0)
    layers = [CZ, MEASURE, Layer("cz", ((1, 2),))]
    experiment = random_experiment(rng, random_skeleton(rng, (1, 2, 3), layers, 12), 2)
    decoupling = {"enable": True, "sequence_type": "XY4"}
    device = as_device(backend, {"simulator": {"seed_simulator": 1}}, decoupling)
    assert device.program([experiment], 1, "edge", {}).items[0].circuit.count_ops()["x"] >= 8
    (outcomes,), _ = device.submit([experiment], 300, "edge", {}).result()
    assert misfit(experiment, outcomes) > 1e-6
    assert (count(outcomes.valid) == 300).all()


def test_local_mode_runs_a_backends_own_measurement_as_a_plain_one():
    backend = GenericBackendV2(3, ["x", "sx", "rz", "cz"], seed=1)
    backend.target.add_instruction(MidCircuitMeasure(), {(0,): None})
    experiment = flipped(2, (Layer("measure", ((0,),), ("measure_2",)),))
    with pytest.warns(EDPECWarning, match="cannot run measure_2"):
        as_device(backend).validate(experiment.circuit, False)
    (outcomes,), _ = as_device(backend).submit([experiment], 100, False, {}).result()
    assert unpacked(outcomes).mean(axis=(1, 2)) == pytest.approx([1, 0, 0, 1], abs=0.1)


def test_what_a_backend_cannot_do_is_refused():
    circuit = flipped().circuit
    with pytest.raises(EDPECError, match=r"needs the duration.*turn dynamical_decoupling off"):
        as_device(AerSimulator(), None, {"enable": True}).validate(circuit, False)
    with pytest.raises(EDPECError, match=r'no couplers.*leakage_filter="node"'):
        as_device(AerSimulator()).validate(circuit, "edge")


@pytest.mark.parametrize(
    ("leaking", "node", "edge"),
    [
        ({3: 0.5}, 0.5, 1),
        ({3: 0.5, 4: 0.5}, 0.25, 0.75),
        ({2: 0.5, 4: 0.5}, 0.25, 1),
        ({3: 0.5, 16: 1}, 0.5, 0.5),
        ({3: 0.5, 5: 1, 1: 1}, 0.5, 1),
    ],
)
def test_each_rule_drops_its_own_shots_in_a_recovered_job(connection, leaking, node, edge):
    backend, api = connection
    api.chip, device = Chip(leakage=leaking), as_device(backend)
    experiments = [flipped(2, (CZ, MEASURE), QUBITS), flipped(2, (), QUBITS)]
    assert device.spectators(experiments[0].circuit) == [(2, 1), (3, 16), (4, 5)]
    for rule, share in (False, 1), (True, node), ("node", node), ("edge", edge):
        job_id = device.submit(experiments, 1000, rule, {}).job_id()
        for outcomes in next(fetch_jobs(job_id, backend.service)).result()[0]:
            assert count(outcomes.valid).mean() / 1000 == pytest.approx(share, abs=0.06)
    seconds = [device.shot_seconds(experiments[0].circuit, rule) for rule in (False, True, "edge")]
    assert seconds[0] < seconds[1] == seconds[2]


def test_the_payload_estimate_covers_decoupling_and_spectators(connection):
    device = as_device(connection[0], None, {"enable": True, "sequence_type": "XY4"})
    wide = load.experiments(steps=1, randomizations=1, depths=(), settings=0)
    for experiment in *wide, flipped(1, (MEASURE,) * 20, QUBITS):
        size = len(serialised(device.program([experiment], 1, "edge", {})))
        print(size, device.template_bytes(experiment.circuit))
        assert size <= device.template_bytes(experiment.circuit)


def test_job_data_of_version_2_opens():
    # Qubit 3 leaked in half the shots, and its spectator in all.
    (job,) = fetch_jobs("job-000", Service(DATA / "service-v2"))
    (outcomes,), payload = job.result()
    kept = np.unpackbits(outcomes.valid, 1, outcomes.shots, "little") == 1
    assert payload == {"run_id": "sample"}
    assert kept.mean() == pytest.approx(0.5, abs=0.1)
    assert unpacked(outcomes)[:, kept].mean(axis=1) == pytest.approx([1, 0, 0], abs=0.05)
