"""Runs that cost money: splitting, recovery, failure, saving and re-analysis."""

import json
import signal
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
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
from qiskit_stpec.execution.splitting import Demand, split
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.support.common import RAW, budget, exact, gadget, gate_noise, layered, sigmas, simulated
from tests.support.service import Service, StandInSession, random_bits

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
# The stand-in's device is noiseless, and these faults leave both observables alone.
NOISE = gate_noise([(0, 2), (1, 2)], {"IZ": 1e-5, "ZI": 1e-5})
PUB = gadget(), ["IIX", "IZZ"]
TRUTH = exact(*PUB)
OPTIONS = {"noise": NOISE, "seed": 1, "order": 2, **budget(48, 50)}
JOBS = 3


@pytest.fixture(autouse=True)
def small_jobs(monkeypatch, request):
    if "service" in request.fixturenames:
        monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 4000)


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
from tests.estimator.test_job import *
splitting.MAX_EXECUTIONS = 4000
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


LEARNING = {
    "num_randomizations": 8,
    "shots_per_randomization": 16,
    "depths": (2,),
    "auxiliary_settings": 2,
}


@pytest.mark.filterwarnings("ignore::qiskit_stpec.EDPECWarning")
def test_learning_does_not_block_and_survives_a_failure(service):
    service.instant, service.failing = False, {0, 1}
    session = StandInSession(service)
    estimator = EDPECEstimator(session, {"learning": LEARNING, "seed": 1, **budget(16, 10)})
    job = estimator.run([PUB])
    assert not job.in_final_state()
    stop = threading.Event()

    def serve():
        while not stop.wait(0.05):
            service.work([path.stem for path in service.folder.glob("*.state")])

    server = threading.Thread(target=serve)
    server.start()
    try:
        with pytest.raises(EDPECError, match=r"learning is incomplete.*job-000.*job_ids"):
            job.result(timeout=120)
        job.resubmit()
        assert np.isfinite(job.result(timeout=120)[0].data.evs).all()
    finally:
        stop.set()
        server.join()
    ids = service.ids()
    assert job.job_ids == ids
    assert numbers(EDPECJob.recover(ids, service).result()) == numbers(job.result())
    again = learn_noise(session, gadget(), job_ids=ids, service=service, **LEARNING)
    assert service.ids() == ids
    assert again.provenance["shots"] == estimator.noise.provenance["shots"] == 23 * 8 * 16


@given(
    st.lists(
        st.tuples(st.integers(1, 400_000), st.sampled_from([1, 160, 5000]), st.sampled_from("XYZ")),
        min_size=1,
        max_size=4,
    )
)
@settings(max_examples=30)
def test_splitting_keeps_every_randomization_within_the_limits(sizes):
    circuit = layered(IsingLattice.hexagonal(1, 1).circuit(3))
    demands = [Demand(circuit, letter * 12, count, shots) for count, shots, letter in sizes]
    jobs = split(demands, PauliNoiseSimulator(NOISE))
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


CHAIN = IsingLattice.from_edges([(k, k + 1) for k in range(5)])
CHAIN_NOISE = synthetic_noise(CHAIN.circuit(1), 8)
SITES, BONDS = CHAIN.site_observables(), CHAIN.bond_observables()


@pytest.mark.parametrize("light_cone", [False, True])
def test_a_saved_run_gives_the_same_result_and_answers_new_questions(tmp_path, light_cone):
    estimator = simulated(CHAIN_NOISE, order="exact", light_cone=light_cone)
    job = estimator.run([(CHAIN.circuit(2), SITES)], precision=0.005)
    job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    loaded.save(tmp_path / "run.stpec")
    assert numbers(loaded.result()) == numbers(job.result())
    assert (loaded.job_ids, loaded.status()) == (job.job_ids, "DONE")
    sites, bonds = CHAIN.exact_values(2)
    assert sigmas(loaded.reanalyse(BONDS), bonds).max() < 4

    raw = (
        simulated(CHAIN_NOISE, 2, **RAW)
        .run([(CHAIN.circuit(2), SITES)], precision=0.005)
        .result()[0]
    )
    again = loaded.reanalyse(**RAW)
    assert (
        np.abs(again.data.evs - raw.data.evs) < 4 * np.hypot(again.data.stds, raw.data.stds)
    ).all()
    assert sigmas(again, sites).min() > 8


