"""The trees that pickles hold. Version 2 has added angle errors and the calibration id.

Beside JSON types, tuples and arrays, such a tree may hold public objects: ours, which have trees of
their own, and those of Qiskit and Runtime. The fields of options and plans are stored under their
own names, which are public and never change. A field that a pickle lacks takes the default that
its class declares, so a new field of either needs a default there, and nothing here.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel
from qiskit.primitives import PubResult

from .._pickling import Form, Tree
from ..errors import EDPECError
from ..execution.instructions import Instructions
from ..execution.runtime.reference import Reference
from ..execution.simulator.public import PauliNoiseSimulator, device_of
from ..learning.noise_fit import NoiseFit
from ..learning.options import LearningOptions
from ..logical.noise import LogicalNoise, as_logical, faults_of
from ..logical.whole import CircuitFaults
from ..noise.file import read_tree, write_tree
from ..noise.physical import PhysicalNoise, as_physical, model_of
from ..report.display import EDPECPubResult
from ..report.plan import Plan
from ..report.plans import Plans
from ..spacetime.faults import FaultTable
from ..spacetime.frame import build_frame
from ..spacetime.requests import read_check, write_check
from . import old_pickles
from .circuits import read_circuit, write_circuit
from .learning import read_fit, write_fit


class SavedMode(NamedTuple):
    """An Estimator's mode, without any connection to a service.

    Attributes:
        mode: A local backend, session or simulator itself, or the name of a remote one.
        conditions: Names the settings under which a run would learn, which a name does not tell.
        seeds: The state of the generator that seeds Aer's jobs, if they are seeded.
    """

    mode: Any
    conditions: str
    seeds: Tree | None = None


class SavedFit(NamedTuple):
    """One fit of an Estimator's memory, after the three things that it is kept under."""

    conditions: str
    instructions: Instructions
    gate_level: bool
    fit: NoiseFit


class SavedEstimator(NamedTuple):
    """All of an Estimator but its caches. ``runs`` counts those so far, and seeds the next."""

    options: Any
    mode: SavedMode
    fits: Sequence[SavedFit]
    runs: int


class SavedJob(NamedTuple):
    """A job that has ended. ``archive`` is the content of the file that it would save."""

    archive: bytes
    cancelled: bool
    dry: bool


def write_estimator(saved: SavedEstimator) -> Tree:
    """Return the tree of an Estimator."""
    mode = saved.mode.mode
    remote = isinstance(mode, Reference)
    return {
        "options": saved.options,
        "local": None if remote else mode,
        "remote": [mode.key, mode.backend, mode.fractional, mode.calibration_id, mode.on_ibm]
        if remote
        else None,
        "conditions": saved.mode.conditions,
        "seeds": saved.mode.seeds,
        "fits": [_write_saved_fit(fit) for fit in saved.fits],
        "runs": saved.runs,
    }


def read_estimator(tree: Tree) -> SavedEstimator:
    """Return the Estimator of a tree."""
    mode = tree["local"]
    if tree["remote"]:
        key, backend, fractional, *since_version_2 = tree["remote"]
        calibration_id, on_ibm = since_version_2 or (None, True)
        mode = Reference(
            key=key,
            backend=backend,
            fractional=fractional,
            calibration_id=calibration_id,
            on_ibm=on_ibm,
        )
    return SavedEstimator(
        options=tree["options"],
        mode=SavedMode(mode=mode, conditions=tree["conditions"], seeds=tree["seeds"]),
        fits=[_read_saved_fit(fit) for fit in tree["fits"]],
        runs=tree["runs"],
    )


def _write_saved_fit(saved: SavedFit) -> Tree:
    return {
        "conditions": saved.conditions,
        "instructions": saved.instructions,
        "states_instructions": saved.fit.instructions is not None,
        "gate_level": saved.gate_level,
        "fit": write_fit(saved.fit),
        "targets": [
            [write_circuit(circuit), [write_check(check) for check in checks]]
            for circuit, checks in saved.fit.targets
        ],
    }


def _read_saved_fit(tree: Tree) -> SavedFit:
    targets = tuple(
        (read_circuit(circuit), tuple(read_check(check) for check in checks))
        for circuit, checks in tree["targets"]
    )
    stated = tree["instructions"] if tree.get("states_instructions") else None
    return SavedFit(
        conditions=tree["conditions"],
        instructions=tree["instructions"],
        gate_level=tree["gate_level"],
        fit=replace(read_fit(tree["fit"]), targets=targets, instructions=stated),
    )


def write_job(saved: SavedJob) -> Tree:
    """Return the tree of a job."""
    return {"archive": saved.archive, "cancelled": saved.cancelled, "dry": saved.dry}


def read_job(tree: Tree) -> SavedJob:
    """Return the job of a tree."""
    return SavedJob(archive=tree["archive"], cancelled=tree["cancelled"], dry=tree["dry"])


