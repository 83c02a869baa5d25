"""python -m tests.benchmarks.curves: the extrapolation's error bar, on exact curves.

Each value gets the gains that the package would choose, and Gaussian shot noise at the overhead
e^(cT(1 − g)) below a gain of 1. A Clifford circuit has c = 2. Others have more, since a cone also
holds faults of little influence. The fit is given T with a random error of a quarter.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from qiskit_stpec.extrapolation.choice import GAINS, choose_for_shots
from qiskit_stpec.extrapolation.fit import extrapolate
from qiskit_stpec.extrapolation.prior import Prior
from tests.benchmarks.common import main
from tests.extrapolation.families import HELD_OUT, MIRRORS, NODES, TUNED, curves_of

SEEDS = 12


class Cases(NamedTuple):
    """Sums of terms. `values` are exact, and `variances` those of one shot: (cases, GAINS)."""

    families: np.ndarray
    sums: np.ndarray
    prior: Prior
    values: np.ndarray
    variances: np.ndarray


def cases_of(curves, cost=4):
    """The curves with T from 0.3 to 3 that are not zero throughout. `cost` is c."""
    rng, rows = np.random.default_rng(0), []
    for family, coefficients, by_term, typical in curves:
        estimated = typical * rng.lognormal(0, 0.25)
        prior = Prior.of(coefficients[None], estimated, mirror=family in MIRRORS)
        values = BarycentricInterpolator(NODES, coefficients @ by_term, rng=0)(GAINS)
        overheads = np.exp(cost * np.outer(typical, np.maximum(1 - GAINS, 0)))
        if 0.3 <= np.abs(coefficients) @ typical <= 3 and np.abs(values).max() > 0.01:
            rows.append((family, len(typical) > 1, prior, values, coefficients**2 @ overheads))
    families, sums, priors, values, variances = zip(*rows, strict=True)
    prior = Prior._make(map(np.concatenate, zip(*priors, strict=True)))
    return Cases(np.array(families), np.array(sums), prior, np.array(values), np.array(variances))


def scored(cases, shots, seed=0):
    """Each case's error, error bar and predicted error bar, and its lowest gain: (4, cases)."""
    rng, rows = np.random.default_rng(seed), []
    for k, (exact, variances) in enumerate(zip(cases.values, cases.variances, strict=True)):
        prior = cases.prior.take(slice(k, k + 1))
        choice = choose_for_shots(prior, variances[None], shots)
        places = np.searchsorted(GAINS, choice.gains)
        noise = variances[places] / (shots * choice.shares)
        values = rng.normal(exact[places], np.sqrt(noise))
        fit = extrapolate(prior, choice.gains, values[None], np.diag(noise)[None])
        rows.append((fit.evs[0] - exact[0], fit.stds[0], choice.stds[0], choice.gains[0]))
    return np.transpose(rows)


def summary(errors, stds):
    sigmas = np.abs(errors) / stds
    return (
        f"{len(sigmas)} values, {np.mean(sigmas < 2):.1%} within two error bars, "
        f"{np.mean(sigmas > 4):.1%} beyond four, median error {np.median(np.abs(errors)):.4f}, "
        f"median error bar {np.median(stds):.4f}"
    )


@cache
def all_curves(small):
    if small:
        return [*curves_of("ising", 0, 4), *curves_of("mirror", 0, 4), *curves_of("clifford", 0)]
    return [c for family in TUNED + HELD_OUT for s in range(SEEDS) for c in curves_of(family, s)]


def measure(small):
    """Coverage on exact curves. Values for which cancellation is chosen are left out of it."""
    for cost, shots in [(10, 2e5)] if small else [(10, 2e4), (10, 2e5), (10, 2e6), (4, 2e5)]:
        cases, label = cases_of(all_curves(small), cost), f"{shots:,.0f} shots, ln Γ = {cost} T"
        errors, stds, predicted, lowest = scored(cases, shots)
        fitted, held_out = lowest > 0, np.isin(cases.families, HELD_OUT)
        groups = {"all": True, "held out": held_out, "sums": cases.sums}
        groups |= {"held-out sums": held_out & cases.sums}
        groups |= {name: cases.families == name for name in dict.fromkeys(cases.families)}
        for name, members in groups.items():
            if not (fitted & members).any():
                continue
            yield f"{label}, {name}", summary(errors[fitted & members], stds[fitted & members])
        cancelled = np.sqrt(cases.variances[fitted, 0] / shots)
        low, middle, high = np.quantile((stds / predicted)[fitted], [0.1, 0.5, 0.9])
        yield (
            f"{label}, the choice",
            f"{fitted.mean():.0%} are extrapolated, for which cancellation's median error bar is "
            f"{np.median(cancelled):.3g}; the error bar is {middle:.2f} of the predicted one, and "
            f"{low:.2f} to {high:.2f} for four in five",
        )


if __name__ == "__main__":
    main(measure)
