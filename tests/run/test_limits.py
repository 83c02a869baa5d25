"""Nothing is spent that the user did not mean to spend, in job, batch and session mode."""

import json
import pickle
import warnings
from functools import cache, partial

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Batch, IBMBackend, RuntimeDecoder, Session

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECJobError,
    EDPECWarning,
    learn_noise,
)
from qiskit_stpec.execution import splitting, waiting
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.spacetime.circuit import Layer, LayeredCircuit
from tests.support.cloud import Chip, connect
from tests.support.common import RAW, budget, overspends, quiet
from tests.support.hardware import GIVEN, PUB, chain, estimator_on, fresh_service, right
from tests.support.rzz import chain_pub

MODES = {"job": lambda backend, **_: backend, "batch": Batch, "session": Session}
in_every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
in_a_batch_or_session = pytest.mark.parametrize("mode", [Batch, Session])
# About 20 s of QPU time.
LONG = {**GIVEN, "default_precision": 0.004, "validation": False}


def items_of(job):
    program = json.loads(job["text"], cls=RuntimeDecoder)["params"]["quantum_program"]
    return [(item.circuit, item.shape[0] * program.shots) for item in program.items]


def by_ibms_formula(backend, job):
    """2 s, and for each shot the delay, a reset, and the length of its scheduled circuit."""
    delay, target = job["options"].get("rep_delay") or backend.default_rep_delay, backend.target
    reset = target["reset"][0,].duration if "reset" in target else 0
    return 2 + sum(
        shots * (delay + reset + circuit.estimate_duration(target))
        for circuit, shots in items_of(job)
    )


@pytest.fixture
def billing(cloud):
    """The stand-in, charging for each job and each shot."""
    cloud[1].charge = lambda job: 2 + 258e-6 * job["shots"]
    return cloud