def test_what_the_corrections_do_not_cover_is_refused():
    job = simulated(CHAIN_NOISE, order=2).run([(CHAIN.circuit(1), SITES[0])])
    for request, message in [
        ({"observables": "I" * 10 + "Z"}, "did not measure it in that basis"),
        ({"observables": "I" * 5 + "ZIIIII"}, "do not cover"),
        ({"observables": "Z" + "I" * 10}, "checks fix it"),
        ({"observables": "X"}, "apply_layout"),
        ({"order": 3}, "do not cover order 3"),
        ({"pub": 1}, "1 PUB"),
    ]:
        with pytest.raises(EDPECError, match=message):
            job.reanalyse(**request)
    paper = simulated(CHAIN_NOISE, order=2, light_cone=False).run([(CHAIN.circuit(1), SITES[0])])
    with pytest.raises(EDPECError, match="do not cover"):
        paper.reanalyse(post_select=False)
    blind = EDPECEstimator(PauliNoiseSimulator(CHAIN_NOISE), RAW).run(
        [(CHAIN.circuit(1), SITES[0])]
    )
    with pytest.raises(EDPECError, match="no noise model"):
        blind.reanalyse(order=1)
    assert blind.reanalyse(post_select=True).metadata["acceptance"] < 0.7


def test_version_1_of_each_stored_format_opens():
    expected = json.loads((DATA / "run-v1.expected.json").read_text())
    loaded = EDPECJob.load(DATA / "run-v1.stpec")
    recovered = EDPECJob.recover(["job-000"], Service(DATA / "service-v1"))
    for job in loaded, recovered:
        assert numbers(job.result()) == pytest.approx(expected, rel=1e-12)
        assert sigmas(job.reanalyse("IZX"), exact(gadget(), ["IZX"])) < 4
    server = Service(DATA / "service-v1")
    options = LEARNING | {"max_shots": 0, "job_ids": ["job-001"], "service": server}
    assert len(learn_noise(StandInSession(server), gadget(), **options).layers) == 2


def rewritten(path, member, change):
    with zipfile.ZipFile(DATA / "run-v1.stpec") as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, change(source.read(name)) if name == member else source.read(name)
            )
    return path


def test_a_newer_or_damaged_run_is_named(tmp_path):
    path = tmp_path / "run.stpec"
    with pytest.raises(EDPECError, match=r"run\.stpec: is not a whole saved run"):
        EDPECJob.load(path)
    for member, old, new in (
        ("index.json", b'"version": 1', b'"version": 2'),
        ("manifest", b'"version":1}', b'"version":2}'),
    ):
        with pytest.raises(EDPECError, match=r"format version 2.*Upgrade"):
            EDPECJob.load(rewritten(path, member, lambda raw, a=old, b=new: raw.replace(a, b)))
    path.write_bytes((DATA / "run-v1.stpec").read_bytes()[:-40])
    with pytest.raises(EDPECError, match="not a whole saved run"):
        EDPECJob.load(path)


@given(
    st.sampled_from(["index.json", "manifest", "jobs/0"]),
    st.integers(0, 10**6),
    st.binary(max_size=3),
)
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@pytest.mark.filterwarnings("ignore")
def test_a_mangled_run_raises_only_our_error(tmp_path, member, place, junk):
    def mangle(raw):
        return raw[: place % len(raw)] + junk + raw[place % len(raw) + len(junk) :]

    try:
        result = EDPECJob.load(rewritten(tmp_path / "run.stpec", member, mangle)).result()
    except EDPECError as error:
        assert "run.stpec" in str(error)
    else:
        assert len(result) == 1


@pytest.mark.parametrize("kind", ["run", "noise"])
def test_a_kill_during_a_save_leaves_the_old_file_whole(tmp_path, kind):
    path = tmp_path / "old"
    path.write_bytes(b"the old file")
    source = "EDPECJob.load('tests/data/run-v1.stpec')" if kind == "run" else "PhysicalNoise()"
    killed = python(f"""
import os, signal
from qiskit_stpec import *
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
{source}.save({str(path)!r})
""")
    assert killed.returncode == -signal.SIGKILL
    assert path.read_bytes() == b"the old file"
