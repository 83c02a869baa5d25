"""No paid shot is lost or wasted: the Estimator and its job on Runtime's real client classes."""

import errno
import logging
import os
import shutil
import threading
from functools import partial
from unittest import mock

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Session

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECJobError,
    EDPECWarning,
    generate_edpec_pass_manager,
    learn_noise,
)
from qiskit_stpec.execution import journal, splitting
from qiskit_stpec.execution.runtime import calls
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.rounds import reduction
from tests.support.cloud import Chip, connect
from tests.support.common import RAW, budget, exact, gadget, overspends, quiet, sigmas, simulated
from tests.support.hardware import GIVEN, PUB, estimator_on, fresh_service, numbers, right
from tests.support.pulse_chip import PulseChip
from tests.support.rzz import chain_pub, pulse_backend

pytestmark = pytest.mark.usefixtures("several_jobs")
# Three jobs, which the stand-in answers at once.
QUICK = {**RAW, **budget(24, 1000), "measure_mitigation": False}
PRIVATE = {"environment": {"private": True}}


def test_a_run_that_learns_outlives_its_batch_and_its_client(tmp_path):
    backend, api = fresh_service(seed=2)
    api.hold, threads = True, threading.enumerate()
    with Batch(backend) as batch:
        ids = estimator_on(batch, adaptive=False).run([PUB]).job_ids
    assert len(ids) > 1
    job = EDPECJob.recover(ids[-1:], backend.service)
    with pytest.raises(TimeoutError):
        job.result(timeout=0.01)
    assert set(threading.enumerate()) <= set(threads)
    api.hold = False
    result = job.result()
    assert right(result)
    assert list(api.jobs) == ids == job.job_ids
    assert 0 < result[0].metadata["learning_shots"] < result[0].metadata["total_shots"] == api.shots

    job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    assert numbers(loaded.result()) == numbers(result)
    assert loaded.reanalyse(**RAW).data.evs.max() < 0.85

    noise = learn_noise(backend, PUB[0], job_ids=ids[0], service=backend.service)
    assert list(api.jobs) == ids
    assert noise.provenance["shots"] == result[0].metadata["learning_shots"]


@pytest.mark.parametrize(
    ("most", "seed"),
    [
        pytest.param(most, seed, marks=[pytest.mark.slow] * ((most, seed) != (20_000, 0)))
        for most in (20_000, 10_000_000)
        for seed in range(4)
    ],
)
@overspends
def test_noise_that_changes_from_job_to_job_leaves_the_values_right(monkeypatch, most, seed):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", most)
    backend, api = fresh_service(Chip(scale=2, by_job=(1, 1.6, 1.3)), seed)
    lattice = IsingLattice.hexagonal(1, 1)
    manager = generate_edpec_pass_manager(backend, seed_transpiler=1)
    isa = manager.run(lattice.circuit(4, -np.pi / 2, 0.0))
    sites = [site.apply_layout(isa.layout) for site in lattice.site_observables()]
    job = EDPECEstimator(backend, {"seed": seed}).run([(isa, sites)], precision=0.02)
    (result,) = job.result()
    off = sigmas(result, 1)
    print(
        f"{len(api.jobs)} jobs, {result.metadata['rounds']} rounds, {off.round(1)}σ",
        result.data.stds.max(),
    )
    assert off.max() < 4 and result.data.stds.max() < 0.022
    assert len(api.jobs) > 2 or most > 20_000


