"""How one basis of a PUB is drawn, read and weighed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError
from ..logical.damping import Damping
from ..logical.events import Events
from ..logical.gain import at_gain
from ..logical.groups import Groups
from ..logical.influence import Influences
from ..logical.prediction import Prediction, predict, predict_weighed
from ..logical.shade import Shade, Shading
from ..logical.strategy import Order, Strategy
from ..logical.syndrome_weighing import SyndromeWeigher
from ..logical.syndromes import SyndromeStrategy
from ..logical.terms import TermFaults
from ..logical.weighing import Weigher
from ..noise.model import NoiseModel
from ..spacetime.bits import pack, unpack
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.cones import unflipped
from ..spacetime.frame import build_frame
from .candidates import Candidate

# The run's own model, and one that it is re-analysed by. A weigher holds (faults, terms) numbers.
_MODELS_KEPT = 2
# An error of this size in ln γ scales a value by as little, which no run could resolve.
_ROUNDING = 1e-6


class DrawnRows(NamedTuple):
    """The rows of a fault table whose corrections are drawn, as indices.

    Attributes:
        single: Those that are drawn singly, at first order.
        joint: Those that a joint generator term has to touch in order to be drawn.
    """

    single: np.ndarray
    joint: np.ndarray


class ShadedRows(NamedTuple):
    """A setting's shade, by rows of its fault table. The values depend on ``left`` alone.

    Attributes:
        shading: What the tolerance was held to.
        left: Whether each term leaves each row uncancelled, packed and shaped (terms, words).
        tolerances: The bias that each term's shade was allowed, shaped (terms,).
        influences: Those of the task, for the bias under any model.
    """

    shading: Shading
    left: np.ndarray
    tolerances: np.ndarray
    influences: Influences

    @classmethod
    def describe(cls, shade: Shade) -> ShadedRows:
        """Return a shade's record. A merged fault is marked by the row that stands for it."""
        influence = shade.influence
        by_row = np.zeros((shade.left.shape[1], len(influence.table)), bool)
        by_row[:, influence.rows] = shade.left.T
        return cls(shade.shading, pack(by_row), shade.tolerances, influence.source)

    def on(self, term_faults: TermFaults) -> Shade:
        """Return the shade on the faults of the setting's own terms, checks and model."""
        left = unpack(self.left, len(term_faults.table))[:, term_faults.faults.rows].T
        return Shade(self.shading, term_faults.influence(self.influences), left, self.tolerances)


