"""Pickles from before there were versions: an Estimator of commit 18d0e58, and a noise model.

Such a pickle names each internal class where it then was, and holds its attributes as they then
were. :func:`restore_names` lets every one of those names be found. The other functions turn the
old state of a public object into its tree of version 1.

They read an internal object by its old attributes alone, and call nothing on it. So it may be a
stand-in, or an instance of today's class of that name, which then serves as a mere shell. Today's
classes can be renamed, moved or removed. The samples in the tests tell if one that keeps its name
can no longer be a shell, as when it gains ``__slots__`` or ``__setstate__``.
"""

from __future__ import annotations

import json
import sys
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

from .._pickling import FORMS, Tree
from ..errors import EDPECError

_PACKAGE = "qiskit_stpec"


class Attributes:
    """Stands in for a class that was pickled as its attributes."""


class Arguments(tuple):
    """Stands in for a class that was pickled as its arguments, as a named tuple is."""

    def __new__(cls, *arguments: Any) -> Arguments:
        return super().__new__(cls, arguments)


# Where the Estimator and its public parts were.
PUBLIC = (
    "estimator.estimator.EDPECEstimator",
    "estimator.options.EDPECOptions",
    "execution.simulator.public.PauliNoiseSimulator",
    "learning.options.LearningOptions",
    "noise.physical.PhysicalNoise",
)
STAND_INS: dict[str, type] = {
    "_cache.Cache": Arguments,
    "estimator.connection.Connection": Attributes,
    "execution.runtime.device.RuntimeDevice": Attributes,
    "execution.runtime.options.JobOptions": Attributes,
    "execution.runtime.reference.Reference": Attributes,
    "execution.runtime.template.Templates": Arguments,
    "execution.simulator.device.SimulatedDevice": Attributes,
    "learning.knowledge.Knowledge": Attributes,
    "learning.probes.Label": Arguments,
    "learning.probes.Probe": Attributes,
    "learning.readings.Readings": Attributes,
    "learning.scope.Scope": Attributes,
    "learning.scope.Support": Arguments,
    "learning.stabilisers.Stabilisers": Arguments,
    "noise.composition.Parts": Attributes,
    "noise.layer.LayerNoise": Attributes,
    "noise.model.NoiseModel": Attributes,
    "planning.models.Guesser": Attributes,
    "planning.planner.Planner": Attributes,
    "runs.memory.Kept": Arguments,
    "runs.memory.Memory": Attributes,
    "spacetime.checks.Parity": Attributes,
    "spacetime.circuit.Layer": Attributes,
    "spacetime.circuit.LayeredCircuit": Attributes,
}


def restore_names() -> None:
    """Give each old name that the package no longer has its public class or its stand-in."""
    public = {path: FORMS[path.rpartition(".")[2]].kind for path in PUBLIC}
    for path, kind in (public | STAND_INS).items():
        module, _, name = f"{_PACKAGE}.{path}".rpartition(".")
        vars(_module(module)).setdefault(name, kind)


def _module(name: str) -> ModuleType:
    """Return a module of the package. If it is gone, an empty one takes its place."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
    parent, _, last = name.rpartition(".")
    module = sys.modules[name] = ModuleType(name, "Holds names that old pickles ask for.")
    setattr(_module(parent), last, module)
    return module


def options(state: Tree) -> Tree:
    """Return the tree of options, from pydantic's state."""
    return {"fields": state["__dict__"], "given": sorted(state["__pydantic_fields_set__"])}


def job(state: Tree) -> NoReturn:
    """Refuse a job, since those releases had no pickled form for one."""
    raise EDPECError("This job's pickle cannot be read. Use its saved file, or EDPECJob.recover.")


def noise(state: Tree) -> Tree:
    """Return the tree of a ``PhysicalNoise``. In 0.1.0 it had no model inside."""
    if "_model" in state:
        return _model(vars(state["_model"]))
    deviations = {key.removesuffix("_deviations"): v for key, v in state["_deviations"].items()}
    return _model(
        {
            "layers": state["_layers"],
            "flips": state["_flips"],
            "flip_deviations": deviations,
            "spacetime": state["_spacetime"],
            "provenance": json.loads(state["_provenance"]),
            "joint_readout": {},
            "gate_level": False,
        }
    )


