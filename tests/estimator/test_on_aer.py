"""The whole path through Runtime's Executor, under Aer's own noise."""

from unittest.mock import Mock

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import amplitude_damping_error, coherent_unitary_error, pauli_error
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options_models import ExecutorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECWarning, generate_edpec_pass_manager
from qiskit_stpec.estimator.job import finished_jobs
from qiskit_stpec.execution.rehearsal.device import RehearsalDevice
from qiskit_stpec.library import damping_circuit, damping_noise, load_workload
from tests.support.common import (
    ED,
    RAW,
    aer,
    aer_seed,
    budget,
    checked_midway,
    exact,
    gadget,
    gate_noise,
    sigmas,
)
from tests.support.executor import through_the_executor

PAIRS = [(0, 2), (1, 2)]
TERMS = {"ZI": 0.03, "IZ": 0.015, "YY": 0.01, "XI": 0.01}
X0 = SparsePauliOp(["IIX", "IXI"], [0.5, 0.5])


def run(mode, pub, noise, seed=1, **options):
    estimator = EDPECEstimator(mode, {"noise": noise, **aer_seed(seed), **options})
    result = estimator.run([pub]).result()[0]
    print(f"order {result.metadata['order']} on Aer: {result.data.evs} ± {result.data.stds}")
    return result


@pytest.mark.parametrize("gate", ["cz", "ecr"])
def test_a_session_with_gate_and_readout_noise(gate):
    backend = aer({gate: TERMS}, readout=(0.02, 0.05))
    manager = generate_preset_pass_manager(
        1, basis_gates=[gate, "rz", "sx"], scheduling_method="stpec"
    )
    isa, truth = manager.run(gadget()), exact(gadget(), [X0])
    pairs = [
        [q._index for q in step.qubits]
        for box in isa.data[:2]
        for step in box.operation.body.get_instructions(gate)
    ]
    noise = gate_noise(pairs, TERMS, gate, readout=dict.fromkeys(range(3), 0.035))
    with Session(backend) as session:
        mitigated = run(session, (isa, X0), noise, light_cone=False, **budget(1200, 8))
        raw, detected = (run(session, (isa, X0), noise, **o, **budget(64, 64)) for o in (RAW, ED))
    assert sigmas(mitigated, truth) < 4
    assert min(sigmas(raw, truth), sigmas(detected, truth)) > 4
    assert abs(detected.data.evs - truth) > 4 * mitigated.data.stds


@pytest.mark.parametrize("executor", [False, True])
def test_coherent_over_rotation_is_twirled(executor, monkeypatch):
    if executor:
        through_the_executor(monkeypatch)
    angle = 0.3
    backend = aer({"cz": coherent_unitary_error(RZZGate(angle).to_matrix())})
    circuit = gadget(phi=0.2)
    circuit.cz(0, 1)
    circuit.barrier()
    circuit.cz(0, 1)
    noise = gate_noise([*PAIRS, (0, 1)], {"ZZ": -np.log(np.cos(angle)) / 2})
    truth = exact(circuit, [X0])
    with Batch(backend) as batch:
        mitigated = run(batch, (circuit, X0), noise, light_cone=False, **budget(1500, 4))
        raw, detected = (run(batch, (circuit, X0), noise, **o, **budget(400, 8)) for o in (RAW, ED))
    assert sigmas(mitigated, truth) < 4 < min(sigmas(raw, truth), sigmas(detected, truth))

    # Without a twirl the errors add up coherently, and the same corrections would miss.
    untwirled = circuit.copy_empty_like()
    for step in circuit.data:
        untwirled.append(step)
        if step.name == "cz":
            untwirled.rzz(angle, *step.qubits)
    assert abs(exact(untwirled, [X0]) - raw.data.evs) > 8 * raw.data.stds


@pytest.mark.slow
def test_amplitude_damping_is_undone_by_the_exact_order():
    identity = pauli_error([("I", 1)])
    backend = aer({"cx": identity.tensor(amplitude_damping_error(0.6))})
    options = {"noise": damping_noise(0.6), "order": "exact", "measure_mitigation": False}
    estimator = EDPECEstimator(backend, options | aer_seed(2) | budget(1000, 30))
    pub = damping_circuit(), ["IX", "IY", "IZ"]
    job = estimator.run([pub])
    truth = np.array([np.sqrt(3) / 2, 0, 0.5])
    print("Bloch vector:", job.result()[0].data.evs, job.result()[0].data.stds)
    assert sigmas(job.result()[0], truth).max() < 4
    with pytest.warns(EDPECWarning, match="bias bound"):
        assert sigmas(job.reanalyse(order=1), truth)[0] > 6
    assert estimator.plan([pub])[0].overhead[0] == pytest.approx(1.75)
    estimator.options.light_cone = False
    assert estimator.plan([pub])[0].overhead == pytest.approx([1.75] * 3)


def test_normalising_each_randomization_shows_the_papers_bias():
    backend = aer({"cx": pauli_error([("I", 1)]).tensor(amplitude_damping_error(0.6))})
    options = {"noise": damping_noise(0.6), **ED, **aer_seed(3), **budget(400, 200)}
    job = EDPECEstimator(backend, options).run([(damping_circuit(), "IZ")])
    pooled = job.result()[0]
    bits = np.unpackbits(finished_jobs(job)[0].result()[0][0].bits, axis=2)
    kept = bits[1] == 0
    separate = ((1 - 2.0 * bits[0]) * kept).sum(axis=1) / kept.sum(axis=1)
    h, z = 0.6 / 1.4, 0.5
    bias = -z * h**2 * (1 - z**2) / (1 - h**2 * z**2)
    print("bias of separate normalisation:", separate.mean() - pooled.data.evs, "derived:", bias)
    assert separate.mean() - pooled.data.evs == pytest.approx(bias, abs=0.01)
    assert sigmas(pooled, z) < 3 < abs(separate.mean() - z) / pooled.data.stds


