"""One measurement basis under a noise model: its faults, seen by its checks and its terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..noise.model import NoiseModel
from ..spacetime.checks import Parity, record_matrix
from ..spacetime.cones import light_cones
from ..spacetime.faults import Kind, list_faults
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
        self.table = list_faults(frame.circuit, noise, basis, np.flatnonzero(records.any(axis=0)))
        self.faults = classify(frame, self.table, checks, merge)
        self._supports = terms > 0
        on_wires = records[:, : frame.circuit.width]
        self.required = on_wires.astype(np.float32) @ self._supports.T > 0
        self.calibrated = self._supports & ~on_wires.any(axis=0)

    @cached_property
    def cones(self) -> np.ndarray:
        """Whether each fault can change each term."""
        images = self.frame.parities(self._supports, self.basis)
        return self.faults.gather_cones(light_cones(self.frame, self.table, images))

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

    def log_deviations(self, strategy: Strategy, trex: bool) -> np.ndarray:
        """Return how each of the model's plausible errors changes the log of each term's scale."""
        table, faults = self.table, self.faults
        counted = faults.fault_of_row >= 0
        places = table.sources[counted], faults.fault_of_row[counted]
        shape = len(table.deviations), len(faults.rates)
        by_fault = sparse.csr_array((np.ones(counted.sum()), places), shape).T @ table.deviations
        found = 2 * (strategy.wanted & strategy.cones).T.astype(np.float32) @ by_fault
        rows = np.flatnonzero(table.kinds == Kind.PREPARATION)
        divided = self.calibrated[:, table.sites[table.starts[rows]]] & trex
        return found - 2 * divided @ table.deviations[table.sources[rows]]
