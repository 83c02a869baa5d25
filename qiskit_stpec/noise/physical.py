"""The physical noise model of a device."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import EDPECError
from .layer import ONE_QUBIT_LAYERS, LayerKey, LayerNoise, describe_layer, layer_key

FAILED_FIT_RATE = 0.5


class PhysicalNoise:
    """Sparse Pauli-Lindblad noise for each layer, with preparation and readout flips."""

    def __init__(
        self,
        layers: Iterable[Mapping[str, Any]] = (),
        *,
        readout: Mapping[int, float] | None = None,
        preparation: Mapping[int, float] | None = None,
        mid_circuit_readout: Mapping[int, float] | None = None,
        reset: Mapping[int, float] | None = None,
        spacetime: Iterable[Mapping[str, Any]] = (),
        preparation_deviations: Mapping[int, Iterable[float]] | None = None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        self._layers = tuple(
            LayerNoise(
                layer["gate"],
                tuple(map(tuple, layer["pairs"])),
                tuple((letters, tuple(qubits)) for letters, qubits, _ in layer["generators"]),
                np.array([rate for *_, rate in layer["generators"]], float),
                np.array(layer.get("deviations", np.zeros((len(layer["generators"]), 0)))),
            )
            for layer in layers
        )
        self.readout = {int(q): p for q, p in (readout or {}).items()}
        self.preparation = {int(q): p for q, p in (preparation or {}).items()}
        self.mid_circuit_readout = {int(q): p for q, p in (mid_circuit_readout or {}).items()}
        self.reset = {int(q): p for q, p in (reset or {}).items()}
        self._spacetime = tuple(
            (g["rate"], tuple((k, p, tuple(q)) for k, p, q in g["parts"])) for g in spacetime
        )
        self._preparation_deviations = {
            int(q): np.array(row) for q, row in (preparation_deviations or {}).items()
        }
        self.provenance = dict(provenance or {})

    def _find(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise | None:
        """Return a layer's noise on the active ``qubits``, if the model has it."""
        for layer in self._layers:
            if layer.key == key:
                return layer.restrict(qubits)
        for layer in self._layers:
            inside = [pair for pair in layer.pairs if all(q in qubits for q in pair)]
            if layer_key(layer.gate, inside) == key:
                return layer.restrict(qubits)
        return None

    def _require(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise:
        """Like ``_find``, but only a measure or reset layer may be without an entry."""
        if (layer := self._find(key, qubits)) is not None:
            return layer
        if key[0] in ONE_QUBIT_LAYERS:
            return LayerNoise(*key, (), np.zeros(0), np.zeros((0, 0)))
        raise EDPECError(f"The noise model has no entry for {describe_layer(key)}.")