def said(job):
    """The result with what it has, and all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return job.result(), " ".join(str(each.message) for each in caught)


# Sessions and batches.


def test_a_run_stops_within_its_sessions_max_time_and_resubmit_goes_on(billing):
    backend, api = billing
    with Session(backend, max_time=12) as session:
        with pytest.warns(EDPECWarning, match="max_time of 12 s leaves 12 s"):
            job = estimator_on(session, **LONG, adaptive=True).run([PUB])
        result, text = said(job)
    assert right(result) and result[0].data.stds.max() > 0.005 and 6 < api.charged <= 12
    assert "stopped early" in text and "max_time of 12 s" in text
    job.resubmit()
    assert job.result()[0].data.stds.max() < 0.0044
    assert list(api.jobs.values())[-1]["options"]["session_id"] is None


@in_a_batch_or_session
def test_max_time_still_holds_after_the_block_has_ended(billing, mode):
    backend, api = billing
    with mode(backend, max_time=16) as opened, quiet():
        job = estimator_on(opened, **LONG, adaptive=True).run([PUB])
    assert right(said(job)[0]) and 12 < api.charged <= 16
    assert [job["options"]["session_id"] for job in api.jobs.values()][:2] == ["session", None]


@in_a_batch_or_session
@pytest.mark.parametrize("ending", ["cancelled", "expired", "expired during the submission"])
def test_a_session_that_has_ended_stops_the_run_with_the_answer_so_far(billing, mode, ending):
    backend, api = billing
    with mode(backend) as opened:
        job = estimator_on(opened, **LONG, adaptive=True).run([PUB])
        api.job_get("job0")
        if ending == "expired during the submission":
            api.hook = lambda call, _: call == "run" and api.close_session("session")
        else:
            opened.cancel() if ending == "cancelled" else api.close_session("session")
        assert job.in_final_state()
        result, text = said(job)
    assert right(result) and len(api.jobs) == 1 and ending.split()[0] in text
    assert result[0].data.stds.max() > 0.006


@in_a_batch_or_session
def test_a_session_that_is_cancelled_before_any_shot_has_no_answer(billing, mode):
    backend, api = billing
    opened = mode(backend)
    job = estimator_on(opened).run([PUB])
    opened.cancel()
    with pytest.raises(EDPECJobError, match=r"was cancelled.*resubmit\(mode\)"):
        job.result()
    with pytest.raises(EDPECError, match=r"cannot start, as its .* was cancelled"):
        estimator_on(opened).run([PUB])
    assert api.charged == 0


def test_a_run_that_is_longer_than_its_batch_is_refused(billing):
    backend, api = billing
    with pytest.raises(
        EDPECError, match=r"batch's max_time of 12 s leaves 12 s.*budget_qpu_seconds"
    ):
        estimator_on(Batch(backend, max_time=12), **LONG).run([PUB])
    with pytest.raises(EDPECError, match="too little for any answer"):
        estimator_on(Session(backend, max_time=2)).run([PUB])
    with pytest.raises(EDPECError, match="max_time of 12 s leaves 12 s"):
        learn_noise(Batch(backend, max_time=12), PUB[0])
    assert not api.jobs


def test_a_sessions_time_between_jobs_counts_toward_the_cap(billing):
    backend, api = billing
    options = {**LONG, "max_qpu_seconds": 100}
    job = estimator_on(Session(backend), **options).run([PUB])
    api.sessions["session"]["elapsed_time"] += 85
    result, text = said(job)
    assert right(result) and api.charged <= 100 and "max_qpu_seconds" in text


def test_a_session_is_asked_often_however_long_it_has_queued(cloud, monkeypatch):
    backend, api = cloud
    for mode, longest in (Session(backend), 0.1), (backend, 5):
        pauses, api.hold = [], True

        def sleep(seconds, pauses=pauses):
            pauses.append(seconds)
            api.hold = sum(pauses) < 300

        monkeypatch.setattr(waiting.time, "sleep", sleep)
        monkeypatch.setattr(waiting.time, "monotonic", partial(sum, pauses))
        estimator_on(mode, **GIVEN, adaptive=False).run([PUB]).result()
        assert pauses[-1] == longest


# The allowance.


@in_every_mode
def test_a_run_does_not_pass_the_allowance(billing, mode):
    backend, api = billing
    api.allowance = {"usage_limit_seconds": 600, "usage_consumed_seconds": 588}
    api.hook = lambda call, _: api.allowance.update(usage_consumed_seconds=588 + api.charged)
    estimator = estimator_on(mode(backend), **LONG)
    if mode is not Session:
        with pytest.raises(EDPECError, match="allowance leaves 12 s"):
            estimator.run([PUB])
        estimator.options.adaptive = True
    with pytest.warns(EDPECWarning, match="allowance leaves 12 s"):
        job = estimator.run([PUB])
    result, text = said(job)
    assert right(result) and api.charged <= 12 and "allowance was spent" in text


def test_an_allocation_only_warns_and_no_resource_units_refuse(billing):
    backend, api = billing
    api.hold, api.allowance = True, {"usage_allocation_seconds": 5}
    with pytest.warns(EDPECWarning, match="allocation has 5 s left"):
        estimator_on(backend, **LONG).run([PUB])
    api.allowance = {"usage_limit_ru": 9, "usage_consumed_ru": 9}
    with pytest.raises(EDPECError, match="allowance leaves 0 s"):
        estimator_on(backend).run([PUB])


@in_every_mode
def test_a_run_goes_on_if_the_service_cannot_be_asked(billing, mode):
    backend, api = billing
    opened = mode(backend, max_time=600)
    api.fail("usage", 2), api.fail("session", 100)
    assert right(estimator_on(opened, **GIVEN).run([PUB]).result())


# Time, as IBM counts it.


@pytest.mark.parametrize(
    ("name", "delay", "precision"),
    [("ibm_boston", 1e-6, 0.004), ("ibm_boston", 250e-6, 0.015), ("ibm_miami", 4e-3, 0.03)],
)
def test_the_plan_and_the_result_follow_ibms_formula(name, delay, precision):
    backend, api = connect(name)
    options = {"execution": {"rep_delay": delay}, "adaptive": False, "shots_per_randomization": 512}
    estimator = EDPECEstimator(
        backend, options | {"max_execution_time": 1000, "max_qpu_seconds": None}
    )
    pubs = [chain(12), chain(1)]
    plans = estimator.plan(pubs, precision)
    with quiet():
        results = estimator.run(pubs, precision=precision).result()
    formula = sum(by_ibms_formula(backend, job) for job in api.jobs.values())
    assert formula > 2 * len(api.jobs) + 3
    assert sum(plan.qpu_seconds for plan in plans) == pytest.approx(formula, rel=0.05)
    for plan, result in zip(plans, results, strict=True):
        assert result.metadata["qpu_seconds"] == pytest.approx(plan.qpu_seconds, rel=0.05)


@in_every_mode
def test_a_cap_below_one_jobs_overhead_is_refused(cloud, mode):
    backend, api = cloud
    with pytest.raises(EDPECError, match="above max_qpu_seconds=1"):
        estimator_on(mode(backend), max_qpu_seconds=1, execution={"rep_delay": 1e-6}).run([PUB])
    assert not api.jobs


@overspends
def test_where_shots_are_cheap_beside_a_job_there_are_fewer_rounds_and_jobs(cloud):
    backend, api = cloud
    jobs = []
    for delay in 250e-6, 1e-6:
        api.jobs.clear()
        options = {**GIVEN, "execution": {"rep_delay": delay}, "default_precision": 0.007}
        assert right(estimator_on(Session(backend), **options).run([PUB]).result())
        jobs.append(len(api.jobs))
    assert jobs[0] > jobs[1] == 1
    pubs = [(*chain(1), None, 0.05), (*chain(1), None, 0.01)]
    plans = EDPECEstimator(backend, {"order": 0}).plan(pubs)
    assert plans[0].shots_per_randomization == plans[1].shots_per_randomization


@in_every_mode
def test_each_job_has_a_time_limit_with_room_and_together_they_keep_the_cap(billing, mode):
    backend, api = billing
    job = estimator_on(
        mode(backend), **LONG, max_qpu_seconds=35, max_execution_time=9, **budget(1000, 64)
    ).run([PUB])
    limits = [job["options"]["max_execution_time"] for job in api.jobs.values()]
    assert len(limits) > 2 and max(limits) <= 9 and sum(limits) <= 35
    assert all(
        limit > 1.09 * api.charge(job) for limit, job in zip(limits, api.jobs.values(), strict=True)
    )
    assert right(job.result())


@pytest.mark.parametrize("option", ["max_execution_time", "max_qpu_seconds"])
def test_a_job_that_ran_too_long_is_not_paid_for_again_under_the_same_limit(billing, option):
    backend, api = billing
    api.charge = lambda job: 30
    job = estimator_on(backend, adaptive=False, **{option: 20}).run([PUB])
    with pytest.raises(EDPECJobError, match=r"resubmit\(max_execution_time=…\)"):
        job.result()
    for held in job, EDPECJob.recover(job.job_ids, backend.service):
        with pytest.raises(EDPECError, match=option):
            held.resubmit(backend)
    assert api.charged == 20
    job.resubmit(**{option: 60})
    assert right(job.result()) and api.charged == 50


def test_decoupling_pulses_count_toward_the_limit_on_instructions():
    backend, _ = connect("ibm_miami")
    circuit = LayeredCircuit.of_cliffords(
        (1, 2, 12), (Layer("cz", ((1, 2),)),) * 40, np.zeros((41, 3))
    )
    costs = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10, "barrier": 0}
    counts = []
    for decoupling in None, {"enable": True, "sequence_type": "XY4"}:
        device = as_device(backend, None, decoupling)
        template = device._templates.get(circuit, None)
        loads = [
            sum(costs[s.name] for s in template.data if q in s.qubits) for q in template.qubits
        ]
        counts.append(device.control_instructions(circuit))
        assert 50 + max(loads) <= counts[-1] < 1.2 * (50 + max(loads))
    assert counts[1] > 1.5 * counts[0]


def test_jobs_that_templates_fill_take_items_of_like_size(cloud, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_PAYLOAD_BYTES", 100_000)
    circuits = [LayeredCircuit.idle((qubit,)) for qubit in range(6)]
    demands = [splitting.Demand(each, (2, 60)[k % 2], 8) for k, each in enumerate(circuits)]
    first, *_ = splitting.split(demands, as_device(cloud[0]))
    assert first[:3] == [(0, 2), (2, 2), (4, 2)]


# What is sure to fail.


@in_every_mode
@pytest.mark.parametrize("delay", [250, -1e-3, float("nan")])
def test_a_repetition_delay_out_of_range_is_refused(cloud, mode, delay):
    with pytest.raises(EDPECError, match=r"takes 0 to 0\.002 seconds"):
        estimator_on(mode(cloud[0]), execution={"rep_delay": delay})


@cache
def kingston():
    return connect("ibm_kingston")


@in_every_mode
def test_a_dead_coupler_is_refused_where_a_value_feels_it_and_else_named(mode):
    backend, api = kingston()
    api.__init__(None, 0)
    api.hold, circuit = True, QuantumCircuit(97)
    circuit.h([0, 83])
    circuit.cz([0, 83], [1, 96])
    near, far = (SparsePauliOp.from_sparse_list([("X", [q], 1)], 97) for q in (83, 0))
    with pytest.raises(EDPECError, match=r"depend on .* dead: coupler 83-96"):
        estimator_on(mode(backend)).run([(circuit, near)])
    assert not api.jobs
    with pytest.warns(EDPECWarning, match="dead: coupler 83-96"):
        estimator_on(mode(backend)).run([(circuit, far)])


def test_a_qubit_that_is_out_of_order_is_refused():
    backend, api = connect()
    properties = api.backend_properties("ibm_boston")
    properties["qubits"][1].append(properties["qubits"][1][0] | {"name": "operational", "value": 0})
    api.backend_properties = lambda *_, **__: properties
    circuit = QuantumCircuit(2)
    circuit.x(1)
    with pytest.raises(EDPECError, match="Qubit 1 of ibm_boston is out of order"):
        EDPECEstimator(backend).run([(circuit, "ZI")])
    assert not api.jobs


@in_every_mode
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("chip", "options"),
    [
        (Chip(dephasing={0: 2.0}), {}),
        (Chip(blind=(0,)), {}),
        (Chip(blind=(0,)), GIVEN),
        (Chip(leakage={0: 1}), GIVEN),
    ],
)
def test_a_dead_qubit_that_the_calibration_hides_ends_the_run_after_one_round(mode, chip, options):
    backend, api = fresh_service(chip)
    job = estimator_on(mode(backend), **options).run([(PUB[0], PUB[1][0])])
    with pytest.warns(EDPECWarning) as caught:
        job.result()
    assert len(api.jobs) == 1 and "signal on qubits [0" in " ".join(str(w.message) for w in caught)


@in_every_mode
def test_a_dry_run_goes_outside_any_session_and_needs_mock_devices(cloud, mode, monkeypatch):
    backend, api = cloud
    estimator = estimator_on(mode(backend))
    estimator.run([PUB], dry_run=True).result()
    assert api.jobs["job0"]["options"]["session_id"] is None

    def no_mocks(name, **_):
        raise QiskitBackendNotFoundError("No backend matches the criteria.")

    monkeypatch.setattr(backend.service, "backend", no_mocks)
    with pytest.raises(EDPECError, match="Flex, Premium and On-Prem") as caught:
        estimator.run([PUB], dry_run=True)
    assert "resubmit" not in str(caught.value)


# Usage, and what is kept.


@in_every_mode
def test_usage_comes_in_resource_units_and_is_none_where_it_is_not_stated(
    cloud, mode, tmp_path, monkeypatch
):
    backend, api = cloud
    job = estimator_on(mode(backend), adaptive=False).run([PUB])
    job.save(tmp_path / "both.stpec")
    assert (job.usage(), job.usage(resource_units=True)) == (2, 0.25)
    monkeypatch.setattr(
        api, "job_metadata", lambda _: {"usage": {"status": "complete", "value": 0.25}}
    )
    api.sessions.get("session", {}).pop("elapsed_time", None)
    job.save(tmp_path / "units.stpec")
    for held in job, EDPECJob.load(tmp_path / "units.stpec"):
        assert (held.usage(), held.usage(resource_units=True)) == (None, 0.25)
    assert EDPECJob.load(tmp_path / "both.stpec").metrics()["usage"]["qpu_charge_time_seconds"] == 2


def test_a_model_and_a_run_hold_for_their_own_calibration(cloud):
    backend, api = cloud
    custom = IBMBackend(
        backend.configuration(), backend.service, api, "instance", calibration_id="own"
    )
    estimator = estimator_on(custom, adaptive=True)
    (job := estimator.run([PUB])).result()
    assert pickle.loads(pickle.dumps(estimator)).noise is not None
    with pytest.raises(EDPECError, match="calibration_id='own'"):
        job.resubmit(backend)
    estimator.mode = backend
    assert estimator.noise is None


# Everything at once.


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(s, marks=pytest.mark.slow) for s in range(12, 200))]
)
def test_no_limit_is_passed_and_no_finished_shot_is_lost(billing, seed):
    backend, api = billing
    rng, kind = np.random.default_rng(seed), list(MODES)[seed % 3]
    cap = rng.choice([None, rng.uniform(5, 30)])
    max_time = None if kind == "job" else rng.choice([None, int(rng.integers(5, 30))])
    slowness = rng.choice([1, 1, 1.05, 2])
    api.charge = lambda job: slowness * (2 + 258e-6 * job["shots"])
    mode = MODES[kind](backend, max_time=max_time)
    ending, after = rng.choice(["none", "block", "cancel", "job.cancel"]), rng.integers(1, 4)
    options = {
        **LONG,
        "shots_per_randomization": 256,
        "default_precision": rng.choice([0.004, 0.008]),
    }
    options |= {
        "adaptive": [True, True, "auto"][rng.integers(3)],
        "max_execution_time": rng.choice([None, 8]),
    }
    options |= budget(150, 256) if seed % 7 == 0 else {}
    job, jobs_when_cancelled = None, []

    def interfere(call, name):
        if call != "get" or api.jobs[name]["state"] != "QUEUED":
            return
        if rng.random() < 0.15:
            api.jobs[name].update(state="FAILED", usage=min(2, api.charge(api.jobs[name])))
            api.sessions.get(api.jobs[name]["options"]["session_id"], {"elapsed_time": 0})[
                "elapsed_time"
            ] += 2
        if len(api.jobs) >= after and job and not jobs_when_cancelled:
            if ending == "block" and kind != "job":
                mode.close()
            elif ending == "job.cancel" or (ending == "cancel" and kind != "job"):
                jobs_when_cancelled.append(len(api.jobs))
                (job if ending == "job.cancel" else mode).cancel()

    api.hook = interfere
    with quiet():
        try:
            job = estimator_on(mode, **options, max_qpu_seconds=cap).run([PUB])
        except EDPECError:
            assert not api.jobs and (cap or max_time)
            return
        for _ in range(4):
            job.wait_for_final_state()
            # A user goes on after a failed job, but not past a session that has ended.
            if not job.errored() or jobs_when_cancelled or job._run.session_ending:
                break
            try:
                job.resubmit()
            except EDPECError:
                break
        (result,) = job.result(partial=True)
    assert api.charged <= min(cap or np.inf, max_time or np.inf) + 2
    assert jobs_when_cancelled in ([], [len(api.jobs)])
    assert result.metadata["total_shots"] == api.shots
    assert not api.shots or right([result])


def several_runs(mode, api, **options):
    """Four runs that each need about 31 s, and are all submitted before any is collected."""
    api.charge = lambda job: 2 + job["shots"] * 255e-6
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.cz(0, 1)
    circuit.sx(1)
    estimator = estimator_on(mode, measure_mitigation=False, adaptive=True, **RAW, **options)
    return [estimator.run([(circuit, "IZ")], precision=0.003) for _ in range(4)]


@pytest.mark.parametrize("kind", [Session, Batch])
def test_runs_that_outlive_one_block_share_its_time(cloud, kind):
    backend, api = cloud
    with quiet():
        with kind(backend, max_time=60) as session:
            jobs = several_runs(session, api)
        results = [job.result()[0] for job in jobs]
    assert 45 < api.charged <= 62 and "stopped early" in " ".join(results[-1].metadata["warnings"])


def test_a_cap_in_a_session_does_not_count_other_runs_jobs(cloud):
    backend, api = cloud
    jobs = several_runs(Session(backend), api, max_qpu_seconds=45)
    assert all(job.result()[0].data.stds < 0.0033 for job in jobs)


@pytest.mark.parametrize("limit", ["max_qpu_seconds", "max_time"])
def test_the_angles_take_only_a_share_of_any_limit(limit):
    backend, api = connect(fractional=True)
    api.hold, (pub, _) = True, chain_pub(3, 8, 0.5, backend)
    mode = Session(backend, max_time=40) if limit == "max_time" else Session(backend)
    options = {"adaptive": True} | ({limit: 40} if limit == "max_qpu_seconds" else {})
    with quiet():
        EDPECEstimator(mode, options).run([pub], precision=0.0005)
    assert 0 < sum(job["shots"] for job in api.jobs.values()) * 258e-6 < 0.2 * 40


def test_a_refusal_names_every_cap_that_the_run_is_above(cloud):
    estimator = estimator_on(cloud[0], **LONG, max_shots=1000, max_qpu_seconds=5)
    with pytest.raises(EDPECError, match=r"above max_qpu_seconds=5; and .* above max_shots=1000\."):
        estimator.run([PUB])
