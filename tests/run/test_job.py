"""Runs that cost money: splitting, recovery, and failure."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECJobError,
    EDPECWarning,
    PauliNoiseSimulator,
    learn_noise,
)
from qiskit_stpec.execution import splitting
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.splitting import Demand, split
from qiskit_stpec.library import IsingLattice, load_workload
from tests.support.common import budget, exact, gadget, gate_noise, layered, sigmas, simulated
from tests.support.service import Service, StandInSession, random_bits

ROOT = Path(__file__).parents[2]
# The stand-in's device is noiseless, and these faults leave both observables alone.
NOISE = gate_noise([(0, 2), (1, 2)], {"IZ": 1e-5, "ZI": 1e-5})
PUB = gadget(), ["IIX", "IZZ"]
TRUTH = exact(*PUB)
OPTIONS = {"noise": NOISE, "seed": 1, "order": 2, "validation": False, **budget(48, 50)}
JOBS = 3
LEARNING = {"depths": (2,), "auxiliary_settings": 2, **budget(8, 16)}


@pytest.fixture(autouse=True)
def small_jobs(monkeypatch, request):
    if "service" in request.fixturenames:
        monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 2950)


@pytest.fixture
def service(tmp_path):
    return Service(tmp_path)


def start(service, **options):
    return EDPECEstimator(StandInSession(service), OPTIONS | options).run([PUB])


def numbers(result):
    return np.r_[result[0].data.evs, result[0].data.stds].tolist()


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


def test_the_job_does_not_wait_and_reports_its_state(service, capsys):
    service.instant = False
    job = start(service)
    assert (job.status(), job.in_final_state(), job.usage()) == ("QUEUED", False, 0)
    assert job.job_ids == service.ids()
    assert len(job.job_ids) == JOBS
    with pytest.raises(TimeoutError):
        job.result(timeout=0.05)
    service.work()
    assert (job.status(), job.done(), job.usage()) == ("DONE", True, 2 * JOBS)
    assert sigmas(job.result()[0], TRUTH).max() < 4
    assert capsys.readouterr() == ("", "")


def test_a_killed_client_is_recovered_bit_for_bit(service, tmp_path_factory):
    killed = python(f"""
