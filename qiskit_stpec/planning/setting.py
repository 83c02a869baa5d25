"""How each basis of a PUB is read and weighed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..logical.strategy import Order, Strategy
from ..logical.terms import TermFaults
from ..logical.whole import CircuitFaults
from ..noise.layer import flip_probability
from ..spacetime.checks import Parity
from .task import Task

CALIBRATION = -1


@dataclass(frozen=True, eq=False)
class Setting:
    """How the terms of one basis are read and weighed. Arrays over terms follow ``terms``.

    Attributes:
        terms: Indices into the PUB's terms.
        used: Whether each check post-selects each term.
        calibrated: The wires on which TREX corrects each term.
        prepared: The part of each TREX factor that is due to preparation, and is not readout.
        deviations: The relative change of each term under each plausible error of the model.
        acceptance: The predicted share of shots that pass all checks.
        firing: The predicted share of shots in which each check fires.
        sampled: The rows of the fault table whose first-order corrections are drawn.
        heeded: The rows for which corrections of higher order are drawn.
    """

    basis: str
    terms: np.ndarray
    checks: tuple[Parity, ...]
    used: np.ndarray
    log_gamma: np.ndarray
    log_overhead: np.ndarray
    bias_bounds: np.ndarray
    second_order_bounds: np.ndarray
    calibrated: np.ndarray
    prepared: np.ndarray
    deviations: np.ndarray
    acceptance: float
    firing: np.ndarray
    sampled: np.ndarray
    heeded: np.ndarray

    @classmethod
    def describe(
        cls, scene: TermFaults, strategy: Strategy, terms: np.ndarray, trex: bool
    ) -> Setting:
        """Record a strategy."""
        faults = scene.faults
        model = CircuitFaults(scene.frame, scene.table, scene.checks)
        joint = strategy.heeded.any(axis=1) & (strategy.joint is not None)
        return cls(
            basis=scene.basis,
            terms=terms,
            checks=scene.checks,
            used=strategy.used,
            log_gamma=strategy.log_gamma,
            log_overhead=strategy.log_overhead,
            bias_bounds=scene.bias_bounds(strategy, trex),
            second_order_bounds=strategy.second_order_bounds,
            calibrated=scene.calibrated & trex,
            prepared=scene.flip_factors(scene.noise.preparation if trex else {}),
            deviations=scene.log_deviations(strategy, trex),
            acceptance=model.acceptance[0],
            firing=flip_probability(faults.incidence.T @ faults.sums(faults.rates)[:, 0]),
            sampled=faults.rows[strategy.sampled],
            heeded=faults.rows[joint],
        )

    def to_tree(self) -> dict[str, Any]:
        """Write the setting as JSON types and arrays."""
        return vars(self) | {"checks": [check.to_tree() for check in self.checks]}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Setting:
        """Undo :meth:`to_tree`."""
        return cls(**{**tree, "checks": tuple(map(Parity.from_tree, tree["checks"]))})


@dataclass(frozen=True, eq=False)
class Pub:
    """A PUB with its settings.

    Attributes:
        noise: The index of its model among the run's.
        modelled: False if that model is a placeholder, so that nothing can be predicted.
        aimed: Whether the budget was set to reach the precision.
    """

    task: Task
    settings: list[Setting]
    order: Order
    post_select: bool
    light_cone: bool
    measure_mitigation: bool
    shots_per_randomization: int
    noise: int
    modelled: bool
    aimed: bool = False

    def to_tree(self) -> dict[str, Any]:
        """Write the PUB as JSON types and arrays."""
        settings = [setting.to_tree() for setting in self.settings]
        return vars(self) | {"task": self.task.to_tree(), "settings": settings}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Pub:
        """Undo :meth:`to_tree`."""
        settings = list(map(Setting.from_tree, tree["settings"]))
        return cls(**{**tree, "task": Task.from_tree(tree["task"]), "settings": settings})


class Piece(NamedTuple):
    """The randomizations of one experiment that one job holds."""

    pub: int
    setting: int
    point: int
    randomizations: int
