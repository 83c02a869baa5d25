"""What a given model states, which a fit holds fixed while it learns what that model lacks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..noise.layer import LayerNoise, flip_rate, kind_of
from ..noise.model import FLIPS, NoiseModel
from .counts import RateIndex
from .scope import Scope


class Held(RateIndex):
    """The rates that a scope's given model states for its probes. Without one there are none.

    Attributes:
        rates: Shaped (size,).
        deviations: Their stated errors, shaped (size, the model's errors).
    """

    def __init__(self, scope: Scope) -> None:
        super().__init__()
        self._scope, self._given = scope, scope.given or NoiseModel()
        given, rates, errors = self._given, list[float](), list[np.ndarray | None]()

        def add(rate: float, deviations: np.ndarray | None) -> int:
            rates.append(rate)
            errors.append(deviations)
            return len(rates) - 1

        for support in filter(scope.holds, scope.supports):
            layer = given.require(support.layer, support.qubits)
            index = self.layers[support.layer] = {}
            for generator, rate, row in zip(
                layer.generators, layer.rates, layer.deviations, strict=True
            ):
                if generator in index:
                    # A model may list one generator twice.
                    rates[index[generator]] += rate
                    errors[index[generator]] += row
                else:
                    index[generator] = add(rate, row.copy())
        for name in FLIPS:
            stated = getattr(given, name)
            self.flips[name] = {
                qubit: add(flip_rate(stated[qubit]), given.deviations_of_flip(name, qubit))
                for qubit in scope.qubits
                if qubit in stated
            }
        self.joint = {
            pair: add(flip_rate(chance), given.joint_deviations.get(pair))
            for pair, chance in given.joint_readout.items()
        }
        self.size, self.rates = len(rates), np.array(rates)
        self.deviations = np.zeros((self.size, given.num_deviations))
        for row, own in zip(self.deviations, errors, strict=True):
            if own is not None:
                row[: len(own)] = own

    def joined(self, learned: NoiseModel) -> NoiseModel:
        """Return the given model, with the layers and the flips of ``learned`` beside its own.

        Its own errors are repeated in turn, to stand beside the learned ones that they caused.
        """
        given, count = self._given, learned.num_deviations

        def repeated(errors: np.ndarray) -> np.ndarray:
            if not (count and errors.shape[-1]):
                return errors
            missing = [(0, 0)] * (errors.ndim - 1) + [(0, given.num_deviations - errors.shape[-1])]
            return np.pad(errors, missing).take(np.arange(count), axis=-1, mode="wrap")

        stated = (*self._cut_to_scope(), *given.layers)
        layers = (replace(layer, deviations=repeated(layer.deviations)) for layer in stated)
        errors = {
            name: {q: repeated(row) for q, row in given.flip_deviations.get(name, {}).items()}
            for name in FLIPS
        }
        joint_errors = {pair: repeated(row) for pair, row in given.joint_deviations.items()}
        return replace(
            given,
            layers=(*layers, *learned.layers),
            flips={name: {**given.flips.get(name, {}), **learned.flips[name]} for name in FLIPS},
            flip_deviations={name: errors[name] | learned.flip_deviations[name] for name in FLIPS},
            joint_readout={**given.joint_readout, **learned.joint_readout},
            joint_deviations={**joint_errors, **learned.joint_deviations},
        )

    def _cut_to_scope(self) -> Iterator[LayerNoise]:
        """Yield the scope's layers that are parts of wider ones in the given model.

        Once a model has a learned preparation, it no longer serves a part of a layer by itself.
        """
        given = self._given
        for (gate, pairs), qubits, _ in self._scope.supports:
            alike = [layer for layer in given.layers if kind_of(layer.gate) == kind_of(gate)]
            whole = {layer.gate for layer in alike if layer.key[1] == pairs}
            for layer in alike:
                if layer.gate in whole or given.cuts_learned_gate(layer, qubits):
                    continue
                if (part := layer.restrict(qubits)).key[1] == pairs:
                    yield part
