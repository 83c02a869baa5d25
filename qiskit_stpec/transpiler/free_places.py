"""Find further places for some laid-out circuits, with an idle qubit between any two."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from qiskit.transpiler import CouplingMap

from ..execution.experiment import Device
from ..noise.layer import ONE_QUBIT_LAYERS, SYMMETRIC_GATES, LayerKey
from ..noise.model import NoiseModel
from ..spacetime.circuit import RZZ_OPENING, LayeredCircuit
from ..spacetime.places import Places
from .chip import Chip, Load, loss
from .embedding import Embedder

# The cheapest ways that are tried for each copy. One is refused only if some qubit lacks an
# instruction, or the model lacks its layers.
_TRIED = 8


def further_places(
    circuits: Sequence[LayeredCircuit],
    device: Device,
    noise: NoiseModel | None,
    within: Sequence[NoiseModel],
    accepts: Callable[[Places], bool],
) -> Iterator[tuple[Places, float]]:
    """Yield the places of two copies, of three and so on, each time with the best that is left.

    Each comes with the new copy's summed errors over those of the circuits' own place.

    Args:
        circuits: All the circuits of a run. A copy has room for each of them.
        device: Where they run.
        noise: Its errors count in place of the calibration data, as far as it has any.
        within: Models that must have each copy's gates, in the circuits' layers.
        accepts: Returns whether the circuits can run in some places.
    """
    own = np.unique([qubit for circuit in circuits for qubit in circuit.qubits])
    keys = Counter(
        key
        for circuit in circuits
        for layer, key in zip(circuit.layers, circuit.layer_keys, strict=True)
        if layer.gate not in (RZZ_OPENING, *ONE_QUBIT_LAYERS)
    )
    couplers = {key: _couplers(key, device, within) for key in keys}
    if not (edges := {*device.coupling(), *(pair for each in couplers.values() for pair in each)}):
        return
    coupling = CouplingMap(sorted(edges))
    if coupling.size() <= max(2 * len(own), own[-1]):
        return
    chip = Chip.read(coupling, device.target(), noise, any(c.has_rzz for c in circuits))
    embedder = _embedder(chip, own, keys, couplers, sum(each.depth for each in circuits))
    places, free = Places((tuple(own.tolist()),)), ~chip.dead_qubits
    own_cost = embedder.cost(own)
    while True:
        taken = list(places.rows[-1])
        free = free & ~embedder.coupled[taken].any(axis=0)
        free[taken] = False
        ways = (
            Places((*places.rows, tuple(way))) for way in embedder.search(free)[:_TRIED].tolist()
        )
        if (found := next(filter(accepts, ways), None)) is None:
            return
        places, cost = found, embedder.cost(np.array(found.rows[-1]))
        yield places, cost / own_cost if 0 < own_cost < np.inf else 1.0


def _couplers(key: LayerKey, device: Device, within: Sequence[NoiseModel]) -> set[tuple[int, ...]]:
    """Return the pairs on which a copy can have one of a layer's gates, in the gate's direction."""
    listed = [device.couplers(key), *(model.pairs_beside(key) for model in within)]
    if key[0] in SYMMETRIC_GATES:
        listed = [pairs | {pair[::-1] for pair in pairs} for pairs in listed]
    return set.intersection(*listed)


def _embedder(
    chip: Chip,
    own: np.ndarray,
    keys: Counter[LayerKey],
    couplers: dict[LayerKey, set[tuple[int, ...]]],
    depth: int,
) -> Embedder:
    """Return the search for the qubits ``own``, whose layers ``keys`` have these ``couplers``."""
    errors = np.full((chip.size, chip.size), np.inf)
    for a, b in chip.live:
        errors[a, b] = errors[b, a] = loss(chip.couplers[a, b])
    edge_costs: dict[tuple[int, int], np.ndarray] = {}
    gates: Counter[tuple[int, ...]] = Counter()
    for key, count in keys.items():
        costs = np.full(errors.shape, np.inf)
        able = tuple(np.array(list(couplers[key]), int).reshape(-1, 2).T)
        costs[able] = count * errors[able]
        for a, b in np.searchsorted(own, key[1]).tolist():
            edge = min(a, b), max(a, b)
            edge_costs[edge] = edge_costs.get(edge, 0) + (costs if a < b else costs.T)
            gates[edge] += count
    by_qubit = loss(chip.qubit_errors(Load(len(own), range(len(own)), gates, depth)))
    coupled = np.zeros(errors.shape, bool)
    coupled[tuple(np.transpose(list(chip.couplers)))] = True
    return Embedder(coupled | coupled.T, np.tile(by_qubit, (len(own), 1)), edge_costs)
