"""Simulate on Aer what Runtime's service would run, and cost it as the service would."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..._cache import Cache
from ...errors import warn
from ...noise.layer import ONE_QUBIT_LAYERS
from ...spacetime.circuit import LayeredCircuit
from ..backend import support
from ..backend.forms import RZ_SX, Form, find_form
from ..backend.leakage import Filter, passing
from ..backend.twirl import read_counts, registers_of, twirl, untwirled
from ..experiment import Experiment, LeakageFilter, Outcomes
from ..local_job import LocalJob
from ..options import JobOptions
from ..runtime.device import RuntimeDevice
from ..side_by_side import Islands, divide, islands_of
from .aer import choose_method, noise_on

_SIMULATORS = AerSimulator, FakeBackendV2, GenericBackendV2
# The randomizations in one call of Aer. A call costs as much as a few tens of them, and a job is
# cancelled and shows its progress between calls.
_BLOCK = 256


def is_simulated(backend: BackendV2) -> bool:
    """Return whether a backend is Aer or a fake backend of Qiskit's, with its usual ``run``."""
    run = getattr(backend.run, "__func__", None)
    return any(isinstance(backend, kind) and run is kind.run for kind in _SIMULATORS)


class _Part(NamedTuple):
    """Some randomizations of the experiment that has this number in its job."""

    number: int
    experiment: Experiment


class RehearsalDevice(RuntimeDevice):
    """A fake backend or Aer, or a local ``Session`` or ``Batch`` on one."""

    def __init__(self, executor: Executor, options: Any, dynamical_decoupling: Any) -> None:
        self._selectors: Cache[Any] = Cache(16)
        self._seeds: np.random.Generator | None = None
        super().__init__(executor, options, dynamical_decoupling)

    def _find_form(self) -> Form:
        if isinstance(self.backend, AerSimulator):
            # Aer runs any gate, whatever its noise model makes its target say.
            return find_form(self.target()) or RZ_SX
        return support.require_form(self.name, self.target())

    def _set_options(self, options: JobOptions) -> None:
        seed = options.executor.simulator.seed_simulator
        if self._seeds is None or seed != self._options.executor.simulator.seed_simulator:
            self._seeds = None if seed is None else np.random.default_rng(seed)
        super()._set_options(options)

    @property
    def seed_state(self) -> Mapping[str, Any] | None:
        """How far the seeds for Aer's jobs have been used, or ``None`` if they are not seeded."""
        return None if self._seeds is None else self._seeds.bit_generator.state

    def resume_seeds(self, state: Mapping[str, Any] | None) -> None:
        """Go on from another device's :attr:`seed_state`, so that its noise is not repeated."""
        if state is not None and self._seeds is not None:
            self._seeds.bit_generator.state = state

    def validate(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> None:
        super().validate(circuit, leakage_filter)
        own = {name for layer in circuit.layers for name in layer.instructions}
        if names := own.difference(ONE_QUBIT_LAYERS):
            warn(f"Aer cannot run {', '.join(sorted(names))}, so local mode runs the plain kind.")

    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> LocalJob:
        seeds, futures = self._seeds or np.random.default_rng(), []
        # Aer's noise stays on a gate's own qubits, so parts that no coupler joins are independent.
        # Only the leakage filter reaches further.
        ties = [] if leakage_filter else self.coupling()
        islands = Islands(
            [divide(each, islands_of(each.circuit, ties) if ties else ()) for each in experiments]
        )
        # Aer uses every core by itself.
        blocks, worker = list(_blocks(islands.experiments)), ThreadPoolExecutor(1)
        # Each job takes the noise as it is now, since a backend's can be changed in place.
        noise_for = cache(partial(noise_on, self.backend))
        for block in blocks:
            leakage = self._filter(circuit := block[0].experiment.circuit, leakage_filter)
            noise = noise_for(_in_use(circuit, leakage))
            rng = np.random.default_rng(seeds.integers(1 << 63))
            futures.append(worker.submit(self._simulate, block, shots, leakage, noise, rng))
        worker.shutdown(wait=False)
        indices = [part.number for block in blocks for part in block]
        return LocalJob(futures, indices, islands, payload)

    def _simulate(
        self,
        block: list[_Part],
        shots: int,
        leakage: Filter | None,
        noise: NoiseModel | None,
        rng: np.random.Generator,
    ) -> list[Outcomes]:
        """Return the outcomes of each part of a block."""
        circuit = block[0].experiment.circuit
        template, edges = self._templates.get(circuit, leakage), leakage.edges if leakage else ()
        twirled = [twirl(part.experiment, self._form, rng) for part in block]
        values = _snapped(np.concatenate([each.values for each in twirled]))
        aer = self.backend if isinstance(self.backend, AerSimulator) else AerSimulator()
        options = {"noise_model": noise, "seed_simulator": int(rng.integers(1 << 31))}
        if noise is not None and aer.options.method == "automatic":
            early = leakage is not None or len(circuit.record_wires) > circuit.width
            clifford = np.array_equal(values, _quarter_turns(values))
            options |= choose_method(len(_in_use(circuit, leakage)), shots, early, clifford)
        binds = dict(zip(template.parameters, values.T, strict=True))
        result = aer.run(template, [binds], shots=shots, **options).result()
        if not result.success:
            raise QiskitError(result.status)
        counts = [result.get_counts(index) for index in range(len(values))]
        registers, valid = read_counts(counts, registers_of(template), shots, rng)
        passed = passing(registers, circuit.qubits, edges, self._selectors)
        flips = np.concatenate([each.flips for each in twirled])
        outcomes = untwirled(registers, flips, valid if passed is None else passed)
        return outcomes.split([len(each.flips) for each in twirled])


def _in_use(circuit: LayeredCircuit, leakage: Filter | None) -> frozenset[int]:
    """Return a circuit's qubits, with any neighbours that the leakage filter reads."""
    return frozenset(circuit.qubits).union(*(leakage.edges if leakage else ()))


def _blocks(experiments: Sequence[Experiment]) -> Iterator[list[_Part]]:
    """Yield parts that share a template, and together have about ``_BLOCK`` randomizations."""
    waiting: dict[Any, list[_Part]] = {}
    for index, experiment in enumerate(experiments):
        skeleton = experiment.circuit.skeleton
        for piece in experiment.in_blocks(_BLOCK):
            block = waiting.setdefault(skeleton, [])
            block.append(_Part(index, piece))
            if sum(part.experiment.randomizations for part in block) >= _BLOCK:
                yield waiting.pop(skeleton)
    yield from waiting.values()


def _snapped(angles: np.ndarray) -> np.ndarray:
    """Return angles with those that are quarter turns made exact, as the stabilizer method asks."""
    nearest = _quarter_turns(angles)
    return np.where(np.abs(angles - nearest) < 1e-9, nearest, angles)


def _quarter_turns(angles: np.ndarray) -> np.ndarray:
    """Return the nearest multiple of π/2 to each angle."""
    return np.round(angles / (np.pi / 2)) * (np.pi / 2)
