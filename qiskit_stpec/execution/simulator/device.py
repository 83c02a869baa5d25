"""The embedded device, which needs no account."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ..._cache import Cache
from ...errors import EDPECError, warn
from ...noise.layer import describe_layer
from ...noise.model import NoiseModel, Pulses
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.pulses import fold_gates
from ..experiment import Device, Experiment, LeakageFilter, Outcomes
from ..local_job import LocalJob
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
        check_size(circuit)

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> LocalJob:
        runs = [(experiment, self._simulation(experiment)) for experiment in experiments]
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
        return LocalJob(futures, indices, payload)

    def _simulation(self, experiment: Experiment) -> Simulation:
        circuit, basis = experiment.circuit, experiment.basis
        return self._simulations.get(
            (circuit.structure, circuit.angles, basis, experiment.sent.tobytes()),
            lambda: self._simulate(experiment),
        )

    def _simulate(self, experiment: Experiment) -> Simulation:
        """Return the simulation at the angles by which the rzz gates really turn."""
        circuit, basis = experiment.circuit, experiment.basis
        if not circuit.has_rzz:
            return Simulation(circuit, basis, self._noise, self.leakage)
        rotations, pairs = circuit.rzz_gates
        turned = experiment.sent + self._noise.angle_errors.errors(pairs, experiment.sent)
        pulses, signs, _ = fold_gates(circuit)
        angles = np.array(circuit.angles, float)
        angles[rotations] += signs * (turned - pulses)
        noise = self._noise.with_pulses(Pulses(turned, np.zeros(len(turned))))
        return Simulation(
            replace(circuit, angles=tuple(angles.tolist())), basis, noise, self.leakage
        )


def _run_block(simulation: Simulation, *arguments: Any) -> list[Outcomes]:
    return [simulation.run(*arguments)]
