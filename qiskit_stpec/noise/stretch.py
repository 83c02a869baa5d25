"""The *stretch* of a wide circuit's noise that lies on some of its qubits, such as one copy's.

An error that reaches from those qubits to others counts with its part on them. So a stretch holds
the crosstalk from the gates that run beside it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .angle_errors import AngleErrors
from .layer import LayerKey, LayerNoise, layer_key
from .model import NoiseModel


def stretch_of(
    whole: NoiseModel, keys: frozenset[LayerKey], qubits: tuple[int, ...], names: Mapping[int, int]
) -> NoiseModel:
    """Return a model of the qubits in ``names``, each under its new name there.

    The same arguments give the same object. Saved runs refer to its generators by their order.

    Args:
        whole: The model of the wide circuit.
        keys: That circuit's layers.
        qubits: All its qubits.
        names: The new name of each qubit that is kept.
    """

    def by_qubit(kinds: Mapping[str, Mapping[int, Any]]) -> dict[str, dict[int, Any]]:
        return {
            kind: {name: own[qubit] for qubit, name in names.items() if qubit in own}
            for kind, own in kinds.items()
        }

    def by_pair(own: Mapping[tuple[int, int], Any]) -> dict[tuple[int, int], Any]:
        # A partner that is not kept gets a name that no circuit has.
        return {
            (names.get(a, -1 - a), names.get(b, -1 - b)): value
            for (a, b), value in own.items()
            if a in names or b in names
        }

    def make() -> NoiseModel:
        wide = whole.derived.get(
            (keys, qubits), lambda: NoiseModel(tuple(whole.entries_for(keys, qubits)))
        )
        layers = (layer.restrict(names) for layer in wide.layers)
        return NoiseModel(
            layers=tuple(_renamed(layer, names) for layer in layers),
            flips=by_qubit(whole.flips),
            flip_deviations=by_qubit(whole.flip_deviations),
            provenance=whole.provenance,
            joint_readout=by_pair(whole.joint_readout),
            joint_deviations=by_pair(whole.joint_deviations),
            angle_errors=moved_errors(whole.angle_errors, names),
            cut_from=whole,
        )

    return whole.derived.get((keys, qubits, tuple(names.items())), make)


def _renamed(layer: LayerNoise, names: Mapping[int, int]) -> LayerNoise:
    """Return a layer on other qubits. Its generators are sorted, so that copies list them alike."""
    generators = []
    for letters, qubits in layer.generators:
        placed = sorted(zip(map(names.__getitem__, qubits), letters, strict=True))
        generators.append(("".join(p for _, p in placed), tuple(q for q, _ in placed)))
    _, pairs = layer_key(layer.gate, ([names[qubit] for qubit in pair] for pair in layer.pairs))
    order = sorted(range(len(generators)), key=lambda row: generators[row][::-1])
    listed = tuple(generators[row] for row in order)
    return LayerNoise(layer.gate, pairs, listed, layer.rates[order], layer.deviations[order])


def moved_errors(errors: AngleErrors, names: Mapping[int, int]) -> AngleErrors:
    """Return the errors of the rzz gates among the qubits in ``names``, under their new names."""
    return AngleErrors().updated(
        entry._replace(pair=tuple(sorted(names[qubit] for qubit in entry.pair)))
        for entry in errors.entries
        if names.keys() >= set(entry.pair)
    )