def test_a_run_that_learns_survives_an_empty_job_and_merges(cloud, tmp_path):
    backend, api = cloud
    job = estimator_on(backend, adaptive=False).run([PUB])
    count, api.jobs["job1"]["empty"] = len(job.job_ids), True
    with pytest.raises(EDPECJobError, match=r"1 of \d jobs.*job1 failed.*no result"):
        job.result()
    assert job.errored() and "job1" in job.error_message()
    with pytest.warns(EDPECWarning):
        part = job.result(partial=True)
        job.save(tmp_path / "part.stpec")
    assert right(part)
    with pytest.raises(EDPECError, match="above max_shots"):
        learn_noise(
            backend, PUB[0], job_ids="job0", service=backend.service, depths=[6], max_shots=0
        )

    job.resubmit()
    loaded = EDPECJob.load(tmp_path / "part.stpec")
    loaded.resubmit(backend)
    # The file does not know that the missing job has been run since.
    assert len(api.jobs) == count + 1
    assert numbers(loaded.result()) == numbers(whole := job.result())
    assert whole[0].metadata["total_shots"] > part[0].metadata["total_shots"]

    other = estimator_on(backend, seed=2, adaptive=False).run([PUB])
    merged = EDPECJob.merge([loaded, other])
    assert right(merged)
    assert (merged[0].data.stds < np.maximum(whole[0].data.stds, other.result()[0].data.stds)).all()


@pytest.mark.parametrize("recovered", [False, True])
def test_resubmitting_keeps_the_options_and_the_device(cloud, recovered):
    backend, api = cloud
    options = {"execution": {"rep_delay": 3e-4}, "max_execution_time": 900}
    options["max_qpu_seconds"] = None
    options["environment"] = {"job_tags": ["mine"], "private": True}
    job = estimator_on(backend, **QUICK, **options).run([PUB])
    api.jobs["job1"]["state"] = "FAILED"
    job = EDPECJob.recover("job0", backend.service) if recovered else job
    with pytest.raises(EDPECError, match=r"began on ibm_boston.*aer_simulator"):
        job.resubmit(AerSimulator())
    job.resubmit(Batch(backend))
    sent = api.jobs["job3"]["options"]
    assert (sent["rep_delay"], sent["max_execution_time"], sent["private"]) == (3e-4, 900, True)
    assert (sent["job_tags"][0], sent["session_id"]) == ("mine", "session")
    assert job.result()[0].metadata["shots"] == 24_000 == api.shots


def test_jobs_fit_the_backends_delay_and_the_users_time_limit(cloud):
    for name, delay, count in ("ibm_miami", 4e-3, 7), ("ibm_boston", 250e-6, 3):
        backend, api = connect(name) if name == "ibm_miami" else cloud
        estimator_on(backend, **QUICK, max_execution_time=20).run([PUB])
        assert len(api.jobs) >= count
        assert max(job["shots"] for job in api.jobs.values()) * delay < 20
    assert len(api.jobs) == 3


def test_limits_lost_answers_and_failed_calls_go_unnoticed(cloud, caplog):
    backend, api = cloud
    api.fail("run", times=6, status=429)
    for call in "answer", "get", "results":
        api.fail(call, times=2)
    with caplog.at_level(logging.INFO, "qiskit_stpec"):
        job = estimator_on(backend, **QUICK).run([PUB])
    assert job.result()[0].metadata["shots"] == 24_000 == api.shots
    assert job.job_ids == list(api.jobs)
    assert all(f"Submitted job {name}" in caplog.text for name in api.jobs)
    job.wait_for_final_state()
    assert (job.errored(), job.error_message()) == (False, None)
    assert list(job.metrics()["jobs"]) == job.job_ids


def test_cancelling_reaches_a_job_whose_id_was_lost(cloud):
    backend, api = cloud
    api.hold = True
    api.fail("answer")
    api.fail("list", times=len(calls.PAUSES) + 1)
    with pytest.raises(EDPECJobError, match="not sent again") as caught:
        estimator_on(backend, **QUICK).run([PUB])
    api.fail("cancel", times=2)
    caught.value.job.cancel()
    assert [job["state"] for job in api.jobs.values()] == ["CANCELLED"]


