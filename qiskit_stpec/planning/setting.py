"""How one basis of a PUB is drawn, read and weighed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._cache import Cache
from ..errors import EDPECError
from ..logical.prediction import Prediction, predict, predict_weighed
from ..logical.strategy import Order, Strategy
from ..logical.terms import TermFaults
from ..logical.weighing import Groups, Weigher
from ..noise.model import NoiseModel
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from .choice import Choice
from .task import Task

_STORED = (
    "basis",
    "group",
    "terms",
    "used",
    "order",
    "light_cone",
    "calibrated",
    "sampled",
    "heeded",
)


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
        sampled: The rows of the fault table whose first-order corrections are drawn.
        heeded: The rows for which corrections of higher order are drawn.
        worst_case: In a run of version 1, each term's change under each error of the model.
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
    sampled: np.ndarray
    heeded: np.ndarray
    prediction: Prediction
    worst_case: np.ndarray | None = None
    chosen: Choice | None = None
    _weighers: Cache[Weigher] = field(default_factory=lambda: Cache(2))
    _predictions: Cache[Prediction] = field(default_factory=lambda: Cache(2))

    @classmethod
    def describe(cls, choice: Choice, group: int, terms: np.ndarray, trex: bool) -> Setting:
        """Record a strategy."""
        term_faults, strategy, _ = choice
        rows = term_faults.faults.rows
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
            sampled=rows[strategy.sampled],
            heeded=rows[strategy.heeded.any(axis=1) & (strategy.joint is not None)],
            prediction=predict(term_faults, strategy, trex),
            chosen=choice,
        )

    def faults_for(self, letters: np.ndarray) -> TermFaults:
        """Rebuild the fault table, for any terms in this basis."""
        frame = self.chosen.term_faults.frame if self.chosen else build_frame(self.circuit)
        return TermFaults(frame, self.noise, self.basis, self.checks, letters, self.light_cone)

    @cached_property
    def choice(self) -> Choice:
        """The faults and the strategy."""
        if self.chosen:
            return self.chosen
        found = self.faults_for(self.letters)
        strategy = Strategy(found.faults, self.order, found.cones, self.used, self.light_cone)
        if not np.allclose(strategy.log_gamma, self.prediction.log_gamma, rtol=1e-9, atol=1e-12):
            raise EDPECError(
                "This release weighs the run's corrections differently from the one that began it. "
                "Take result(partial=True), or start a new run and merge the two."
            )
        return Choice(found, strategy)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.choice.term_faults, self.choice.strategy)

    def weigher(self, model: NoiseModel) -> Weigher | None:
        """Return what a model makes of the draws, or ``None`` if it changes nothing."""
        if model is self.noise and (self.worst_case is not None or not model.num_deviations):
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
        return found.T

    def to_tree(self, noises: Sequence[NoiseModel]) -> dict[str, Any]:
        """Write the setting as JSON types and arrays. Its model is one of ``noises``."""
        return {name: getattr(self, name) for name in _STORED} | {
            "noise": noises.index(self.noise),
            "checks": [check.to_tree() for check in self.checks],
            "prediction": vars(self.prediction),
            "worst_case": self.worst_case,
        }

    @classmethod
    def from_tree(
        cls, tree: Mapping[str, Any], task: Task, noises: Sequence[NoiseModel]
    ) -> Setting:
        """Undo :meth:`to_tree`."""
        return cls(
            **{name: tree[name] for name in _STORED},
            circuit=task.circuit,
            noise=noises[tree["noise"]],
            letters=task.observables.terms[tree["terms"]],
            checks=tuple(map(Parity.from_tree, tree["checks"])),
            prediction=Prediction(**tree["prediction"]),
            worst_case=tree["worst_case"],
        )
