"""One measurement basis under a noise model: its faults, seen by its checks and its terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..noise.model import NoiseModel
from ..spacetime.checks import Parity
from ..spacetime.faults import FaultTable, Kind, list_faults
from ..spacetime.frame import Frame
from .influence import Influence, Influences
from .pool import FaultPool, term_images
from .selection import local_checks
from .shade import Shade, Shading
from .shading import deepen
from .strategy import Order, Strategy
from .syndromes import SyndromeStrategy


class CalibrationFaults(NamedTuple):
    """The faults that TREX's calibration sees, though they are not left to it.

    Attributes:
        rows: Their rows in the fault table, shaped (faults,).
        flips: Whether each flips each term's calibration, shaped (faults, terms).
    """

    rows: np.ndarray
    flips: np.ndarray


class TermFaults:
    """The fault table, syndromes and cones for some terms and one set of checks.

    A readout flip is a fault in the table if a check reads that bit, and is left to TREX if not. So
    none is corrected twice.

    Attributes:
        terms: The terms' letter codes, shaped (terms, wires).
        table: The model's faults, unmerged.
        faults: The same by class.
        merged: Whether faults that act alike are one in ``faults``.
        weighed: How many of the last checks are symmetries for syndrome weights.
        marks: Each fault's mark, shaped (faults,).
        required: Whether each check shares a bit with each term, which then cannot do without it,
            shaped (checks, terms).
        calibrated: Whether TREX corrects each term on each wire, shaped (terms, wires).
    """

    def __init__(
        self,
        frame: Frame,
        noise: NoiseModel,
        basis: str,
        checks: Sequence[Parity],
        terms: np.ndarray,
        merge: bool,
        weighed: int = 0,
        pool: FaultPool | None = None,
    ) -> None:
        self.frame, self.noise, self.basis, self.checks = frame, noise, basis, tuple(checks)
        self.terms, self._supports, self.merged, self.weighed = terms, terms > 0, merge, weighed
        self.pool = pool or FaultPool(frame, noise, terms, merge)
        self._shared = shared = self.pool.checked(basis, self.checks, weighed)
        self.table, self.faults, self.marks = shared.table, shared.faults, shared.marks
        self.required = shared.read.astype(np.float32) @ self._supports.T > 0
        self.required[len(checks) - weighed :] = False
        self.calibrated = self._supports & ~shared.read.any(axis=0)

    @classmethod
    def of(
        cls, pool: FaultPool, basis: str, checks: Sequence[Parity], terms: np.ndarray, weighed: int
    ) -> TermFaults:
        """Return the faults for one basis, from a pool that has these terms."""
        return cls(pool.frame, pool.noise, basis, checks, terms, pool.merge, weighed, pool)

    @cached_property
    def images(self) -> np.ndarray:
        """Each term carried back to the input, packed and shaped (terms, words)."""
        return term_images(self.frame, self.terms)

    @cached_property
    def cones(self) -> np.ndarray:
        """Whether each fault can change each term, shaped (faults, terms)."""
        return self._shared.cones(self.terms)

    def influence(self, influences: Influences) -> Influence:
        """Return the faults' influence on the terms, at the angles of ``influences``."""
        rows = self.faults.rows
        return Influence(influences, self.frame, self.table, rows, self.terms, self.cones)

    def table_of(self, noise: NoiseModel) -> FaultTable:
        """Return another model's fault table for this basis and these checks."""
        return list_faults(self.frame.circuit, noise, self.basis, self._shared.records)

    def marks_of(self, table: FaultTable) -> np.ndarray:
        """Return the mark of each row of a table from :meth:`table_of`, shaped (rows,)."""
        return self._shared.marks_of(table)

    def with_weights(self, strategy: Strategy) -> Strategy:
        """Return the strategy with syndrome weights, or as it is if no check is weighed."""
        if not self.weighed:
            return strategy
        return SyndromeStrategy.over(strategy, self.marks, self.weighed)

    def with_all_checks(self, order: Order, light_cone: bool) -> Strategy:
        """Return the strategy that post-selects every term on every check, as the paper does."""
        return Strategy(self.faults, order, self.cones, np.ones_like(self.required), light_cone)

    def with_local_checks(self, order: Order, shade: Shade | None = None) -> Strategy:
        """Return the strategy that post-selects each term on the checks that its cone needs.

        The faults in a ``shade`` ask for no check.
        """
        cones = self.cones if shade is None else self.cones & ~shade.left
        used = local_checks(self.faults, order, cones, self.required)
        return Strategy(self.faults, order, cones, used, True, shade=shade)

    def without_checks(self, order: Order, light_cone: bool) -> Strategy:
        """Return the strategy of plain PEC, which post-selects nothing."""
        return Strategy(self.faults, order, self.cones, np.zeros_like(self.required), light_cone)

    def shaded_pec(self, shading: Shading, influences: Influences, biases: np.ndarray) -> Strategy:
        """Return plain PEC under the deepest shade within ``biases``, which is shaped (terms,)."""
        empty = Shade.empty(shading, self.influence(influences), biases)
        return deepen(self.without_checks(1, True).under(empty), biases)

    def flip_factors(self, flips: dict[int, float], default: float = 0) -> np.ndarray:
        """Return ∏(1 − 2p) over each term's calibrated wires, shaped (terms,).

        ``flips`` gives the probability p by physical qubit, and ``default`` that of the others.
        """
        chances = np.array([flips.get(qubit, default) for qubit in self.frame.circuit.qubits])
        return np.exp(self.calibrated @ np.log1p(-2 * chances))

    @cached_property
    def log_readout(self) -> np.ndarray:
        """What TREX adds to ln of each term's variance, −2 ln ∏(1 − 2p), shaped (terms,).

        The readout flips that TREX does not correct are part of Γ.
        """
        return -2 * np.log(np.maximum(self.flip_factors(self.noise.readout), 1e-100))

    def readout_bias(self, noise: NoiseModel, trex: bool) -> np.ndarray:
        """Return what the readout flips add to each bias, 1 − ∏(1 − 2p) or 0: (terms,)."""
        return np.zeros(len(self.terms)) if trex else 1 - self.flip_factors(noise.readout)

    def miscalibrated(self, table: FaultTable) -> CalibrationFaults:
        """Return a table's preparation faults and joint readout flips, as TREX sees them."""
        rows = np.flatnonzero(np.isin(table.kinds, (Kind.PREPARATION, Kind.JOINT_READOUT)))
        owners, sites, _ = table.expand(rows)
        flips = np.zeros((len(rows), len(self.terms)), bool)
        np.logical_xor.at(flips, owners, self.calibrated.T[sites % self.frame.circuit.width])
        return CalibrationFaults(rows, flips)