def _model(old: Tree) -> Tree:
    """Return a model as a noise file of version 2."""
    joint = [
        {"qubits": pair, "probability": chance}
        | ({"deviations": old["joint_deviations"][pair]} if old["joint_deviations"] else {})
        for pair, chance in old["joint_readout"].items()
    ]
    return {
        "format": "qiskit-stpec-noise",
        "version": 2,
        "layers": [_layer_noise(vars(layer)) for layer in old["layers"]],
        **old["flips"],
        **{f"{name}_deviations": rows for name, rows in old["flip_deviations"].items()},
        "spacetime": [{"rate": rate, "parts": parts} for rate, parts in old["spacetime"]],
        "joint_readout": joint,
        "model": "gates" if old["gate_level"] else "layers",
        "provenance": old["provenance"],
    }


def _layer_noise(old: Tree) -> Tree:
    generators = [[*pauli, r] for pauli, r in zip(old["generators"], old["rates"], strict=True)]
    tree = {"gate": old["gate"], "pairs": old["pairs"], "generators": generators}
    return tree | ({"deviations": old["deviations"]} if old["deviations"].size else {})


def simulator(state: Tree) -> Tree:
    """Return the tree of a simulator, which may be an Estimator's mode."""
    device = vars(state["_device"])
    return {
        "noise": _model(vars(device["_noise"]) | {"gate_level": device["_gate_level"]}),
        "leakage": device["_leakage"],
        "entropy": device["_seeds"].entropy,
        "spawned": device["_seeds"].n_children_spawned,
    }


def _circuit(old: Tree) -> Tree:
    layers = map(vars, old["layers"])
    return {
        "qubits": old["qubits"],
        "layers": [[each["gate"], each["pairs"], each.get("instructions", ())] for each in layers],
        "cliffords": old["cliffords"],
        "rotations": old["rotations"],
    }


def _check(old: Tree) -> Tree:
    return {name: old[name] for name in ("name", "letters", "qubits", "middle", "value")}


def estimator(state: Tree) -> Tree:
    """Return the tree of an Estimator of 18d0e58. Its planner and guesser held only caches."""
    connection = vars(state["_connection"])
    device, local, remote, seeds = vars(connection["_device"]), connection["mode"], None, None
    if "fractional" in device:
        remote = [device["key"], device["backend"], device["fractional"]]
    elif "backend" in device:
        local = device["_executor"].mode or device["backend"]
        seeds = device["_seeds"] and device["_seeds"].bit_generator.state
    return {
        "options": state["_options"],
        "local": local,
        "remote": remote,
        "conditions": connection["_conditions"],
        "seeds": seeds,
        "fits": [_kept(key, *kept) for key, kept in vars(state["_memory"])["_kept"].items()],
        "runs": state["_runs"],
    }


def _kept(key: tuple[Any, ...], knowledge: Any, targets: Any) -> Tree:
    old = vars(knowledge)
    scope = vars(old["scope"])
    return {
        "conditions": key[0],
        "instructions": key[1],
        "gate_level": key[2],
        "fit": {
            "scope": {"supports": [list(support) for support in scope["supports"]]}
            | {name: scope[name] for name in ("qubits", "gate_level", "symmetric")},
            "readings": [_readings(vars(readings)) for readings in old["readings"]],
            **{name: old[name] for name in ("leakage_filter", "rates")},
        },
        "targets": [
            [_circuit(vars(circuit)), [_check(vars(check)) for check in checks]]
            for circuit, checks in targets
        ],
    }


def _readings(old: Tree) -> list[Any]:
    probe = vars(old["probe"])
    rest = (probe[name] for name in ("qubits", "edges", "depth", "first", "between", "basis"))
    return [[list(probe["label"]), *rest], old["sums"], old["kept"], old["attempted"]]
