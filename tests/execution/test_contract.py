"""No paid shot is lost or wasted, whichever call to the service fails."""

import json
import logging
import tempfile

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, RuntimeDecoder, Session
from qiskit_ibm_runtime.exceptions import IBMRuntimeError
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import JobFailed
from qiskit_stpec.execution.runtime import calls, kept
from qiskit_stpec.execution.runtime.job import fetch_jobs
from qiskit_stpec.execution.runtime.sessions import charged
from qiskit_stpec.execution.splitting import Demand, count_jobs, split
from qiskit_stpec.spacetime.circuit import LayeredCircuit
from tests.execution.cases import flipped, unpacked
from tests.support.cloud import Api, Chip, connect
from tests.support.common import RAW, budget

PRIVATE = {"environment": {"private": True}}


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    waited = []
    monkeypatch.setattr(calls, "sleep", waited.append)
    return waited


@pytest.fixture(scope="module")
def connection():
    return connect(chip=Chip(scale=0))


@pytest.fixture
def api(connection):
    # The backend is slow to make, so it stays, and the service forgets everything.
    connection[1].__init__(Chip(scale=0), 0)
    return connection[1]


@pytest.fixture
def backend(connection, api):
    return connection[0]


def submit(mode, options=None, **payload):
    return as_device(mode, options).submit([flipped(4)], 50, False, payload)


def right(job):
    return unpacked(job.result()[0][0]).mean(axis=(1, 2)) == pytest.approx([1, 0, 0], abs=0.05)


def found(job_id, backend):
    return [job.job_id() for job in fetch_jobs(job_id, backend.service)]


def test_a_run_is_found_from_any_one_of_its_ids(backend, api, caplog):
    device = as_device(backend, {"environment": {"job_tags": ["a", "b", "c"]}})
    with caplog.at_level(logging.INFO, "qiskit_stpec"):
        for slot in range(23):
            device.submit([flipped()], 1, False, {"run_id": "long" * 20 + str(slot == 1)})
    ids = list(api.jobs)
    assert [record.args[0] for record in caplog.records] == ids
    assert all(job["options"]["job_tags"][:3] == ["a", "b", "c"] for job in api.jobs.values())
    assert found("job2", backend) == ["job2", "job0", *ids[3:]]
    assert found(["job1", "job1"], backend) == ["job1"]
    assert found(submit(backend).job_id(), backend) == ["job23"]
    # With some jobs missing, the run would pay for them again.
    api.fail("list", times=99)
    with pytest.raises(EDPECError, match="Could not list the jobs"):
        found("job2", backend)


@pytest.mark.parametrize(("count", "siblings"), [(4, 2), (5, 1)])
def test_the_users_tags_come_first(backend, api, caplog, count, siblings):
    options = {"environment": {"job_tags": list("abcde"[:count])}}
    submit(backend, options, run_id="run"), submit(backend, options, run_id="run")
    assert "at most 3 tags" in caplog.text
    assert len(found("job0", backend)) == siblings
    api.fail("answer")
    with pytest.raises(EDPECError, match="cannot say"):
        submit(backend, options, run_id=f"lost with {count} tags")
    assert len(api.jobs) == 3