import os, signal
from tests.run.test_job import *
splitting.MAX_EXECUTIONS = 2950
start(Service({str(service.folder)!r}, instant=False))
os.kill(os.getpid(), signal.SIGKILL)
""")
    assert killed.returncode == -signal.SIGKILL
    waiting = EDPECJob.recover(service.ids()[::-1], service)
    assert waiting.status() == "QUEUED"
    service.work()
    undisturbed = start(Service(tmp_path_factory.mktemp("other"))).result()
    assert numbers(waiting.result()) == numbers(undisturbed)


def test_recovery_draws_nothing_again(service, monkeypatch):
    job = start(service, light_cone=False)
    monkeypatch.setattr(np.random, "default_rng", None)
    assert numbers(EDPECJob.recover(job.job_ids, service).result()) == numbers(job.result())


@pytest.mark.parametrize("failing", range(JOBS))
def test_a_failed_job_loses_nothing_else(service, failing):
    service.failing = {failing}
    job = start(service)
    assert job.status() == "ERROR"
    with pytest.raises(EDPECJobError, match=r"1 of 3 jobs.*cryostat.*resubmit.*partial=True"):
        job.result()
    with pytest.warns(EDPECWarning, match="wider error bars"):
        partial = job.result(partial=True)[0]
    assert sigmas(partial, TRUTH).max() < 4

    recovered = EDPECJob.recover(job.job_ids, service)
    with pytest.raises(EDPECError, match="no mode"):
        recovered.resubmit()
    chosen = recovered if failing % 2 else job
    chosen.resubmit(StandInSession(service) if failing % 2 else None)
    chosen.resubmit()
    assert len(service.ids()) == JOBS + 1
    whole = chosen.result()
    assert partial.metadata["shots"] == 2 * whole[0].metadata["shots"] // 3
    assert numbers(EDPECJob.recover(service.ids()[::-1], service).result()) == numbers(whole)


@pytest.mark.parametrize("point", range(JOBS))
def test_a_failed_submission_reports_its_ids_and_submits_nothing_twice(service, point):
    service.refusing = {point}
    with pytest.raises(EDPECJobError, match="network is down") as caught:
        start(service)
    job = caught.value.job
    assert job.job_ids == service.ids()
    assert len(job.job_ids) == point
    assert all(job_id in str(caught.value) for job_id in job.job_ids)
    job.resubmit()
    assert len(service.ids()) == JOBS
    assert job.result()[0].metadata["num_randomizations"] == 2 * 48


def test_cancelling_keeps_what_has_finished(service):
    service.instant = False
    job = start(service)
    service.work(service.ids()[:1])
    job.cancel()
    assert job.cancelled()
    with pytest.warns(EDPECWarning, match="2 of 3 jobs"):
        assert job.result(partial=True)[0].metadata["num_randomizations"] == 32


def test_jobs_of_two_runs_are_not_mixed(service):
    first, second = start(service), start(service, seed=2)
    with pytest.raises(EDPECError, match="another run"):
        EDPECJob.recover(service.ids(), service)
    merged = EDPECJob.merge([first, EDPECJob.recover(second.job_ids, service)])[0]
    assert merged.metadata["shots"] == 2 * first.result()[0].metadata["shots"]
    assert merged.data.stds == pytest.approx(first.result()[0].data.stds / 2**0.5, rel=0.25)
    assert sigmas(merged, TRUTH).max() < 4
    with pytest.raises(EDPECError, match="same corrections"):
        EDPECJob.merge([first, start(service)])
    other = simulated(NOISE, seed=3).run([(gadget(theta=0.1), PUB[1])])
    with pytest.raises(EDPECError, match="differ in their circuits"):
        EDPECJob.merge([first, other])


@pytest.mark.filterwarnings("ignore::qiskit_stpec.EDPECWarning")
def test_a_fixed_learning_survives_a_failure_and_is_not_run_again(tmp_path):
    service = Service(tmp_path, instant=False)
    session, service.failing = StandInSession(service), {0}
    estimator = EDPECEstimator(session, {"learning": LEARNING, "seed": 1, **budget(16, 16)})
    job = estimator.run([PUB])
    assert not job.in_final_state()
    service.work()
    with pytest.raises(EDPECJobError, match=r"job-000 failed.*resubmit"):
        job.result()
    job.resubmit()
    service.work()
    assert sigmas(job.result()[0], TRUTH).max() < 4
    ids = service.ids()
    assert job.job_ids == ids == ["job-000", "job-001"]
    assert numbers(EDPECJob.recover(ids, service).result()) == numbers(job.result())
    again = learn_noise(session, gadget(), job_ids=ids, service=service, **LEARNING)
    assert service.ids() == ids
    assert again.provenance["shots"] == estimator.noise.provenance["shots"] == 23 * 8 * 16


@given(
    st.lists(
        st.tuples(st.integers(1, 400_000), st.sampled_from([1, 160, 5000]), st.integers(0, 50)),
        min_size=1,
        max_size=4,
    )
)
@settings(max_examples=30)
def test_splitting_keeps_every_randomization_within_the_limits(sizes):
    circuit = layered(IsingLattice.hexagonal(1, 1).circuit(3))
    demands = [Demand(circuit, *size) for size in sizes]
    jobs = split(demands, as_device(PauliNoiseSimulator(NOISE)))
    totals = np.zeros(len(demands), int)
    for job in jobs:
        assert len({demands[index].shots for index, _ in job}) == 1
        assert 0 < sum(count * demands[index].shots for index, count in job) <= 10_000_000
        np.add.at(totals, *np.transpose(job))
    assert totals.tolist() == [count for count, _, _ in sizes]


@pytest.mark.filterwarnings("ignore::qiskit_stpec.EDPECWarning")
def test_the_49_qubit_run_passes_the_services_limits(tmp_path, aachen):
    workload, server = load_workload("ising49"), Service(tmp_path, random_bits)
    options = {"noise": workload.noise, "order": 2, **budget(300, 160)}
    observables = workload.lattice.site_observables() + workload.lattice.bond_observables()
    estimator = EDPECEstimator(StandInSession(server, aachen), options)
    result = estimator.run([(workload.lattice.circuit(6), observables)]).result()[0]
    assert result.data.evs.shape == (49,)
    assert result.metadata["acceptance"] == pytest.approx((31 / 32) ** 27, abs=0.01)
