"""Take PUBs from the user's form to their designs, and remember each analysis for the next run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError, warn
from ..execution.experiment import Device, LeakageFilter
from ..execution.instructions import own_instructions, require_instructions
from ..learning.guess import silent_noise
from ..learning.knots import Knots, choose_knots
from ..learning.leakage import under_filter
from ..learning.noise_fit import NoiseFit
from ..learning.study import Study
from ..logical.influence import Influences
from ..noise.angle_errors import AngleErrors
from ..noise.model import NoiseModel
from ..noise.physical import model_of
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from ..spacetime.places import Places
from .angles import AngleDesign, estimate_slopes, probes_of_angles
from .bases import Survey
from .causes import costliest_term, describe_cost
from .dead_parts import check_dead_parts
from .design import Design
from .forecasting import forecast_terms, worth_forecasting
from .models import (
    Guesser,
    NoiseSources,
    check_failed_fits,
    describe_lacking,
    given_model,
    learning_scope,
    require_angles,
    scope_beside,
)
from .policy import Policy
from .redrawing import settings_under
from .search import Search
from .setting import Setting
from .task import Task, read_pub
from .twins import find_twins
from .uses import find_uses

# Enough for the circuits that one step of a variational loop sends.
_KEPT = 32
# Beyond this, products of overheads would leave floating point.
_LARGEST_OVERHEAD = 1e100


class Designs(NamedTuple):
    """The design of each of a run's PUBs, and what has to be learned for them, if anything."""

    designs: list[Design]
    study: Study | None


