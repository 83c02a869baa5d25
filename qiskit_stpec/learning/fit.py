"""The joint fit of all rates to −ln F = 2 Σ count × λ, and its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..errors import EDPECError
from .readings import Readings
from .unknowns import Unknowns

_REPLICAS = 24
# A weak pull toward zero settles what the data leave open, and treats conjugate Paulis alike.
_PRIOR_WIDTH, _READOUT_PRIOR_WIDTH = 0.1, 10
_CLEAR_OF_ZERO = 4
_MAX_PIVOTS = 200


class Fit(NamedTuple):
    """Rates, the errors of resampled fits, and whether the rates were kept non-negative."""

    rates: np.ndarray
    deviations: np.ndarray
    nonnegative: bool


class _Problem:
    """Minimise ½ xᵀHx − gᵀx with x ≥ 0 on some entries, by block principal pivoting."""

    def __init__(self, matrix: sparse.csr_array, weights: np.ndarray, prior: np.ndarray) -> None:
        self.project = sparse.csr_array(matrix.T * weights)
        self.hessian = sparse.csr_array(self.project @ matrix + sparse.diags_array(prior))

    def solve(
        self, pull: np.ndarray, bounded: np.ndarray, start: np.ndarray | None = None
    ) -> np.ndarray:
        held = bounded & (start <= 0) if start is not None else np.zeros_like(bounded)
        scale = np.sqrt(self.hessian.diagonal())
        fewest, patience = len(pull) + 1, 0
        for _ in range(_MAX_PIVOTS):
            free = np.flatnonzero(~held)
            rates = np.zeros(len(pull))
            if len(free):
                block = sparse.csc_array(self.hessian[free][:, free])
                options = {"SymmetricMode": True}
                solver = splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
                rates[free] = solver.solve(pull[free])
            # Both are in standard errors.
            gaps = np.where(held, (self.hessian @ rates - pull) / scale, rates * scale) * bounded
            wrong = np.flatnonzero(gaps < -1e-4)
            if not len(wrong):
                break
            patience = 0 if len(wrong) < fewest else patience + 1
            fewest = min(fewest, len(wrong))
            # Swapping all at once can cycle, so fewer are swapped while there is no progress.
            held[wrong[np.argsort(gaps[wrong])[: max(1, len(wrong) >> patience)]]] ^= True
        return np.where(bounded, np.maximum(rates, 0), rates)

    def excess(self, rates: np.ndarray, best: np.ndarray, pull: np.ndarray) -> float:
        """Return how much worse χ² is at ``rates`` than at ``best``."""
        return float((rates - best) @ (self.hessian @ (rates + best) - 2 * pull))


def fit(unknowns: Unknowns, data: Sequence[Readings], sign: str, rng: np.random.Generator) -> Fit:
    """Fit by weighted least squares. ``sign`` is "signed", "nonnegative" or "auto".

    "auto" keeps the rates non-negative, which lowers the overhead, unless the data reject that.
    """
    data = [readings for readings in data if readings.kept.any()]
    if not data:
        raise EDPECError(
            "No learning shot passed the leakage filter. Use other qubits or more shots."
        )
    matrix = sparse.vstack([unknowns.rows(readings) for readings in data], "csr").astype(float)
    shots = np.concatenate([np.full(len(r.sums), r.kept.sum()) for r in data])
    values = np.concatenate([readings.sums.sum(axis=1) for readings in data]) / shots
    errors = np.concatenate([_resample(readings, rng) for readings in data])
    usable = values > _CLEAR_OF_ZERO / np.sqrt(shots)
    values = np.where(usable, values, 1)
    targets = -np.log(values) / 2

    prior = np.full(unknowns.size, _PRIOR_WIDTH**-2)
    prior[list(unknowns.flips["readout"].values())] = _READOUT_PRIOR_WIDTH**-2
    flips = np.arange(unknowns.size) >= unknowns.num_generators
    everything = np.ones_like(flips)
    # Weights from the measured values would favour lucky rows, so a first fit supplies them.
    expected = values
    for _ in range(2):
        weights = usable * 4 * expected**2 * shots / (1 - expected**2 + 8 / shots)
        problem = _Problem(matrix, weights, prior)
        pull = problem.project @ targets
        signed = problem.solve(pull, flips)
        expected = np.exp(-2 * np.maximum(matrix @ signed, 0))
    _require_signal(unknowns, matrix, usable)

    shifts = problem.project @ (-errors / (2 * values[:, None]))
    if sign != "signed":
        rates = problem.solve(pull, everything, signed)
        replicas = _replicas(problem, rates, shifts, prior, everything, unknowns, rng)
        if sign == "nonnegative":
            return Fit(rates, replicas - rates[:, None], True)
        # If no rate is negative, the constraint costs at most what the noise itself explains.
        solver = splu(sparse.csc_array(problem.hessian), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        chance = (shifts * solver.solve(shifts)).sum(axis=0)
        if problem.excess(rates, signed, pull) <= chance.mean() + 3 * chance.std():
            return Fit(rates, replicas - rates[:, None], True)
    replicas = _replicas(problem, signed, shifts, prior, flips, unknowns, rng)
    return Fit(signed, replicas - signed[:, None], False)


def _resample(readings: Readings, rng: np.random.Generator) -> np.ndarray:
    """Draw errors of the values with their measured covariance, twirl included."""
    total, count = readings.kept.sum(), len(readings.kept)
    residuals = readings.sums - np.outer(readings.sums.sum(axis=1) / total, readings.kept)
    factor = np.sqrt(count / max(count - 1, 1)) / total
    return factor * residuals @ rng.standard_normal((count, _REPLICAS))


def _replicas(
    problem: _Problem,
    rates: np.ndarray,
    shifts: np.ndarray,
    prior: np.ndarray,
    bounded: np.ndarray,
    unknowns: Unknowns,
    rng: np.random.Generator,
) -> np.ndarray:
    """Fit resampled data. The prior is resampled too, so what the data leave open varies."""
    width = np.abs(rates[: unknowns.num_generators]).max(initial=0)
    pulls = (problem.hessian @ rates)[:, None] + shifts
    pulls += width * prior[:, None] * rng.standard_normal(shifts.shape)
    return np.transpose([problem.solve(pull, bounded, rates) for pull in pulls.T])


def _require_signal(unknowns: Unknowns, matrix: sparse.csr_array, usable: np.ndarray) -> None:
    """Refuse to report a rate near zero for a qubit whose every reading was lost in the noise."""
    seen = matrix.T @ usable > 0
    lost = {qubit for qubit, row in unknowns.flips["readout"].items() if not seen[row]}
    for index in unknowns.layers.values():
        lost.update(q for (_, qubits), row in index.items() if not seen[row] for q in qubits)
    if lost:
        raise EDPECError(
            f"The signal on qubits {sorted(lost)} is lost in the noise even at the least depth, so "
            "their rates cannot be learned. Avoid those qubits, or spend more shots."
        )
