"""The stored form of a manifest, which travels with each job and is part of a saved run."""

from __future__ import annotations

from operator import attrgetter
from typing import Annotated, Any, Literal

import numpy as np

from ..execution.codec import decode, encode
from ..execution.instructions import own_instructions
from ..learning.study import Study
from ..logical.shade import Shading
from ..logical.strategy import Order
from ..noise.file import read_tree, write_tree
from ..noise.model import NoiseModel
from ..noise.schema import check_version
from ..parts.manifest import Manifest, Offer, Piece, Round
from ..strategy.policy import Policy
from .circuits import KeyRow, StoredGates, with_gates, write_gates
from .learning import GivenFilter, StoredStudy, write_study
from .migrations import upgraded
from .settings import StoredDesign, write_design
from .stored import Array, Count, Stored, Tree, read_by, refusing

VERSION = 6

_write_piece = attrgetter("part", "place", "randomizations", "shots", "weight", "seconds")
PieceRow = Annotated[
    Piece, read_by(tuple[str, tuple[int, ...], Count, Count, float, float], Piece._make)
]
OfferRow = Annotated[Offer, read_by(tuple[float, float], Offer._make)]
RoundRow = Annotated[Round, read_by(tuple[str, list[list[PieceRow]], float], Round._make)]


class StoredPolicy(Stored):
    """The options that a run was given."""

    order: Order | Literal["auto"]
    post_select: bool
    light_cone: bool
    measure_mitigation: bool
    leakage_filter: GivenFilter
    validation: bool
    adaptive: bool | Literal["auto"]
    num_randomizations: int | None
    shots_per_randomization: int | None
    max_shots: int | float | None
    max_qpu_seconds: float | None
    shading: Shading | Literal["auto", False]
    bias_tolerance: float | None
    average: bool = False
    budget_qpu_seconds: float | None = None
    extrapolation: bool | Literal["auto"] = False
    copies: int | Literal["auto"] = 1
    default_seconds: float | None = None
    default_total_shots: int | None = None


class StoredManifest(Stored):
    """A manifest. ``instructions`` is ``None`` for those of the circuits whose noise is learned."""

    run_id: str
    entropy: str
    policy: Annotated[Policy, StoredPolicy.read_as(Policy)]
    designs: list[StoredDesign]
    study: Annotated[Study, StoredStudy.read_as(Study)] | None
    instructions: tuple[tuple[KeyRow, tuple[str, ...]], ...] | None
    rounds: list[RoundRow]
    stepwise: bool
    plans: Array
    device: str | None
    device_settings: Tree
    drift: str
    expected_seconds: tuple[float, ...] = ()
    billed: bool = False
    prices: tuple[float, ...] = ()
    offers: tuple[OfferRow | None, ...] = ()
    gates: tuple[StoredGates, ...] = ()
    noises: list[Annotated[NoiseModel, read_by(Any, read_tree)]]
    version: int

    def read(self) -> Manifest:
        """Return the manifest."""
        designs = []
        for number, design in enumerate(self.designs):
            with refusing(f"designs[{number}]"):
                designs.append(design.read(self.noises))
        instructions = self.instructions
        if instructions is None:
            instructions = own_instructions(each.task.circuit for each in designs if each.learns)
        designs, omitted = with_gates(designs, self.gates), ("gates", "noises", "version")
        return self.build(Manifest, *omitted, designs=designs, instructions=instructions)


def write_manifest(manifest: Manifest, whole: bool = False) -> np.ndarray:
    """Return a manifest as an array of bytes, in the newest version.

    Unless it is wanted ``whole``, the users' own circuits are left out where they are large.
    """
    users = (user for d in manifest.designs for user in (*d.settings, d.forecast) if user)
    noises = list(dict.fromkeys(user.noise.whole for user in users))
    tree = StoredManifest.write(
        manifest,
        policy=StoredPolicy.write(manifest.policy),
        designs=[write_design(design, noises) for design in manifest.designs],
        study=manifest.study and write_study(manifest.study),
        rounds=[
            [each.name, [list(map(_write_piece, job)) for job in each.jobs], each.overhead]
            for each in manifest.rounds
        ],
        offers=[offer and list(offer) for offer in manifest.offers],
        gates=write_gates(manifest.designs, whole),
        noises=[write_tree(noise.without_notes()) for noise in noises],
        version=VERSION,
    )
    return encode(tree)


def read_manifest(data: np.ndarray | bytes) -> Manifest:
    """Return the manifest that some bytes hold, in any version, or raise ``EDPECError``."""
    with refusing("manifest"):
        tree = decode(data)
        check_version(tree["version"], VERSION)
        # An unknown key in an older version is one that is no longer read. In the newest, a later
        # release has added it, and the values may depend on it.
        newest = tree["version"] == VERSION
        stored = StoredManifest.model_validate(upgraded(tree), extra="forbid" if newest else None)
        return stored.read()
