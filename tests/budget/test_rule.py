"""The rule, on made-up variances."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from qiskit_stpec.budget.allocation import allocate
from qiskit_stpec.budget.rule import Stop, choose_targets, matched_odds, need_of
from tests.support.standings import PRECISION, bought, next_round, play, room, standing, stop

SQUARE = PRECISION**2
AIMED = 0.95**2 * SQUARE


def test_a_plan_shares_its_shots_as_the_roots_of_the_variances():
    counts = bought(standing([4, 1], calibration=0.25, learning=1), start_small=False)
    roots = np.array([2, 1, 0.5, 1])
    assert counts.flat == pytest.approx(roots * roots.sum() / SQUARE, rel=0.01)


def test_a_first_round_is_small_unless_jobs_queue():
    assert bought(standing([3])).circuit.sum() == pytest.approx(200, rel=0.01)
    assert bought(standing([3]), start_small=False).circuit.sum() == pytest.approx(30_000, 0.01)


def test_a_round_buys_only_what_is_lacking():
    counts = bought(standing([[1, 0], [0, 0.01]], had=2000))
    assert counts.circuit == pytest.approx([1 / AIMED - 2000, 0], rel=0.01)


def test_a_round_is_at_most_sixteen_times_the_shots_before_it():
    assert bought(standing([1e4], had=1000)).circuit.sum() == pytest.approx(16_000, rel=0.01)


def test_each_pub_stops_by_itself():
    done, short = next_round([standing([1], had=20_000), standing([1], had=5000)])
    assert done is Stop.PRECISION and short.circuit.sum() > 5000


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"had": 10_001}, Stop.PRECISION),
        ({"had": 9000}, None),
        ({"had": 50_000, "fixed": 2 * SQUARE}, Stop.MODEL_ERROR),
        ({"had": 1000, "misfit": 9 * SQUARE}, None),
        ({"had": 1200, "misfit": 9 * SQUARE}, Stop.MISFIT),
        ({"had": 1200, "misfit": 9 * SQUARE, "stalled": True}, Stop.NO_GAIN),
        ({"had": 1000, "lost": np.array([True])}, Stop.NO_SIGNAL),
        ({"had": 1000, "effective": 0}, None),
        ({"had": 1000, "effective": 0, "within_plan": False}, Stop.NO_SIGNAL),
    ],
)
def test_a_stop_has_its_true_reason(given, reason):
    assert stop(standing([1], **given)) is reason


@pytest.mark.parametrize("cap", ["shots", "learning", "seconds"])
def test_each_cap_stops_a_value_that_needs_far_more(cap):
    one = standing([1], had=1000, learning=1)
    assert np.ravel(need_of(one)[:2]) == pytest.approx([19_000, 19_000])
    assert stop(one, room(**{cap: 5000})) == cap
    assert stop(one, room(**{cap: 50_000})) is None


def test_within_its_plan_a_value_is_not_given_up_on_a_few_randomizations():
    assert stop(standing([1e6], had=1000, effective=5), room(shots=1e5)) is None
    assert (
        stop(standing([1e6], had=1000, effective=5, within_plan=False), room(shots=1e5)) == "shots"
    )


@pytest.mark.parametrize("other", [15, 1e6])
def test_a_pub_that_cannot_be_met_does_not_starve_another(other):
    (good, _), stops, _ = play([standing([7], 200), standing([other], 200)], 1e5)
    assert good.now <= SQUARE and stops == [Stop.PRECISION, "shots"]


def test_a_hopeless_value_does_not_starve_the_others_of_its_pub():
    (last,), stops, _ = play([standing([[1, 0], [0, 1e6]], had=200)], shots=1e5)
    assert last.now[0] <= SQUARE and stops == ["shots"]
    assert last.had[1] == 200


def test_a_value_without_an_error_bar_takes_its_predicted_variance():
    blind = standing([[0], [0.01]], had=500, effective=[0, 500])
    filled = blind.with_prediction(standing([[2], [9]]))
    assert filled.now == pytest.approx([2 / 500, 0.01 / 500])


def test_a_matched_round_brings_the_average_to_its_targets():
    one = standing([[4, 0], [0, 0.5], [0, 0.1]], had=5000, learning=1, matched=True)
    counts, (targets,) = bought(one), choose_targets([one], room())
    new = one.at(counts.flat)
    odds = matched_odds(one.now, new, targets)
    assert ((one.now + odds**2 * new) / (1 + odds) ** 2 <= 1.01 * AIMED).all()
    assert odds == pytest.approx(one.now[0] / new[0], rel=0.05)
    # Even the basis whose values are nearly met needs shots, since the round has a share in them.
    assert counts.circuit.min() > 0 and counts.learning > 0


@given(st.integers(0, 10**6))
@settings(max_examples=5)
def test_rounds_end_at_the_precision_for_little_more_than_the_least(seed):
    rng = np.random.default_rng(seed)
    circuit = rng.exponential(size=(3, 4)) * (rng.random((3, 4)) < 0.6) + 0.05
    one = standing(circuit, calibration=0.1)
    (last,), stops, rounds = play([one])
    assert stops == [Stop.PRECISION] and last.now.max() <= SQUARE and rounds <= 4
    assert last.had.sum() < 1.15 * bought(one, start_small=False).flat.sum()


@given(st.integers(0, 10**6))
@settings(max_examples=8)
def test_the_allocation_is_feasible_and_near_the_optimum(seed):
    rng = np.random.default_rng(seed)
    loads = rng.exponential(size=(4, 5)) * (rng.random((4, 5)) < 0.7) + 1e-3
    targets, costs = rng.uniform(0.01, 0.1, 4), np.array([4, 4, 4, 4, 1])
    counts = allocate(sparse.csr_array(loads / targets[:, None]), costs, np.zeros(5))
    assert (loads @ (1 / counts) <= targets * (1 + 1e-9)).all()
    limits = {"type": "ineq", "fun": lambda x: 1 - loads @ np.exp(-x) / targets}
    best = optimize.minimize(
        lambda x: np.log(costs @ np.exp(x)), np.log(counts), constraints=limits
    )
    assert costs @ counts < 1.03 * np.exp(best.fun)
