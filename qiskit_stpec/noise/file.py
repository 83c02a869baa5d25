"""The form of the noise file, which the arguments of ``PhysicalNoise`` have too."""

from __future__ import annotations

import json
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from ..errors import EDPECError
from . import schema
from .angle_errors import AngleErrors
from .layer import RZZ, LayerNoise, angle_of, kind_of
from .model import FLIPS, NoiseModel

FORMAT = "qiskit-stpec-noise"
VERSION = 3
_DEVIATIONS = tuple(f"{name}_deviations" for name in FLIPS)
BY_QUBIT = (*FLIPS, *_DEVIATIONS)
_KEYS = (
    "layers",
    *BY_QUBIT,
    "joint_readout",
    "spacetime",
    "angle_errors",
    "instructions",
    "model",
    "provenance",
)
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


def read_fields(fields: Mapping[str, Any]) -> NoiseModel:
    """Validate the keys of a file."""
    layers = schema.read_layers(fields.get("layers", ()))
    flips = {name: schema.read_flips(fields.get(name), name) for name in FLIPS}
    spacetime = schema.read_spacetime(fields.get("spacetime", ()))
    deviations = {
        name: schema.read_deviations(fields.get(key), key)
        for name, key in zip(FLIPS, _DEVIATIONS, strict=True)
    }
    try:
        provenance = json.loads(json.dumps(fields.get("provenance")))
    except (TypeError, ValueError) as error:
        raise EDPECError(f"provenance must be made of JSON types: {error}.") from None
    if (kind := fields.get("model", "layers")) not in ("layers", "gates"):
        raise EDPECError(f'model is {kind!r}, but must be "layers" or "gates".')
    joint = schema.read_joint_readout(fields.get("joint_readout", ()))
    angle_errors = schema.read_angle_errors(fields.get("angle_errors", ()))
    return NoiseModel(
        layers,
        flips,
        spacetime,
        deviations,
        provenance,
        *joint,
        kind == "gates",
        angle_errors,
        schema.read_instructions(fields.get("instructions")),
    )


def read_tree(tree: Any) -> NoiseModel:
    """Validate a whole file."""
    if not isinstance(tree, dict) or tree.get("format") != FORMAT:
        raise EDPECError(f'is not a noise file: it must be an object with "format": "{FORMAT}".')
    schema.check_version(tree.get("version"), VERSION)
    if "layers" not in tree:
        raise EDPECError("lacks the key 'layers'. Add it.")
    # In an older version the newer keys are the user's own notes.
    has_rzz = _has_rzz(tree["layers"])
    version = max(tree["version"], _RZZ_SINCE * has_rzz)
    keys = [key for key in _KEYS if _SINCE.get(key, 1) <= version]
    fields = {key: tree[key] for key in keys if key in tree}
    others = {k: v for k, v in tree.items() if k not in (*keys, "format", "version")}
    for key in others:
        # A misspelt "readout" that is passed over would give wrong values in silence.
        if meant := get_close_matches(key.lower()[:40], keys, n=1, cutoff=0.8):
            raise EDPECError(f"has the unknown key {key!r}. Rename it to {meant[0]!r}.")
    if others:
        given = fields.get("provenance")
        given = {} if given is None else given
        fields["provenance"] = others | (given if isinstance(given, dict) else {"note": given})
    return read_fields(fields)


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