def test_the_limit_of_five_jobs_a_minute_is_waited_out(backend, api, pauses):
    def limit(call, _):
        if call == "run" and len(api.jobs) >= 5 * (1 + sum(pauses) // 60):
            raise calls.RequestsApiError("Too Many Requests", 429)

    api.hook = limit
    assert [submit(backend).job_id() for _ in range(11)] == list(api.jobs)
    assert 120 <= sum(pauses) < 150


@pytest.mark.parametrize("status", [-1, 502])
@pytest.mark.parametrize("call", ["run", "answer"])
def test_a_submission_without_an_answer_is_paid_for_once(backend, api, call, status):
    submit(backend, run_id="run")
    api.fail(call, status=status)
    api.fail("list", times=2)
    job = submit(backend, run_id="run", slot=1)
    assert right(job)
    assert (job.result()[1]["slot"], len(api.jobs)) == (1, 2)


def test_a_job_that_is_listed_late_is_still_found(backend, api, pauses, monkeypatch):
    listed = Api.jobs_get
    late = lambda *a, **k: listed(*a, **k) if sum(pauses) > 2 else {"jobs": [], "count": 0}  # noqa: E731
    monkeypatch.setattr(Api, "jobs_get", late)
    api.fail("answer")
    assert [submit(backend).job_id()] == list(api.jobs)


def test_a_lost_job_is_taken_up_once_the_service_can_say(backend, api):
    api.fail("answer")
    api.fail("list", times=2 * (len(calls.PAUSES) + 1))
    with pytest.raises(EDPECError, match=r"cannot say.*not sent again.*stpec-job-"):
        submit(backend, run_id="lost")
    with pytest.raises(EDPECError, match="Could not list"):
        submit(backend, run_id="lost")
    assert [submit(backend, run_id="lost").job_id()] == list(api.jobs)
    assert submit(backend, run_id="lost").job_id() == "job1"


def test_a_service_that_lists_nothing_and_describes_no_session(backend, api, pauses, monkeypatch):
    monkeypatch.delattr(Api, "jobs_get")
    monkeypatch.delattr(Api, "session_details")
    with Session(backend) as session:
        device = as_device(session)
        job = submit(session, run_id="run")
        assert device.reopened() is device
    assert device.reopened().queues
    assert (found("job0", backend), charged([job])) == (["job0"], 2)
    api.fail("answer")
    with pytest.raises(EDPECError, match="cannot say"):
        submit(backend, run_id="unlisted")
    assert (len(api.jobs), pauses) == (2, [])


@pytest.mark.parametrize("status", [429, 500])
def test_attempts_to_submit_are_bounded(backend, api, status):
    api.fail("run", times=99, status=status)
    with pytest.raises(EDPECError, match=r"Could not submit the job.*Resubmit later"):
        submit(backend)
    assert not api.jobs


def test_a_refusal_is_not_repeated(backend, api, pauses):
    api.fail("run", status=403)
    with pytest.raises(IBMRuntimeError, match="403"):
        submit(backend)
    assert not api.jobs and not pauses


def test_failed_polls_and_downloads_are_repeated(backend, api, pauses):
    job = submit(backend, slot=3)
    for call in "get", "results", "metadata":
        api.fail(call, times=3)
    assert right(job)
    assert (job.usage(), job.error_message(), len(pauses)) == (2, None, 9)
    api.fail("get", times=2)
    assert next(fetch_jobs("job0", backend.service)).submitted_payload() == {"slot": 3}
    assert job.metrics()["usage"]["qpu_charge_time_seconds"] == 2


def test_a_long_wait_survives_any_number_of_scattered_failures(backend, api):
    polls = iter(range(40))

    def flaky(call, _):
        poll = next(polls, None) if call == "get" else None
        api.hold = poll is not None
        if api.hold and poll % 2:
            raise ConnectionError

    job, api.hook = submit(backend), flaky
    assert right(job)


@pytest.mark.parametrize("call", ["get", "results"])
def test_an_outage_is_not_a_failed_job(backend, api, call):
    job = submit(backend, PRIVATE)
    api.fail(call, times=len(calls.PAUSES) + 1)
    with pytest.raises(EDPECError, match="not affected") as caught:
        job.result()
    assert not isinstance(caught.value, JobFailed)
    assert right(job)


def test_cancelling_is_repeated_and_never_raises(backend, api):
    done, first, second = (submit(backend) for _ in range(3))
    done.result()
    api.hold = True
    api.fail("cancel", times=len(calls.PAUSES) + 3)
    with pytest.warns(EDPECWarning, match="job1 was not cancelled"):
        first.cancel()
    api.fail("get", times=len(calls.PAUSES) + 1)
    second.cancel(), done.cancel()
    assert [job["state"] for job in api.jobs.values()] == ["COMPLETED", "QUEUED", "CANCELLED"]
    with pytest.raises(JobFailed, match="cancelled"):
        second.result()


@pytest.mark.parametrize("where", ["memory", "disk", "no disk"])
def test_a_private_job_is_downloaded_once(backend, api, where, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / ("absent" * (where == "no disk"))))
    if where != "memory":
        monkeypatch.setattr(kept, "MAX_BYTES_IN_MEMORY", 100)
    job = submit(backend, PRIVATE, drawn=np.arange(3))
    job.result()[0][0].bits[:] = 0
    assert right(job)
    assert (job.result()[1]["drawn"].tolist(), api.jobs["job0"]["reads"]) == ([0, 1, 2], 1)
    assert not list(tmp_path.iterdir())


def test_a_private_job_elsewhere_says_what_is_missing(backend, api):
    submit(backend, PRIVATE).result()
    (job,) = fetch_jobs("job0", backend.service)
    with pytest.raises(EDPECError, match=r"is private.*inputs"):
        job.submitted_payload()
    with pytest.raises(JobFailed, match="read only once"):
        job.result()


@pytest.mark.parametrize(
    ("fault", "reason"), [({"empty": True}, "no result"), ({"state": "FAILED"}, "has failed")]
)
def test_a_job_without_shots_has_failed(backend, api, fault, reason):
    job = submit(backend, slot=1)
    api.jobs["job0"] |= fault
    for _ in range(2):
        with pytest.raises(JobFailed, match=f"job0 gave no shots.*{reason}"):
            job.result()
    assert (job.status(), job.submitted_payload()) == ("ERROR", {"slot": 1})
    assert reason in job.error_message()