def test_ctrl_c_in_run_cancels_what_was_submitted(cloud):
    backend, api = cloud

    def interrupt(call, job):
        if (call, job) == ("answer", "job1"):
            raise KeyboardInterrupt

    api.hold, api.hook = True, interrupt
    with pytest.raises(KeyboardInterrupt, match="job0"):
        estimator_on(backend).run([PUB])
    assert [job["state"] for job in api.jobs.values()] == ["CANCELLED"] * 2


def test_a_private_run_is_read_once_for_every_use(cloud, tmp_path):
    backend, api = cloud
    job = estimator_on(backend, **GIVEN, **PRIVATE, **budget(100, 200), order=2).run([PUB])
    result = job.result()
    job.save(tmp_path / "run.stpec")
    assert numbers([job.reanalyse()]) == pytest.approx(numbers(result))
    assert numbers(EDPECJob.load(tmp_path / "run.stpec").result()) == numbers(result)
    assert {job["reads"] for job in api.jobs.values()} == {1}
    # As on another machine.
    shutil.rmtree(journal.folder())
    with pytest.raises(EDPECError, match=r"private.*only once"):
        EDPECJob.recover(job.job_ids, backend.service)


def test_a_recovery_that_fails_halfway_loses_no_private_result(cloud):
    backend, api = cloud
    estimator_on(backend, **QUICK, **PRIVATE).run([PUB])

    def outage(call, job):
        if (call, job) == ("results", "job2"):
            raise ConnectionError

    api.hook = outage
    with pytest.raises(EDPECError, match="Could not download"):
        EDPECJob.recover("job0", backend.service)
    api.hook = lambda *_: None
    assert EDPECJob.recover("job0", backend.service).result()[0].metadata["shots"] == 24_000


def test_a_simulators_seed_does_not_split_a_hardware_run(cloud):
    backend, _ = cloud
    plain, seeded = (
        estimator_on(backend, simulator={"seed_simulator": seed}).run([PUB]) for seed in (None, 1)
    )
    assert len(plain.job_ids) == len(seeded.job_ids) < 5


@pytest.mark.parametrize(("kind", "seconds"), [(Session, 100), (Batch, 6)])
def test_usage_is_the_same_live_recovered_and_loaded(cloud, tmp_path, kind, seconds):
    backend, api = cloud
    with kind(backend):
        job = estimator_on(None, **QUICK).run([PUB])
    job.result()
    api.sessions["session"]["elapsed_time"] = 100
    job.save(tmp_path / "run.stpec")
    others = EDPECJob.recover("job0", backend.service), EDPECJob.load(tmp_path / "run.stpec")
    assert [each.usage() for each in (job, *others)] == [seconds] * 3
    api.fail("metadata", times=99)
    with pytest.warns(EDPECWarning, match="without its usage"):
        job.save(tmp_path / "run.stpec")
    assert numbers(EDPECJob.load(tmp_path / "run.stpec").result()) == numbers(job.result())


def test_a_dry_run_sends_the_real_jobs_and_teaches_nothing(cloud, tmp_path):
    backend, api = cloud
    estimator = estimator_on(Session(backend))
    job = estimator.run([PUB], dry_run=True)
    result = job.result()
    assert result.metadata["dry_run"] and result[0].data.evs.shape == (2,)
    assert np.isnan(result[0].data.evs).all()
    assert (job.done(), api.shots, estimator.noise) == (True, 0, None)
    for use in job.reanalyse, lambda: job.save(tmp_path / "run"), lambda: EDPECJob.merge([job]):
        with pytest.raises(EDPECError, match="dry run has no shots"):
            use()
    real = estimator.run([PUB])
    sizes = [[api.jobs[name]["shots"] for name in each.job_ids] for each in (job, real)]
    assert sizes[0] == sizes[1]
    with pytest.raises(EDPECError, match=r"has none.*estimator\.plan"):
        estimator_on(AerSimulator()).run([(QuantumCircuit(1), "Z")], dry_run=True)


