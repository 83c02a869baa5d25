"""Lay a run out as jobs, draw each job's corrections, and submit it."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import EDPECError
from ..execution.codec import encode
from ..execution.experiment import Device, DeviceJob, Experiment
from ..execution.splitting import Demand, split
from ..logical.events import Events
from ..logical.strategy import Strategy
from ..logical.terms import TermFaults
from ..noise.file import read_tree, write_tree
from ..noise.model import NoiseModel
from ..planning.choice import Choice
from ..planning.setting import CALIBRATION, Piece, Pub, Setting
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from .manifest import Manifest


def _circuit(pub: Pub, piece: Piece) -> tuple[LayeredCircuit, str]:
    qubits = pub.task.circuit.qubits
    if piece.setting == CALIBRATION:
        return LayeredCircuit.idle(qubits), "Z" * len(qubits)
    return pub.task.bound(piece.point), pub.settings[piece.setting].basis


def lay_out(
    pubs: Sequence[Pub],
    wholes: Sequence[Piece],
    noises: Sequence[NoiseModel],
    device: Device,
    leakage_filter: bool,
    entropy: int,
) -> Manifest:
    """Divide whole experiments among jobs."""
    trees = [write_tree(noise) for noise in noises]
    empty = Manifest(str(uuid.uuid4()), str(entropy), leakage_filter, trees, list(pubs), [])
    demands = [
        Demand(
            *_circuit(pub := pubs[whole.pub], whole),
            whole.randomizations,
            pub.shots_per_randomization,
            len(pub.task.observables.terms),
        )
        for whole in wholes
    ]
    # Runtime's base64 adds a third, which its compression more than takes back.
    jobs = split(demands, device, reserved_bytes=len(empty.encoded))
    pieces = [[wholes[i]._replace(randomizations=count) for i, count in job] for job in jobs]
    return replace(empty, jobs=pieces)


def restore_scene(manifest: Manifest, pub: Pub, setting: Setting, terms: np.ndarray) -> TermFaults:
    """Rebuild a setting's fault table, for any terms in its basis."""
    noise = read_tree(manifest.noises[pub.noise])
    frame = build_frame(pub.task.circuit)
    return TermFaults(frame, noise, setting.basis, setting.checks, terms, merge=pub.light_cone)


def marked_faults(scene: TermFaults, rows: np.ndarray) -> np.ndarray:
    """Mark the faults that stand for some rows of the table."""
    return np.isin(np.arange(len(scene.faults.rates)), scene.faults.fault_of_row[rows])


def _restore_choice(manifest: Manifest, pub: Pub, setting: Setting) -> Choice:
    scene = restore_scene(manifest, pub, setting, pub.task.observables.terms[setting.terms])
    strategy = Strategy(scene.faults, pub.order, scene.cones, setting.used, pub.light_cone)
    if not np.allclose(strategy.log_gamma, setting.log_gamma, rtol=1e-9, atol=1e-12):
        raise EDPECError(
            "This release weighs the run's corrections differently from the one that began it. "
            "Take result(partial=True), or start a new run and merge the two."
        )
    return Choice(scene, strategy)


class Submitter:
    """Submits the jobs of one run."""

    def __init__(self, manifest: Manifest, choices: Sequence[Sequence[Choice]] = ()) -> None:
        self._manifest = manifest
        self._choices = {
            (pub, setting): choice
            for pub, listed in enumerate(choices)
            for setting, choice in enumerate(listed)
        }

    def submit(self, slot: int, device: Device) -> DeviceJob:
        """Submit one job. Its corrections travel with it, so nothing has to be drawn again."""
        manifest = self._manifest
        seed = np.random.SeedSequence(int(manifest.entropy), spawn_key=(slot,))
        rng = np.random.default_rng(seed)
        experiments, drawn = zip(*(self._draw(p, rng) for p in manifest.jobs[slot]), strict=True)
        payload = {"run": manifest.encoded, "slot": slot, "corrections": encode(drawn)}
        shots = manifest.pubs[manifest.jobs[slot][0].pub].shots_per_randomization
        return device.submit(experiments, shots, manifest.leakage_filter, payload)

    def _draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, Any]:
        pub, count = self._manifest.pubs[piece.pub], piece.randomizations
        if piece.setting == CALIBRATION:
            return Experiment(*_circuit(pub, piece), count), None
        key = piece.pub, piece.setting
        if key not in self._choices:
            self._choices[key] = _restore_choice(self._manifest, pub, pub.settings[piece.setting])
        scene, strategy, _ = self._choices[key]
        events = strategy.draw(count, rng)
        rows = scene.faults.rows[events.faults]
        members, sites, letters = scene.table.expand(rows)
        insertions = np.c_[events.randomizations[events.owners[members]], sites, letters]
        insertions = insertions[np.argsort(insertions[:, 0], kind="stable")]
        stored = Events(events.randomizations, events.negative, events.sizes, rows)
        record = {"events": vars(stored), "weights": vars(strategy.weigh(events, count))}
        return Experiment(*_circuit(pub, piece), count, insertions), record
