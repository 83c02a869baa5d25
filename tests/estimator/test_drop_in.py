"""What a program written for Runtime's Estimator expects of ours."""

import copy
import pickle
import weakref

import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import EstimatorOptions, Session
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECOptions, PauliNoiseSimulator
from qiskit_stpec.execution.runtime import reference
from tests.support.common import RAW
from tests.support.hardware import GIVEN, PUB, estimator_on, right

COPIES = [copy.copy, copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))]


def simulator():
    return PauliNoiseSimulator(GIVEN["noise"], seed=1)


def test_runtimes_usual_options_reach_the_service(cloud):
    backend, api = cloud
    theirs = EstimatorOptions(default_shots=4000, max_execution_time=600)
    theirs.environment.job_tags = ["a"]
    theirs.twirling.num_randomizations = 20
    assigned = EDPECEstimator(backend)
    assigned.options.default_shots, assigned.options.max_execution_time = 4000, 600
    assigned.options.environment.job_tags = ["a"]
    assigned.options.twirling.num_randomizations = 20
    assigned.options.twirling.enable_gates = True
    updated = EDPECEstimator(backend)
    updated.options.update(**theirs.model_dump(exclude_defaults=True))
    for estimator in assigned, updated, EDPECEstimator(backend, theirs):
        assert estimator.options == assigned.options
        assert estimator.backend() is backend
    assigned.options.update(**RAW, max_qpu_seconds=None)
    circuit = PUB[0].copy()
    circuit.metadata = {"step": 3}
    metadata = assigned.run([(circuit, PUB[1])]).result()[0].metadata
    assert (metadata["num_randomizations"], metadata["shots"]) == (20, 4000)
    assert metadata["circuit_metadata"] == {"step": 3}
    sent = api.jobs["job0"]["options"]
    assert (sent["job_tags"][0], sent["max_execution_time"]) == ("a", 600)
    assert EDPECOptions().environment.job_tags == []


@pytest.mark.parametrize("shots", [100, 1000, 4000, 4096])
def test_default_shots_are_spent_unless_a_precision_is_given(shots):
    estimator = EDPECEstimator(simulator(), {**RAW, "default_shots": shots, "seed": 1})
    assert estimator.default_precision == pytest.approx(shots**-0.5)
    assert estimator.run([PUB]).result()[0].metadata["shots"] == shots
    for job in estimator.run([PUB], precision=0.05), estimator.run([(*PUB, None, 0.05)]):
        metadata = job.result()[0].metadata
        assert metadata["target_precision"] == 0.05 and metadata["shots"] != shots
    with pytest.raises(EDPECError, match="Give each a precision"):
        estimator.run([PUB, (*PUB, None, 0.05)])


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"resilience_level": 1}, "Use order"),
        ({"resilience": {"zne_mitigation": True}}, "measure_mitigation for TREX"),
        ({"seed_estimator": 1}, "Use seed"),
        ({"twirling": {"enable_gates": False}}, "use order=0"),
        ({"twirling": {"randomisations": 3}}, "Use num_randomizations"),
    ],
)
def test_the_other_options_are_refused_with_what_to_use(options, remedy):
    held = EDPECOptions()
    for attempt in (
        lambda: EDPECEstimator(simulator(), options),
        lambda: setattr(held, *next(iter(options.items()))),
        lambda: held.update(max_execution_time=5, **options),
    ):
        with pytest.raises(EDPECError, match=remedy):
            attempt()
    assert held == EDPECOptions()
    with pytest.raises(AttributeError, match="Use order"):
        held.resilience.pec_mitigation = True


def knows(estimator):
    return "guessed" not in str(estimator.plan([PUB])[0])


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_keeps_what_was_learned_and_goes_its_own_way(duplicate):
    estimator = estimator_on(simulator(), default_precision=0.01)
    blank = duplicate(estimator)
    first = estimator.run([PUB]).result()[0].metadata["learning_shots"]
    other = duplicate(estimator)
    assert other.noise == estimator.noise and blank.noise is None
    assert right(result := other.run([PUB], precision=0.02).result())
    assert result[0].metadata["learning_shots"] < first / 3
    other.options.environment.job_tags.append("other")
    assert (estimator.options.environment.job_tags, other.default_precision) == ([], 0.01)


def test_a_local_session_is_copied_too():
    estimator = estimator_on(Session(AerSimulator()), **RAW, default_precision=0.2)
    for duplicate in COPIES:
        assert duplicate(estimator).run([PUB]).result()[0].data.evs == pytest.approx(1)


def test_an_estimator_on_the_service_is_pickled_without_its_connection(cloud, monkeypatch):
    backend, api = cloud
    session, api.hold = Session(backend), True
    estimator = estimator_on(session)
    job = estimator.run([PUB])
    assert all(duplicate(estimator).noise is None for duplicate in COPIES)

    # Nobody has asked for the result, and copying submits nothing.
    api.hold = False
    for other in (duplicate(estimator) for duplicate in COPIES):
        assert other.mode is session and knows(other)
    assert estimator.noise == other.noise
    assert list(api.jobs) == job.job_ids == ["job0"]
    saved = pickle.dumps(estimator)
    assert b"QiskitRuntimeService" not in saved and len(saved) < 300_000

    def no_account():
        raise AccountNotFoundError("Unable to find account.")

    # As in another process.
    monkeypatch.setattr(reference, "_living", weakref.WeakValueDictionary())
    monkeypatch.setattr(reference, "QiskitRuntimeService", no_account)
    loaded = pickle.loads(pickle.dumps(pickle.loads(saved)))
    assert loaded.noise is not None
    with pytest.raises(EDPECError, match=r"ibm_boston.*Set estimator\.mode"):
        loaded.run([PUB])
    loaded.mode = backend
    assert knows(loaded)
    monkeypatch.setattr(reference, "QiskitRuntimeService", lambda: backend.service)
    loaded = pickle.loads(saved)
    assert loaded.backend().name == "ibm_boston" and knows(loaded)
    assert right(job.result())