class Planner:
    """Designs PUBs. Its caches serve a variational loop, whose circuits differ only in angles.

    Each key holds all that its value is made from. A model or a survey stands for itself in a key,
    so the caches return the same object for the same input.
    """

    def __init__(self) -> None:
        self._guesser = Guesser()
        self._circuits: Cache[LayeredCircuit] = Cache(_KEPT)
        self._surveys: Cache[Survey] = Cache(_KEPT)
        self._models: Cache[tuple[NoiseModel, float]] = Cache(_KEPT)
        self._searches: Cache[Search] = Cache(_KEPT)
        self._searches_again: Cache[Search] = Cache(8 * _KEPT)
        # The twins, and the frames of their circuits.
        self._twins: Cache[Any] = Cache(2 * _KEPT)

    def design_all(
        self,
        pubs: Sequence[Any],
        precision: float,
        sources: NoiseSources,
        policy: Policy,
        device: Device,
        running: bool,
    ) -> Designs:
        """Return the design of each of a run's PUBs, from its given, kept or guessed model.

        With ``running``, whatever the device cannot run is refused. A plan only warns.
        """
        tasks = [self._read(p, precision, device, policy, f"PUB {k}") for k, p in enumerate(pubs)]
        for task in tasks:
            if running and len(task.observables.terms):
                device.validate(task.circuit, policy.leakage_filter)

        given, newest = sources.given, sources.newest
        models = {task: given and given_model(task, given, device) for task in tasks}
        for task, model in models.items():
            if model is not None:
                require_angles(task, model)
                require_instructions(task.circuit, model.instructions)
        knots = choose_knots((t.circuit, t.angles) for t in tasks if len(t.angles))
        unknown = [task for task in tasks if models[task] is None and len(task.angles)]
        learners, study = [task for task in unknown if self._needs_model(task, policy)], None
        lacking = [task for task in tasks if self._to_complete(task, models[task], policy)]
        if learners:
            # A run has one fit. If it learns any gates, the given model is a guess for all of them.
            learners = [task for task in tasks if task in learners or task in lacking]
            study, learned = _study_of_all(learners, sources, device)
            knots = {**knots, **learned}
            guess = self._guesser.guess(study, sources.earlier, device)
            models |= dict.fromkeys(learners, guess)
        elif learners := lacking:
            # The composing form of a model has all the layers of the plain one.
            stated = max(filter(None, map(models.get, lacking)), key=lambda own: own.gate_level)
            held, _ = self._filtered(lacking[0].circuit, stated, policy.leakage_filter, device)
            study = _study_beside(held, lacking, sources)
            guess = self._guesser.guess(study, None, device)
        for task in (task for task in unknown if task not in learners):
            # Raw values need no model, but one that is at hand gives their bounds.
            circuit = task.circuit
            if newest and model_of(newest.noise).covers(circuit.layer_keys, circuit.wires):
                models[task] = model_of(newest.noise)
        designs = []
        for task in tasks:
            drawn_from = partial(self._design, task, models[task], policy, device, running)
            design = drawn_from(guess if task in learners else None)
            # What a model lacks is learned only if it can move one of the PUB's values.
            if study and study.scope.given and design.learns:
                uses = find_uses(design.current, study.unknowns)
                design = design if any(each.felt.any() for each in uses) else drawn_from(None)
            designs.append(design)
        study = study if any(design.learns for design in designs) else None
        for design in designs if running else ():
            check_dead_parts(design, device.target())
        return Designs([self._with_angles(design, knots) for design in designs], study)

    def _with_angles(self, design: Design, knots: Knots) -> Design:
        """Return a design with what it needs of its rzz gates' angles. Order 0 leaves those be."""
        task = design.task
        if not (
            task.circuit.has_rzz and design.settings and len(task.angles) and design.order != 0
        ):
            return design
        probes = probes_of_angles(task.circuit, knots, design.noise)
        return replace(
            design, angles=AngleDesign(probes, estimate_slopes(task, self.survey(task).frame))
        )

    def side_by_side(
        self, one: Designs, places: Places, sources: NoiseSources, policy: Policy, device: Device
    ) -> Designs:
        """Return some designs with a copy in each place, and one study that learns all copies.

        The copies keep the bases, the checks, the twins and the forecast of the one design.
        """
        designs, study = one
        wide = {
            design: _widened(design.task, places)
            for design in designs
            if design.settings and len(design.task.angles)
        }
        knots, guess = choose_knots((task.circuit, task.angles) for task in wide.values()), None
        if study is not None:
            learners = [task for design, task in wide.items() if design.learns]
            if study.scope.given:
                study, earlier = _study_beside(study.scope.given, learners, sources), None
            else:
                study, learned = _study_of_all(learners, sources, device)
                knots, earlier = {**knots, **learned}, sources.earlier
            guess = self._guesser.guess(study, earlier, device)

        def copied(design: Design) -> Design:
            noise = guess if design.learns and guess else design.noise
            angles = design.angles and replace(
                design.angles, layers=probes_of_angles(wide[design].circuit, knots, noise)
            )
            design = replace(design, places=places, angles=angles)
            copies = [replace(design, copy=copy) for copy in range(len(places))]
            first, *others = settings_under(copies, noise, policy, self._searches_again)
            return replace(design, settings=first, elsewhere=others, order=first[0].order)

        return Designs([copied(each) if each in wide else each for each in designs], study)

    def _read(self, pub: Any, precision: float, device: Device, policy: Policy, label: str) -> Task:
        """Return a PUB's task. Errors and warnings name the PUB by ``label``."""
        try:
            task = read_pub(pub, precision, device.gates, self._circuits)
            task = task.as_averaged() if policy.average else task
            bases = self.survey(task).bases
        except EDPECError as error:
            raise EDPECError(f"{label}: {error}") from None
        if policy.post_select and bases and not isinstance(task.request, str):
            read = {check.name for basis in bases for check in basis.checks}
            if unread := [check.name for check in task.request if check.name not in read]:
                warn(
                    f"{label}: the checks {unread} cannot be read in the bases of the observables, "
                    "and are left out. Measure them onto ancillas to use them."
                )
        return task

    def survey(self, task: Task) -> Survey:
        """Return a task's frame, and its bases with their checks."""
        return self._surveys.get(
            (task.circuit.structure, task.request, task.observables.key),
            lambda: Survey(build_frame(task.circuit), task.observables, task.request),
        )

    def _needs_model(self, task: Task, policy: Policy) -> bool:
        """Return whether a task cannot be run without a model.

        Order 0 cancels nothing, and needs one only to budget for the discarded shots.
        """
        bases = self.survey(task).bases
        if not (task.circuit.layers and bases):
            return False
        discarding = policy.post_select and any(basis.checks for basis in bases)
        return policy.order != 0 or (discarding and policy.num_randomizations is None)

    def _to_complete(self, task: Task, given: NoiseModel | None, policy: Policy) -> bool:
        """Return whether a task cancels the noise of a given model that lacks some part of it."""
        cancels = policy.order != 0 and len(task.angles) and self._needs_model(task, policy)
        if not (given and cancels and (lacking := describe_lacking(task.circuit, given))):
            return False
        if not given.covers(task.circuit.layer_keys, task.circuit.wires):
            return False  # The task's design refuses the model, and names the layer.
        if given.spacetime:
            warn(
                f"The noise model lacks {lacking}. That cannot be learned beside spacetime "
                "generators, which hold for one circuit alone, and is taken as zero. State it in "
                "the model, as 0 if need be."
            )
        return not given.spacetime

    def _filtered(
        self, circuit: LayeredCircuit, noise: NoiseModel | None, rule: LeakageFilter, device: Device
    ) -> tuple[NoiseModel, float]:
        """Return ``under_filter`` of a model, or of the device's readout if there is no model."""
        readout = {} if noise else device.readout()
        spectators = tuple(device.spectators(circuit)) if rule == "edge" else ()
        key = circuit.structure, noise, tuple(readout.items()), rule, spectators
        return self._models.get(
            key,
            lambda: under_filter(
                noise or silent_noise(circuit, readout), circuit, rule, spectators
            ),
        )

    def _search(self, task: Task, noise: NoiseModel, light_cone: bool, post_select: bool) -> Search:
        survey = self.survey(task)
        given = survey.frame, noise, task.observables, survey.bases, light_cone, post_select
        return self._searches.get((survey, noise, light_cone, post_select), partial(Search, *given))

    def _design(
        self,
        task: Task,
        noise: NoiseModel | None,
        policy: Policy,
        device: Device,
        running: bool,
        guess: NoiseModel | None,
    ) -> Design:
        """Return a PUB's settings and twins. Without a model, only readout is noisy.

        A PUB that learns is drawn from a ``guess``.
        """
        circuit, trex = task.circuit, policy.measure_mitigation
        # Without a model nothing says which checks matter, so all are used.
        light_cone = policy.light_cone and noise is not None

        filtered, survival = self._filtered(circuit, noise, policy.leakage_filter, device)
        # A guess stands for what will be learned, and that is learned under the filter.
        model = guess or filtered
        check_failed_fits(circuit, model)
        search = self._search(task, model, light_cone, policy.post_select)
        shaded = search.worth_shading(task, policy)
        settings = search.settings(task, policy, Influences(task.angles) if shaded else None)
        _refuse_overflow(task, settings)
        order = settings[0].order if settings else 1 if policy.order == "auto" else policy.order
        tested = (
            policy.validation and order != 0 and circuit.layers and settings and len(task.angles)
        )
        return Design(
            task=task,
            settings=settings,
            twins=find_twins(task, settings, self._twins, self._twins) if tested else [],
            order=order,
            post_select=policy.post_select,
            measure_mitigation=trex,
            modelled=noise is not None or (trex and not circuit.layers),
            learns=guess is not None,
            aimed=policy.num_randomizations is None,
            survival=survival,
            shading=shaded and policy.applied_shading,
            forecast=forecast_terms(
                task, settings, worth_forecasting(task, settings, policy) & running
            ),
        )


