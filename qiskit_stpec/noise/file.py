"""Between a ``NoiseModel`` and the tree of a noise file. ``schema.py`` says what that may hold."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..errors import EDPECError
from .angle_errors import AngleErrors
from .layer import RZZ, LayerNoise, angle_of, kind_of
from .model import FLIPS, NoiseModel
from .schema import LayerEntry, NoiseFields, SpacetimeEntry, as_angle_errors, check_version

FORMAT = "qiskit-stpec-noise"
VERSION = 3
_DEVIATIONS = tuple(f"{name}_deviations" for name in FLIPS)
BY_QUBIT = (*FLIPS, *_DEVIATIONS)
# The version that brought each key, where that is not the first.
_SINCE = {
    "readout_deviations": 2,
    "mid_circuit_readout_deviations": 2,
    "joint_readout": 2,
    "model": 2,
    "angle_errors": 3,
    "instructions": 3,
}
_RZZ_SINCE = 3


def read_fields(given: Mapping[str, Any]) -> NoiseModel:
    """Return the model for the keys of the newest version, or raise ``EDPECError``."""
    fields = NoiseFields.read(given)
    joint = {(flip.qubits[0], flip.qubits[1]): flip for flip in fields.joint_readout}
    return NoiseModel(
        layers=tuple(map(_read_layer, fields.layers)),
        flips={name: getattr(fields, name) for name in FLIPS},
        spacetime=tuple((entry.rate, _read_parts(entry)) for entry in fields.spacetime),
        flip_deviations={
            name: {qubit: np.array(row) for qubit, row in getattr(fields, key).items()}
            for name, key in zip(FLIPS, _DEVIATIONS, strict=True)
        },
        provenance=fields.provenance,
        joint_readout={pair: flip.probability for pair, flip in joint.items()},
        joint_deviations={
            pair: np.array(flip.deviations) for pair, flip in joint.items() if flip.deviations
        },
        gate_level=fields.model == "gates",
        angle_errors=as_angle_errors(fields.angle_errors),
        instructions={q: tuple(sorted(set(names))) for q, names in fields.instructions.items()},
    )


def _read_layer(entry: LayerEntry) -> LayerNoise:
    rates = np.array([rate for *_, rate in entry.generators])
    return LayerNoise(
        entry.name,
        tuple(map(tuple, entry.pairs)),
        tuple((letters, tuple(qubits)) for letters, qubits, _ in entry.generators),
        rates,
        np.array(entry.deviations) if entry.deviations else np.zeros((len(rates), 0)),
    )


def _read_parts(entry: SpacetimeEntry) -> tuple[tuple[int, str, tuple[int, ...]], ...]:
    return tuple((layer, letters, tuple(qubits)) for layer, letters, qubits in entry.parts)


def read_tree(tree: Any) -> NoiseModel:
    """Return the model in a parsed file of any version, or raise ``EDPECError``."""
    if not isinstance(tree, dict) or tree.get("format") != FORMAT:
        raise EDPECError(f'is not a noise file: it must be an object with "format": "{FORMAT}".')
    check_version(tree.get("version"), VERSION)
    if "layers" not in tree:
        raise EDPECError("lacks the key 'layers'. Add it.")
    return read_fields(_migrated(tree))


def _migrated(tree: dict[str, Any]) -> dict[str, Any]:
    """Return a file's keys as the newest version has them.

    Versions have only added keys. One that the file's version does not have is a note of the
    user's, and moves into ``provenance``.
    """
    version = max(tree["version"], _RZZ_SINCE * _has_rzz(tree["layers"]))
    keys = [key for key in NoiseFields.model_fields if _SINCE.get(key, 1) <= version]
    fields = {key: tree[key] for key in keys if key in tree}
    notes = {k: v for k, v in tree.items() if k not in (*keys, "format", "version")}
    for key in notes:
        # A misspelt "readout" that is passed over would give wrong values in silence.
        if meant := get_close_matches(key.lower()[:40], keys, n=1, cutoff=0.8):
            raise EDPECError(f"has the unknown key {key!r}. Rename it to {meant[0]!r}.")
    if notes:
        given = fields.get("provenance")
        given = {} if given is None else given
        fields["provenance"] = notes | (given if isinstance(given, dict) else {"note": given})
    return fields


def _has_rzz(layers: Any) -> bool:
    """Return whether some layers, which are not validated yet, have an rzz gate."""
    entries = layers if isinstance(layers, list) else ()
    return any(isinstance(entry, dict) and entry.get("gate") == RZZ for entry in entries)


def write_tree(model: NoiseModel) -> dict[str, Any]:
    """Undo :func:`read_tree`, in the oldest version that holds the model."""
    optional: dict[str, Any] = {
        name: {str(qubit): p for qubit, p in model.flips.get(name, {}).items()} for name in FLIPS
    }
    for name, key in zip(FLIPS, _DEVIATIONS, strict=True):
        optional[key] = {str(q): r.tolist() for q, r in model.flip_deviations.get(name, {}).items()}
    optional["spacetime"] = [
        {"rate": rate, "parts": [[k, letters, list(qubits)] for k, letters, qubits in parts]}
        for rate, parts in model.spacetime
    ]
    optional["joint_readout"] = [
        {"qubits": list(pair), "probability": chance}
        | ({"deviations": model.joint_deviations[pair].tolist()} if model.joint_deviations else {})
        for pair, chance in model.joint_readout.items()
    ]
    optional["angle_errors"] = write_angle_errors(model.angle_errors)
    optional["instructions"] = {str(q): list(names) for q, names in model.instructions.items()}
    optional["model"] = "gates" * model.gate_level
    present = {key: value for key, value in optional.items() if value}
    if model.provenance is not None:
        present["provenance"] = model.provenance
    layers = list(map(write_layer, model.layers))
    version = max(1, _RZZ_SINCE * _has_rzz(layers), *(_SINCE.get(key, 1) for key in present))
    return {"format": FORMAT, "version": version, "layers": layers, **present}


def write_angle_errors(errors: AngleErrors) -> list[dict[str, Any]]:
    """Write the value of ``angle_errors``."""
    return [
        {"qubits": list(pair), "angle": angle, "error": error, "std": std}
        for pair, angle, error, std in errors.entries
    ]


def write_layer(layer: LayerNoise) -> dict[str, Any]:
    """Write one entry of ``layers``."""
    gate = kind_of(layer.gate)
    entry = {
        "gate": gate,
        **({} if gate == layer.gate else {"angle": angle_of(layer.gate)}),
        "pairs": [list(pair) for pair in layer.pairs],
        "generators": [
            [letters, list(qubits), rate]
            for (letters, qubits), rate in zip(layer.generators, layer.rates.tolist(), strict=True)
        ],
    }
    return entry | ({"deviations": layer.deviations.tolist()} if layer.deviations.size else {})
