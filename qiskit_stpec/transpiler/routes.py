"""Ways to route a circuit on a device's live couplers, and the choice among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.transpiler.passes import (
    BarrierBeforeFinalMeasurements,
    FilterOpNodes,
    SabreLayout,
    SabreSwap,
)
from qiskit.transpiler.preset_passmanagers import generate_embed_passmanager

from .chip import Chip, layout_of
from .layer_blocks import WRITER
from .measurements import DeferFinalMeasurements
from .merging import MergeBlocks
from .route_commuting import RouteCommuting
from .trial import Trial

_TRIALS = 20
_GUARD = "stpec.measurements"


@dataclass(frozen=True, eq=False)
class Routes:
    """Qiskit's Sabre, and our router for gates that commute. The one with fewer gates wins.

    Attributes:
        allowed: Whether swaps may be added at all.
    """

    chip: Chip
    seed: int | None
    allowed: bool

    def embed(self, start: Trial, places: Sequence[int]) -> Trial:
        """Put a circuit on physical qubits."""
        embed = generate_embed_passmanager(self.chip.live_map)
        return start.then(embed, layout=layout_of(start.dag, places))

    def best(self, starts: Sequence[Trial]) -> Trial:
        """Lay out and route any one of some forms of a circuit."""
        trials = []
        for start in starts:
            sabre = SabreLayout(
                self.chip.live_map,
                seed=self.seed,
                max_iterations=4,
                swap_trials=_TRIALS,
                layout_trials=_TRIALS,
            )
            routed = _guarded(start, sabre)
            places = [routed.properties["layout"][qubit] for qubit in start.dag.qubits]
            # Sabre leaves the routing undone if it spreads a circuit over unconnected regions.
            if routed.load.width < self.chip.size or routed.load.gates.keys() - self.chip.live:
                trials.append(self.best_from(self.embed(start, places)))
                continue
            trials.append(routed)
            trials += self._by_commutation(self.embed(start, places), free=True)
        return _shortest(trials)

    def best_from(self, placed: Trial) -> Trial:
        """Route a circuit that is on physical qubits."""
        sabre = SabreSwap(self.chip.live_map, "decay", seed=self.seed, trials=_TRIALS)
        return _shortest([_guarded(placed, sabre), *self._by_commutation(placed, free=False)])

    def _by_commutation(self, placed: Trial, free: bool) -> list[Trial]:
        if (writer := placed.properties[WRITER]) is None:
            return []
        return [placed.then(RouteCommuting(self.chip.live_map, writer.letters, self.seed, free))]


def _guarded(start: Trial, router: Any) -> Trial:
    """Route, with no swap after a final measurement."""
    unguard = FilterOpNodes(lambda node: node.label != _GUARD)
    guard = DeferFinalMeasurements(), BarrierBeforeFinalMeasurements(_GUARD)
    return start.then(*guard, router, unguard)


def _shortest(trials: Sequence[Trial]) -> Trial:
    if len(trials) == 1:
        return trials[0]
    if writer := trials[0].properties[WRITER]:
        trials = [trial.then(MergeBlocks(writer)) for trial in trials]
    return min(trials, key=lambda trial: trial.load.gates.total())
