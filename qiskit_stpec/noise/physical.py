"""The physical noise model of a device."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .._files import PathLike, read_json, replace_atomically
from ..errors import EDPECError, warn
from . import imports, saved_learner, schema
from .layer import ONE_QUBIT_LAYERS, LayerKey, LayerNoise, describe_layer, layer_key

if TYPE_CHECKING:
    from qiskit.circuit import CircuitInstruction

FORMAT = "qiskit-stpec-noise"
VERSION = 1
_FLIPS = ("readout", "preparation", "mid_circuit_readout", "reset")
_DEVIATIONS = ("preparation_deviations", "reset_deviations")
_KEYS = ("layers", *_FLIPS, "spacetime", *_DEVIATIONS, "provenance")


class PhysicalNoise:
    """Sparse Pauli-Lindblad noise for each layer, with preparation and readout flips.

    The arguments have the form of the noise file's keys. Qubits are physical indices.

    >>> noise = PhysicalNoise(
    ...     [{"gate": "cz", "pairs": [[5, 2]], "generators": [["XZ", [5, 2], 0.001]]}],
    ...     readout={5: 0.004},
    ... )
    >>> noise.restrict([2, 5]).layers[0]["generators"]
    [['XZ', [5, 2], 0.001]]

    Args:
        layers: For each layer, its ``gate``, its ``pairs`` and its ``generators``, each
            ``[Pauli, qubits, rate]``. They act directly after the gates. Rates may be negative.
        readout: The probability that a qubit's measured bit flips.
        preparation: The probability that a qubit starts in 1.
        mid_circuit_readout: Overrides ``readout`` for mid-circuit measurements.
        reset: Overrides ``preparation`` for resets.
        spacetime: Generators that span several layers of one circuit. Each has a ``rate`` and
            ``parts``, each ``[layer, Pauli, qubits]``, with the circuit's layers counted from 0.
        preparation_deviations: The uncertainty of the preparation flips' rates.
        reset_deviations: That of the reset flips' rates.
        provenance: Any JSON that says where the model comes from.
    """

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
        reset_deviations: Mapping[int, Iterable[float]] | None = None,
        provenance: Any = None,
    ) -> None:
        self._layers = schema.read_layers(layers)
        self._flips = {
            name: schema.read_flips(flips, name)
            for name, flips in zip(
                _FLIPS, (readout, preparation, mid_circuit_readout, reset), strict=True
            )
        }
        self._spacetime = schema.read_spacetime(spacetime)
        self._deviations = {
            name: schema.read_deviations(rows, name)
            for name, rows in zip(
                _DEVIATIONS, (preparation_deviations, reset_deviations), strict=True
            )
        }
        try:
            self._provenance = json.dumps(provenance)
        except (TypeError, ValueError) as error:
            raise EDPECError(f"provenance must be made of JSON types: {error}.") from None

    @property
    def layers(self) -> list[dict[str, Any]]:
        """A copy of the layers, in the form that the constructor takes."""
        return [_write_layer(layer) for layer in self._layers]

    @property
    def readout(self) -> dict[int, float]:
        """The probability that each qubit's measured bit flips."""
        return dict(self._flips["readout"])

    @property
    def preparation(self) -> dict[int, float]:
        """The probability that each qubit starts in 1."""
        return dict(self._flips["preparation"])

    @property
    def mid_circuit_readout(self) -> dict[int, float]:
        """The probability that each qubit's mid-circuit bit flips."""
        return self._flips["readout"] | self._flips["mid_circuit_readout"]

    @property
    def reset(self) -> dict[int, float]:
        """The probability that a reset leaves each qubit in 1."""
        return self._flips["preparation"] | self._flips["reset"]

    @property
    def provenance(self) -> Any:
        """Where the model comes from."""
        return json.loads(self._provenance)

    @classmethod
    def load(cls, path: PathLike) -> PhysicalNoise:
        """Read a noise file, or a ``NoiseLearner`` result saved with ``RuntimeEncoder``.

        No code from the file is run. Rates that can only be a failed fit get a warning.
        """
        try:
            tree = read_json(path)
            if saved_learner.recognises(tree):
                noise = cls(**saved_learner.convert(tree))
            else:
                noise = cls._from_tree(tree)
        except EDPECError as error:
            raise EDPECError(f"{path}: {error}") from None
        return noise._warn_of_failed_fits()

    @classmethod
    def from_runtime(
        cls, learned: Any, boxes: Iterable[CircuitInstruction] | None = None
    ) -> PhysicalNoise:
        """Import noise that was learned with IBM's tools.

        Args:
            learned: Runtime's ``layer_noise_model`` pairs, the result of ``NoiseLearner`` or
                ``NoiseLearnerV3``, or that of qiskit-noise-learning's ``process_vanilla_result``.
            boxes: For the last two, the box instructions that the learner was given, in order.
        """
        return cls(**imports.convert(learned, boxes))._warn_of_failed_fits()

    def save(self, path: PathLike) -> None:
        """Write a noise file. An existing file is replaced only once the new one is whole."""
        with replace_atomically(path) as file:
            file.write(json.dumps(self._to_tree()).encode() + b"\n")

    def restrict(self, qubits: Iterable[int]) -> PhysicalNoise:
        """Keep the gates within ``qubits``, and each generator's part on them.

        A layer with no gate left is dropped. Of layers that become equal, the first is kept.
        """
        kept = set(qubits)
        if not all(isinstance(qubit, Integral) for qubit in kept):
            raise EDPECError("restrict takes the indices of physical qubits, such as [2, 5].")
        layers: dict[LayerKey, dict[str, Any]] = {}
        for whole in self._layers:
            if (layer := whole.restrict(kept)).pairs:
                layers.setdefault(layer.key, _write_layer(layer))
                if self._cuts_learned_gate(whole, kept):
                    warn(
                        f"These qubits split a gate of {describe_layer(whole.key)}. Its learned "
                        "noise does not hold without that gate: learn the smaller layer itself."
                    )
        spacetime = [
            {"rate": rate, "parts": inside}
            for rate, parts in self._spacetime
            if (
                inside := [
                    [index, letter, [qubit]]
                    for index, letters, support in parts
                    for letter, qubit in zip(letters, support, strict=True)
                    if qubit in kept
                ]
            )
        ]
        by_qubit: dict[str, Any] = {
            name: {qubit: value for qubit, value in values.items() if qubit in kept}
            for name, values in self._by_qubit().items()
        }
        return PhysicalNoise(
            layers.values(), spacetime=spacetime, provenance=self.provenance, **by_qubit
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhysicalNoise) and self._to_tree() == other._to_tree()

    def __repr__(self) -> str:
        generators = sum(len(layer.rates) for layer in self._layers)
        return f"<PhysicalNoise: {len(self._layers)} layers, {generators} generators>"

    def _by_qubit(self) -> dict[str, dict[int, Any]]:
        return self._flips | {
            name: {qubit: row.tolist() for qubit, row in rows.items()}
            for name, rows in self._deviations.items()
        }

    def _flip_deviations(self, qubit: int, reset: bool) -> np.ndarray | None:
        """Return the uncertainty of the flip that a qubit's preparation or reset has."""
        own = reset and qubit in self._flips["reset"]
        return self._deviations[_DEVIATIONS[own]].get(qubit)

    def _cuts_learned_gate(self, layer: LayerNoise, qubits: Collection[int]) -> bool:
        """Say whether ``qubits`` split a gate whose noise is in our gauge.

        The part of such a gate's noise on one of its qubits depends on the gauge.
        """
        cut = any(0 < sum(q in qubits for q in pair) < len(pair) for pair in layer.pairs)
        return cut and bool(self._deviations["preparation_deviations"])

    def _to_tree(self) -> dict[str, Any]:
        optional: dict[str, Any] = {
            name: {str(qubit): value for qubit, value in values.items()}
            for name, values in self._by_qubit().items()
        }
        optional["spacetime"] = [
            {"rate": rate, "parts": [[k, letters, list(qubits)] for k, letters, qubits in parts]}
            for rate, parts in self._spacetime
        ]
        optional["provenance"] = self.provenance
        present = {key: value for key, value in optional.items() if value}
        return {"format": FORMAT, "version": VERSION, "layers": self.layers, **present}

    @classmethod
    def _from_tree(cls, tree: Any) -> PhysicalNoise:
        if not isinstance(tree, dict) or tree.get("format") != FORMAT:
            raise EDPECError(
                f'is not a noise file: it must be an object with "format": "{FORMAT}".'
            )
        schema.check_version(tree.get("version"), VERSION)
        if "layers" not in tree:
            raise EDPECError("lacks the key 'layers'. Add it.")
        fields = {key: tree[key] for key in _KEYS if key in tree}
        others = {k: v for k, v in tree.items() if k not in (*_KEYS, "format", "version")}
        for key in others:
            # A misspelt "readout" that is passed over would give wrong values in silence.
            if meant := get_close_matches(key.lower()[:40], _KEYS, n=1, cutoff=0.8):
                raise EDPECError(f"has the unknown key {key!r}. Rename it to {meant[0]!r}.")
        if others:
            given = fields.get("provenance") or {}
            fields["provenance"] = others | (given if isinstance(given, dict) else {"note": given})
        return cls(**fields)

    def _warn_of_failed_fits(self) -> PhysicalNoise:
        for layer in self._layers:
            if failure := layer.describe_failed_fit():
                warn(f"{failure} Learn the layer again, or avoid those qubits.")
        return self

    def _find(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise | None:
        """Return a layer's noise on the active ``qubits``, if the model has it."""
        for layer in self._layers:
            if layer.key == key:
                return layer.restrict(qubits)
        for layer in self._layers:
            inside = [pair for pair in layer.pairs if all(q in qubits for q in pair)]
            if layer_key(layer.gate, inside) == key and not self._cuts_learned_gate(layer, qubits):
                return layer.restrict(qubits)
        return None

    def _require(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise:
        """Like ``_find``, but only a measure or reset layer may be without an entry."""
        if (layer := self._find(key, qubits)) is not None:
            return layer
        if key[0] in ONE_QUBIT_LAYERS:
            return LayerNoise(*key, (), np.zeros(0), np.zeros((0, 0)))
        known = "; ".join(describe_layer(layer.key) for layer in self._layers[:4]) or "no layer"
        raise EDPECError(
            f"The noise model has no entry for {describe_layer(key)}. It has {known}"
            f"{' and more' * (len(self._layers) > 4)}. Learn this circuit's noise (leave the noise "
            "option at None, or call learn_noise), or arrange its gates into the model's layers, "
            "on the same physical qubits, with a barrier after each."
        )


def _write_layer(layer: LayerNoise) -> dict[str, Any]:
    entry = {
        "gate": layer.gate,
        "pairs": [list(pair) for pair in layer.pairs],
        "generators": [
            [letters, list(qubits), rate]
            for (letters, qubits), rate in zip(layer.generators, layer.rates.tolist(), strict=True)
        ],
    }
    return entry | ({"deviations": layer.deviations.tolist()} if layer.deviations.size else {})
