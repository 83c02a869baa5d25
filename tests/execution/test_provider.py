"""Any BackendV2: its own gates, its own limits, and every shot through its own ``run``."""

import pickle
from unittest import mock

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit import library as gates
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit_aer import QasmSimulator
from qiskit_ibm_runtime import Session

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECJobError,
    EDPECWarning,
    generate_edpec_pass_manager,
    learn_noise,
)
from qiskit_stpec.execution.backend.forms import find_form
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.spacetime.circuit import Layer
from tests.execution.cases import CZ, flipped, random_experiment, random_skeleton, unpacked
from tests.execution.test_program import misfit
from tests.support.common import RAW, budget, exact, overspends, sigmas
from tests.support.vendor import R, Vendor, own_noise

ANY = Parameter("angle")
SINGLES = {
    "r": (R,),
    "u": (gates.UGate(ANY, Parameter("b"), Parameter("c")),),
    "rz, ry": (gates.RZGate(ANY), gates.RYGate(ANY)),
    "rz, rx(π/2)": (gates.RZGate(ANY), gates.RXGate(np.pi / 2)),
    "p, sx": (gates.PhaseGate(ANY), gates.SXGate()),
    "rx, ry": (gates.RXGate(ANY), gates.RYGate(ANY)),
}
SMALL = {"seed": 1, "validation": False, "default_precision": 0.1}


def chain(steps=3):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    for _ in range(steps):
        circuit.rzz(0.4, 0, 1)
        circuit.rzz(0.4, 1, 2)
        circuit.rx(0.9, range(3))
    return circuit


def pub_for(backend, steps=3, labels=("IXI", "XII")):
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(chain(steps))
    observables = [SparsePauliOp(label).apply_layout(isa.layout) for label in labels]
    return (isa, observables), exact(chain(steps), list(labels))


@pytest.mark.parametrize("name", SINGLES)
def test_each_form_makes_any_gate_from_the_targets_own(name):
    target = Vendor(single=SINGLES[name]).target
    form = find_form(target)
    assert set(form.gates) <= set(target.operation_names)
    for euler in np.random.default_rng(0).uniform(-4, 4, (5, 3)):
        made = form.circuit.assign_parameters(form.parameters(euler))
        assert Operator(made).equiv(gates.UGate(*euler))


@pytest.mark.parametrize("name", SINGLES)
def test_twirled_circuits_give_their_exact_answer(name):
    rng = np.random.default_rng(len(name))
    layers = [CZ, Layer("measure", ((0,), (2,))), Layer("reset", ((1,),)), Layer("cz", ((1, 2),))]
    skeleton = random_skeleton(rng, (0, 1, 2), [layers[i] for i in rng.permutation(4)], 12)
    experiments = [random_experiment(rng, skeleton, 2) for _ in range(2)]
    # 400 shots go as three circuits of 134.
    vendor = Vendor(single=SINGLES[name], shots=150)
    outcomes, _ = as_device(vendor).submit(experiments, 400, False, {}).result()
    assert vendor.sizes == [12]
    assert min(map(misfit, experiments, outcomes)) > 1e-6 > misfit(experiments[0], outcomes[1])


@overspends
def test_the_default_run_is_right_and_every_shot_goes_through_run(tmp_path):
    vendor = Vendor(noise=own_noise())
    pub, truth = pub_for(vendor)
    job = EDPECEstimator(vendor, {"seed": 1}).run([pub], precision=0.03)
    (result,) = job.result()
    assert sigmas(result, truth).max() < 4 and result.data.stds.max() < 0.04
    assert result.metadata["total_shots"] == vendor.shots and max(vendor.sizes) <= 200
    assert result.metadata["learning_shots"] and result.metadata["validation"]["passed"]
    assert job.job_ids == [each.job_id() for each in vendor.jobs] and job.usage() is None
    (raw,) = EDPECEstimator(vendor, RAW | budget(100, 64)).run([pub]).result()
    assert np.abs((raw.data.evs - truth) / result.data.stds).max() > 6

    job.save(tmp_path / "run.stpec")
    assert EDPECJob.load(tmp_path / "run.stpec").result()[0].data.evs == pytest.approx(
        result.data.evs
    )


def test_rounds_a_kept_model_and_learn_noise():
    vendor = Vendor(noise=own_noise())
    pub, truth = pub_for(vendor, 1)
    estimator = EDPECEstimator(vendor, SMALL | {"adaptive": True})
    (result,) = estimator.run([pub], precision=0.03).result()
    assert result.metadata["rounds"] > 1 and sigmas(result, truth).max() < 4
    assert estimator.noise is not None
    learned = learn_noise(vendor, pub[0], depths=(2, 8), auxiliary_settings=2, **budget(8, 64))
    (result,) = EDPECEstimator(vendor, SMALL | {"noise": learned}).run([pub]).result()
    assert sigmas(result, truth).max() < 4 and not result.metadata["learning_shots"]


