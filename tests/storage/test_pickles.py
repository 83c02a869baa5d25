"""A pickle holds public objects and versioned trees, and no credentials."""

import copy
import dataclasses
import pickle

import dill
import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Session

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJobError,
    EDPECOptions,
    _pickling,
    learn_noise,
)
from qiskit_stpec.rounds.recent import RecentVariances
from tests.data import make_pickles as samples
from tests.data.make_pickles import PUBS, values_of
from tests.support import hardware
from tests.support.common import RAW, budget, quiet
from tests.support.pickles import names_in


def again(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(scope="module")
def things():
    estimator = EDPECEstimator(samples.simulator(), {"seed": 1, "default_precision": 0.05})
    job = estimator.run(PUBS)
    result, (plan,) = job.result(), estimator.plan(PUBS)
    return {
        "estimator": estimator,
        "job": job,
        "result": result,
        "plan": plan,
        "noise": [estimator.noise, samples.gate_noise(), samples.spanning_noise()],
        "options": samples.options(),
        "simulator": estimator.mode,
    }


@pytest.mark.parametrize(
    "name", ["estimator", "job", "result", "plan", "noise", "options", "simulator"]
)
def test_a_pickle_names_only_the_loader_and_keeps_the_values(things, name):
    data = pickle.dumps(thing := things[name])
    assert names_in(data) == {"_pickling.blank"}
    assert values_of(pickle.loads(data)) == values_of(thing)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, dill.copy])
def test_a_finished_job_and_a_plan_are_copied(duplicate):
    for thing in samples.finished_job(), samples.given().plan(PUBS)[0]:
        assert values_of(duplicate(thing)) == values_of(thing)


def test_a_loaded_estimator_draws_what_its_original_would(things):
    original = things["estimator"]
    loaded = again(original)
    # The variances that its last runs measured are not stored.
    original._recent = RecentVariances()
    assert values_of(loaded.run(PUBS)) == values_of(original.run(PUBS))


def test_a_model_with_signed_rates_is_pickled():
    noise = learn_noise(samples.simulator(), [PUBS[0][0]], rates="signed", seed=1, **budget(8, 32))
    assert min(rate for layer in noise.layers for *_, rate in layer["generators"]) < 0
    assert again(noise) == noise


def test_seeded_aer_does_not_repeat_its_shots():
    options = {**RAW, **budget(2, 64), "simulator": {"seed_simulator": 3}}
    estimator = EDPECEstimator(AerSimulator(), options)
    fresh = estimator._connection.saved(estimator.options).seeds
    estimator.run([(samples.gadget().decompose("rx"), "IIX")])
    used = [e._connection.saved(e.options).seeds for e in (estimator, again(estimator))]
    assert used[0] == used[1] != fresh


def test_a_loaded_backend_does_not_join_an_open_session():
    data = pickle.dumps(EDPECEstimator(AerSimulator()))
    with Session(AerSimulator()):
        loaded = pickle.loads(data)
    assert isinstance(again(loaded).mode, AerSimulator)


class Counting(EDPECEstimator):
    def __init__(self, label):
        super().__init__(samples.simulator())
        self._label = label


def test_a_subclass_keeps_its_own_attributes():
    for other in copy.copy(Counting("a")), copy.deepcopy(Counting("a")):
        assert (type(other), other._label) == (Counting, "a")


def test_options_gain_any_field_that_their_pickle_lacks():
    make, arguments, state = EDPECOptions(order=2).__reduce__()
    fields = state["tree"]["fields"]
    del fields["light_cone"], fields["learning"], vars(fields["executor"].execution)["init_qubits"]
    (options := make(*arguments)).__setstate__(state)
    assert options == EDPECOptions(order=2)
    fields["newer"] = 1
    with pytest.raises(EDPECError, match=r"newer.*Upgrade"):
        make(*arguments).__setstate__(state)


def test_an_option_that_was_left_at_none_takes_todays_default():
    class Capped(EDPECOptions):
        max_qpu_seconds: float | None = 60

    def cap(options):
        (loaded := Capped()).__setstate__(options.__reduce__()[2])
        return loaded.max_qpu_seconds

    assert (cap(EDPECOptions(max_qpu_seconds=None)), cap(EDPECOptions(max_qpu_seconds=5))) == (
        None,
        5,
    )
    unset = EDPECOptions()
    vars(unset)["max_qpu_seconds"] = None
    assert cap(unset) == 60


def test_a_plan_gains_a_later_field_from_its_default(things):
    plan = things["plan"]
    later = dataclasses.make_dataclass(
        "Later", [("added", int, 7)], bases=(type(plan),), frozen=True, kw_only=True
    )
    (loaded := object.__new__(later)).__setstate__(plan.__reduce__()[2])
    assert (loaded.added, loaded.shots) == (7, plan.shots)
    with pytest.raises(EDPECError, match=r"newer fields \['added'\].*Upgrade"):
        object.__new__(type(plan)).__setstate__(loaded.__reduce__()[2])


def test_a_newer_pickle_is_refused(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(_pickling, "VERSION", _pickling.VERSION + 1)
        data = pickle.dumps(samples.noise())
    with pytest.raises(EDPECError, match="Upgrade qiskit-stpec"):
        pickle.loads(data)


def test_a_loaded_job_is_a_whole_job(things):
    job, loaded = things["job"], again(again(things["job"]))
    assert loaded.done() and (loaded.job_id(), loaded.job_ids) == (job.job_id(), job.job_ids)
    with quiet():
        assert loaded.reanalyse("IIX", order=0).data.evs == job.reanalyse("IIX", order=0).data.evs


def test_a_run_that_may_take_another_round_is_not_finished():
    job = samples.given().run(PUBS, precision=0.01)
    for submitted in job._run.slots.all_jobs:
        submitted.result()
    with pytest.raises(EDPECError, match="not finished"):
        pickle.dumps(job)


def test_a_job_on_the_service_is_pickled_once_it_has_ended(cloud, monkeypatch):
    backend, api = cloud
    api.hold = True
    monkeypatch.setattr(api, "token", "a made-up token", raising=False)
    estimator = hardware.estimator_on(backend, **hardware.GIVEN)
    job = estimator.run([hardware.PUB])
    for duplicate in pickle.dumps, copy.deepcopy:
        with pytest.raises(EDPECError, match=r"not finished.*result\(\).*save.*recover"):
            duplicate(job)
    assert again(EDPECJobError("stopped", job)).job is None
    api.hold = False
    values = values_of(job)
    assert values_of(again(job)) == values and again(job).usage() == job.usage() > 0
    assert list(api.jobs) == job.job_ids
    data = pickle.dumps([job, estimator])
    assert names_in(data) == {"_pickling.blank"}
    assert api.token.encode() not in data and b"Service" not in data


def test_a_cancelled_job_and_a_dry_run_stay_what_they_are(cloud):
    backend, api = cloud
    estimator = hardware.estimator_on(backend, **hardware.GIVEN)
    dry = estimator.run([hardware.PUB], dry_run=True)
    dry.result()
    assert np.isnan(again(dry).result()[0].data.evs).all()
    api.hold = True
    (job := estimator.run([hardware.PUB])).cancel()
    assert again(job).cancelled()
    with pytest.raises(EDPECJobError, match="gave no shots") as raised:
        again(job).result()
    assert again(raised.value).job.job_id() == job.job_id()
