"""The stored form of a manifest, which travels with each job and is part of a saved run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..execution.codec import decode, encode
from ..execution.instructions import Instructions, own_instructions
from ..noise.file import read_tree, write_tree
from ..noise.layer import layer_key
from ..noise.schema import check_version
from ..parts.manifest import Manifest, Piece, Round
from ..strategy.design import Design
from ..strategy.policy import Policy
from .learning import read_study, write_study
from .migrations import upgraded
from .settings import read_design, write_design

VERSION = 5


def write_manifest(manifest: Manifest) -> np.ndarray:
    """Return a manifest as an array of bytes, in the newest version."""
    noises = list(dict.fromkeys(s.noise for design in manifest.designs for s in design.settings))
    return encode(
        {
            "run_id": manifest.run_id,
            "entropy": manifest.entropy,
            "policy": _write_policy(manifest.policy),
            "designs": [write_design(design, noises) for design in manifest.designs],
            "study": manifest.study and write_study(manifest.study),
            "instructions": manifest.instructions,
            "rounds": [_write_round(each) for each in manifest.rounds],
            "stepwise": manifest.stepwise,
            "plans": manifest.plans,
            "device": manifest.device,
            "device_settings": manifest.device_settings,
            "drift": manifest.drift,
            "noises": [write_tree(noise.without_notes()) for noise in noises],
            "version": VERSION,
        }
    )


def read_manifest(data: np.ndarray | bytes) -> Manifest:
    """Return the manifest that some bytes hold, in any version."""
    tree = decode(data)
    check_version(tree["version"], VERSION)
    tree = upgraded(tree)
    noises = [read_tree(noise) for noise in tree["noises"]]
    designs = [read_design(design, noises) for design in tree["designs"]]
    return Manifest(
        run_id=tree["run_id"],
        entropy=tree["entropy"],
        policy=_read_policy(tree["policy"]),
        designs=designs,
        study=tree["study"] and read_study(tree["study"]),
        instructions=_read_instructions(tree["instructions"], designs),
        rounds=[_read_round(each) for each in tree["rounds"]],
        stepwise=tree["stepwise"],
        plans=tree["plans"],
        device=tree["device"],
        device_settings=tree["device_settings"],
        drift=tree["drift"],
    )


def _read_instructions(tree: Sequence[Any] | None, designs: Sequence[Design]) -> Instructions:
    """``None`` stands for those of the circuits whose noise is learned."""
    if tree is None:
        return own_instructions(design.task.circuit for design in designs if design.learns)
    return tuple((layer_key(*layer), tuple(names)) for layer, names in tree)


def _write_policy(policy: Policy) -> dict[str, Any]:
    return {
        "order": policy.order,
        "post_select": policy.post_select,
        "light_cone": policy.light_cone,
        "measure_mitigation": policy.measure_mitigation,
        "leakage_filter": policy.leakage_filter,
        "validation": policy.validation,
        "adaptive": policy.adaptive,
        "num_randomizations": policy.num_randomizations,
        "shots_per_randomization": policy.shots_per_randomization,
        "max_shots": policy.max_shots,
        "max_qpu_seconds": policy.max_qpu_seconds,
        "shading": policy.shading,
        "bias_tolerance": policy.bias_tolerance,
    }


def _read_policy(tree: Mapping[str, Any]) -> Policy:
    return Policy(
        order=tree["order"],
        post_select=tree["post_select"],
        light_cone=tree["light_cone"],
        measure_mitigation=tree["measure_mitigation"],
        leakage_filter=tree["leakage_filter"],
        validation=tree["validation"],
        adaptive=tree["adaptive"],
        num_randomizations=tree["num_randomizations"],
        shots_per_randomization=tree["shots_per_randomization"],
        max_shots=tree["max_shots"],
        max_qpu_seconds=tree["max_qpu_seconds"],
        shading=tree["shading"],
        bias_tolerance=tree["bias_tolerance"],
    )


def _write_round(stored: Round) -> list[Any]:
    jobs = [[_write_piece(piece) for piece in job] for job in stored.jobs]
    return [stored.name, jobs, stored.overhead]


def _read_round(tree: Sequence[Any]) -> Round:
    name, jobs, overhead = tree
    pieces = [[_read_piece(piece) for piece in job] for job in jobs]
    return Round(name=name, jobs=pieces, overhead=overhead)


def _write_piece(piece: Piece) -> list[Any]:
    return [piece.part, piece.place, piece.randomizations, piece.shots, piece.weight, piece.seconds]


def _read_piece(tree: Sequence[Any]) -> Piece:
    part, place, randomizations, shots, weight, seconds = tree
    return Piece(part, tuple(place), randomizations, shots, weight, seconds)
