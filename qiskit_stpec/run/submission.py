"""Lay a round out as jobs, draw each job's corrections, and submit it."""

from __future__ import annotations

import sys
import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from ..budget.learning import Purchase
from ..budget.manifest import Manifest, Round
from ..budget.pieces import Piece, Role, circuit_of, demands_of, qpu_seconds, with_overhead
from ..errors import EDPECError
from ..execution.compensation import compensate
from ..execution.experiment import Device, DeviceJob, Experiment
from ..execution.instructions import with_instructions
from ..execution.splitting import split
from ..logical.events import Events
from ..noise.angle_errors import AngleErrors
from ..statistics.counts import Corrections
from ..storage.jobs import write_payload
from ..storage.manifest import write_manifest

# A piece takes about this much of the manifest's JSON, in each job that holds a part of it.
_PIECE_BYTES = 72


def add_round(manifest: Manifest, purchase: Purchase, device: Device) -> Manifest:
    """Return the manifest with further jobs, among which the purchase is divided."""
    manifest, wholes = replace(manifest, study=purchase.study), purchase.pieces
    designs, study, leakage_filter = (
        manifest.designs,
        manifest.study,
        manifest.policy.leakage_filter,
    )
    demands = demands_of(wholes, designs, study)
    # Runtime's base64 adds a third, which its compression more than takes back.
    reserved = len(write_manifest(manifest)) + _PIECE_BYTES * len(wholes)
    jobs = split(demands, device, reserved, leakage_filter)
    overhead = len(jobs) * device.job_overhead
    each = qpu_seconds(wholes, designs, study, device, leakage_filter)
    each /= [whole.randomizations for whole in wholes]
    pieces = []
    for job in jobs:
        seconds = with_overhead(
            np.array([each[i] * count for i, count in job]), overhead / len(jobs)
        )
        timed = zip(job, seconds.tolist(), strict=True)
        pieces.append([wholes[i]._replace(randomizations=n, seconds=own) for (i, n), own in timed])
    learning = [whole.total for whole in wholes if whole.role == Role.LEARNING]
    first = not manifest.rounds or manifest.measures_angles
    if learning and first and not (designs and device.is_simulator):
        print(f"Learning noise: {len(learning)} settings, {sum(learning):,} shots", file=sys.stderr)
    added = Round(uuid.uuid4().hex, pieces, overhead)
    return replace(manifest, rounds=[*manifest.rounds, added])


def continuing(manifest: Manifest, device: Device) -> Device:
    """Return a device under the options that a run began with, or refuse one that cannot go on."""
    if manifest.device not in (None, device.name):
        raise EDPECError(
            f"The run began on {manifest.device or 'the simulator'}, and this mode is for "
            f"{device.name or 'the simulator'}. Its noise model and its calibration hold for "
            "the first alone. Pass a mode for that device, or start a new run."
        )
    began, now = (s.get("calibration_id") for s in (manifest.device_settings, device.settings))
    if manifest.device_settings and began != now:
        raise EDPECError(
            f"The run began under calibration_id={began!r}, and this mode has {now!r}. Its "
            "noise model holds for the first alone. Pass such a mode, or start a new run."
        )
    device = device.with_settings(manifest.device_settings)
    for design in manifest.designs:
        if design.settings:
            device.validate(design.task.circuit, manifest.policy.leakage_filter)
    return device


def submit(
    manifest: Manifest,
    slot: int,
    device: Device,
    dry_run: bool = False,
    time_limit: int | None = None,
) -> DeviceJob:
    """Submit one job. Its corrections travel with it, so nothing has to be drawn again."""
    seeds = np.random.SeedSequence(int(manifest.entropy), spawn_key=(slot,))
    rng, pieces = np.random.default_rng(seeds), manifest.jobs[slot]
    drafts, drawn = zip(*(_draw(manifest, piece, rng) for piece in pieces), strict=True)
    experiments = tuple(
        compensate(replace(draft, twirl_seed=seed), _errors_for(manifest, piece), rng)
        for draft, piece, seed in zip(drafts, pieces, seeds.spawn(len(pieces)), strict=True)
    )
    payload = write_payload(write_manifest(manifest), manifest.run_id, slot, drawn)
    given = experiments, pieces[0].shots, manifest.policy.leakage_filter, payload
    if dry_run:
        return device.dry_run(*given)
    return device.submit(*given) if time_limit is None else device.submit(*given, time_limit)


def _errors_for(manifest: Manifest, piece: Piece) -> AngleErrors:
    """Return the errors to take off a piece's angles. A measurement of them takes off none."""
    return AngleErrors() if piece.role == Role.ANGLES else manifest.angle_errors(piece.pub)


def _draw(manifest: Manifest, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, Any]:
    count = piece.randomizations
    bare = Experiment(*circuit_of(piece, manifest.designs, manifest.study), count)
    if piece.role >= Role.LEARNING:
        return replace(bare, circuit=with_instructions(bare.circuit, manifest.instructions)), None
    if piece.role != Role.CIRCUIT:
        return bare, None
    setting = manifest.designs[piece.pub].settings[piece.place]
    term_faults, strategy = setting.term_faults, setting.strategy
    events = strategy.draw(count, rng)
    rows = term_faults.faults.rows[events.faults]
    members, sites, letters = term_faults.table.expand(rows)
    insertions = np.c_[events.randomizations[events.owners[members]], sites, letters]
    insertions = insertions[np.argsort(insertions[:, 0], kind="stable")]
    stored = Events(events.randomizations, events.negative, events.sizes, rows)
    record = Corrections(stored, strategy.weigh(events, count))
    return replace(bare, insertions=insertions), record