def test_a_seed_fixes_the_twirls_and_no_two_randomizations_share_them():
    def sent(seed):
        vendor = Vendor(circuits=8)
        vendor.run = mock.Mock(wraps=vendor.run)
        options = {**RAW, **budget(16, 1), "measure_mitigation": False, "seed": seed}
        EDPECEstimator(vendor, options).run([pub_for(vendor)[0]])
        circuits = (circuit for call in vendor.run.call_args_list for circuit in call.args[0])
        return [tuple(angle for step in each.data for angle in step.params) for each in circuits]

    first = sent(1)
    assert first == sent(1) and len({*first, *sent(2)}) == 2 * len(first) == 32


def test_a_failed_job_loses_nothing_else():
    vendor = Vendor(noise=own_noise(), circuits=60)
    vendor.failing = {1}
    pub, truth = pub_for(vendor, 1)
    job = EDPECEstimator(vendor, SMALL).run([pub])
    with pytest.raises(EDPECJobError, match=r"vendor-1 failed: JobError.*lasers"):
        job.result()
    with pytest.warns(EDPECWarning):
        assert sigmas(job.result(partial=True)[0], truth).max() < 4
    before = len(vendor.jobs)
    job.resubmit()
    assert len(vendor.jobs) == before + 1
    assert job.result()[0].metadata["total_shots"] == vendor.shots


def test_shots_that_the_provider_drops_are_left_out():
    vendor = Vendor()
    vendor.kept = 0.5
    (outcomes,), _ = as_device(vendor).submit([flipped(3)], 16, False, {}).result()
    valid = np.unpackbits(outcomes.valid, 1, 16, "little").astype(bool)
    assert valid.sum() == 3 * 8 and unpacked(outcomes)[:, valid].mean(axis=1).tolist() == [1, 0, 0]


def test_a_job_that_cannot_be_cancelled_says_so():
    vendor = Vendor()
    job = as_device(vendor).submit([flipped()], 1, False, {})
    vendor.jobs[0].state = JobStatus.VALIDATING
    assert job.status() == "QUEUED"
    with pytest.warns(EDPECWarning, match="may still run"):
        job.cancel()


def test_a_backend_with_a_run_of_its_own_is_never_simulated():
    class Counted(GenericBackendV2):
        calls = 0

        def run(self, run_input, **options):
            self.calls += 1
            return super().run(run_input, **options)

    counted, vendor = Counted(3, ["cz", "rz", "sx"], seed=1), Vendor()
    for mode in counted, Session(vendor):
        as_device(mode).submit([flipped()], 1, False, {}).result()
    assert counted.calls == len(vendor.jobs) == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_qiskits_other_simulators_run_by_themselves():
    def first_wire(backend):
        (outcomes,), _ = as_device(backend).submit([flipped(20)], 50, False, {}).result()
        return unpacked(outcomes)[0].mean()

    assert first_wire(BasicSimulator()) == 1
    assert 0.85 < first_wire(QasmSimulator(noise_model=own_noise(), seed_simulator=1)) < 0.98


def test_a_pickle_holds_no_part_of_the_backend():
    estimator = EDPECEstimator(vendor := Vendor())
    pickled, (pub, _) = pickle.dumps(estimator), pub_for(vendor)
    assert b"secret" not in pickled and pickle.loads(pickled).mode is vendor
    elsewhere = pickle.loads(
        pickled.replace(estimator._connection.saved(estimator.options).mode.key.encode(), b"0" * 32)
    )
    with pytest.raises(EDPECError, match=r"Set estimator\.mode"):
        elsewhere.plan([pub])


def test_what_cannot_work_is_refused_before_any_job():
    vendor, trapped = Vendor(), Vendor(pair=gates.RXXGate(ANY))
    pub, _ = pub_for(vendor)
    refusals = {
        "two-qubit Clifford gates, only measure, r, reset, rxx": [
            lambda: generate_edpec_pass_manager(trapped),
            lambda: EDPECEstimator(trapped).run([(chain(), "IXI")]),
            lambda: learn_noise(trapped, chain()),
        ],
        "cannot make them all": [
            lambda: EDPECEstimator(Vendor(single=(gates.HGate(), gates.TGate())))
        ],
        "for IBM's Runtime": [
            lambda: EDPECEstimator(vendor, {"dynamical_decoupling": {"enable": True}}),
            lambda: EDPECEstimator(vendor, {"executor": {"execution": {"rep_delay": 1e-4}}}),
        ],
        "leakage_filter=False": [
            lambda: EDPECEstimator(vendor, {"leakage_filter": True}).run([pub])
        ],
        "dry run": [lambda: EDPECEstimator(vendor).run([pub], dry_run=True)],
        "mean nothing without them": [lambda: EDPECJob.recover(["vendor-0"], vendor)],
    }
    for reason, attempts in refusals.items():
        for attempt in attempts:
            with pytest.raises(EDPECError, match=reason):
                attempt()
    assert not vendor.jobs and not trapped.jobs
