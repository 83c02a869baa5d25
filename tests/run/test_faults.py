"""Whatever the service does to a run that learns in rounds, the run can be completed.

More seeds: pytest -m slow tests/run/test_faults.py
"""

import json
import re
import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_stpec import EDPECError, EDPECJob, EDPECJobError
from qiskit_stpec.execution.runtime import calls, job, sending
from qiskit_stpec.execution.runtime.program import read_passthrough
from tests.support.cloud import Api
from tests.support.hardware import PUB, estimator_on, fresh_service, numbers, right

pytestmark = pytest.mark.usefixtures("cloud", "several_jobs", "replayed")
CALLS = ("run", "answer", "get", "list", "results", "metadata", "cancel", "session")
FAULTS = ("error", "429", "outage", "killed", "closed", "failed", "cancelled", "empty")
OPTIONS = {"default_precision": 0.014, "shots_per_randomization": 32, "validation": False}
# The stand-in is far noisier than the calibration data of the qubits that copies would take.
OPTIONS["copies"] = 1
ANSWERS, UNDISTURBED = {}, []


class Killed(BaseException):
    """The client's process ends, with all that it remembers."""


def sent(record):
    program = json.loads(record["text"])["params"]["quantum_program"]
    ours = read_passthrough(SimpleNamespace(**program), "")
    return program, ours["payload"]["slot"]


@pytest.fixture
def replayed(monkeypatch):
    """The same circuits in the same slot get the same bits, so the right result is known."""
    plain = Api.job_results

    def results(api, job_id):
        record = api.jobs[job_id]
        program, slot = sent(record)
        key = slot, json.dumps([[i["shape"], i["samplex_arguments"]] for i in program["items"]])
        if key in ANSWERS:
            own = {"passthrough_data": program["passthrough_data"]}
            record["result"] = json.dumps(json.loads(ANSWERS[key]) | own)
        answer = plain(api, job_id)
        if "result" in record:
            ANSWERS[key] = record["result"]
        return answer

    monkeypatch.setattr(Api, "job_results", results)


class Saboteur:
    """Strikes some calls at random, and one chosen call for certain."""

    def __init__(self, api, seed):
        self.api, self.rng = api, np.random.default_rng(seed)
        self.struck, self.outage = [], 0
        self.certain = CALLS[seed % len(CALLS)], FAULTS[(seed + seed // len(CALLS)) % len(FAULTS)]

    def __call__(self, call, _):
        if self.outage:
            self.outage -= 1
            raise ConnectionError("the network is down")
        if self.certain and call == self.certain[0]:
            fault, self.certain = self.certain[1], None
        elif len(self.struck) < 8 and self.rng.random() < (0.25 if call in CALLS[:2] else 0.1):
            fault = FAULTS[self.rng.integers(len(FAULTS))]
        else:
            return
        self.struck.append((call, fault))
        self.strike(call, fault)

    def strike(self, call, fault):
        waiting = [record for record in self.api.jobs.values() if record["state"] == "QUEUED"]
        if fault == "killed":
            raise Killed
        if fault in ("error", "429", "outage"):
            self.outage = (fault == "outage") * int(self.rng.integers(2 * len(calls.PAUSES)) + 4)
            # A service that has taken a job does not answer that it has too many.
            limited = fault == "429" and call != "answer"
            raise RequestsApiError(fault, 429 if limited else int(self.rng.choice([-1, 502])))
        if fault == "closed":
            self.api.close_session("session")
            for record in waiting[1:]:
                record["state"] = "FAILED"
        elif waiting:
            waiting[-1] |= {"empty": True} if fault == "empty" else {"state": fault.upper()}


def persevere(backend, api, cancels):
    """Do what each error says. After a kill, the user has one id from the service's web page."""
    session, held, stuck = Session(backend), None, False
    for _ in range(40):
        try:
            if held is None and api.sessions[session.session_id]["state"] == "closed":
                session = Session(backend)
            if held is None and api.jobs:
                held, stuck = EDPECJob.recover(list(api.jobs)[-1], backend.service), True
            held = held or estimator_on(session, **OPTIONS).run([PUB])
            if cancels:
                cancels, stuck, api.hold = False, True, True
                try:
                    held.cancel()
                finally:
                    api.hold = False
            if stuck:
                held.resubmit(session)
            stuck = False
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = held.result()
            # A session that has ended leaves the answer so far, and a way to go on.
            stuck = any("resubmit(mode) goes on" in str(each.message) for each in caught)
            assert stuck or not caught
            if not stuck:
                held.usage()
                return held, result
        except Killed:
            held = None
            sending._unanswered.clear()
            job._unclaimed.clear()
        except EDPECJobError as error:
            assert "resubmit" in str(error)
            held, stuck = error.job, True
        except EDPECError as error:
            assert re.search("try again|resubmit|Set estimator.mode", str(error))
    raise AssertionError("The run was never completed.")


@pytest.mark.filterwarnings("ignore:Job .* was not cancelled")
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 128))]
)
def test_a_run_ends_right_and_pays_for_nothing_twice(seed):
    if not UNDISTURBED:
        UNDISTURBED.append(persevere(*fresh_service(), cancels=False)[1])
    expected = UNDISTURBED[0]
    assert right(expected) and expected[0].metadata["rounds"] > 1
    assert expected[0].metadata["learning_shots"] and len(expected.metadata["job_ids"]) > 3

    backend, api = fresh_service()
    api.hook = saboteur = Saboteur(api, seed)
    held, result = persevere(backend, api, cancels=saboteur.certain[0] == "cancel")
    print(saboteur.struck)
    assert saboteur.struck
    assert numbers(result) == pytest.approx(numbers(expected), rel=1e-9)

    # Jobs that are still queued would be run and charged too.
    good = [
        record
        for record in api.jobs.values()
        if record["state"] in ("COMPLETED", "QUEUED") and not record.get("empty")
    ]
    assert set(Counter(sent(record)[1] for record in good).values()) == {1}
    assert result[0].metadata["total_shots"] == sum(record["shots"] for record in good)
    assert sorted(held.job_ids) == sorted(api.jobs)
