"""The fit, against a plain twin, its limits and exact curves."""

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal

from qiskit_stpec.extrapolation.fit import band, extrapolate
from qiskit_stpec.extrapolation.prior import Components, Prior, main_variances
from tests.benchmarks.curves import cases_of, scored
from tests.extrapolation.families import curves_of

GAINS = np.array([1, 1.8, 3])


def single(typical, mirror=False):
    return Prior.of(np.eye(np.size(typical)), np.ravel(typical), mirror=mirror)


def random_case(seed, count=1):
    """A prior, and values with correlated errors on curves of two paths."""
    rng = np.random.default_rng(seed)
    typical, roots = rng.uniform(0.3, 2, count), rng.normal(0, 0.004, (count, 3, 3))
    decay = np.exp(-np.outer(typical, GAINS))
    values = rng.uniform(-0.7, 0.7, (count, 1)) * decay**0.6 + 0.1 * decay
    return single(typical, seed % 2 == 1), values, roots @ roots.transpose(0, 2, 1)


@pytest.mark.parametrize("seed", range(4))
def test_it_is_the_mixture_of_gaussian_processes(seed):
    prior, (values,), (noise,) = random_case(seed)
    parts, at = Components(prior), np.r_[0, GAINS][:, None]
    main, side = parts.main(at)[:, 0].T, parts.side(at[:, None], at)[:, :, 0].T
    weighed = main[:, 1:] / np.diag(noise)
    amplitudes = np.clip(weighed @ values / (weighed * main[:, 1:]).sum(axis=1), -1, 1)
    rows = []
    for (size, ratio), variance in np.ndenumerate(parts.side_variances(amplitudes[None])[:, 0]):
        joint = main_variances(1.0) * np.outer(main[ratio], main[ratio]) + variance * side[ratio]
        seen = joint[1:, 1:] + noise
        slopes = np.linalg.solve(seen, joint[0, 1:])
        mean, left = slopes @ values, joint[0, 0] - slopes @ joint[0, 1:]
        weight = parts.log_weights[size, 0, ratio] + multivariate_normal.logpdf(values, cov=seen)
        rows.append((np.exp(weight - max(abs(mean) - 1, 0) ** 2 / left / 2), mean, mean**2 + left))
    weights, *moments = np.transpose(rows)
    mean, square = np.average(moments, axis=1, weights=weights)
    found = band(prior, GAINS, values[None], noise[None], np.array([2.0, 0.0]))
    assert found.means[0, 1] == pytest.approx(mean, abs=1e-4)
    assert found.stds[0, 1] == pytest.approx(np.sqrt(square - mean**2), rel=1e-3)


def test_a_gain_of_zero_alone_is_cancellation():
    values, errors = np.array([[0.97], [-0.3], [0.0]]), np.array([0.05, 0.001, 0.2])
    fit = extrapolate(single([0.5, 3, 0]), np.zeros(1), values, errors[:, None, None] ** 2)
    assert fit.evs == pytest.approx(values[:, 0], abs=1e-5)
    assert fit.stds == pytest.approx(errors, rel=1e-3)
    assert fit.sensitivities == pytest.approx(1, rel=1e-4) and fit.own_stds.max() < 5e-4


def test_its_own_error_vanishes_with_the_lowest_gain():
    gains = np.array([[low, 1.8, 3] for low in (1, 0.5, 0.1, 0.01, 0)])
    noise = np.tile(1e-6 * np.eye(3), (5, 1, 1))
    fit = extrapolate(single(np.ones(5)), gains, 0.6 * np.exp(-0.7 * gains), noise)
    assert (np.diff(fit.own_stds) < 0).all() and fit.own_stds[-1] < 0.1 * fit.stds[-1]
    assert fit.evs[-1] == pytest.approx(0.6, abs=1e-4)


def test_the_sensitivities_give_the_scatter_over_repeated_shots():
    prior, values, noise = random_case(0)
    noisy = np.random.default_rng(0).multivariate_normal(values[0], noise[0], 400)
    fits = extrapolate(prior.take(np.zeros(400, int)), GAINS, noisy, np.tile(noise, (400, 1, 1)))
    from_shots = ((fits.sensitivities @ noise[0]) * fits.sensitivities).sum(axis=1)
    assert fits.evs.std() == pytest.approx(np.sqrt(from_shots.mean()), rel=0.15)
    assert fits.stds**2 == pytest.approx(from_shots + fits.own_stds**2)


def test_a_value_follows_its_observables_scale_and_constant():
    prior, values, noise = random_case(2, 40)
    scaled = Prior.of(sparse.csr_array(-3 * np.eye(40)), prior.typical, 5.0)
    plain, fit = (
        extrapolate(prior, GAINS, values, noise),
        extrapolate(scaled, GAINS, 5 - 3 * values, 9 * noise),
    )
    assert fit.evs == pytest.approx(5 - 3 * plain.evs)
    assert fit.stds == pytest.approx(3 * plain.stds, rel=0.02)


def test_odd_rows_stay_in_range_and_leave_the_others_alone():
    prior = Prior.of(np.diag([1.0, 1, 0, 1, 1, 1]), np.array([1, 1, 1, 0, 200, 1]))
    values = [[0.9, 0.4, 0.1], [0.5, np.nan, 0.1], [0] * 3, [0.5] * 3, [0] * 3, [0.3, 0.2, 0.1]]
    noise = np.multiply.outer([1e-4, 1e-4, 0, 1e-4, 1e-4, 0], np.eye(3))
    evs, stds, *_ = extrapolate(prior, GAINS, np.array(values), noise)
    assert evs[0] == 1 and np.isnan([evs[1], stds[1]]).all() and evs[2] == stds[2] == 0
    # Without damping the three values are averaged, and without a signal nothing is known.
    assert (evs[3], stds[3]) == pytest.approx((0.5, 0.01 / 3**0.5), rel=0.01)
    assert stds[4] > 0.4 and 0.3 < evs[5] < 0.7 and stds[5] > 0


def test_the_band_passes_through_the_values():
    prior, values, noise = random_case(0, 5)
    means, stds = band(prior, GAINS, values, noise, GAINS)
    errors = np.sqrt(np.diagonal(noise, axis1=1, axis2=2))
    assert (np.abs(means - values) < 2 * errors).all() and (stds < 1.2 * errors).all()


def test_the_error_bars_cover_exact_curves_of_terms_and_sums():
    families = "localised", "scrambled echo", "hopping chain", "clifford", "all to all"
    cases = cases_of([curve for name in families for curve in curves_of(name, 0, 6)], 10)
    errors, stds, predicted, _ = scored(cases, 1e5)
    sigmas = np.abs(errors) / stds
    assert cases.sums.sum() > 5 and np.mean(sigmas < 2) > 0.88 and sigmas.max() < 4
    # Half of Gaussian errors exceed 0.67 error bars. Error bars three times as wide would not.
    assert np.median(sigmas) > 0.25
    # A prediction for regular curves alone would promise too much.
    assert 0.75 < np.median(stds / predicted) < 1.35
