"""The choice of gains, from small budgets to large ones."""

import numpy as np
import pytest

from qiskit_stpec.extrapolation.choice import (
    GAINS,
    choose_for_precision,
    choose_for_shots,
    predicted_stds,
)
from qiskit_stpec.extrapolation.prior import Prior


def problem(typical, log_overhead):
    overheads = np.exp(np.outer(log_overhead, np.maximum(1 - GAINS, 0)))
    return Prior.of(np.eye(len(typical)), np.array(typical)), overheads


def test_more_shots_lower_the_gains_until_they_are_cancellation():
    choices = [choose_for_shots(*problem([1.0], [8.0]), 10.0**k) for k in range(4, 13)]
    lowest, stds = np.transpose([(choice.gains[0], choice.stds[0]) for choice in choices])
    assert lowest[0] > 0.7 and (np.diff(lowest) <= 0).all()
    assert ((lowest > 0) & (lowest < 0.5)).any()
    assert (np.diff(stds) < 0).all()
    assert choices[-1].gains.tolist() == [0] and stds[-1] == pytest.approx(np.exp(4) / 1e6)


def test_a_cheap_circuit_is_cancelled():
    assert choose_for_shots(*problem([0.1], [0.3]), 1e4).gains.tolist() == [0]
    choice = choose_for_precision(*problem([0.1], [0.3]), 0.01)
    assert choice.gains.tolist() == [0] and choice.shots == pytest.approx(np.exp(0.3) * 1e4)


def test_cancellation_is_kept_where_a_fit_would_be_only_a_little_narrower():
    prior, variances = problem([1.0], [20.0])
    fitted = choose_for_shots(prior, variances, 1e6).stds[0]
    for ratio, cancels in (1.1, True), (1.5, False):
        variances[:, 0] = 1e6 * (ratio * fitted) ** 2
        assert (choose_for_shots(prior, variances, 1e6).gains[0] == 0) == cancels


@pytest.mark.parametrize("seed", range(3))
def test_no_other_shares_give_a_much_narrower_error_bar(seed):
    rng = np.random.default_rng(seed)
    prior, variances = problem([rng.uniform(0.5, 2)], [12.0])
    variances *= rng.lognormal(0, 1, len(GAINS))
    choice = choose_for_shots(prior, variances, 1e6)
    others = 0.05 + 0.8 * rng.dirichlet(np.ones(4), 100)
    noise = variances[0, np.searchsorted(GAINS, choice.gains)] / (1e6 * others)
    stds = predicted_stds(prior.take(np.zeros(100, int)), np.tile(choice.gains, (100, 1)), noise)
    assert choice.stds[0] < 1.04 * stds.min() < np.median(stds)


@pytest.mark.parametrize("seed", range(5))
def test_a_precision_is_met_by_every_value_and_not_overpaid(seed):
    rng = np.random.default_rng(seed)
    typical, precision = rng.uniform(0.3, 2, 4), 10 ** rng.uniform(-2.3, -1.3)
    given = problem(typical, typical * rng.uniform(6, 20, 4))
    choice = choose_for_precision(*given, precision)
    assert (
        choice.stds.max() == pytest.approx(precision, rel=0.02) and choice.stds.max() <= precision
    )
    assert choice.shares.sum() == pytest.approx(1) and (np.diff(choice.gains) > 0).all()
    assert choose_for_shots(*given, choice.shots / 2).stds.max() > precision


def test_an_overhead_beyond_floating_point_leaves_the_amplified_gains():
    prior, overheads = problem([1.0], [0.0])
    overheads[:, GAINS < 1] = np.inf
    assert choose_for_shots(prior, overheads, 1e6).gains[0] == 1


def test_a_value_that_is_lost_in_the_noise_is_not_promised():
    choice = choose_for_shots(*problem([30.0], [100.0]), 1e6)
    assert choice.stds[0] > 0.25