def test_a_failed_save_names_its_cause_and_keeps_the_old_file(cloud, tmp_path, monkeypatch):
    job = estimator_on(cloud[0], **QUICK).run([PUB])
    path = tmp_path / ("long" * 62)
    for saved in job, GIVEN["noise"]:
        saved.save(path)
        for place, cause in [
            (tmp_path / "absent" / "run", "folder .*absent does not exist"),
            (path / "run", "does not exist"),
            (tmp_path, "is a folder"),
        ]:
            with pytest.raises(EDPECError, match=cause):
                saved.save(place)

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(EDPECError, match="disk is full"):
        job.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_job_that_is_being_sent_during_a_cancellation_is_cancelled_too(cloud):
    backend, api = cloud
    job = estimator_on(Session(backend), **GIVEN, default_precision=0.003).run([PUB])
    first_round = len(api.jobs)

    def cancel_meanwhile(call, _):
        if call == "run":
            api.hold, api.hook = True, lambda *_: None
            (other := threading.Thread(target=job.cancel)).start()
            other.join()

    api.hook = cancel_meanwhile
    job.wait_for_final_state(timeout=20)
    states = [each["state"] for each in api.jobs.values()]
    assert states[first_round:] == ["CANCELLED"] and job.cancelled()


def test_shots_that_cannot_be_analysed_are_saved(monkeypatch, tmp_path):
    job = simulated(synthetic_noise(gadget())).run([(gadget(), "IIX")], precision=0.05)
    with monkeypatch.context() as patch, pytest.warns(EDPECWarning, match="no fit"):
        patch.setattr(reduction, "analyse", mock.Mock(side_effect=ArithmeticError("no fit")))
        job.save(tmp_path / "run.stpec")
    with quiet():
        (loaded,) = EDPECJob.load(tmp_path / "run.stpec").result()
    assert sigmas(loaded, exact(gadget(), ["IIX"])) < 4


TINY_LEARNING = {"depths": [2], "num_randomizations": 8, "shots_per_randomization": 16, "seed": 1}


def test_a_learning_that_fails_names_its_earlier_jobs_too(cloud):
    backend, api = cloud
    learn = partial(learn_noise, backend, PUB[0], service=backend.service, **TINY_LEARNING)
    with quiet():
        learn()
    (first,) = api.jobs
    api.fail("run", status=400)
    with pytest.raises(EDPECError, match=rf"Its jobs are \['{first}'\]"):
        learn(job_ids=[first], depths=[2, 4])


@pytest.mark.parametrize("other", ["device", "delay"])
def test_a_learning_is_not_completed_where_the_noise_is_another(cloud, other):
    backend, api = cloud
    learn = partial(learn_noise, circuits=PUB[0], service=backend.service, **TINY_LEARNING)
    with quiet():
        learn(backend)
    there = {"mode": backend, "executor": {"execution": {"rep_delay": 5e-4}}}
    there = {"mode": AerSimulator()} if other == "device" else there
    with pytest.raises(EDPECError, match="began on ibm_boston" if other == "device" else "0.0005"):
        learn(**there, job_ids=list(api.jobs), depths=[2, 4])
    assert len(api.jobs) == 1


def test_the_angles_of_a_learning_count_against_its_cap_and_are_named_with_it():
    backend, api = pulse_backend(PulseChip(seed=2))
    (circuit, _), _ = chain_pub(2, 1, 0.7, backend)
    api.charge = lambda job: 9
    with pytest.raises(EDPECError, match=r"max_qpu_seconds=10 leaves 1 s.*Its jobs are \['job0'\]"):
        learn_noise(backend, circuit, max_qpu_seconds=10, **TINY_LEARNING)
    assert api.charged <= 10


@pytest.mark.parametrize("cap", [np.nan, -1, "many"])
def test_a_learning_refuses_a_cap_that_is_no_count(cloud, cap):
    backend, api = cloud
    with pytest.raises(ValueError, match="max_shots"):
        learn_noise(backend, PUB[0], max_shots=cap, **TINY_LEARNING)
    assert not api.jobs
