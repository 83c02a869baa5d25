"""A backend's own mid-circuit instructions, such as ``measure_2``, which have their own noise.

A noise model names a layer by its plain gate, so the learning has to be told which to probe.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat

from ..errors import EDPECError
from ..noise.layer import ONE_QUBIT_LAYERS, LayerKey, describe_layer
from ..spacetime.circuit import LayeredCircuit

# For each layer that is not plain, the instruction on each of its qubits in ascending order.
Instructions = tuple[tuple[LayerKey, tuple[str, ...]], ...]


def own_instructions(circuits: Iterable[LayeredCircuit]) -> Instructions:
    """List the instructions of circuits that are learned together."""
    found: dict[LayerKey, tuple[str, ...]] = {}
    for circuit in circuits:
        for layer, key in dict(zip(circuit.layers, circuit.layer_keys, strict=True)).items():
            if layer.gate not in ONE_QUBIT_LAYERS:
                continue
            named = zip(layer.pairs, layer.instructions, strict=False)
            names = tuple(name for _, name in sorted(named))
            if found.setdefault(key, names) != names:
                used = sorted({*(names or [layer.gate]), *(found[key] or [layer.gate])})
                raise EDPECError(
                    f"In different places {describe_layer(key)} uses different instructions "
                    f"({', '.join(used)}), and one model cannot hold the noise of both. Use the "
                    "same instruction each time."
                )
    return tuple(sorted((key, names) for key, names in found.items() if names))


def by_qubit(layers: Iterable[LayerKey], instructions: Instructions) -> dict[int, tuple[str, ...]]:
    """Return the names of the mid-circuit instructions that some layers have on each qubit."""
    own, found = dict(instructions), defaultdict(set)
    for gate, places in (key for key in layers if key[0] in ONE_QUBIT_LAYERS):
        for (qubit,), name in zip(places, own.get((gate, places), repeat(gate)), strict=False):
            found[qubit].add(name)
    return {qubit: tuple(sorted(found[qubit])) for qubit in sorted(found)}


def require_instructions(circuit: LayeredCircuit, known: Mapping[int, Sequence[str]]) -> None:
    """Refuse a circuit whose mid-circuit instructions are not those that a model was made for."""
    for layer in dict.fromkeys(circuit.layers) if known else ():
        for pair, name in zip(layer.pairs, layer.instructions or repeat(layer.gate), strict=False):
            qubit = circuit.qubits[pair[0]]
            alike = [each for each in known.get(qubit, ()) if each.startswith(layer.gate)]
            if alike and name not in alike:
                raise EDPECError(
                    f"The noise model is for {' and '.join(alike)} on qubit {qubit}, and the "
                    f"circuit has {name} there, whose noise differs. Use the same instruction, or "
                    "leave the noise option at None."
                )


def with_instructions(probe: LayeredCircuit, instructions: Instructions) -> LayeredCircuit:
    """Return a probe whose layers have the instructions that the circuits have."""
    names = dict(instructions)
    if names.keys().isdisjoint(probe.layer_keys):
        return probe
    layers = (
        layer if layer.instructions else replace(layer, instructions=names.get(key, ()))
        for layer, key in zip(probe.layers, probe.layer_keys, strict=True)
    )
    return replace(probe, layers=tuple(layers))
