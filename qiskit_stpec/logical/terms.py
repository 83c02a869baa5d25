"""One measurement basis under a noise model: its faults, seen by its checks and its terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..noise.model import NoiseModel
from ..spacetime.checks import Parity, record_matrix
from ..spacetime.cones import light_cones
from ..spacetime.faults import FaultTable, Kind, list_faults
from ..spacetime.frame import Frame
from .classes import classify
from .selection import local_checks
from .strategy import Order, Strategy


class TermFaults:
    """The fault table, syndromes and cones for some terms and one set of checks.

    A readout flip is a fault in the table if a check reads that bit, and is left to TREX if not.
    So none is corrected twice.

    Attributes:
        required: Whether each check shares a bit with each term, which then cannot do without it.
        calibrated: The wires on which TREX corrects each term.
    """

    def __init__(
        self,
        frame: Frame,
        noise: NoiseModel,
        basis: str,
        checks: Sequence[Parity],
        terms: np.ndarray,
        merge: bool,
    ) -> None:
        self.frame, self.noise, self.basis, self.checks = frame, noise, basis, tuple(checks)
        records = record_matrix(frame, checks)
        self._records = np.flatnonzero(records.any(axis=0)).tolist()
        self.table = self.table_of(noise)
        self.faults = classify(frame, self.table, checks, merge)
        self.terms, self._supports, self.merged = terms, terms > 0, merge
        on_wires = records[:, : frame.circuit.width]
        self.required = on_wires.astype(np.float32) @ self._supports.T > 0
        self.calibrated = self._supports & ~on_wires.any(axis=0)

    @cached_property
    def images(self) -> np.ndarray:
        """Each term, carried back to the input."""
        return self.frame.parities(self.terms > 0, self.basis)

    @cached_property
    def cones(self) -> np.ndarray:
        """Whether each fault can change each term."""
        return self.faults.gather_cones(light_cones(self.frame, self.table, self.images))

    def table_of(self, noise: NoiseModel) -> FaultTable:
        """List a model's faults for this basis and these checks."""
        return list_faults(self.frame.circuit, noise, self.basis, self._records)

    def with_all_checks(self, order: Order, light_cone: bool) -> Strategy:
        """Post-select every term on every check."""
        return Strategy(self.faults, order, self.cones, np.ones_like(self.required), light_cone)

    def with_local_checks(self, order: Order) -> Strategy:
        """Post-select each term on the checks that its cone needs."""
        used = local_checks(self.faults, order, self.cones, self.required)
        return Strategy(self.faults, order, self.cones, used, True)

    def without_checks(self, order: Order, light_cone: bool) -> Strategy:
        """Use plain PEC."""
        return Strategy(self.faults, order, self.cones, np.zeros_like(self.required), light_cone)

    def flip_factors(self, flips: dict[int, float], default: float = 0) -> np.ndarray:
        """Return ∏(1 − 2p) over each term's calibrated wires."""
        chances = np.array([flips.get(qubit, default) for qubit in self.frame.circuit.qubits])
        return np.exp(self.calibrated @ np.log1p(-2 * chances))

    def bias_bounds(self, strategy: Strategy, trex: bool) -> np.ndarray:
        """Bound each term's bias, with that of the model's readout flips if TREX is off."""
        return strategy.bias_bounds + (0 if trex else 1 - self.flip_factors(self.noise.readout))

    def unmodelled_readout(self) -> list[int]:
        """List the qubits whose readout neither the model nor TREX accounts for."""
        left = (self._supports & ~self.calibrated).any(axis=0)
        qubits = np.array(self.frame.circuit.qubits)[left].tolist()
        return sorted(set(qubits) - set(self.noise.readout))

    def miscalibrated(self, table: FaultTable) -> tuple[np.ndarray, np.ndarray]:
        """Find the faults that TREX's calibration sees, though they are not left to it.

        Returns their rows, and whether each flips each term's calibration.
        """
        rows = np.flatnonzero(np.isin(table.kinds, (Kind.PREPARATION, Kind.JOINT_READOUT)))
        owners, sites, _ = table.expand(rows)
        flips = np.zeros((len(rows), len(self.terms)), bool)
        np.logical_xor.at(flips, owners, self.calibrated.T[sites % self.frame.circuit.width])
        return rows, flips
