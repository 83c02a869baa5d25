"""The first experiment asks before it spends, stays under a minute, and loses nothing."""

import json
import re
from pathlib import Path

import pytest

from qiskit_stpec import EDPECJob
from qiskit_stpec.execution.runtime import calls
from qiskit_stpec.first_experiment import __main__ as command
from qiskit_stpec.first_experiment import experiment
from tests.support import cloud
from tests.support.pulse_chip import PulseChip


@pytest.fixture(autouse=True)
def coarse(monkeypatch, tmp_path, request):
    monkeypatch.chdir(tmp_path)
    if "slow" not in request.keywords:
        monkeypatch.setattr(experiment, "_PRECISIONS", (0.06,))


@pytest.fixture
def api(monkeypatch):
    backend, api = cloud.connect(chip=PulseChip(error=0.006))
    monkeypatch.setattr(command, "QiskitRuntimeService", lambda: backend.service)
    return api


def answer(monkeypatch, text):
    def reply(_):
        if text is None:
            raise EOFError
        return text

    monkeypatch.setattr("builtins.input", reply)


def errors(folder="first_experiment"):
    """The raw values' distances from the exact ones in error bars, and the mitigated ones'."""
    text = Path(folder, "report.md").read_text(encoding="utf-8")
    found = [abs(float(z)) for z in re.findall(r"± \S+ \(([+-][\d.]+)\)", text)]
    assert len(found) == 9 and "| Planned |" in text and "Clifford twins" in text
    return found[::3], found[2::3]


@pytest.mark.parametrize("reply", ["", "no", None])
def test_nothing_is_spent_without_a_yes(api, monkeypatch, capsys, reply):
    answer(monkeypatch, reply)
    command.main(["--backend", "ibm_boston"])
    assert not api.jobs and not list(Path().iterdir())
    assert "s of QPU time" in capsys.readouterr().out


def test_an_interrupted_run_is_fetched_and_never_paid_for_again(api, monkeypatch):
    answer(monkeypatch, "y")

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(EDPECJob, "result", interrupt)
        command.main(["--backend", "ibm_boston"])
    (job,) = api.jobs.values()
    assert job["options"]["max_execution_time"] < 60 and job["options"]["session_id"] is None
    sample = json.loads((Path(__file__).parents[1] / "data/first-experiment-v1.json").read_text())
    record = Path("first_experiment/submitted.json")
    assert json.loads(record.read_text()).keys() == sample.keys()
    record.write_text(json.dumps(sample))
    command.main([])
    assert len(api.jobs) == 1 and max(errors()[1]) < 4
    assert EDPECJob.load("first_experiment/run.stpec").job_ids == ["job0"]
    with pytest.raises(SystemExit, match="holds a finished experiment"):
        command.main(["--yes"])


def test_a_job_whose_id_was_lost_is_found_by_the_next_call(api, monkeypatch):
    monkeypatch.setattr(calls, "sleep", lambda _: None)
    flags = ["--backend", "ibm_boston", "--yes"]
    api.fail("answer")
    api.fail("list", times=1000)
    for reason in "submission failed", "Could not list|cannot say":
        with pytest.raises(SystemExit, match=reason):
            command.main(flags)
    api.hook = lambda *_: None
    command.main(flags)
    assert len(api.jobs) == 1 and max(errors()[1]) < 4


@pytest.mark.parametrize("failing", ["job0", "job1"])
def test_the_rounds_before_a_failed_job_are_reported(api, failing):
    def fail(call, job):
        if call == "get" and job == failing:
            api.jobs[job]["state"] = "FAILED"

    api.chip, api.hook = PulseChip(error=0.025), fail
    if failing == "job0":
        with pytest.raises(SystemExit, match="job0 failed"):
            command.main(["--backend", "ibm_boston", "--yes"])
        assert not Path("first_experiment/report.md").exists()
        return
    command.main(["--backend", "ibm_boston", "--yes"])
    assert "job1 failed" in Path("first_experiment/report.md").read_text(encoding="utf-8")
    assert EDPECJob.load("first_experiment/run.stpec").job_ids == ["job0"]


def test_it_is_rehearsed_on_a_fake_backend():
    command.main(["--backend", "fake_fez", "--yes", "--output", "fez"])
    assert "**Simulated**" in Path("fez/report.md").read_text(encoding="utf-8")
    assert max(errors("fez")[1]) < 4


def test_what_cannot_run_is_refused_before_any_job(api, monkeypatch):
    Path("taken").touch()
    monkeypatch.setattr(experiment, "_PRECISIONS", (0.01,))
    refusals = {
        "no fake backend": ["--backend", "fake_nowhere"],
        "taken": ["--backend", "ibm_boston", "--output", "taken/in"],
        "over the cap": ["--backend", "ibm_miami"],
    }
    for reason, flags in refusals.items():
        with pytest.raises(SystemExit, match=reason):
            command.main([*flags, "--yes"])
    assert not api.jobs


@pytest.mark.slow
def test_at_its_own_precision_it_tells_raw_from_mitigated_within_a_minute(api):
    api.charge = lambda job: 2 + job["shots"] * 260e-6
    command.main(["--backend", "ibm_boston", "--yes"])
    raw, mitigated = errors()
    assert max(mitigated) < 4 < max(raw) and 10 < api.charged < 60
