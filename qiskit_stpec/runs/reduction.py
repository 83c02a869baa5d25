"""Reduce a run's finished jobs: first fit their learning, and then weigh their circuits by it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import PubResult

from .._cache import Cache
from ..analysis.evidence import Evidence
from ..analysis.result import pub_result
from ..analysis.shots import PieceShots
from ..analysis.statistics import Estimates, estimate
from ..analysis.tally import Tally, tally_calibration, tally_setting, tally_twin
from ..errors import EDPECError
from ..execution.experiment import DeviceJob, Outcomes
from ..formats.jobs import read_corrections
from ..formats.version_1 import estimate_as_version_1, without_model_errors
from ..learning.drift import describe_drift
from ..learning.knowledge import Knowledge
from ..learning.readings import Readings, pool, read
from ..noise.model import NoiseModel
from ..planning.bill import split_bill
from ..planning.budget import Piece, Role
from ..planning.design import Design
from ..planning.manifest import Manifest

# PUBs whose shares of the rounds agree this closely share one fit.
_SHARE_STEPS = 32


def read_probes(
    manifest: Manifest, slot: int, outcomes: Sequence[Outcomes]
) -> list[tuple[int, Readings]]:
    """Return the role and the readings of each probe in a job."""
    pairs = zip(manifest.jobs[slot], outcomes, strict=True)
    probes = manifest.study.probes if manifest.study else ()
    return [(p.role, read(probes[p.place], shots)) for p, shots in pairs if p.role >= Role.LEARNING]


def tally_piece(
    design: Design,
    piece: Piece,
    outcomes: Outcomes,
    drawn: Any,
    model: NoiseModel | None,
    slot: int,
) -> Tally:
    """Reduce one piece of a PUB. Without stored weights, its setting weighs the events itself."""
    if piece.role == Role.CALIBRATION:
        return tally_calibration(outcomes, design.calibrated)
    if piece.role == Role.TWIN:
        return tally_twin(outcomes, design.twins[piece.place])
    setting, events = design.settings[piece.place], drawn.events
    if (weights := drawn.weights) is None:
        strategy = setting.choice.strategy
        own = replace(events, faults=strategy.faults.fault_of_row[events.faults])
        weights = strategy.weigh(own, piece.randomizations)
    weigher = setting.weigher(model or setting.noise)
    return tally_setting(outcomes, setting, weights, events, weigher, slot % 2)


class Reduction:
    """What some finished jobs say. It depends on those jobs and their manifest alone."""

    def __init__(
        self, manifest: Manifest, jobs: Mapping[int, DeviceJob], earlier: Reduction | None = None
    ) -> None:
        self.manifest, self.jobs = manifest, dict(sorted(jobs.items()))
        self._readings: dict[int, list[tuple[int, Readings]]] = earlier._readings if earlier else {}
        self._tallies: dict[int, tuple[Any, list[Any]]] = earlier._tallies if earlier else {}
        self._fits: Cache[Knowledge] = Cache(_SHARE_STEPS)

    def pieces(self) -> Iterator[tuple[int, Piece]]:
        """Yield each finished piece with its round."""
        for slot in self.jobs:
            yield from ((self.manifest.round_of[slot], piece) for piece in self.manifest.jobs[slot])

    def readings(self, *roles: int) -> Iterator[tuple[int, Readings]]:
        """Yield the readings of the rounds that count, each with its round."""
        for slot, job in self.jobs.items():
            number = self.manifest.round_of[slot]
            if any(self.manifest.rounds[number].worth) and any(
                p.role in roles for p in self.manifest.jobs[slot]
            ):
                if slot not in self._readings:
                    self._readings[slot] = read_probes(self.manifest, slot, job.result()[0])
                yield from (
                    (number, found) for role, found in self._readings[slot] if role in roles
                )

    @cached_property
    def drift(self) -> str:
        """Say how the run's own probes contradict the kept model, if they do."""
        if not (study := self.manifest.study) or not study.kept:
            return ""
        fresh = pool(found for _, found in self.readings(Role.CHECK, Role.LEARNING))
        return describe_drift(study.kept, fresh)

    @cached_property
    def learned(self) -> np.ndarray:
        """The learning shots of each round that counts."""
        shots = np.zeros(len(self.manifest.rounds))
        for number, found in self.readings(Role.LEARNING):
            shots[number] += found.attempted
        return shots

    @cached_property
    def shares(self) -> np.ndarray:
        """For each PUB, each round's share of its circuit's worth."""
        worth = np.zeros((len(self.manifest.designs), len(self.manifest.rounds)))
        for number, piece in self.pieces():
            if piece.role == Role.CIRCUIT:
                worth[piece.pub, number] += (
                    piece.total * self.manifest.rounds[number].worth[piece.pub]
                )
        return worth / np.maximum(worth.sum(axis=1, keepdims=True), 1e-300)

    def knowledge(self, pub: int | None = None) -> Knowledge | None:
        """Return what is known after the run, or the fit that one PUB is weighed by.

        For a PUB, each round's learning counts as that round's circuits do. A drift between
        rounds then cancels to first order.
        """
        if (study := self.manifest.study) is None or not self.learned.any():
            kept = study.kept if study else None
            if study and kept and kept.rates != study.options.rates:
                return self._fits.get(None, lambda: replace(kept, rates=study.options.rates))
            return kept
        weights = np.sign(self.learned)
        if pub is not None and study.kept is None and (self.shares[pub] * weights).any():
            shares = np.ceil(self.shares[pub] * _SHARE_STEPS - 0.01) * weights
            if np.count_nonzero(shares) > 1:
                shares = self.shares[self._like(pub)] / np.maximum(self.learned, 1) * weights
            weights = shares / shares.max()

        def fit() -> Knowledge:
            own = [r.weighted(weights[k]) for k, r in self.readings(Role.LEARNING) if weights[k]]
            first = Knowledge(
                study.scope, (), self.manifest.policy.leakage_filter, self.manifest.run_id
            )
            return replace(
                (study.kept or first).extended(study.scope, own), rates=study.options.rates
            )

        return self._fits.get(weights.tobytes(), fit)

    def _like(self, pub: int) -> int:
        """Find the first PUB with about the same shares."""
        steps = np.rint(self.shares * _SHARE_STEPS)
        return int(np.argmax((steps == steps[pub]).all(axis=1)))

    def models(self, pub: int) -> tuple[NoiseModel | None, NoiseModel | None, Any]:
        """Return the model that a PUB is weighed by, its smooth form, and the test of its fit."""
        design = self.manifest.designs[pub]
        if not design.learns:
            return None, None, design.settings[0].noise.stated("fit") if design.settings else None
        if (known := self.knowledge(pub)) is not None:
            return known.model, known.smooth, known.goodness
        if self.shares[pub].any():
            raise EDPECError(
                "None of the finished jobs holds the run's learning, so its shots cannot be "
                "weighed yet. Use resubmit() to run the rest."
            )
        return None, None, None

    def records(self, slot: int) -> Iterator[tuple[Piece, Outcomes, Any]]:
        """Yield each piece of a job that belongs to a PUB and counts, with its shots and draws."""
        outcomes, payload = self.jobs[slot].result()
        records = zip(self.manifest.jobs[slot], outcomes, read_corrections(payload), strict=True)
        return (record for record in records if record[0].pub >= 0 and self.worth(slot, record[0]))

    def worth(self, slot: int, piece: Piece) -> float:
        """Return what a piece's randomizations count for."""
        return self.manifest.rounds[self.manifest.round_of[slot]].worth[piece.pub]

    @cached_property
    def evidence(self) -> list[Evidence]:
        """The pooled tallies of each PUB."""
        designs = self.manifest.designs
        models = [self.models(pub) for pub in range(len(designs))]
        weighed_by = [model for model, _, _ in models]
        parts: list[list[tuple[Piece, Tally]]] = [[] for _ in designs]
        for slot in self.jobs:
            if self._tallies.get(slot, [None])[0] != weighed_by:
                self._tallies[slot] = (
                    weighed_by,
                    [
                        (p, tally_piece(designs[p.pub], p, shots, drawn, weighed_by[p.pub], slot))
                        for p, shots, drawn in self.records(slot)
                    ],
                )
            for piece, tally in self._tallies[slot][1]:
                if worth := self.worth(slot, piece):
                    parts[piece.pub].append((piece, tally * worth))
        return [Evidence.pool(d, p, *m) for d, p, m in zip(designs, parts, models, strict=True)]

    @cached_property
    def estimates(self) -> list[Estimates]:
        """The values of each PUB."""
        return list(map(estimate, self.evidence))

    @cached_property
    def _spent(self) -> list[dict[str, float]]:
        rounds = self.manifest.rounds
        timed = ((piece, piece.total * rounds[number].seconds) for number, piece in self.pieces())
        bills = split_bill(timed, self.manifest.designs)
        return [bill._asdict() | {"rounds": len(rounds)} for bill in bills]

    def result(self, pub: int, evidence: Evidence | None = None) -> PubResult:
        """Write a PUB's result, from its own evidence or from another reading of its shots."""
        if evidence is None and (errors := self.manifest.version_1_errors) is not None:
            plain = Reduction(without_model_errors(self.manifest), self.jobs)
            shots = (
                PieceShots(s, *r) for s in self.jobs for r in self.records(s) if r[0].pub == pub
            )
            design, today = self.manifest.designs[pub], plain.estimates[pub]
            found = estimate_as_version_1(design, errors[pub], shots, today)
            return pub_result(plain.evidence[pub], found, self._spent[pub], [], f"PUB {pub}")
        found = self.estimates[pub] if evidence is None else estimate(evidence)
        evidence = evidence or self.evidence[pub]
        notices = self._notices(pub, evidence) if evidence.design.learns else []
        return pub_result(evidence, found, self._spent[pub], notices, f"PUB {pub}")

    def _notices(self, pub: int, evidence: Evidence) -> list[str]:
        notices = []
        if self.manifest.drift:
            notices.append(
                f"the noise has changed since it was learned: {self.manifest.drift}. The run "
                "learned it afresh, and its values rest on the new model alone."
            )
        if self.drift:
            notices.append(
                f"the noise has changed since it was learned: {self.drift}. The values rest on "
                "the old model, and may be off beyond their error bars. Run again, which learns "
                "the noise afresh."
            )
        circuit, known = evidence.design.task.circuit, self.knowledge(pub)
        lost = [qubit for qubit in (known.fit.lost if known else ()) if qubit in circuit.wires]
        wires = [circuit.wires[qubit] for qubit in lost]
        if lost and any(setting.felt[:, wires].any() for setting in evidence.design.current):
            notices.append(
                f"the learning's signal on qubits {lost} is lost in the noise, so the values may "
                "be wrong. Avoid those qubits, or learn with lower depths and more shots."
            )
        return notices