def _widened(task: Task, places: Places) -> Task:
    """Return a task with the circuit and the angles of all its copies, for the learning."""
    rotations = places.lay_out(task.circuit).rotations
    return replace(task, circuit=places.widen(task.circuit), angles=task.angles[:, rotations])


def _study_of_all(
    tasks: Sequence[Task], sources: NoiseSources, device: Device
) -> tuple[Study, Knots]:
    """Return the study that learns all the noise of some tasks, and their rzz layers' knots."""
    instructions = own_instructions(task.circuit for task in tasks)

    def recall(gate_level: bool) -> NoiseFit | None:
        return sources.recall(instructions, gate_level, None)

    points = [(task.circuit, task.angles) for task in tasks]
    scope, knots = learning_scope(points, sources.learning, device, recall)
    kept = recall(scope.gate_level)
    errors = kept.angle_errors if kept else AngleErrors()
    return Study(scope, sources.learning, kept, angle_errors=errors), knots


def _study_beside(given: NoiseModel, tasks: Sequence[Task], sources: NoiseSources) -> Study:
    """Return the study that learns what a given model lacks for some tasks."""
    circuits = [task.circuit for task in tasks]
    kept = sources.recall(own_instructions(circuits), False, given)
    # The kept fit's model is an equal one, under which the earlier plans are found again.
    scope = scope_beside((kept and kept.scope.given) or given, circuits)
    return Study(scope, sources.learning, kept, angle_errors=given.angle_errors)


def _refuse_overflow(task: Task, settings: Sequence[Setting]) -> None:
    """Refuse settings whose overhead is too large for any bill to be worked out."""
    worst = max((setting.prediction.log_overhead.max() for setting in settings), default=0)
    if worst > np.log(_LARGEST_OVERHEAD):
        term = costliest_term(task.observables.sizes.power(2).sum(axis=0), settings)
        raise EDPECError(
            f"The plan is refused, with an overhead of 10^{worst / np.log(10):.1f}. "
            f"{describe_cost(task, term)} Shorten the circuit."
        )
