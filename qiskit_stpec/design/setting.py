"""How one basis of a PUB is drawn, read and weighed."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError
from ..logical.prediction import Prediction, predict, predict_weighed
from ..logical.strategy import Order, Strategy
from ..logical.syndrome_weighing import SyndromeWeigher
from ..logical.syndromes import SyndromeStrategy
from ..logical.terms import TermFaults
from ..logical.weighing import Groups, Weigher
from ..noise.model import NoiseModel
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from .choice import Choice


class DrawnRows(NamedTuple):
    """Rows of a fault table whose corrections are drawn singly, and in products of higher order."""

    single: np.ndarray
    joint: np.ndarray


@dataclass(frozen=True, eq=False)
class Setting:
    """A basis with its strategy. Arrays over terms follow ``terms``.

    Attributes:
        noise: The model that the corrections are drawn from.
        group: Counts the PUB's bases. A later round may give a basis another setting.
        terms: Indices into the PUB's terms.
        letters: Those terms' letters.
        used: Whether each check post-selects each term.
        calibrated: The wires on which TREX corrects each term.
        symmetries: How many of the last checks are symmetries that the planner added.
        weighed: How many of the last checks give syndrome weights. They post-select nothing.
        drawn: ``rows``, unless they follow from the strategy.
        chosen: The strategy, if it is at hand. Otherwise it is worked out again when needed.
    """

    circuit: LayeredCircuit
    noise: NoiseModel
    basis: str
    group: int
    terms: np.ndarray
    letters: np.ndarray
    checks: tuple[Parity, ...]
    used: np.ndarray
    order: Order
    light_cone: bool
    calibrated: np.ndarray
    symmetries: int
    weighed: int
    prediction: Prediction
    drawn: DrawnRows | None = None
    chosen: Choice | None = None
    _weighers: Cache[Weigher] = field(default_factory=lambda: Cache(2))
    _predictions: Cache[Prediction] = field(default_factory=lambda: Cache(2))

    @classmethod
    def describe(cls, choice: Choice, group: int, terms: np.ndarray, trex: bool) -> Setting:
        """Record a strategy."""
        term_faults, strategy, symmetries = choice
        return cls(
            circuit=term_faults.frame.circuit,
            noise=term_faults.noise,
            basis=term_faults.basis,
            group=group,
            terms=terms,
            letters=term_faults.terms,
            checks=term_faults.checks,
            used=strategy.used,
            order=strategy.order,
            light_cone=term_faults.merged,
            calibrated=term_faults.calibrated & trex,
            symmetries=symmetries,
            weighed=term_faults.weighed,
            prediction=predict(term_faults, strategy, trex),
            chosen=choice,
        )

    @property
    def rows(self) -> DrawnRows:
        """The rows of the fault table whose corrections are drawn singly, and at higher orders."""
        if self.drawn:
            return self.drawn
        rows, strategy = self.choice.term_faults.faults.rows, self.choice.strategy
        joint = strategy.heeded.any(axis=1) & (strategy.joint is not None)
        return DrawnRows(rows[strategy.sampled], rows[joint])

    @property
    def served(self) -> np.ndarray:
        """Whether each check post-selects or weighs each term."""
        return self.used | (np.arange(len(self.checks))[::-1, None] < self.weighed)

    def faults_for(self, letters: np.ndarray, weighed: int) -> TermFaults:
        """Rebuild the fault table, for any terms in this basis."""
        frame = self.chosen.term_faults.frame if self.chosen else build_frame(self.circuit)
        given = self.basis, self.checks, letters, self.light_cone, weighed
        return TermFaults(frame, self.noise, *given)

    def strategy_for(self, found: TermFaults) -> Strategy:
        """Apply the setting's order and checks to its terms' faults under any model."""
        plain = Strategy(found.faults, self.order, found.cones, self.used, self.light_cone)
        return found.with_weights(plain)

    @cached_property
    def choice(self) -> Choice:
        """The faults and the strategy."""
        if self.chosen:
            return self.chosen
        strategy = self.strategy_for(found := self.faults_for(self.letters, self.weighed))
        # The last digits of the syndrome weights differ between linear algebra libraries.
        slack = 1e-5 if self.weighed else 1e-12
        if not np.allclose(strategy.log_gamma, self.prediction.log_gamma, rtol=1e-9, atol=slack):
            raise EDPECError(
                "This release weighs the run's corrections differently from the one that began it. "
                "Take result(partial=True), or start a new run and merge the two."
            )
        return Choice(found, strategy, self.symmetries)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.choice.term_faults, self.choice.strategy)

    def weigher(self, model: NoiseModel) -> Weigher | None:
        """Return what a model makes of the draws, or ``None`` if it changes nothing."""
        if self.weighed and isinstance(strategy := self.choice.strategy, SyndromeStrategy):
            return self._weighers.get(model, lambda: SyndromeWeigher(self._groups, model, strategy))
        if model is self.noise and not model.num_deviations:
            return None
        return self._weighers.get(model, lambda: Weigher(self._groups, model))

    def predicted(self, model: NoiseModel, smooth: NoiseModel, trex: bool) -> Prediction:
        """Return what a model says of the setting."""
        if model is self.noise or (weigher := self.weigher(model)) is None:
            return self.prediction
        return self._predictions.get(model, lambda: predict_weighed(weigher, smooth, trex))

    @cached_property
    def felt(self) -> np.ndarray:
        """Whether a fault on each wire alone can change each term."""
        term_faults, width = self.choice.term_faults, self.circuit.width
        table, places = term_faults.table, term_faults.faults.fault_of_row
        rows = np.flatnonzero((np.diff(table.starts) == 1) & (places >= 0))
        rows = rows[table.sites[table.starts[rows]] < self.circuit.num_wire_sites]
        found = self.letters.T > 0
        np.logical_or.at(
            found, table.sites[table.starts[rows]] % width, term_faults.cones[places[rows]]
        )
        for check in self.checks[len(self.checks) - self.weighed :]:
            found[[self.circuit.wires[qubit] for qubit in check.qubits]] = True
        return found.T
