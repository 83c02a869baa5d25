"""A run on a budget never passes it, is never refused, and shares it among its PUBs."""

import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_ibm_runtime import Batch, Session

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECJob, EDPECWarning, PauliNoiseSimulator
from qiskit_stpec.rounds.layout import _can_do_better
from qiskit_stpec.rounds.sharing import water_level
from tests.benchmarks.budget import varied_run
from tests.rounds.test_stops import GOOD, NOISE, pair
from tests.support.common import budget, exact, quiet, quietly_all, sigmas, simulated
from tests.support.hardware import GIVEN, PUB, estimator_on, right

HARD, HOPELESS = (pair([2, 3], 2), "IZII"), (pair([2, 3], 30), "IZII")


def seconds(results):
    return [result.metadata["qpu_seconds"] for result in results]


def test_open_pubs_get_equal_shares_and_one_that_is_done_leaves_the_rest():
    pubs = [(*GOOD, None, 0.03), (*GOOD, None, 1e-4), (*HARD, None, 1e-4)]
    estimator = simulated(NOISE, budget_qpu_seconds=20)
    plans, results = estimator.plan(pubs), quietly_all(estimator, pubs)
    easy, first, second = seconds(results)
    assert 18 < easy + first + second <= 20 and easy < 2 and 0.8 < first / second < 1.25
    assert results[0].data.stds <= 0.03 and plans.expected_qpu_seconds <= 20
    for plan, result, pub in zip(plans, results, pubs, strict=True):
        assert 1 / 1.5 < result.data.stds / plan.expected_stds < 1.5 or pub is pubs[0]
        assert sigmas(result, exact(pub[0], pub[1:2])) < 4


@pytest.mark.parametrize(
    "limit", [{"budget_qpu_seconds": 5}, {"max_qpu_seconds": 5, "adaptive": True}]
)
def test_a_pub_without_a_useful_value_gets_no_shots_and_says_its_price(limit, tmp_path):
    estimator, pubs = simulated(NOISE, default_precision=0.001, **limit), [GOOD, HOPELESS]
    plans = estimator.plan(pubs)
    assert np.isnan(plans[1].expected_stds) and not plans[1].expected_shots
    assert "no shots" in repr(plans) and "would take about" in " ".join(plans[1].notes)
    (job := estimator.run(pubs)).save(tmp_path / "run.stpec")
    for each in job, EDPECJob.load(tmp_path / "run.stpec"):
        with pytest.warns(EDPECWarning):
            good, bad = each.result()
        assert 4.5 < good.metadata["qpu_seconds"] <= 5 and np.isnan(bad.data.evs)
        (said,) = bad.metadata["warnings"]
        assert (
            bad.metadata["total_shots"] == 0 and f"{next(iter(limit))}=5" in said and "days" in said
        )


def test_of_like_pubs_that_are_too_many_some_get_a_value():
    results = quietly_all(simulated(NOISE, budget_qpu_seconds=0.4), [HARD] * 12)
    assert 1 <= sum(np.isfinite(result.data.evs) for result in results) < 12
    assert sum(seconds(results)) <= 0.4


def test_a_budget_that_buys_nothing_spends_nothing_and_can_be_raised(cloud):
    backend, api = cloud
    job = estimator_on(backend, budget_qpu_seconds=1).run([PUB])
    with pytest.warns(EDPECWarning, match="got no shots.*budget_qpu_seconds=1"):
        assert np.isnan(job.result()[0].data.evs).all() and job.done() and not api.jobs
    job.resubmit(budget_qpu_seconds=60)
    assert right(job.result())


