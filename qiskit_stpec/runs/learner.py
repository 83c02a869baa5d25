"""Learn by itself: run the probes that are still missing, wait for them, and fit them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import EDPECError
from ..execution.codec import encode
from ..execution.experiment import Device, DeviceJob, Experiment, JobFailed, Outcomes
from ..execution.instructions import Instructions, with_instructions
from ..execution.splitting import Demand, split
from ..execution.waiting import Progress, as_finished
from ..formats import jobs
from ..formats.circuits import write_circuit
from ..learning.noise_fit import NoiseFit
from ..learning.options import LearningOptions
from ..learning.probes import Probe, probes, reference
from ..learning.readings import Readings, pool, read
from ..learning.scope import Scope, Support
from ..shots.caps import too_much_learning

VERSION = 1


class Learner:
    """Collects readings from its own jobs, and from those of an earlier attempt."""

    def __init__(
        self,
        scope: Scope,
        options: LearningOptions,
        leakage_filter: Any,
        seed: int | None,
        instructions: Instructions = (),
    ) -> None:
        self._scope, self._options, self._leakage_filter = scope, options, leakage_filter
        self._instructions = instructions
        rng = np.random.default_rng(seed)
        self._wanted = [reference(scope.qubits, scope.edges)]
        for support in scope.supports:
            self._wanted += probes(support, options.depths, options.auxiliary_settings, rng, True)
        self._readings: list[Readings] = []

    def follow(self, planned: Sequence[Probe]) -> None:
        """Want a run's own probes in place of ours, for each layer that they span."""
        for support in self._scope.supports:
            if own := [probe for probe in planned if probe.spans(support)]:
                self._wanted = [p for p in self._wanted if p.label.layer != support.layer] + own

    def _missing(self) -> list[Probe]:
        """List the probes that no reading stands for yet."""
        done: dict[Any, list[Probe]] = {}
        for readings in self._readings:
            done.setdefault(readings.probe.label, []).append(readings.probe)
        return [
            probe
            for probe in self._wanted
            if not any(
                set(other.qubits) >= set(probe.qubits)
                and (not probe.depth or set(other.edges) >= set(probe.edges))
                for other in done.get(probe.label, ())
            )
        ]

    def learn(self, device: Device, max_shots: int | None) -> NoiseFit:
        """Run what is missing, unless that takes more than ``max_shots``."""
        count, shots = self._options.num_randomizations, self._options.shots_per_randomization
        missing = self._missing()
        if max_shots is not None and len(missing) * count * shots > max_shots:
            raise too_much_learning(len(missing) * count * shots, max_shots)
        announce(len(missing), len(missing) * count * shots)
        submitted: list[DeviceJob] = []
        try:
            demands = [Demand(probe.circuit, count, shots) for probe in missing]
            for job in split(demands, device, leakage_filter=self._leakage_filter):
                submitted.append(self._submit(device, [(missing[i], n) for i, n in job], shots))
            self.absorb(submitted, read_learning_job, len(missing) * count * shots)
            if missing := self._missing():
                raise EDPECError(f"{len(missing)} settings gave no shots")
        except Exception as error:
            raise EDPECError(
                f"The learning is incomplete ({error}). Its jobs are "
                f"{[job.job_id() for job in submitted]}. To run only what is missing, pass these "
                "ids to learn_noise as job_ids."
            ) from error
        scope = self._scope
        for probe in (readings.probe for readings in self._readings):
            layer = probe.label.layer
            supports = (Support(layer, probe.qubits, probe.edges),) if layer else ()
            scope |= Scope(supports, probe.qubits, symmetric=probe.label.kind != "once")
        readings = tuple(pool(self._readings))
        return NoiseFit(scope, readings, self._leakage_filter, rates=self._options.rates)

    def _submit(self, device: Device, chosen: Sequence[tuple[Probe, int]], shots: int) -> DeviceJob:
        experiments = [
            Experiment(with_instructions(probe.circuit, self._instructions), probe.basis, count)
            for probe, count in chosen
        ]
        settings = [[p.label, write_circuit(p.circuit), p.basis, p.edges] for p, _ in chosen]
        tree = {"version": VERSION, "leakage_filter": self._leakage_filter, "settings": settings}
        return device.submit(experiments, shots, self._leakage_filter, {"learning": encode(tree)})

    def absorb(self, jobs: Iterable[DeviceJob], reader: Reader, shots: int = 0) -> None:
        """Wait for jobs, and keep the readings of those that succeed."""
        waiting = dict(enumerate(jobs))
        sizes = dict.fromkeys(waiting, shots // max(len(waiting), 1))
        with Progress("Learning noise") as progress:
            done = [
                key for key, status in as_finished(waiting, sizes, progress) if status == "DONE"
            ]
        # Jobs end in any order, and a seed has to give one result.
        for key in sorted(done):
            try:
                leakage_filter, readings = reader(*waiting[key].result())
            except JobFailed:
                continue
            if readings and leakage_filter != self._leakage_filter:
                raise EDPECError(f"The jobs ran with leakage_filter={leakage_filter!r}. Pass that.")
            self._readings += readings


Reader = Callable[[Sequence[Outcomes], Mapping[str, Any]], tuple[Any, list[Readings]]]


def read_learning_job(
    outcomes: Sequence[Outcomes], payload: Mapping[str, Any]
) -> tuple[Any, list[Readings]]:
    """Return the leakage filter and the readings of a job that :class:`Learner` submitted."""
    if (job := jobs.read_learning_job(payload)) is None:
        return None, []
    return job.leakage_filter, [read(*pair) for pair in zip(job.probes, outcomes, strict=True)]


def announce(settings: int, shots: int) -> None:
    """State the cost of learning before it is submitted."""
    if settings:
        print(f"Learning noise: {settings} settings, {shots:,} shots", file=sys.stderr)
