"""Run the characterisation experiments that are still missing, and fit all that were run."""

from __future__ import annotations

import sys
import threading
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import EDPECError
from ..execution.codec import decode, encode
from ..execution.experiment import Device, DeviceJob, Experiment, Outcomes
from ..execution.splitting import Demand, split
from ..execution.waiting import as_finished
from ..noise.layer import LayerKey, layer_key
from ..noise.model import NoiseModel
from ..noise.schema import check_version
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from .design import Label, LearningOptions, Probe, probes, reference
from .fit import fit
from .gauge import Target, choose_gauge
from .readings import Readings, read
from .unknowns import Unknowns

VERSION = 1
Edges = list[tuple[int, ...]]


class Learner:
    """Keeps every reading, so that all layers share one fit and one gauge."""

    def __init__(self, leakage_filter: bool) -> None:
        self.noise: NoiseModel | None = None
        self._leakage_filter = leakage_filter
        self._data: dict[Hashable, Readings] = {}
        self._edges: dict[Hashable, Edges] = {}
        self._targets: list[Target] = []
        # Jobs that were submitted and not read yet, with their shots.
        self._unread: dict[DeviceJob, int] = {}

    def covers(self, circuit: LayeredCircuit) -> bool:
        """Say whether the fitted model has all of a circuit's layers, on all of its qubits."""
        keys, qubits = set(circuit.layer_keys), set(circuit.qubits)
        fitted = [known for known, _ in list(self._targets) if qubits <= set(known.qubits)]
        return bool(fitted) and keys <= {key for known in fitted for key in known.layer_keys}

    def _missing(
        self,
        device: Device,
        circuits: Sequence[LayeredCircuit],
        options: LearningOptions,
        rng: np.random.Generator,
    ) -> list[tuple[Probe, Edges]]:
        """List the settings that no reading stands for yet. A shared layer is probed once."""
        spans: dict[LayerKey, list[LayeredCircuit]] = {}
        for circuit in circuits:
            for key in dict.fromkeys(circuit.layer_keys):
                spans.setdefault(key, []).append(circuit)
        everywhere = tuple(sorted({qubit for circuit in circuits for qubit in circuit.qubits}))
        wanted: list[tuple[Probe, Edges]] = [(reference(everywhere), [])] if everywhere else []
        coupling = [tuple(sorted(edge)) for edge in device.coupling()]
        for key, users in spans.items():
            qubits = {qubit for circuit in users for qubit in circuit.qubits}
            gates = (edge for circuit in users for edge in circuit.edges)
            edges = sorted({*gates, *(edge for edge in coupling if qubits.issuperset(edge))})
            wanted += [(p, edges) for p in probes(key, tuple(sorted(qubits)), edges, options, rng)]
        done: dict[Label, list[set[int]]] = {}
        for readings in list(self._data.values()):
            done.setdefault(readings.probe.label, []).append(set(readings.probe.circuit.qubits))
        return [
            (probe, edges)
            for probe, edges in wanted
            if not any(on.issuperset(probe.circuit.qubits) for on in done.get(probe.label, ()))
        ]

    def cost(
        self, device: Device, circuits: Sequence[LayeredCircuit], options: LearningOptions
    ) -> int:
        """Count the shots that learning these circuits would still take."""
        settings = len(self._missing(device, circuits, options, np.random.default_rng(0)))
        return settings * options.num_randomizations * options.shots_per_randomization

    def require_budget(
        self,
        device: Device,
        circuits: Sequence[LayeredCircuit],
        options: LearningOptions,
        max_shots: int | None,
    ) -> None:
        """Refuse a learning that would take more than ``max_shots``."""
        if max_shots is not None and (shots := self.cost(device, circuits, options)) > max_shots:
            raise EDPECError(
                f"Learning the noise takes {shots:,} shots, above max_shots={max_shots:,}. Raise "
                "max_shots, or lower the learning's num_randomizations."
            )

    def learn(
        self,
        device: Device,
        circuits: Sequence[LayeredCircuit],
        checks: Sequence[Sequence[Parity]],
        options: LearningOptions,
        seed: int | None,
        submitted: list[DeviceJob],
        stop: threading.Event,
    ) -> NoiseModel:
        """Learn what is missing, and append each job to ``submitted``. Finished jobs are kept."""
        if self.noise is not None and all(map(self.covers, circuits)):
            return self.noise
        rng = np.random.default_rng(seed)
        try:
            self.absorb([])
            self._submit(
                device, self._missing(device, circuits, options, rng), options, submitted, stop
            )
            self.absorb([])
            if missing := len(self._missing(device, circuits, options, rng)):
                raise EDPECError(f"{missing} settings gave no shots")
        except Exception as error:
            raise EDPECError(
                f"The learning is incomplete ({error}). Its jobs are "
                f"{[job.job_id() for job in submitted]}. To run only what is missing, resubmit the "
                "Estimator's job, or pass these ids to learn_noise as job_ids."
            ) from error
        targets = [*self._targets, *zip(circuits, checks, strict=True)]
        self.noise = self._fit(targets, options, rng)
        self._targets = targets
        self.noise.warn_of_failed_fits()
        return self.noise

    def _submit(
        self,
        device: Device,
        missing: Sequence[tuple[Probe, Edges]],
        options: LearningOptions,
        submitted: list[DeviceJob],
        stop: threading.Event,
    ) -> None:
        count, shots = options.num_randomizations, options.shots_per_randomization
        if missing:
            total = len(missing) * count * shots
            print(f"Learning noise: {len(missing)} settings, {total:,} shots", file=sys.stderr)
        demands = [Demand(probe.circuit, probe.basis, count, shots) for probe, _ in missing]
        for job in split(demands, device):
            if stop.is_set():
                return
            chosen = [missing[index] for index, _ in job]
            experiments = [Experiment(*demands[i][:2], number) for i, number in job]
            settings = [[p.label, p.circuit.to_tree(), p.basis, edges] for p, edges in chosen]
            tree = {
                "version": VERSION,
                "leakage_filter": self._leakage_filter,
                "settings": settings,
            }
            sent = device.submit(
                experiments, shots, self._leakage_filter, {"learning": encode(tree)}
            )
            submitted.append(sent)
            self._unread[sent] = shots * sum(number for _, number in job)

    def absorb(self, jobs: Iterable[DeviceJob]) -> None:
        """Wait for these jobs and any still unread, and keep the readings of those that succeed."""
        self._unread.update(dict.fromkeys(jobs, 1))
        waiting = dict(enumerate(self._unread))
        sizes = {key: self._unread[job] for key, job in waiting.items()}
        for key, status in as_finished(waiting, sizes, "Learning noise"):
            if status == "DONE":
                self._keep(*waiting[key].result())
            del self._unread[waiting[key]]

    def _keep(self, outcomes: Sequence[Outcomes], payload: Mapping[str, Any]) -> None:
        if "learning" not in payload:
            return
        tree = decode(payload["learning"])
        check_version(tree["version"], VERSION)
        if tree["leakage_filter"] != self._leakage_filter:
            raise EDPECError(
                f"The jobs ran with leakage_filter={tree['leakage_filter']}. Pass that."
            )
        for setting, shots in zip(tree["settings"], outcomes, strict=True):
            (layer, kind, number), circuit, basis, edges = setting
            label = Label(layer and layer_key(*layer), kind, number)
            probe = Probe(label, LayeredCircuit.from_tree(circuit), basis)
            edges = list(map(tuple, edges))
            key = label, probe.circuit.structure, basis, tuple(edges)
            readings = read(probe, edges, shots)
            self._data[key] = self._data[key] + readings if key in self._data else readings
            self._edges[key] = edges

    def _fit(
        self, targets: Sequence[Target], options: LearningOptions, rng: np.random.Generator
    ) -> NoiseModel:
        # Jobs end in any order, and a seed has to give one result.
        keys = sorted(self._data, key=repr)
        data = [self._data[key] for key in keys]
        supports: dict[LayerKey, tuple[list[int], Edges]] = {}
        for key, readings in zip(keys, data, strict=True):
            if (layer := readings.probe.label.layer) is not None:
                qubits, edges = supports.get(layer, ([], []))
                qubits = sorted({*qubits, *readings.probe.circuit.qubits})
                supports[layer] = qubits, sorted({*edges, *self._edges[key]})
        qubits = sorted({qubit for readings in data for qubit in readings.probe.circuit.qubits})
        symmetric = not any(readings.probe.label.kind == "once" for readings in data)
        unknowns = Unknowns(supports, qubits, preparation=not symmetric)
        found = choose_gauge(unknowns, fit(unknowns, data, options.rates, rng), targets)
        provenance = {
            "source": "learned",
            "shots": sum(readings.attempted for readings in data),
            "settings": len(data),
            "rates": "nonnegative" if found.nonnegative else "signed",
            "assumes_symmetry": symmetric,
            "leakage_filter": self._leakage_filter,
            "survival": float(min(r.kept.sum() / r.attempted for r in data)),
        }
        return unknowns.to_noise(found.rates, found.deviations, provenance)