@pytest.mark.parametrize("mode", [lambda backend: backend, Batch, Session])
@pytest.mark.parametrize("adaptive", ["auto", False])
def test_a_budget_is_used_and_not_passed_in_any_mode(cloud, mode, adaptive):
    backend, api = cloud
    api.charge = lambda job: 2 + 258e-6 * job["shots"]
    options = {**GIVEN, "default_precision": 1e-5, "budget_qpu_seconds": 12, "adaptive": adaptive}
    with pytest.warns(EDPECWarning, match="budget_qpu_seconds=12"):
        result = estimator_on(mode(backend), **options).run([PUB]).result()
    assert 0.75 * 12 < api.charged <= 12 and right(result)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 50))]
)
def test_varied_runs_keep_their_budgets_and_their_error_bars(seed):
    used, missed, _, scores = varied_run(seed)
    assert used <= 1 and (used > 0.8 or not missed) and np.nanmax(np.abs(scores)) < 4.5


def test_a_budget_and_fixed_shots_contradict_each_other():
    with pytest.raises(EDPECError, match="Set only one"):
        simulated(NOISE, budget_qpu_seconds=5, **budget(100, 8)).run([GOOD])


def test_the_plans_are_a_list_with_totals_that_prints_as_a_table():
    with quiet():
        plans = EDPECEstimator(PauliNoiseSimulator(NOISE)).plan([GOOD, HARD], 0.05)
    assert isinstance(plans, list) and plans.total_shots == sum(each.total_shots for each in plans)
    header, *rows, total, _ = repr(plans).splitlines()
    assert "expected_stds" in header and len(rows) == 2 and total.startswith("total")
    assert (
        repr(pickle.loads(pickle.dumps(plans))) == repr(plans) and "<table>" in plans._repr_html_()
    )


@given(
    st.lists(st.tuples(st.floats(0, 9), st.floats(0, 9) | st.just(np.inf)), min_size=1),
    st.floats(0.1, 9),
)
@settings(max_examples=50)
def test_the_level_spends_what_there_is_or_all_that_is_wanted(bounds, left):
    lows, more = np.array(bounds).T
    total = lows.sum() + left
    costs = np.clip(water_level(total, lows, lows + more), lows, lows + more)
    assert costs.sum() == pytest.approx(min(total, (lows + more).sum()))


def test_a_session_that_waits_between_its_jobs_keeps_the_budget(cloud):
    backend, api = cloud
    api.charge = lambda job: 2 + 258e-6 * job["shots"]

    def wait(call, _):
        if call == "run":
            api.sessions["session"]["elapsed_time"] += 4

    options = {**GIVEN, "default_precision": 1e-4, "budget_qpu_seconds": 24}
    with Session(backend) as session, quiet():
        estimator, api.hook = estimator_on(session, **options), wait
        (job := estimator.run([PUB])).result()
    assert len(api.jobs) > 1 and 18 < job.usage() <= 24


def test_a_left_out_pub_is_priced_with_its_learning():
    device, pubs = PauliNoiseSimulator(NOISE, 1), [(*GOOD, None, 0.03)]
    options = {"learning": {"num_randomizations": 64}}
    whole = EDPECEstimator(device, options).plan(pubs).expected_qpu_seconds
    (result,) = quietly_all(EDPECEstimator(device, options | {"budget_qpu_seconds": 1}), pubs)
    price = re.search(r"about ([\d.]+) s of QPU", result.metadata["warnings"][0])[1]
    assert float(price) == pytest.approx(whole, rel=0.1)


def test_a_single_round_that_bought_nothing_can_be_given_a_budget():
    with quiet():
        job = simulated(NOISE, budget_qpu_seconds=1e-3, adaptive=False).run([GOOD])
        assert np.isnan(job.result()[0].data.evs)
    job.resubmit(budget_qpu_seconds=20)
    assert sigmas(job.result()[0], exact(GOOD[0], GOOD[1:2])) < 4


@pytest.mark.parametrize(("now", "restarts"), [(0.5, True), (1e-4, False)])
def test_a_restart_on_a_budget_must_promise_a_narrower_error_bar(now, restarts):
    sizer = simulated(NOISE, budget_qpu_seconds=5)._size([GOOD], 1e-4, running=True)
    so_far = SimpleNamespace(estimates=[SimpleNamespace(stds=np.array(now))])
    assert _can_do_better(sizer, so_far) is restarts
