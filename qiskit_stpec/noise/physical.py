"""The physical noise model of a device."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

from .._files import PathLike, read_json, replace_atomically
from .._pickling import Pickled, shallow_copy
from ..errors import EDPECError, warn
from . import imports, saved_learner
from .file import BY_QUBIT, read_fields, read_tree, write_angle_errors, write_layer, write_tree
from .layer import LayerKey, describe_layer
from .model import NoiseModel

if TYPE_CHECKING:
    from qiskit.circuit import CircuitInstruction


class PhysicalNoise(Pickled):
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
            Those of "rzz" act half before and half after, and may be given for each of several
            values of ``angle``, between which they are interpolated.
        readout: The probability that a qubit's measured bit flips.
        preparation: The probability that a qubit starts in 1.
        mid_circuit_readout: Overrides ``readout`` for mid-circuit measurements.
        reset: Overrides ``preparation`` for resets.
        spacetime: Generators that span several layers of one circuit. Each has a ``rate`` and
            ``parts``, each ``[layer, Pauli, qubits]``, with the circuit's layers counted from 0.
        preparation_deviations: The uncertainty of the preparation flips' rates.
        reset_deviations: That of the reset flips' rates.
        provenance: Any JSON that says where the model comes from.
        joint_readout: Flips of two final bits together, each with ``qubits`` and ``probability``.
        model: With "gates", a layer that is not listed is composed from the mean rates that its
            gates and its idle qubits have in those that are.
        angle_errors: By how much rzz gates turn too far. Each has ``qubits``, the ``angle`` that is
            sent, the ``error``, and optionally its ``std``, all in radians.
        instructions: For a qubit, the mid-circuit instructions that the noise is that of, such as
            ``["measure_2"]``. A circuit that uses another one there is refused.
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
        joint_readout: Iterable[Mapping[str, Any]] = (),
        model: Literal["layers", "gates"] = "layers",
        angle_errors: Iterable[Mapping[str, Any]] = (),
        instructions: Mapping[int, Iterable[str]] | None = None,
    ) -> None:
        self._model = read_fields(
            {
                "layers": layers,
                "readout": readout,
                "preparation": preparation,
                "mid_circuit_readout": mid_circuit_readout,
                "reset": reset,
                "spacetime": spacetime,
                "preparation_deviations": preparation_deviations,
                "reset_deviations": reset_deviations,
                "provenance": provenance,
                "joint_readout": joint_readout,
                "model": model,
                "angle_errors": angle_errors,
                "instructions": instructions,
            }
        )

    @property
    def layers(self) -> list[dict[str, Any]]:
        """A copy of the layers, in the form that the constructor takes."""
        return [write_layer(layer) for layer in self._model.layers]

    @property
    def readout(self) -> dict[int, float]:
        """The probability that each qubit's measured bit flips."""
        return self._model.readout

    @property
    def preparation(self) -> dict[int, float]:
        """The probability that each qubit starts in 1."""
        return self._model.preparation

    @property
    def mid_circuit_readout(self) -> dict[int, float]:
        """The probability that each qubit's mid-circuit bit flips."""
        return self._model.mid_circuit_readout

    @property
    def reset(self) -> dict[int, float]:
        """The probability that a reset leaves each qubit in 1."""
        return self._model.reset

    @property
    def angle_errors(self) -> list[dict[str, Any]]:
        """The errors of the rzz gates' angles, in the form that the constructor takes."""
        return write_angle_errors(self._model.angle_errors)

    @property
    def provenance(self) -> Any:
        """Where the model comes from."""
        return copy.deepcopy(self._model.provenance)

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
                noise = as_physical(read_tree(tree))
        except EDPECError as error:
            raise EDPECError(f"{path}: {error}") from None
        model_of(noise).warn_of_failed_fits()
        return noise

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
        noise = cls(**imports.convert(learned, boxes))
        model_of(noise).warn_of_failed_fits()
        return noise

    def save(self, path: PathLike) -> None:
        """Write a noise file. An existing file is replaced only once the new one is whole."""
        with replace_atomically(path) as file:
            file.write(json.dumps(write_tree(self._model)).encode() + b"\n")

    def restrict(self, qubits: Iterable[int]) -> PhysicalNoise:
        """Keep the gates within ``qubits``, and each generator's part on them.

        A layer with no gate left is dropped. Of layers that become equal, the first is kept.
        """
        kept = set(qubits)
        if not all(isinstance(qubit, Integral) for qubit in kept):
            raise EDPECError("restrict takes the indices of physical qubits, such as [2, 5].")
        layers: dict[LayerKey, dict[str, Any]] = {}
        for whole in self._model.layers:
            if (layer := whole.restrict(kept)).pairs:
                layers.setdefault(layer.key, write_layer(layer))
                if self._model.cuts_learned_gate(whole, kept):
                    warn(
                        f"These qubits split a gate of {describe_layer(whole.key)}. Its learned "
                        "noise does not hold without that gate: learn the smaller layer itself."
                    )
        spacetime = [
            {"rate": rate, "parts": inside}
            for rate, parts in self._model.spacetime
            if (
                inside := [
                    [index, letter, [qubit]]
                    for index, letters, support in parts
                    for letter, qubit in zip(letters, support, strict=True)
                    if qubit in kept
                ]
            )
        ]
        tree = write_tree(self._model)
        by_qubit: dict[str, Any] = {
            name: {q: value for q, value in tree.get(name, {}).items() if int(q) in kept}
            for name in (*BY_QUBIT, "instructions")
        }
        joint = [flip for flip in tree.get("joint_readout", ()) if kept >= set(flip["qubits"])]
        for pair, chance in self._model.joint_readout.items():
            for qubit in set(pair) & kept if not kept >= set(pair) else ():
                own = by_qubit["readout"].get(str(qubit), 0)
                by_qubit["readout"][str(qubit)] = own + chance - 2 * own * chance
        changed = {"layers": layers.values(), "spacetime": spacetime, "joint_readout": joint}
        changed["angle_errors"] = [e for e in self.angle_errors if kept >= set(e["qubits"])]
        return as_physical(read_fields(tree | by_qubit | changed))

    __copy__ = shallow_copy

    def __deepcopy__(self, memo: dict[int, Any]) -> PhysicalNoise:
        # A model never changes, and a large one is slow to write and read.
        return shallow_copy(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhysicalNoise) and write_tree(self._model) == write_tree(
            model_of(other)
        )

    def __repr__(self) -> str:
        generators = sum(len(layer.rates) for layer in self._model.layers)
        return f"<PhysicalNoise: {len(self._model.layers)} layers, {generators} generators>"


def model_of(noise: PhysicalNoise) -> NoiseModel:
    """Unwrap a user's model."""
    return noise._model


def as_physical(model: NoiseModel) -> PhysicalNoise:
    """Wrap a model for the user."""
    noise = PhysicalNoise()
    noise._model = model
    return noise
