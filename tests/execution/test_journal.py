"""What the service will not give back is kept on disk, so that paid shots outlive their process."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECJob, EDPECJobError, EDPECWarning
from qiskit_stpec.execution import journal
from qiskit_stpec.execution.devices import as_device
from tests.execution.cases import flipped
from tests.support.common import RAW, budget
from tests.support.hardware import GIVEN, PUB, estimator_on, numbers, right
from tests.support.vendor import Vendor, own_noise

ROOT = Path(__file__).parents[2]
PRIVATE = {"environment": {"private": True}}


def start(vendor):
    """Submit three jobs, whose value is ideally 1. With the wrong twirls it would be near 0."""
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cz(0, 1)
    options = {**RAW, **budget(24, 16), "measure_mitigation": False, "seed": 1}
    return EDPECEstimator(vendor, options).run([(circuit, "ZX")])


def vendor_with(**changes):
    return Vendor(circuits=10, noise=own_noise(), **changes)


def files():
    return [path for path in journal.folder().rglob("*") if path.is_file()]


def test_a_run_is_recovered_after_its_process_was_killed(tmp_path):
    code = (
        "import os, pickle, sys; from tests.execution.test_journal import start, vendor_with\n"
        "start(vendor := vendor_with())\n"
        "with open(sys.argv[1], 'wb') as file:\n"
        "    pickle.dump([j.result() for j in vendor.jobs], file)\n"
        "os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "provider"], cwd=ROOT, check=True)
    vendor = vendor_with()
    for result in pickle.loads((tmp_path / "provider").read_bytes()):
        vendor.hold(result, JobStatus.DONE)
    recovered = EDPECJob.recover("vendor-1", vendor)
    assert recovered.job_ids == ["vendor-0", "vendor-1", "vendor-2"]
    found = numbers(recovered.result())
    assert found == numbers(start(vendor_with()).result()) and found[0] > 0.7


def test_a_recovered_run_pays_only_for_the_job_that_failed():
    (vendor := vendor_with()).failing = {1}
    recovered = EDPECJob.recover(start(vendor).job_ids, vendor)
    with pytest.raises(EDPECJobError, match=r"vendor-1 failed.*lasers"):
        recovered.result()
    recovered.resubmit(vendor)
    assert recovered.result()[0].metadata["total_shots"] == vendor.shots == 24 * 16
    assert numbers(EDPECJob.recover("vendor-0", vendor).result()) == numbers(recovered.result())


def test_a_provider_that_looks_nothing_up_keeps_what_was_downloaded(monkeypatch):
    job = start(vendor := vendor_with())
    monkeypatch.delattr(Vendor, "retrieve_job")
    with pytest.raises(EDPECJobError, match="has no retrieve_job"):
        EDPECJob.recover(job.job_ids, vendor).result()
    assert numbers(job.result()) == numbers(EDPECJob.recover(job.job_ids, vendor).result())


def test_counts_are_never_read_with_another_jobs_twirls():
    start(vendor_with())
    (other := vendor_with()).name = "another_qpu"
    with pytest.raises(EDPECError, match=r"vendor-0 of another_qpu is not in .*Check the id"):
        EDPECJob.recover("vendor-0", other)
    # The same ids come again, for other circuits.
    later = start(vendor := Vendor(circuits=30))
    assert EDPECJob.recover("vendor-0", vendor).job_id() == later.job_id()
    for _ in range(2):
        vendor.hold(None, JobStatus.QUEUED)
    assert EDPECJob.recover("vendor-2", vendor).job_ids == ["vendor-1", "vendor-2"]


def test_version_1_opens_whole():
    shutil.copytree(ROOT / "tests/data/journal-v1", journal.folder())
    expected = json.loads((journal.folder() / "expected.json").read_text())
    found = numbers(EDPECJob.recover("vendor-0", Vendor()).result())
    assert found == pytest.approx(expected, abs=0.1 * expected[1])


def test_a_private_run_is_recovered_while_it_waits_and_after_it_was_read(cloud):
    backend, api = cloud
    api.hold = True
    job = estimator_on(backend, **GIVEN, **PRIVATE).run([PUB])
    waiting = EDPECJob.recover(job.job_ids[0], backend)
    api.hold = False
    assert right(waiting.result())
    later = EDPECJob.recover(job.job_ids, backend.service)
    assert numbers(job.result()) == numbers(later.result()) == numbers(waiting.result())
    assert {each["reads"] for each in api.jobs.values()} == {1}


def test_nothing_is_kept_of_what_is_free_or_can_be_fetched_again(cloud):
    for mode in cloud[0], BasicSimulator():
        as_device(mode).submit([flipped()], 1, False, {"run_id": "run"}).result()
    assert not journal.folder().exists()


@pytest.mark.skipif(os.name != "posix", reason="Elsewhere the user's data folder is protected.")
def test_only_the_user_can_read_it_and_it_holds_no_credentials():
    before = os.umask(0)
    try:
        start(vendor_with()).result()
    finally:
        os.umask(before)
    assert len(files()) == 6
    for path in journal.folder(), *journal.folder().rglob("*"):
        assert path.stat().st_mode & 0o077 == 0
    assert "secret" not in repr([journal.Entry(path).sent() for path in files()])


def test_a_new_run_removes_only_runs_that_have_expired():
    for name in "expired", "recent":
        journal.Entry.of(name, "holder", name).write_sent({})
    (foreign := journal.folder() / "run-of-the-users-own").mkdir()
    folders = [journal.find("holder", name).path.parent for name in ("expired", "recent")]
    for path, days in zip([*folders, foreign], [1, -1, 1], strict=True):
        then = time.time() - (journal.KEPT_DAYS + days) * 86_400
        os.utime(path, (then, then))
    start(vendor_with())
    assert [path.exists() for path in (*folders, foreign)] == [False, True, True]


def test_a_folder_that_cannot_be_written_warns_before_any_shot(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(journal.FOLDER_VARIABLE, str(tmp_path / "file"))
    # The tests take a warning for an error.
    with pytest.raises(EDPECError, match=journal.FOLDER_VARIABLE):
        start(vendor := vendor_with())
    assert not vendor.jobs
    with pytest.warns(EDPECWarning, match="cannot be recovered"):
        assert start(vendor).result()[0].data.evs > 0.7


@pytest.mark.parametrize("content", [b"", np.random.default_rng(0).bytes(50)], ids=len)
def test_a_damaged_file_is_named(content):
    job = start(vendor := vendor_with())
    (damaged := files()[0]).write_bytes(content)
    with pytest.raises(EDPECError, match=rf"{damaged.name} cannot be read.*delete it"):
        EDPECJob.recover(job.job_ids, vendor)
