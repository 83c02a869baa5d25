"""The Estimator."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from ..errors import EDPECError
from ..execution.devices import as_device
from ..execution.experiment import Device
from ..learning.study import Study
from ..noise.model import NoiseModel
from ..noise.physical import PhysicalNoise, model_of
from ..planning.models import Guesser, given_model, learning_scope
from ..planning.plan import Plan, write_plans
from ..planning.planner import Planner
from ..planning.sizing import Sizer
from ..planning.task import Task
from ..runs.memory import Memory, conditions
from ..runs.run import Run
from ..runs.submission import open_run
from .job import EDPECJob, start
from .options import EDPECOptions, policy_of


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
        self._device = as_device(mode, self.options.executor, self.options.dynamical_decoupling)
        self._planner, self._guesser, self._memory = Planner(), Guesser(), Memory()
        self._learning: dict[Run, Hashable] = {}
        self._runs = 0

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
        """The noise model in use: the one given, or what finished runs have learned."""
        if self.options.noise is not None:
            return self.options.noise
        for run in list(self._learning):
            if run.sealed and not run.cancelled:
                run.collect()
            if run.poll() == {"DONE"}:
                run.collect()
                self._absorb(run)
        under = conditions(self._configured(), policy_of(self.options).leakage_filter)
        return kept.noise if (kept := self._memory.newest(under)) else None

    def _absorb(self, run: Run) -> None:
        if run in self._learning:
            self._memory.absorb(self._learning.pop(run), run.reduction)

    def _configured(self) -> Device:
        options = self.options
        self._device = self._device.with_options(options.executor, options.dynamical_decoupling)
        return self._device

    def _size(self, pubs: Iterable[Any], precision: float | None, running: bool) -> Sizer:
        """Read the PUBs, and design each from its given, kept or guessed model."""
        if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
            raise EDPECError("Pass a list of PUBs, such as [(circuit, observables)].")
        options, policy, device = self.options, policy_of(self.options), self._configured()
        precision = options.default_precision if precision is None else precision
        planner, given = self._planner, model_of(options.noise) if options.noise else None
        tasks = [
            planner.read(pub, precision, device, policy, f"PUB {k}") for k, pub in enumerate(pubs)
        ]
        for task in tasks:
            if running and len(task.observables.terms):
                device.validate(task.circuit, policy.leakage_filter)

        models: dict[Task, NoiseModel | None] = {
            t: given and given_model(t, given, device) for t in tasks
        }
        under = conditions(device, policy.leakage_filter)
        newest = self._memory.newest(under)
        unknown = [task for task in tasks if models[task] is None and len(task.angles)]
        needy, study = [task for task in unknown if planner.needs_model(task, policy)], None
        if needy:
            recall = partial(self._memory.knowledge, under)
            scope = learning_scope(
                [task.circuit for task in needy], options.learning, device, recall
            )
            study = Study(scope, copy.deepcopy(options.learning), recall(scope.gate_level))
            earlier = given or (newest.knowledge.smooth if newest else None)
            models |= dict.fromkeys(needy, self._guesser.guess(study, earlier, device))
        for task in set(unknown) - set(needy) if newest else ():
            # Raw values need no model, but one that is at hand gives their bounds.
            if newest and model_of(newest.noise).covers(
                task.circuit.layer_keys, task.circuit.wires
            ):
                models[task] = model_of(newest.noise)
        learners = set(needy)
        designs = [
            planner.design(t, models[t], t in learners, policy, device, running) for t in tasks
        ]
        return Sizer(designs, study, policy, device).with_shots()

    def plan(
        self, pubs: Iterable[Any], precision: float | None = None, *, rough: bool = False
    ) -> list[Plan]:
        """Work out each PUB's bill and bias. No shot is spent.

        If the noise is not known yet, it is guessed, and the plan says that it is rough.

        Args:
            pubs: As for :meth:`run`.
            precision: As for :meth:`run`.
            rough: Has no effect, since a plan is rough whenever it has to be.
        """
        sizer = self._size(pubs, precision, running=False)
        return write_plans(sizer, [self._planner.survey(design.task) for design in sizer.designs])

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> EDPECJob:
        """Submit all that a first answer needs, learning included, and return without waiting.

        Bad input is refused here, before any shot. Any later rounds are submitted by the job's
        ``result``, ``wait_for_submission`` or ``status``.

        Args:
            pubs: Each is (circuit, observables, parameter values, precision), as for any Estimator.
            precision: The standard error to aim for, for the PUBs that give none.
        """
        sizer = self._size(pubs, precision, running=True)
        self._runs += 1
        seeds = np.random.SeedSequence(self.options.seed, spawn_key=(self._runs,))
        run = Run(open_run(sizer, int(seeds.generate_state(1, np.uint64)[0])), sizer.device)
        if sizer.study is not None:
            self._learning[run] = conditions(sizer.device, sizer.policy.leakage_filter)
        return start(run, self._absorb)


def _snapshot(options: EDPECOptions) -> EDPECOptions:
    """Copy the options, so that they are not shared with whoever gave them."""
    names = "executor", "dynamical_decoupling", "learning"
    return options.model_copy(
        update={name: copy.deepcopy(getattr(options, name)) for name in names}
    )
