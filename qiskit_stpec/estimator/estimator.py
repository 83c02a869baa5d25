"""The Estimator."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from ..errors import EDPECError
from ..execution.devices import as_device
from ..execution.experiment import Device
from ..learning.design import LearningOptions
from ..learning.learner import Learner
from ..learning.rough import rough_noise
from ..noise.model import NoiseModel
from ..noise.physical import PhysicalNoise, as_physical, model_of
from ..planning.design import Outline, summarise
from ..planning.options import EDPECOptions
from ..planning.plan import Plan
from ..planning.planner import Planner
from ..runs.preparation import prepare_run
from ..runs.run import Run
from .job import EDPECJob

# The learner's default budget suits this precision, and a layer that is repeated this often.
_LEARNING_PRECISION = 0.015
_LEARNING_REPEATS = 6
# Sixteen times the default is about the paper's budget.
_MAX_LEARNING_SCALE = 4


class EDPECEstimator(BaseEstimatorV2):
    """An EstimatorV2 that post-selects on checks and cancels the noise that they miss.

    Args:
        mode: A backend, ``Session``, ``Batch`` or :class:`PauliNoiseSimulator`. ``None`` is the
            session of the enclosing ``with`` block.
        options: An :class:`EDPECOptions`, or a dictionary of its fields.
    """

    def __init__(
        self, mode: Any = None, options: EDPECOptions | dict[str, Any] | None = None
    ) -> None:
        self.options = options
        self._mode = mode
        self._device = as_device(mode, self.options.executor)
        self._planner = Planner(self._device.readout())
        self._learners: dict[bool, Learner] = {}
        # One worker, so that a run which needs the same layers waits for them.
        self._queue = ThreadPoolExecutor(1)
        self._runs = 0
        self._shown: PhysicalNoise | None = None

    @property
    def options(self) -> EDPECOptions:
        """The options, which can be changed between runs."""
        return self._options

    @options.setter
    def options(self, options: EDPECOptions | dict[str, Any] | None) -> None:
        if not isinstance(options, EDPECOptions | dict | None):
            raise TypeError(
                f"options must be a dict or EDPECOptions, not {type(options).__name__}."
            )
        self._options = _snapshot(EDPECOptions(**dict(options or {})))

    @property
    def mode(self) -> Any:
        """The mode that was given."""
        return self._mode

    @property
    def noise(self) -> PhysicalNoise | None:
        """The noise model in use: the one given, or what has been learned so far."""
        learned = self._learner(self.options).noise
        if learned is not None and (self._shown is None or model_of(self._shown) is not learned):
            self._shown = as_physical(learned)
        return self.options.noise or self._shown if learned or self.options.noise else None

    def _learner(self, options: EDPECOptions) -> Learner:
        """Noise with and without the leakage filter differs, so each has its own learner."""
        return self._learners.setdefault(options.leakage_filter, Learner(options.leakage_filter))

    def _outlines(
        self, pubs: Iterable[Any], precision: float | None, options: EDPECOptions
    ) -> list[Outline]:
        if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
            raise EDPECError("Pass a list of PUBs, such as [(circuit, observables)].")
        precision = options.default_precision if precision is None else precision
        return [
            self._planner.outline(pub, precision, self._device, options, f"PUB {index}")
            for index, pub in enumerate(pubs)
        ]

    def plan(
        self, pubs: Iterable[Any], precision: float | None = None, *, rough: bool = False
    ) -> list[Plan]:
        """Work out each PUB's cost and bias. No shot is spent.

        Args:
            pubs: As for :meth:`run`.
            precision: As for :meth:`run`.
            rough: If the noise is not known yet, guess it from the backend's calibration data.
        """
        options = _snapshot(self.options)
        outlines = self._outlines(pubs, precision, options)
        learner = self._learner(options)
        plans = []
        for outline in outlines:
            circuit = outline.task.circuit
            model = self._model(outline, options)
            known = bool(model) or not _needs_model(outline, options)
            guessed = rough and not model and bool(circuit.layers)
            if not (known or guessed):
                shots = learner.cost(self._device, [circuit], _learning(options, [outline]))
                raise EDPECError(
                    "There is no noise model for this circuit yet, and plan spends no shots. Set "
                    f"the noise option, run once to learn it ({shots:,} shots), or call "
                    "plan(pubs, rough=True) for a guess from the backend's calibration data."
                )
            noise = rough_noise(self._device.target(), circuit) if guessed else model
            design = self._planner.design(outline, noise, options)
            modelled = noise is not None or not circuit.layers
            plans.append(summarise(design, options, rough=guessed or not modelled))
        return plans

    def _model(self, outline: Outline, options: EDPECOptions) -> NoiseModel | None:
        learner = self._learner(options)
        if options.noise:
            return model_of(options.noise)
        return learner.noise if learner.covers(outline.task.circuit) else None

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> EDPECJob:
        """Submit PUBs, and return without waiting for the device.

        Bad input is refused here, before any shot. Noise that is not known is learned first, in the
        background, so keep a session open until ``job.wait_for_submission()`` or ``job.result()``.

        Args:
            pubs: Each is (circuit, observables, parameter values, precision), as for any Estimator.
            precision: The standard error to aim for, for the PUBs that give none.
        """
        options = _snapshot(self.options)
        device = self._device = self._device.with_options(options.executor)
        outlines = self._outlines(pubs, precision, options)
        for outline in outlines:
            if outline.groups:
                device.validate(outline.task.circuit, options.leakage_filter)
        self._runs += 1
        seeds = np.random.SeedSequence(options.seed, spawn_key=(self._runs,))
        entropy, learning_seed = seeds.generate_state(2, np.uint64).tolist()

        learner, learning = self._learner(options), _learning(options, outlines)
        needy = [o for o in outlines if _needs_model(o, options) and not self._model(o, options)]
        circuits = [outline.task.circuit for outline in needy]
        learner.require_budget(device, circuits, learning, options.max_shots)
        # A plan that is too large even without noise is refused before the learning is paid for.
        if needy:
            prepare_run(self._planner, outlines, [None] * len(outlines), device, options, entropy)

        def prepare(job: EDPECJob) -> Run:
            where: Device = job._device or device
            if needy:
                checks = [o.groups[0].checks * options.post_select for o in needy]
                learner.learn(
                    where, circuits, checks, learning, learning_seed, job._learning_jobs, job._stop
                )
            models = [self._model(outline, options) for outline in outlines]
            return prepare_run(self._planner, outlines, models, where, options, entropy)

        job = EDPECJob(device)
        job._start(prepare, self._queue if needy else None)
        return job


def _snapshot(options: EDPECOptions) -> EDPECOptions:
    """Copy the options, so that later changes do not reach a run under way."""
    nested = {name: copy.deepcopy(getattr(options, name)) for name in ("executor", "learning")}
    return options.model_copy(update=nested)


def _needs_model(outline: Outline, options: EDPECOptions) -> bool:
    """Order 0 cancels nothing, and needs a model only to budget for the discarded shots."""
    if not (outline.task.circuit.layers and outline.groups):
        return False
    discarding = options.post_select and any(group.checks for group in outline.groups)
    return options.order != 0 or (discarding and options.num_randomizations is None)


def _learning(options: EDPECOptions, outlines: Sequence[Outline]) -> LearningOptions:
    """Grow the default budget with the precision, and with how often a layer's error repeats."""
    learning = options.learning
    if "num_randomizations" in learning.model_fields_set:
        return learning
    scale = 1.0
    for task in (outline.task for outline in outlines):
        repeats = max(Counter(task.circuit.layers).values(), default=0) / _LEARNING_REPEATS
        size = task.observables.sizes.sum(axis=1).max(initial=0)
        scale = max(scale, max(repeats, 1) * size * _LEARNING_PRECISION / task.precision)
    count = learning.num_randomizations * min(scale, _MAX_LEARNING_SCALE) ** 2
    return learning.model_copy(update={"num_randomizations": int(count)})
