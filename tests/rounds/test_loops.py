"""A loop's runs are sized by the variances that the last ones measured."""

import numpy as np

from qiskit_stpec.rounds import recent
from tests.benchmarks.budget import qaoa_loop


def later_shots():
    return sum(result.metadata["total_shots"] for result, _ in list(qaoa_loop(3))[1:])


def test_later_steps_buy_about_what_their_precision_needs(monkeypatch):
    recalled = later_shots()
    monkeypatch.setattr(recent.RecentVariances, "recall", lambda *_: {})
    assert recalled < later_shots() / 2


def test_such_small_runs_still_catch_a_drift():
    results, truths = zip(*qaoa_loop(5, drift_at=3), strict=True)
    assert not any(result.metadata["warnings"] for result in results[:3])
    assert "the noise has changed" in " ".join(results[3].metadata["warnings"])
    evs, stds = np.transpose([(result.data.evs, result.data.stds) for result in results])
    assert (np.abs(evs - truths) < 4 * stds).all() and stds.max() < 0.06