@dataclass(frozen=True, eq=False)
class Setting:
    """A basis with its strategy. Arrays over terms follow ``terms``.

    Attributes:
        noise: The model that the corrections are drawn from.
        basis: The letter in which each wire is measured.
        group: Counts the PUB's bases. A later round may give a basis another setting.
        terms: Indices into the PUB's terms, shaped (terms,).
        letters: Those terms' letters, shaped (terms, wires).
        checks: The checks that are read.
        used: Whether each check post-selects each term, shaped (checks, terms).
        order: The highest power of the rates that is inverted.
        light_cone: If false, every term pays for every fault, as in the paper.
        calibrated: Whether TREX corrects each term on each wire, shaped (terms, wires).
        symmetries: How many of the last checks are symmetries that the planner added.
        weighed: How many of the last checks give syndrome weights. They post-select nothing.
        prediction: What ``noise`` says of the cost, the bias and the checks. Its γ belongs to the
            signs that the setting's jobs carry, whichever release drew them.
        shade: The faults that the terms leave uncancelled, if their cones are shaded.
        drawn: ``rows``, unless they follow from the strategy.
        chosen: The faults and the strategy, if they are at hand. A stored setting derives them.
            The strategy is the one at a gain of 0.
        gain: The factor on the logical generator that the corrections leave. 0 cancels it, 1
            leaves it as it is, and more amplifies it. Change it with :meth:`at_gain`.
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
    shade: ShadedRows | None = None
    drawn: DrawnRows | None = None
    chosen: Candidate | None = None
    gain: float = 0.0
    _weighers: Cache[Weigher] = field(default_factory=lambda: Cache(_MODELS_KEPT))
    _unflipped: Cache[np.ndarray] = field(default_factory=lambda: Cache(1))
    _predictions: Cache[Prediction] = field(default_factory=lambda: Cache(_MODELS_KEPT))

    @classmethod
    def of(
        cls, candidate: Candidate, order: Order, group: int, terms: np.ndarray, trex: bool
    ) -> Setting:
        """Return the setting that runs a candidate, as basis number ``group`` with ``terms``.

        ``order`` is the PUB's. A candidate that post-selects nothing serves every order from 1 up.
        """
        term_faults, strategy, symmetries = candidate
        return cls(
            circuit=term_faults.frame.circuit,
            noise=term_faults.noise,
            basis=term_faults.basis,
            group=group,
            terms=terms,
            letters=term_faults.terms,
            checks=term_faults.checks,
            used=strategy.used,
            order=order,
            light_cone=term_faults.merged,
            calibrated=term_faults.calibrated & trex,
            symmetries=symmetries,
            weighed=term_faults.weighed,
            prediction=predict(term_faults, strategy, trex),
            shade=ShadedRows.describe(strategy.shade) if strategy.shade else None,
            chosen=candidate,
        )

    @property
    def rows(self) -> DrawnRows:
        """The rows of the fault table whose corrections are drawn singly, and at higher orders."""
        if self.drawn:
            return self.drawn
        rows, strategy = self.term_faults.faults.rows, self.strategy
        joint = strategy.heeded.any(axis=1) & (strategy.joint is not None)
        return DrawnRows(rows[strategy.sampled], rows[joint])

    @property
    def served(self) -> np.ndarray:
        """Whether each check post-selects or weighs each term, shaped (checks, terms)."""
        return self.used | (np.arange(len(self.checks))[::-1, None] < self.weighed)

    def faults_for(self, letters: np.ndarray, weighed: int) -> TermFaults:
        """Return the faults for any terms in this basis, with letters shaped (terms, wires)."""
        frame = self.chosen.term_faults.frame if self.chosen else build_frame(self.circuit)
        given = self.basis, self.checks, letters, self.light_cone, weighed
        return TermFaults(frame, self.noise, *given)

    def strategy_for(self, term_faults: TermFaults) -> Strategy:
        """Return the setting's order and checks, applied to its terms' faults without a shade."""
        plain = Strategy(
            term_faults.faults, self.order, term_faults.cones, self.used, self.light_cone
        )
        return term_faults.with_weights(plain)

    def plain_pec(self, term_faults: TermFaults) -> Strategy:
        """Return the strategy without checks for its terms' faults, shaded as this setting is."""
        if self.shade is None:
            return term_faults.without_checks(1, True)
        shading, _, tolerances, influences = self.shade
        return term_faults.shaded_pec(shading, influences, tolerances)

    @cached_property
    def _candidate(self) -> Candidate:
        if self.chosen:
            return self.chosen
        term_faults = self.faults_for(self.letters, self.weighed)
        shade = self.shade.on(term_faults) if self.shade else None
        return Candidate(term_faults, self.strategy_for(term_faults).under(shade), self.symmetries)

    @property
    def outdated(self) -> bool:
        """Whether the release that stored this setting derived another γ from it than we do.

        The shots that it has are right under the stored γ. Our own draws would not be, so further
        shots need :meth:`renewed`. Syndrome weights never read the stored γ.
        """
        if self.chosen or self.weighed:
            return False
        return bool(np.abs(self.strategy.log_gamma - self.prediction.log_gamma).max() > _ROUNDING)

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Return the corrections of ``count`` randomizations, which belong to this setting's γ.

        Raises:
            EDPECError: If the setting is outdated.
        """
        if self.outdated:
            raise EDPECError(
                "This job was planned by a release that draws its corrections differently, so it "
                "cannot be submitted again. The finished jobs still count: take "
                "result(partial=True), and merge it with a new run if you need more shots."
            )
        return self.strategy.draw(count, rng)

    def renewed(self, trex: bool) -> Setting:
        """Return a setting with the same checks, order and shade, and the γ that we derive."""
        return self.at_gain(self.gain, trex)

    def at_gain(self, gain: float, trex: bool) -> Setting:
        """Return a setting with the same checks, order and shade, at another gain.

        Its draws, prediction and weighers are those of that gain. Only a gain of 0 applies
        syndrome weights.

        Raises:
            EDPECError: If the gain is negative or not finite, or the order is 0.
        """
        cancelling = Setting.of(self._candidate, self.order, self.group, self.terms, trex)
        strategy = at_gain(cancelling.strategy, self.term_faults.table, gain)
        return replace(cancelling, gain=gain, prediction=predict(self.term_faults, strategy, trex))

    def damping(self, angles: np.ndarray, chosen: np.ndarray | bool = True) -> Damping:
        """Return how the terms fall with the gain. The arguments are as for ``Damping.of``."""
        return Damping.of(self.term_faults, self.strategy, angles, chosen)

    @property
    def term_faults(self) -> TermFaults:
        """The faults, as the setting's terms and checks see them."""
        return self._candidate.term_faults

    @cached_property
    def strategy(self) -> Strategy:
        """Which checks each term uses, and which corrections it weighs, at the setting's gain."""
        return at_gain(self._candidate.strategy, self.term_faults.table, self.gain)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.term_faults, self.strategy)

    def weigher(self, model: NoiseModel) -> Weigher | None:
        """Return what a model makes of the draws, or ``None`` if it changes nothing."""
        if self.weighed and isinstance(strategy := self.strategy, SyndromeStrategy):
            return self._weighers.get(model, lambda: SyndromeWeigher(self._groups, model, strategy))
        if model is self.noise and not model.num_deviations:
            return None
        return self._weighers.get(model, lambda: Weigher(self._groups, model))

    def predicted(self, model: NoiseModel, smooth: NoiseModel, trex: bool) -> Prediction:
        """Return what ``model`` says of the setting, with the bounds from its ``smooth`` form."""
        if model is self.noise or (weigher := self.weigher(model)) is None:
            return self.prediction
        return self._predictions.get(
            (model, smooth, trex), lambda: predict_weighed(weigher, smooth, trex)
        )

    def unflipped_shares(self, angles: np.ndarray) -> np.ndarray:
        """Return the mean of ((v' + v)/2)² over each term's corrections, at most: (terms,).

        A correction that flips the term's value v to v' = −v undoes its own sign. ``angles`` is
        shaped (points, rotations), and the bound holds at all those points.
        """
        sines = np.abs(np.sin(angles)).max(axis=0, initial=0)
        return self._unflipped.get(sines.tobytes(), lambda: self._unflipped_shares(sines))

    def _unflipped_shares(self, sines: np.ndarray) -> np.ndarray:
        term_faults, strategy = self.term_faults, self.strategy
        faults = strategy.faults
        bounds = unflipped(term_faults.frame, term_faults.table, term_faults.images, sines)
        flipping = np.maximum(faults.rates, 0) @ (strategy.wanted * (1 - bounds[faults.rows] ** 2))
        # Joint generator terms are taken not to flip.
        return np.clip(1 - 2 * flipping / np.maximum(strategy.log_gamma, 1e-300), 0, 1)

    @cached_property
    def felt(self) -> np.ndarray:
        """Whether a fault on each wire alone can change each term, shaped (terms, wires)."""
        term_faults, width = self.term_faults, self.circuit.width
        table, places = term_faults.table, term_faults.faults.fault_of_row
        rows = np.flatnonzero((np.diff(table.starts) == 1) & (places >= 0))
        rows = rows[table.sites[table.starts[rows]] < self.circuit.num_wire_sites]
        felt = self.letters.T > 0
        np.logical_or.at(
            felt, table.sites[table.starts[rows]] % width, term_faults.cones[places[rows]]
        )
        for check in self.checks[len(self.checks) - self.weighed :]:
            felt[[self.circuit.wires[qubit] for qubit in check.qubits]] = True
        return felt.T
