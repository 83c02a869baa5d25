"""The noise of any layer, put together from what other layers say of its gates and idle qubits."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from .layer import ONE_QUBIT_LAYERS, Generator, LayerKey, LayerNoise, layer_key

# A gate and its pair, or no gate and the qubits of an idle or a crosstalk generator.
Part = tuple[str, tuple[int, ...]]


def owner(key: LayerKey, qubits: Sequence[int]) -> Part:
    """Name the part of a layer that a generator on ``qubits`` belongs to."""
    gate, pairs = key
    for pair in pairs:
        if qubits[0] in pair and all(qubit in pair for qubit in qubits):
            return gate, pair
    return "", tuple(sorted(qubits))


class Parts:
    """The mean rates of each gate, of each idle qubit and of crosstalk, over a model's layers.

    Composing them assumes that a gate's noise does not depend on which others run with it.
    """

    def __init__(self, layers: Iterable[LayerNoise]) -> None:
        self._layers = [layer for layer in layers if layer.gate not in ONE_QUBIT_LAYERS]
        self._keys = [layer.key for layer in self._layers]
        self._columns = max((layer.deviations.shape[1] for layer in self._layers), default=0)
        self._sums: dict[Part, dict[Generator, np.ndarray]] = defaultdict(dict)
        self._counts: Counter[Part] = Counter()
        for layer in self._layers:
            self._add(layer)
        if not self._columns:
            # A stated model means no noise where it is silent. A learned one did not look there.
            for part in self._sums:
                self._counts[part] = sum(owner(key, part[1]) == part for key in self._keys)

    def _add(self, layer: LayerNoise) -> None:
        key = layer.key
        values = np.zeros((len(layer.rates), 1 + self._columns))
        values[:, 0], values[:, 1 : 1 + layer.deviations.shape[1]] = layer.rates, layer.deviations
        parts: set[Part] = {(layer.gate, pair) for pair in key[1]}
        for (letters, qubits), row in zip(layer.generators, values, strict=True):
            placed = sorted(zip(qubits, letters, strict=True))
            generator = "".join(p for _, p in placed), tuple(q for q, _ in placed)
            parts.add(part := owner(key, qubits))
            self._sums[part][generator] = self._sums[part].get(generator, 0) + row
        self._counts.update(parts)

    def compose(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise | None:
        """Return a layer's noise on the active ``qubits``, unless one of its parts is unknown."""
        gate, pairs = layer_key(*key)
        if not all(self._counts[gate, pair] for pair in pairs):
            return None
        rows: dict[Generator, np.ndarray] = {}
        for part, sums in self._sums.items():
            if owner(key, next(iter(sums))[1]) == part:
                rows |= {generator: row / self._counts[part] for generator, row in sums.items()}
        for qubit in set(qubits).difference(*pairs):
            if self._counts["", (qubit,)] or not (busy := self._while_busy(qubit)):
                continue
            if self._columns:
                # The part of a learned gate's noise on one of its qubits depends on the gauge.
                return None
            rows |= busy
        values = np.reshape(list(rows.values()), (len(rows), 1 + self._columns))
        return LayerNoise(gate, pairs, tuple(rows), values[:, 0], values[:, 1:]).restrict(qubits)

    def _while_busy(self, qubit: int) -> dict[Generator, np.ndarray]:
        """Return a qubit's mean one-qubit rates during its gates, to stand in for its idle rates.

        They are for a qubit that no layer shows idle.
        """
        owners = [owner(key, (qubit,)) for key in self._keys]
        if ("", (qubit,)) in owners and not self._columns:
            return {}
        rows: dict[Generator, np.ndarray] = {}
        for part in owners:
            for generator, row in self._sums.get(part, {}).items():
                if generator[1] == (qubit,):
                    rows[generator] = rows.get(generator, 0) + row / self._counts[part] / len(
                        owners
                    )
        return rows

    def reproduce_layers(self) -> bool:
        """Say whether composing gives each of the model's own layers back."""
        qubits = {qubit for _, on in self._sums for qubit in on}
        for layer in self._layers:
            own = Parts([layer]).compose(layer.key, qubits.union(*layer.pairs))
            mean = self.compose(layer.key, qubits.union(*layer.pairs))
            if own is None or mean is None:
                return False
            gaps: Counter[Generator] = Counter(dict(zip(own.generators, own.rates, strict=True)))
            gaps.subtract(dict(zip(mean.generators, mean.rates, strict=True)))
            if not np.allclose(list(gaps.values()), 0, atol=1e-9):
                return False
        return True
