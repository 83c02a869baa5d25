"""A PUB's own circuit, with its corrections. Each basis at each point is one unit, a *cell*."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..budget.rule import Account
from ..execution.experiment import Experiment
from ..execution.splitting import Demand
from ..logical.events import Events
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..statistics.counts import Corrections
from ..statistics.estimates import Estimates
from ..statistics.shares import of_mean
from ..statistics.tallies import Tallies
from ..statistics.tally import Tally, tally_setting
from .manifest import Piece
from .part import Context, Evidence, Part, PieceShots, Purchase, Share, Tallied
from .predicted import by_cell
from .pub_part import PubPart
from .sensitivity import given_model_variances

# Weights beyond this excess are worth nothing in any case, and the count must stay above zero.
_MOST_LOG_EXCESS = 50


class Circuit(PubPart):
    """The place of a piece is (setting, point). Cells are numbered point by point."""

    kind, account, weighed = "circuit", Account.CIRCUIT, True

    @classmethod
    def of(cls, context: Context) -> Sequence[Part]:
        designs = enumerate(context.manifest.designs)
        return [cls(context, pub) for pub, own in designs if not (own.task.averaged or own.gains)]

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of points and that of bases."""
        return self.design.task.reported_points, len(self.design.latest)

    @property
    def costs(self) -> np.ndarray:
        return np.full(np.prod(self._shape), float(self.shots))

    def least(self) -> np.ndarray:
        variances = self._variances(typical=False)
        needed = variances.sum(axis=0).reshape(self._shape) > 0
        bases = np.diff(variances.indptr)
        for_values = tuning.LEAST_FOR_VALUE / bases[bases > 0].min(initial=tuning.LEAST_FOR_VALUE)
        counts = np.maximum(for_values, tuning.LEAST_FOR_BASIS / self.kept_shots(1))
        return (needed * (self.manifest.policy.num_randomizations or counts) * 1.0).ravel()

    def kept_shots(self, most: float) -> np.ndarray:
        """Return the shots, up to ``most``, that a randomization keeps in each basis: (bases,)."""
        # α = γ²/Γ, for the term of each basis that keeps the fewest.
        predictions = [setting.prediction for setting in self.design.current]
        acceptance = np.exp([(2 * p.log_gamma - p.log_overhead).min() for p in predictions])
        return np.clip(acceptance * self.design.survival * self.shots, 1e-100, most)

    def _variances(self, typical: bool) -> sparse.csr_array:
        predicted = self.prospects.predicted(self.pub, typical)
        return by_cell(self.design.task, predicted.circuit(self.shots))

    def predict(self, pub: int, typical: bool) -> Share:
        design, given = self.design, np.zeros(())
        if not design.learns:
            values = self.prospects.predicted(pub, typical).values
            by_copy = (given_model_variances(each, values) for each in design.copies)
            given = of_mean(self.prospects.shares(pub), by_copy)[design.task.entries[0].ravel()]
        return Share(self._variances(typical), np.zeros(len(self.costs)), given)

    def measure(self, pub: int, evidence: Evidence) -> Share:
        estimates = evidence.estimates[pub]
        had = self._had(evidence.tallies[pub], estimates)
        lasting = lasting_variances(estimates, self.design.task.precision)
        given = 0.0 if self.design.learns else estimates.rate_variances.ravel()
        return Share(sparse.csr_array(lasting.multiply(had)), had, given)

    def _had(self, tallies: Tallies, estimates: Estimates) -> np.ndarray:
        """Return the randomizations of the next round that would be as good as those so far.

        Corrections that were drawn from a poor model have scattered weights, whose second moment
        is exp(excess) times the least. The next round draws from a better fit, and the excess falls
        as the learning grows, which is about as the variance has yet to fall.
        """
        widest = np.fmax.reduce(
            estimates.stds_if_modelled.ravel() / self.design.task.precision, initial=1
        )
        removed, had = (1 - widest**-2.0) * self.design.learns, np.zeros(self._shape)
        shares, copies = zip(*tallies.each, strict=True)
        for (group, point), tally in tallies.cells.items():
            found = [own.cells[group, point].mean_log_excess for own in copies]
            excesses = np.minimum(found, _MOST_LOG_EXCESS)
            variances = np.square(shares) * np.exp(excesses)
            left = np.average(np.exp(-removed * excesses), weights=variances)
            had[point, group] = tally.effective_count * left
        return had.ravel()

    def keep_pace(self, even: np.ndarray, circuit_shots: float) -> np.ndarray:
        return self.least()

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        cells, latest = np.ndenumerate(counts.reshape(self._shape)), self.design.latest
        return purchase.plus(self, (self.piece(n, latest[k], point) for (point, k), n in cells))

    def pool(self, piece: Piece) -> int:
        # A basis may have had several settings.
        setting, point = piece.place[:2]
        return point * len(self.design.latest) + self.design.settings[setting].group

    def circuit(self, piece: Piece) -> LayeredCircuit:
        return self.design.task.circuit

    def demand(self, piece: Piece) -> Demand:
        terms = len(self.design.settings[piece.place[0]].terms) * len(self.design.copies)
        return super().demand(piece)._replace(terms=terms)

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, Corrections]:
        setting, point = self.design.settings[piece.place[0]], piece.place[1]
        count, term_faults = piece.randomizations, setting.term_faults
        events = setting.draw(count, rng)
        rows = term_faults.faults.rows[events.faults]
        members, sites, letters = term_faults.table.expand(rows)
        insertions = np.c_[events.randomizations[events.owners[members]], sites, letters]
        insertions = insertions[np.argsort(insertions[:, 0], kind="stable")]
        experiment = Experiment(self.design.task.bound(point), setting.basis, count, insertions)
        stored = Events(events.randomizations, events.negative, events.sizes, rows)
        record = Corrections(stored, setting.strategy.weigh(events, count))
        return self.compensated(experiment, rng), record

    def tally(self, shots: PieceShots, model: NoiseModel | None) -> Tally:
        """Return a piece's tally, weighed by ``model`` or else by the one it was drawn from."""
        slot, piece, outcomes, corrections, *_ = shots
        assert corrections is not None
        design, (events, weights) = self.design, corrections
        setting, point = design.settings[piece.place[0]], piece.place[1]
        # Syndrome weights take their γ from today's strategy, so the signs must come from it too.
        if weights is None or setting.weighed:
            merged = replace(events, faults=setting.strategy.faults.fault_of_row[events.faults])
            weights = setting.strategy.weigh(merged, piece.randomizations)
        model = design.stretch(model) if model else setting.noise
        weigher = setting.weigher(design.task.noise_at(model, point))
        return tally_setting(outcomes, setting, weights, events, weigher, design.forecast, slot % 2)

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        bases = len(self.design.latest)
        cells = {(k % bases, k // bases): tally for k, tally in self.pooled(tallied).items()}
        return replace(tallies, cells=cells, weight_sums=self.weight_sums(tallied))

    def weight_sums(self, tallied: Sequence[Tallied]) -> dict[tuple[int, int], float]:
        """Return the weight of all the randomizations of each (setting, point)."""
        sums = defaultdict[tuple[int, int], float](float)
        for _, piece, tally, _ in tallied:
            setting, point = piece.place[:2]
            # Without rzz gates, all points have the same noise.
            sums[setting, point * self.design.task.circuit.has_rzz] += (
                tally.weight_sum * piece.weight
            )
        return dict(sums)


def lasting_variances(estimates: Estimates, precision: float) -> sparse.csr_array:
    """Return each cell's variance, less what its allowance for rare events loses by the precision.

    With k times the shots an allowance a falls as 1/k², and the rest s as 1/k. So a counts as a/k,
    where s/k + a/k² is the squared precision. A value that meets the precision keeps it whole.
    The result is shaped (values, cells).
    """
    allowances = np.nan_to_num(estimates.cell_allowances.sum(axis=1)) / precision**2
    ratios = (
        np.clip(np.nan_to_num(estimates.stds_if_modelled.ravel() / precision), 0, tuning.ABSURD)
        ** 2
    )
    rest = np.maximum(ratios - allowances, 0)
    growth = np.maximum((rest + np.sqrt(rest**2 + 4 * np.minimum(allowances, ratios))) / 2, 1)
    fading = estimates.cell_allowances.multiply((1 - 1 / growth)[:, None])
    return sparse.csr_array(estimates.cell_variances - fading)
