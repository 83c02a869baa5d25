"""A made-up kind of part is planned, bought, run, billed and stored, and no other file knows it."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_stpec import EDPECError, EDPECJob
from qiskit_stpec.budget.rule import Account
from qiskit_stpec.execution.experiment import Experiment, count
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.parts import kinds
from qiskit_stpec.parts.part import Share
from qiskit_stpec.parts.pub_part import PubPart
from qiskit_stpec.spacetime.circuit import LayeredCircuit
from tests.support.common import exact, gadget, overspends, simulated

PUB, PRECISION = (gadget(), "IIX"), 0.02


class Coin(PubPart):
    """Adds three times the mean of a fair coin's ±1 to each value. It predicts a third of that."""

    kind, account = "coin", Account.CALIBRATION

    @property
    def costs(self):
        return np.array([float(self.shots)])

    def predict(self, pub, typical):
        return Share.of_one_unit(np.array([1 / self.shots]))

    def measure(self, pub, evidence):
        had = sum(piece.randomizations for piece in self.manifest.pieces if piece.part == self.name)
        return Share.of_one_unit(np.array([9 / self.shots]), had)

    def buy(self, counts, purchase):
        return purchase.plus(self, [self.piece(counts[0])])

    def circuit(self, piece):
        return LayeredCircuit.idle((0,))

    def draw(self, piece, rng):
        return Experiment(self.circuit(piece), "X", piece.randomizations), None

    def tally(self, shots, model):
        return shots.piece.total - 2 * count(shots.outcomes.bits[0] & shots.outcomes.valid).sum()

    def amend(self, estimates, tallies, tallied):
        tosses = sum(each.piece.total for each in tallied)
        return replace(
            estimates,
            evs=estimates.evs + 3 * sum(each.tally for each in tallied) / tosses,
            statistical_stds=np.asarray(np.hypot(estimates.statistical_stds, 3 / tosses**0.5)),
        )


@overspends
def test_a_new_kind_needs_only_its_place_in_the_list(monkeypatch, tmp_path):
    estimator = simulated(synthetic_noise(PUB[0]), measure_mitigation=True)
    (plain,) = estimator.plan([PUB], PRECISION)
    monkeypatch.setattr(kinds, "KINDS", (*kinds.KINDS, Coin))
    (plan,) = estimator.plan([PUB], PRECISION)
    assert plan.calibration_shots > plain.calibration_shots + 1 / PRECISION**2

    job = estimator.run([PUB], precision=PRECISION)
    (result,) = job.result()
    # The rounds went by its measured variance, which is nine times the predicted one.
    assert result.metadata["calibration_shots"] > 9 / PRECISION**2
    assert 0.8 * PRECISION < result.data.stds < 1.1 * PRECISION
    assert abs(result.data.evs - exact(PUB[0], PUB[1:])) < 4 * result.data.stds

    job.save(tmp_path / "run.stpec")
    again = EDPECJob.load(tmp_path / "run.stpec").reanalyse()
    assert again.data.evs == job.reanalyse().data.evs and again.data.stds > 0.7 * PRECISION
    monkeypatch.undo()
    with pytest.raises(EDPECError, match="'coin 0', which this release does not know"):
        EDPECJob.load(tmp_path / "run.stpec").reanalyse()