def options_form(kind: type[BaseModel]) -> Form:
    """Return the form of a class of options."""
    return Form(kind, _write_options, _fill_options, old_pickles.options)


def _write_options(options: BaseModel) -> Tree:
    return {"fields": dict(options), "given": sorted(options.model_fields_set)}


def _fill_options(options: BaseModel, tree: Tree) -> None:
    kind = type(options)
    _refuse_newer(tree["fields"], kind.model_fields)
    # An option that was left at None takes today's default, which may be a safer one.
    stored = {k: v for k, v in tree["fields"].items() if v is not None or k in tree["given"]}
    built = kind.model_construct(set(tree["given"]), **stored)
    BaseModel.__setstate__(options, built.__getstate__())
    _add_defaults(options)


def _refuse_newer(stored: Tree, known: Iterable[str]) -> None:
    if unknown := sorted(stored.keys() - set(known)):
        raise EDPECError(f"The pickle has the newer fields {unknown}. Upgrade qiskit-stpec.")


def _add_defaults(options: BaseModel) -> None:
    """Complete nested options, since Runtime's gain fields too."""
    for name, field in type(options).model_fields.items():
        if name not in vars(options):
            vars(options)[name] = field.get_default(call_default_factory=True)
        elif isinstance(nested := vars(options)[name], BaseModel):
            _add_defaults(nested)


def _write_noise(noise: PhysicalNoise) -> Tree:
    return write_tree(model_of(noise))


def _fill_noise(noise: PhysicalNoise, tree: Tree) -> None:
    vars(noise).update(vars(as_physical(read_tree(tree))))


def _write_simulator(simulator: PauliNoiseSimulator) -> Tree:
    device = device_of(simulator)
    return {
        "noise": write_tree(device.given_noise),
        "leakage": device.leakage,
        "entropy": device.seeds.entropy,
        "spawned": device.seeds.n_children_spawned,
    }


def _fill_simulator(simulator: PauliNoiseSimulator, tree: Tree) -> None:
    noise = as_physical(read_tree(tree["noise"]))
    PauliNoiseSimulator.__init__(simulator, noise, leakage=tree["leakage"])
    seeds = np.random.SeedSequence(tree["entropy"], n_children_spawned=tree["spawned"])
    device_of(simulator).seeds = seeds


def _write_logical_noise(noise: LogicalNoise) -> Tree:
    faults = faults_of(noise)
    return {
        "order": noise.order,
        "circuit": write_circuit(faults.frame.circuit),
        "checks": [write_check(check) for check in faults.checks],
        "starts": faults.table.starts,
        "sites": faults.table.sites,
        "letters": faults.table.letters,
        "rates": faults.table.rates,
        "kinds": faults.table.kinds,
        "sources": faults.table.sources,
        "deviations": faults.table.deviations,
    }


def _fill_logical_noise(noise: LogicalNoise, tree: Tree) -> None:
    table = FaultTable(
        starts=tree["starts"],
        sites=tree["sites"],
        letters=tree["letters"],
        rates=tree["rates"],
        kinds=tree["kinds"],
        sources=tree["sources"],
        deviations=tree["deviations"],
    )
    checks = tuple(read_check(check) for check in tree["checks"])
    faults = CircuitFaults(build_frame(read_circuit(tree["circuit"])), table, checks)
    vars(noise).update(vars(as_logical(faults, tree["order"])))


def _write_plan(plan: Plan) -> Tree:
    return {field.name: getattr(plan, field.name) for field in fields(plan)}


def _fill_plan(plan: Plan, tree: Tree) -> None:
    _refuse_newer(tree, [field.name for field in fields(plan)])
    type(plan).__init__(plan, **tree)


def _write_result(result: EDPECPubResult) -> Tree:
    return {"data": result.data, "metadata": result.metadata}


def _fill_result(result: EDPECPubResult, tree: Tree) -> None:
    PubResult.__init__(result, tree["data"], tree["metadata"])


# The forms of the Estimator, its options and its job are made in ``estimator/pickling.py``.
LOWER_FORMS = {
    "LearningOptions": options_form(LearningOptions),
    "PhysicalNoise": Form(PhysicalNoise, _write_noise, _fill_noise, old_pickles.noise, ["_model"]),
    "PauliNoiseSimulator": Form(
        PauliNoiseSimulator, _write_simulator, _fill_simulator, old_pickles.simulator, ["_device"]
    ),
    "LogicalNoise": Form(
        LogicalNoise, _write_logical_noise, _fill_logical_noise, own=["_whole", "_order"]
    ),
    "Plan": Form(Plan, _write_plan, _fill_plan),
    "Plans": Form(Plans, lambda plans: {"plans": list(plans)}, lambda p, t: p.extend(t["plans"])),
    "EDPECPubResult": Form(EDPECPubResult, _write_result, _fill_result),
}
