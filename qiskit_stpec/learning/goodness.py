"""Test the fit: there are more readings than unknowns, so a wrong model shows."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse, stats

from ..noise.layer import describe_layer
from .paths import PathProbe
from .probes import AnyProbe
from .readings import of_layers
from .solution import Solution

# The chance that a device which obeys the model fails.
LEVEL = 0.001
_NAMED = 8


def judge_fit(solution: Solution) -> dict[str, Any]:
    """Compare χ² with that of the resampled readings: in all, in each layer and on each qubit.

    Returns JSON types. ``excess`` is the worst failing χ² over its expected size, or 1.
    """
    keys: dict[str, int] = {}
    rows, places, start = [], [], 0
    for readings in solution.data:
        probe, records = readings.probe, readings.probe.stabilisers.records
        layer = keys.setdefault(_subject(probe), len(keys))
        qubits = np.r_[np.take(probe.qubits, probe.circuit.record_wires), -1][records]
        row, column = np.nonzero(qubits >= 0)
        index = start + np.arange(len(records))
        rows += [index, index, index[row]]
        places += [np.full(len(index), -1), np.full(len(index), -2 - layer), qubits[row, column]]
        start += len(records)
    names, columns = np.unique(np.concatenate(places), return_inverse=True)
    members = sparse.csr_array((np.ones(len(columns)), (columns, np.concatenate(rows))))
    residuals, resampled = solution.residuals()
    found, expected = members @ residuals**2, members @ resampled**2
    means = np.maximum(expected.mean(axis=1), 0.5 * members.sum(axis=1) * _share(solution))
    # The resampled spread misses part of the true one when a probe has few batches.
    variances = 2 * expected.var(axis=1) + 8 * means + (0.05 * means) ** 2
    chances = stats.gamma.sf(found, means**2 / variances, scale=variances / means)
    failing = np.flatnonzero(chances < LEVEL / 2 / len(names))
    failing = failing[np.argsort(chances[failing], kind="stable")]

    layers = list(keys)
    pairs = _correlated_pairs(solution)
    whole = int(np.flatnonzero(names == -1)[0])
    return {
        "passed": not (len(failing) or pairs),
        "chi_squared": float(found[whole]),
        "expected": float(means[whole]),
        "p_value": float(min(1, chances.min() * len(names))),
        "excess": float((found / means)[failing].max(initial=1)),
        "layers": [layers[-2 - name] for name in names[failing] if name < -1][:_NAMED],
        "qubits": sorted(int(name) for name in names[failing] if name >= 0),
        "pairs": [list(pair) for pair in pairs],
        "pair_rates": list(pairs.values()),
    }


def _subject(probe: AnyProbe) -> str:
    """Return the name of what a probe measures."""
    if isinstance(probe, PathProbe):
        return "the circuit's own sequence of layers"
    return describe_layer(key) if (key := probe.label.layer) else "preparation and readout"


def _share(solution: Solution) -> float:
    """Return the share of the readings' variance that a fit can leave."""
    return max(1 - solution.seen.sum() / len(solution.values), 0.1)


def _correlated_pairs(solution: Solution) -> dict[tuple[int, int], float]:
    """Find the qubits that flip together though the model does not join them, with their rate."""
    sums: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros((3, 1, 1)))
    for probe, readings in of_layers(solution.data):
        if isinstance(readings.correlations, int):
            continue
        circuit = probe.circuit
        block, joined = np.eye(circuit.width), np.eye(circuit.width)
        for a, b in circuit.layers[0].pairs:
            block[a, b] = block[b, a] = 1
        for a, b in ((circuit.wires[a], circuit.wires[b]) for a, b in probe.edges):
            joined[a, b] = joined[b, a] = 1
        covariance, variance = readings.correlations * (block @ joined @ block == 0)
        exposure = probe.depth * readings.attempted * (variance > 0)
        sums[probe.qubits] = sums[probe.qubits] + [covariance, variance, exposure]
    found = {}
    tests = sum(len(qubits) ** 2 / 2 for qubits in sums)
    for qubits, (covariance, variance, exposure) in sums.items():
        # Rare flips have a Poisson tail, which the constant allows for.
        scores = np.triu(covariance / np.sqrt(variance + covariance.clip(0) / 2 + 1), 1)
        for a, b in zip(*np.nonzero(scores > stats.norm.isf(LEVEL / 2 / tests)), strict=True):
            # A fault on two qubits flips both bits in four bases of nine.
            found[qubits[a], qubits[b]] = float(9 / 4 * covariance[a, b] / exposure[a, b])
    return dict(sorted(found.items(), key=lambda item: -item[1])[:_NAMED])


def describe_misfit(report: dict[str, Any]) -> str:
    """Say where a fit failed, and what to do."""
    places = [*report["layers"][:3], *[f"qubits {report['qubits'][:12]}"] * bool(report["qubits"])]
    parts = []
    if report["excess"] > 1:
        parts.append(
            f"χ² is {report['excess']:.2g} times its expected size"
            + f" in {' and '.join(places)}" * bool(places)
            + ". The noise may drift, leak or be coherent there: try leakage_filter=True, "
            "dynamical decoupling or other qubits"
        )
    if report["pairs"]:
        pairs = [tuple(pair) for pair in report["pairs"]]
        parts.append(
            f"qubits that share no coupler have errors together. Learn them with the option "
            f'learning={{"pairs": {pairs}}}'
        )
    return f"the learning data do not fit the noise model: {'; and '.join(parts)}."
