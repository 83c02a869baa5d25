"""The embedded device, which needs no account."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..._cache import Cache
from ...errors import EDPECError, warn
from ...noise.layer import LayerKey, describe_layer
from ...noise.model import NoiseModel, Pulses
from ...noise.stretch import stretch_of
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.pulses import fold_gates
from ..experiment import Device, Experiment, LeakageFilter, Outcomes
from ..local_job import LocalJob
from ..side_by_side import Islands, divide, islands_of
from .simulation import Simulation, check_size

_PATIENCE = 1200


class SimulatedDevice(Device):
    """A device whose noise is exactly a model."""

    def __init__(
        self, noise: NoiseModel, seed: int | None, executor: Executor | None, leakage: float
    ) -> None:
        self.given_noise, self._noise = noise, noise.composing
        self.leakage = leakage
        self.seeds = np.random.SeedSequence(seed)
        self._executor = executor or ThreadPoolExecutor(os.cpu_count())
        self._simulations: Cache[Simulation] = Cache(512)

    def composes_layers(self) -> bool:
        if self.given_noise.gate_level:
            return True
        return self._noise.gate_level and self._noise.parts.reproduce_layers()

    def readout(self) -> dict[int, float]:
        return self._noise.readout

    def coupling(self) -> list[tuple[int, int]]:
        supports = (qubits for layer in self._noise.layers for _, qubits in layer.generators)
        return sorted({(qubits[0], qubits[1]) for qubits in supports if len(qubits) == 2})

    def validate(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> None:
        remedy = "has a negative rate, which no device can have. Simulate non-negative rates."
        for key in set(circuit.layer_keys):
            if (self._noise.require(key, circuit.wires).rates < 0).any():
                raise EDPECError(f"The simulator's noise of {describe_layer(key)} {remedy}")
        if any(rate < 0 for rate, _ in self._noise.spacetime):
            raise EDPECError(f"A spacetime generator of the simulator's noise {remedy}")
        idle = Experiment(circuit, "Z" * circuit.width, 0)
        for island in divide(idle, self._islands(circuit)):
            check_size(island.experiment.circuit)

    def couplers(self, key: LayerKey) -> set[tuple[int, ...]]:
        return (self._noise if self.composes_layers() else self.given_noise).pairs_beside(key)

    def _islands(self, circuit: LayeredCircuit) -> list[np.ndarray]:
        """Return the wires of the circuit's parts that can be simulated apart, or none.

        Stim takes a Clifford circuit of any width. Other circuits are divided if each part has
        gates in every layer, and can tell those layers apart, as copies can.
        """
        if not circuit.angles or self._noise.spacetime:
            return []
        islands, layers = islands_of(circuit, self._ties), set(circuit.layers)
        for wires in islands:
            own = {(e.gate, e.wires[:, np.isin(e.wires[0], wires)].tobytes()) for e in layers}
            if len(own) < len(layers) or not all(pairs for _, pairs in own):
                return []
        return islands

    @cached_property
    def _ties(self) -> set[tuple[int, int]]:
        """The pairs of qubits that have errors together."""
        supports = {qubits for layer in self._noise.layers for _, qubits in layer.generators}
        return {pair for own in supports | set(self._noise.joint_readout) for pair in pairwise(own)}

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> LocalJob:
        islands = Islands([divide(each, self._islands(each.circuit)) for each in experiments])
        runs = [
            (island.experiment, self._simulation(island.experiment, whole.circuit))
            for whole, own in zip(experiments, islands.divided, strict=True)
            for island in own
        ]
        seconds = shots * sum(e.randomizations * simulation.shot_seconds for e, simulation in runs)
        if seconds > _PATIENCE:
            warn(
                f"This job may take {seconds / 60:,.0f} minutes of one core. Use fewer shots, a "
                "smaller circuit or more workers. Python 3.12 or later is over ten times faster."
            )
        futures, indices = [], []
        for index, (experiment, simulation) in enumerate(runs):
            # Blocks depend on the experiment alone, so their seeds do not depend on the workers.
            for block in experiment.in_blocks(max(1, simulation.block_shots // shots)):
                arguments = block.randomizations, shots, block.insertions, leakage_filter
                seed = self.seeds.spawn(1)[0]
                futures.append(self._executor.submit(_run_block, simulation, *arguments, seed))
                indices.append(index)
        return LocalJob(futures, indices, islands, payload)

    def _simulation(self, experiment: Experiment, whole: LayeredCircuit) -> Simulation:
        """Return the simulation of an experiment, which may be an island of ``whole``."""
        circuit, noise = experiment.circuit, self._noise
        if circuit is not whole:
            names = dict(zip(circuit.qubits, circuit.qubits, strict=True))
            noise = stretch_of(noise, frozenset(whole.layer_keys), whole.qubits, names)
        return self._simulations.get(
            (circuit.structure, circuit.angles, experiment.basis, experiment.sent.tobytes(), noise),
            lambda: _simulate(experiment, noise, self.leakage),
        )


def _simulate(experiment: Experiment, noise: NoiseModel, leakage: float) -> Simulation:
    """Return the simulation at the angles by which the rzz gates really turn."""
    circuit, basis = experiment.circuit, experiment.basis
    if not circuit.has_rzz:
        return Simulation(circuit, basis, noise, leakage)
    rotations, pairs = circuit.rzz_gates
    turned = experiment.sent + noise.angle_errors.errors(pairs, experiment.sent)
    pulses, signs, _ = fold_gates(circuit)
    angles = np.array(circuit.angles, float)
    angles[rotations] += signs * (turned - pulses)
    noise = noise.with_pulses(Pulses(turned, np.zeros(len(turned))))
    return Simulation(replace(circuit, angles=tuple(angles.tolist())), basis, noise, leakage)


def _run_block(simulation: Simulation, *arguments: Any) -> list[Outcomes]:
    return [simulation.run(*arguments)]
