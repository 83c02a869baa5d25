"""Lay a round out as jobs, draw each job's corrections, and submit it."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError
from ..execution.experiment import Device, Experiment, LeakageFilter
from ..execution.splitting import split
from ..parts.kinds import Parts
from ..parts.learning import Learning
from ..parts.manifest import Manifest, Round
from ..parts.part import Purchase
from ..rounds.timing import shot_seconds, with_seconds
from ..storage.jobs import Payload, write_payload
from ..storage.manifest import write_manifest

# A piece takes about this much of the manifest's JSON, in each job that holds a part of it.
_PIECE_BYTES = 72


def add_round(purchase: Purchase, device: Device) -> Manifest:
    """Return the purchase's manifest with further jobs, among which its pieces are divided."""
    manifest, wholes = purchase.manifest, purchase.pieces
    parts = Parts(manifest)
    demands = [parts.of(whole).demand(whole) for whole in wholes]
    # Runtime's base64 adds a third, which its compression more than takes back.
    reserved = len(write_manifest(manifest)) + _PIECE_BYTES * len(wholes)
    each_shot, jobs = shot_seconds(parts, wholes, device), []
    for job in split(demands, device, reserved, manifest.policy.leakage_filter):
        pieces = [wholes[index]._replace(randomizations=count) for index, count in job]
        jobs.append(with_seconds(pieces, each_shot[[i for i, _ in job]], device.job_overhead))
    learning = [whole.total for whole in wholes if whole.part == Learning.kind]
    if learning and not (manifest.begun or (manifest.designs and device.is_simulator)):
        print(f"Learning noise: {len(learning)} settings, {sum(learning):,} shots", file=sys.stderr)
    added = Round(uuid.uuid4().hex, jobs, len(jobs) * device.job_overhead)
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
            device.validate(design.circuit, manifest.policy.leakage_filter)
    return device


class Sending(NamedTuple):
    """One job, as the arguments of a device's ``submit``."""

    experiments: Sequence[Experiment]
    shots: int
    leakage_filter: LeakageFilter
    payload: Payload


def prepare(parts: Parts, slot: int) -> Sending:
    """Return the job for a slot. Its corrections travel with it, so none has to be drawn again."""
    manifest = parts.manifest
    seeds = np.random.SeedSequence(int(manifest.entropy), spawn_key=(slot,))
    rng, pieces = np.random.default_rng(seeds), manifest.jobs[slot]
    drafts, drawn = zip(*(parts.of(piece).send(piece, rng) for piece in pieces), strict=True)
    seeded = zip(drafts, seeds.spawn(len(pieces)), strict=True)
    experiments = tuple(replace(draft, twirl_seed=seed) for draft, seed in seeded)
    payload = write_payload(write_manifest(manifest), manifest.run_id, slot, drawn)
    return Sending(experiments, pieces[0].shots, manifest.policy.leakage_filter, payload)