@pytest.mark.parametrize("reset", [False, True])
def test_mid_circuit_checks(reset):
    circuit = checked_midway(reset)
    truth = exact(gadget(steps=2), [X0])
    terms = {"ZI": 0.015, "IZ": 0.02, "YY": 0.005}
    backend = aer({"cz": terms, "reset": pauli_error([("X", 0.04), ("I", 0.96)])}, (0.03, 0.03))
    flips = {"readout": dict.fromkeys(range(3), 0.03), "reset": {2: 0.04}}
    noise = gate_noise(PAIRS, terms, **flips)
    mitigated = run(
        backend, (circuit, X0), noise, order="exact", light_cone=False, **budget(1000, 8)
    )
    assert len(mitigated.metadata["checks"]) == 1 + 2
    assert (
        sigmas(mitigated, truth)
        < 4
        < sigmas(run(backend, (circuit, X0), noise, **ED, **budget(64, 64)), truth)
    )


def test_preparation_errors_are_corrected_once():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    backend = aer({}, readout=(0.05, 0.05))
    # Aer cannot prepare badly, so the model claims a flip that is not there. Cancelling it and
    # taking it out of the TREX factor each have a known effect.
    noise = gate_noise([(0, 1)], {}, "cx", preparation={0: 0.1})
    options = {"post_select": False, "validation": False, **budget(1500, 8)}
    result = run(backend, (circuit, ["ZI", "IZ"]), noise, **options)
    assert sigmas(result, np.cos(0.7) * np.array([1 / 0.8, 1])).max() < 4
    assert sigmas(result, np.cos(0.7))[0] > 8


def test_a_fake_backend_in_job_mode_with_a_layout():
    backend = FakeManilaV2()
    isa = generate_edpec_pass_manager(backend, initial_layout=[1, 3, 2]).run(gadget())
    result = run(backend, (isa, X0.apply_layout(isa.layout)), None, **ED, **budget(16, 64))
    assert result.data.evs == pytest.approx(exact(gadget(), [X0])[0], abs=0.1)
    assert 0.8 < result.metadata["acceptance"] < 1
    assert np.isnan(result.data.bias_bounds)
    with pytest.raises(EDPECError, match=r"cz on qubits \[0, 2\].*generate_edpec_pass_manager"):
        EDPECEstimator(backend).run([(gadget(), X0)])
    with pytest.raises(EDPECError, match="slow π pulse"):
        EDPECEstimator(backend, {"leakage_filter": True}).run([(isa, X0.apply_layout(isa.layout))])


def test_the_leakage_filter_keeps_every_noiseless_shot_and_drops_misread_ones():
    noise = gate_noise(PAIRS, {})
    options = {"leakage_filter": True, **budget(16, 100)}
    clean = run(aer({}), (gadget(), X0), noise, **options)
    assert clean.metadata["survival"] == {"leakage_filter": 1, "checks": 1, "both": 1}
    noise = gate_noise(PAIRS, {}, readout=dict.fromkeys(range(3), 0.05))
    misread = run(aer({}, (0.05, 0.05)), (gadget(), X0), noise, **options).metadata
    assert misread["survival"]["leakage_filter"] == pytest.approx(0.905**3, abs=0.04)
    assert misread["survival"]["checks"] == pytest.approx(0.95, abs=0.02)
    assert misread["acceptance"] == pytest.approx(misread["predicted_acceptance"], abs=0.01)


def test_the_six_step_program_survives_the_serialiser_and_is_isa(aachen, monkeypatch):
    workload = load_workload("ising49")
    isa = generate_edpec_pass_manager(aachen, initial_layout=range(156)).run(
        workload.lattice.circuit(6)
    )
    programs = []

    def keep(device, *args):
        programs.append(device.program(*args))
        return Mock()

    monkeypatch.setattr(RehearsalDevice, "submit", keep)
    options = {"noise": workload.noise, "order": 2, **budget(200, 160)}
    EDPECEstimator(aachen, options).run([(isa, workload.lattice.site_observables())])
    (program,) = programs
    converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
    text = converter.encoder(program, ExecutorOptions()).model_dump_json()
    back, _ = converter.decoder(converter.model.model_validate_json(text))
    assert back.shots == 160
    np.testing.assert_equal(back.passthrough_data, program.passthrough_data)
    assert program.items[0].circuit.count_ops()["cz"] == 648
    for ours, theirs in zip(program.items, back.items, strict=True):
        assert (ours.circuit, ours.shape) == (theirs.circuit, theirs.shape)
        theirs.samplex.finalize()
        # A samplex has no equality, so it must give the same samples from the same seed.
        first = {k: v[0] if v.ndim > 1 else v for k, v in dict(ours.samplex_arguments).items()}
        samples = (
            dict(item.samplex.sample(first, 2, rng=1, max_workers=1)) for item in (ours, theirs)
        )
        np.testing.assert_equal(*samples)
        np.testing.assert_equal(dict(ours.samplex_arguments), dict(theirs.samplex_arguments))
        assert not is_isa_circuit(theirs.circuit, aachen.target)