def test_a_failure_in_local_mode_names_its_cause():
    local = AerSimulator(method="statevector", max_memory_mb=1)
    job = as_device(local).submit([flipped(1, (), tuple(range(20)))], 1, False, {})
    with pytest.raises(JobFailed, match="Insufficient memory"):
        job.result()


def test_a_session_is_charged_by_its_wall_time(backend, api):
    session, batch = Session(backend), Batch(backend)
    jobs = [submit(mode) for mode in (session, session, batch, backend)]
    assert all(job.status() == "DONE" for job in jobs)
    for details in api.sessions.values():
        details["elapsed_time"] = 100
    recovered = list(fetch_jobs(api.jobs, backend.service))
    assert charged(jobs) == charged(recovered) == 100 + 2 + 2
    api.sessions[session.session_id]["elapsed_time"] = None
    assert charged(jobs) == 8


def test_a_dry_run_costs_no_shot_and_joins_no_run(backend, api):
    arguments = [flipped(4)], 50, False, {"run_id": "run"}
    api.fail("answer")
    dry, real = as_device(backend).dry_run(*arguments), as_device(backend).submit(*arguments)
    assert unpacked(dry.result()[0][0]).shape == (3, 4, 50)
    assert (api.jobs[dry.job_id()]["backend"], api.shots, len(api.jobs)) == ("mock_boston", 0, 2)
    assert found(real.job_id(), backend) == [real.job_id()]
    with pytest.raises(EDPECError, match="is a dry run"):
        next(fetch_jobs(dry.job_id(), backend.service)).result()
    with pytest.raises(EDPECError, match="Use a backend"):
        as_device(PauliNoiseSimulator(PhysicalNoise([]))).dry_run(*arguments)


def test_usage_that_is_still_pending_is_unknown(backend, api, monkeypatch):
    (job := submit(backend)).result()
    with monkeypatch.context() as patch:
        pending = {"usage": {"status": "pending", "qpu_charge_time_seconds": 1, "value": 1}}
        patch.setattr(api, "job_metadata", lambda _: pending)
        assert np.isnan([job.usage(), job.usage(resource_units=True), charged([job])]).all()
    assert job.usage() == 2


def test_the_backends_own_instance_answers_whichever_is_active(backend, api, monkeypatch):
    job, other = submit(backend, run_id="run"), Api(None, 0)
    api.allowance = {"usage_limit_seconds": 600, "usage_consumed_seconds": 100}
    other.allowance = {"usage_limit_seconds": 600, "usage_consumed_seconds": 600}
    monkeypatch.setattr(backend.service, "_active_api_client", other)
    device = as_device(backend)
    assert device.allowance().seconds == 500
    assert [each.job_id() for each in device.jobs_of("run")] == [job.job_id()]
    assert backend.service.usage()["usage_remaining_seconds"] == 0


@given(st.lists(st.integers(1, 30) | st.integers(1000, 20_000), min_size=1, max_size=6))
@example([2, 12_000, 30])
@settings(max_examples=50)
def test_only_items_of_very_unlike_size_go_into_separate_jobs(connection, sizes):
    device = as_device(connection[0])
    demands = [Demand(LayeredCircuit.idle((k,)), size, 8) for k, size in enumerate(sizes)]
    jobs = split(demands, device)
    assert sorted(part for job in jobs for part in job) == list(enumerate(sizes))
    assert count_jobs(demands, device, False) == len(jobs)
    for job in jobs:
        counts = np.array([count for _, count in job])
        assert (counts // counts.min()).sum() <= device.most_per_loop + len(job)
    assert len(jobs) == 1 or sum(sizes) / min(sizes) > device.most_per_loop


@pytest.mark.parametrize("angle", [0.0, np.pi])
def test_no_rzz_of_exactly_zero_is_sent(angle):
    backend, api = connect(fractional=True)
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.rzz(Parameter("angle"), 0, 1)
    isa = generate_edpec_pass_manager(backend, fractional=True).run(circuit)
    pub = isa, SparsePauliOp("XX").apply_layout(isa.layout), [[angle], [0.5]]
    EDPECEstimator(backend, RAW | budget(2, 8) | {"measure_mitigation": False}).run([pub])
    sent = []
    for job in api.jobs.values():
        for item in json.loads(job["text"], cls=RuntimeDecoder)["params"]["quantum_program"].items:
            item.samplex.finalize()
            rng = np.random.default_rng(0)
            values = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
            for row in values["parameter_values"]:
                bound = item.circuit.assign_parameters(row.astype(float))
                sent += [step.params[0] for step in bound.data if step.name == "rzz"]
    assert 0 < min(sent) < 1e-6 and max(sent) == pytest.approx(0.5)
