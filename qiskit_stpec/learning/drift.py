"""Test whether a model that was learned earlier still holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats
from scipy.special import rel_entr

from ..noise.layer import LayerKey, describe_layer
from .noise_fit import NoiseFit
from .readings import Readings, of_layers
from .scope import Support

# The chance that a run relearns a device that has not changed.
_LEVEL = 0.001


def describe_drift(kept: NoiseFit, fresh: Sequence[Readings]) -> str:
    """Say where fresh readings contradict the kept model, or return nothing.

    The rates' scale is tested over all layers, in each layer and on each qubit. Each test takes one
    stabiliser for each gate or idle qubit, so that their shot noise is independent.
    """
    solution, names = kept.solution, {"all layers": 0}
    held = solution.unknowns.held
    had, added = _shots_by_layer(kept.readings), _shots_by_layer(fresh)
    shots: list[float] = []
    ratios: list[float] = []
    blocks, held_decays, values, rows, places = [], [], [], [], []
    for probe, readings in of_layers(fresh):
        layer = probe.label.layer
        known = layer is None or kept.shots_on(Support(layer, probe.qubits, probe.edges))
        if not (known and readings.kept.any() and set(kept.scope.qubits) >= set(probe.qubits)):
            continue
        # Learning afresh would not mend a gate of the given model.
        if layer in held.layers and probe.circuit.edges:
            continue
        taken: set[int] = set()
        partner = {
            w: pair for step in probe.circuit.layers[:1] for pair in step.pairs for w in pair
        }
        chosen, wires = [], probe.circuit.record_wires
        for row, records in enumerate(probe.stabilisers.records.tolist()):
            on = {w for r in records if r < len(wires) for w in partner.get(wires[r], [wires[r]])}
            if len(on) <= len(partner.get(wires[records[0]], [0])) and taken.isdisjoint(on):
                taken |= on
                where = "the readout" if layer is None else describe_layer(layer)
                sort = "readout of " * (layer is None)
                tests = [where, *(f"{sort}qubit {probe.qubits[w]}" for w in on)]
                tests += ["all layers"] * (layer is not None)
                places += [names.setdefault(name, len(names)) for name in tests]
                rows += [len(shots)] * len(tests)
                shots.append(readings.shots)
                ratios.append(added[layer] / max(had[layer], 1))
                chosen.append(row)
        blocks.append(solution.unknowns.rows(probe)[chosen])
        held_decays.append(held.rows(probe)[chosen] @ held.rates)
        values.append(readings.values[chosen])
    if not shots:
        return ""
    matrix, counts = sparse.vstack(blocks), np.array(shots)
    tests = sparse.csr_array((np.ones(len(rows)), (places, rows)), (len(names), len(shots)))
    predicted = np.exp(-2 * (matrix @ solution.rates + np.concatenate(held_decays)))
    # Counting flips is nearly the best test of a scale, and a flip's effect on it is known.
    usable = counts * (predicted > 0.2) / 2
    flips, expected = (tests @ (usable * (1 - v)) for v in (np.concatenate(values), predicted))
    shifts = tests @ (2 * (usable * predicted)[:, None] * (matrix @ solution.deviations))
    # The kept model rests on a count too. If that was small, its own spread says too little.
    variances, expected = (shifts**2).mean(axis=1), np.maximum(expected, 0)
    ratio = np.fmax(
        variances / (solution.dispersion * expected + np.sqrt(variances) + 1e-9),
        tests @ np.array(ratios) / np.maximum(tests.sum(axis=1), 1) / 2,
    )
    scores = compare_counts(
        flips / solution.dispersion, expected / solution.dispersion, ratio + 1e-9
    )
    levels = np.r_[_LEVEL / 2, np.full(len(names) - 1, _LEVEL / 2 / len(names))]
    excess = scores - stats.norm.isf(levels / 2)
    if excess.max() <= 0:
        return ""
    worst = int(np.argmax(excess))
    return (
        f"{list(names)[worst]} had {flips[worst] / max(expected[worst], 1):.2f} times the errors "
        f"that the kept model predicts ({scores[worst]:.0f}σ)"
    )


def _shots_by_layer(data: Sequence[Readings]) -> Counter[LayerKey | None]:
    found: Counter[LayerKey | None] = Counter()
    for probe, readings in of_layers(data):
        found[probe.label.layer] += readings.attempted
    return found


def compare_counts(found: np.ndarray, expected: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return the gap in σ between a count and one scaled up from ``ratio`` times fewer shots.

    This is the root of the likelihood ratio, which keeps its level when the counts are few.
    """
    earlier = expected / ratio
    pooled = (found + earlier) / (1 + ratio)
    gain = rel_entr(found, ratio * pooled) + rel_entr(earlier, pooled)
    return np.sqrt(2 * np.maximum(gain, 0))
