"""Take PUBs from the user's form to their designs, and remember each analysis for the next run."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError, warn
from ..execution.experiment import Device
from ..execution.instructions import own_instructions
from ..learning.guess import silent_noise
from ..learning.leakage import under_filter
from ..learning.study import Study
from ..logical.pool import FaultPool
from ..noise.layer import FAILED_FIT_RATE
from ..noise.model import NoiseModel, Source
from ..noise.physical import model_of
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import build_frame
from .bases import Basis, Survey
from .choice import Choice, Menu, choose, choose_grouping
from .design import Design
from .models import Guesser, NoiseSources, given_model, learning_scope
from .outlook import forewarn
from .policy import Policy
from .progress import with_progress
from .setting import Setting
from .task import Task, read_pub
from .term_variances import MOST_SHOTS, term_variances
from .twins import find_twins

_KEPT = 32
# "Well within the precision": a bias of σ/4 lowers a 95% interval's coverage by under a point.
_BIAS_SHARE = 0.25
# The bias grows at least as the square of the rates, which may be twice the guess.
_GUESS_MARGIN = 4
_HOPELESS_OVERHEAD = 1e100


class Designs(NamedTuple):
    """The design of each of a run's PUBs, and what has to be learned for them, if anything."""

    designs: list[Design]
    study: Study | None


class Planner:
    """Its caches serve a variational loop, whose circuits differ only in their angles."""

    def __init__(self) -> None:
        self._guesser = Guesser()
        self._circuits: Cache[LayeredCircuit] = Cache(_KEPT)
        self._surveys: Cache[Survey] = Cache(_KEPT)
        self._menus: Cache[tuple[NoiseModel, float, list[list[Menu]]]] = Cache(_KEPT)
        self._settings: Cache[list[Setting]] = Cache(_KEPT)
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
        """Read a run's PUBs, and design each from its given, kept or guessed model.

        With ``running``, whatever the device cannot run is refused. A plan only warns.
        """
        tasks = [self._read(p, precision, device, policy, f"PUB {k}") for k, p in enumerate(pubs)]
        for task in tasks:
            if running and len(task.observables.terms):
                device.validate(task.circuit, policy.leakage_filter)

        given, newest = sources.given, sources.newest
        models = {task: given and given_model(task, given, device) for task in tasks}
        unknown = [task for task in tasks if models[task] is None and len(task.angles)]
        learners, study = dict.fromkeys(t for t in unknown if self._needs_model(t, policy)), None
        if learners:
            circuits = [task.circuit for task in learners]
            recall = partial(sources.recall, own_instructions(circuits))
            scope = learning_scope(circuits, sources.learning, device, recall)
            study = Study(scope, sources.learning, recall(scope.gate_level))
            earlier = given or (newest.smooth if newest else None)
            models |= dict.fromkeys(learners, self._guesser.guess(study, earlier, device))
        for task in (task for task in unknown if task not in learners):
            # Raw values need no model, but one that is at hand gives their bounds.
            circuit = task.circuit
            if newest and model_of(newest.noise).covers(circuit.layer_keys, circuit.wires):
                models[task] = model_of(newest.noise)
        designs = [
            self._design(task, models[task], task in learners, policy, device, running)
            for task in tasks
        ]
        return Designs(designs, study)

    def _read(self, pub: Any, precision: float, device: Device, policy: Policy, label: str) -> Task:
        """Validate a PUB."""
        try:
            task = read_pub(pub, precision, device.gates, self._circuits)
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
        observables, matrix = task.observables, task.observables.coefficients
        arrays = observables.terms, matrix.data, matrix.indices, matrix.indptr
        key = task.circuit.structure, task.request, *(part.tobytes() for part in arrays)
        return self._surveys.get(
            key, lambda: Survey(build_frame(task.circuit), observables, task.request)
        )

    def _needs_model(self, task: Task, policy: Policy) -> bool:
        """Order 0 cancels nothing, and needs a model only to budget for the discarded shots."""
        bases = self.survey(task).bases
        if not (task.circuit.layers and bases):
            return False
        discarding = policy.post_select and any(basis.checks for basis in bases)
        return policy.order != 0 or (discarding and policy.num_randomizations is None)

    def _design(
        self,
        task: Task,
        noise: NoiseModel | None,
        learns: bool,
        policy: Policy,
        device: Device,
        running: bool,
    ) -> Design:
        """Choose a PUB's strategies and twins. Without a model, only readout is noisy."""
        survey = self.survey(task)
        circuit, observables, trex = task.circuit, task.observables, policy.measure_mitigation
        # Without a model nothing says which checks matter, so all are used.
        light_cone = policy.light_cone and noise is not None

        def analyse() -> tuple[NoiseModel, float, list[list[Menu]]]:
            given = noise or silent_noise(circuit, device.readout())
            spectators = device.spectators(circuit) if policy.leakage_filter == "edge" else ()
            filtered, survival = under_filter(given, circuit, policy.leakage_filter, spectators)
            model = given if learns else filtered
            hopeless = forewarn(task, survey, model, light_cone, policy, running)
            groupings = [survey.bases] if hopeless or not policy.post_select else survey.groupings
            pool = FaultPool(survey.frame, model, observables.terms, light_cone)
            menus = {
                basis: Menu(pool, basis, observables, policy.post_select)
                for bases in groupings
                for basis in bases
            }
            return model, survival, [[menus[basis] for basis in bases] for bases in groupings]

        key: Hashable = survey, noise, learns, policy.post_select, light_cone, policy.leakage_filter
        model, survival, groupings = self._menus.get(key, analyse)
        tolerances = _tolerances(task, groupings[0], model, policy)
        menus, choices = choose_grouping(groupings, policy.order, tolerances)
        _check_rates(
            circuit, model, [choice.strategy.log_overhead for choice in choices], task, policy
        )
        describe = partial(_describe, choices, menus, trex)
        settings = self._settings.get((*(choice.strategy for choice in choices), trex), describe)
        order = settings[0].order if settings else 1 if policy.order == "auto" else policy.order
        unread = sorted({q for choice in choices for q in choice.term_faults.unmodelled_readout()})
        if unread and order != 0 and trex:
            warn(
                f"Qubits {unread} are read by both a check and an observable, or by a weighed "
                "symmetry, so their readout "
                "flips are corrected from the noise model, which has none for them. Add their "
                "readout to the model (0 if there is none), or the values may be biased beyond "
                "their bound."
            )
        tested = (
            policy.validation and order != 0 and circuit.layers and settings and len(task.angles)
        )
        return Design(
            task=task,
            settings=settings,
            twins=find_twins(task, settings, self._twins) if tested else [],
            order=order,
            post_select=policy.post_select,
            measure_mitigation=trex,
            modelled=noise is not None or (trex and not circuit.layers),
            learns=learns,
            aimed=policy.num_randomizations is None,
            survival=survival,
        )


def redraw(design: Design, noise: NoiseModel, policy: Policy) -> Design:
    """Give each basis a setting that draws from a better guess. Its checks stay the same."""
    task, current = design.task, design.current
    frame = current[0].choice.term_faults.frame
    pool = FaultPool(frame, noise, task.observables.terms, current[0].light_cone)
    menus = [Menu(pool, _bound(s), task.observables, design.post_select) for s in current]
    try:
        choices = choose(menus, policy.order, _tolerances(task, menus, noise, policy))
    except EDPECError:
        # An order that the new rates do not allow is no reason to lose the run.
        return design
    added = _describe(choices, menus, design.measure_mitigation)
    return replace(design, settings=[*design.settings, *added], order=added[0].order)


def _bound(setting: Setting) -> Basis:
    kept = len(setting.checks) - setting.symmetries
    checks, symmetries = setting.checks[:kept], setting.checks[kept:]
    return Basis(setting.basis, setting.terms, checks, checks, (symmetries,), bound=True)


def _describe(choices: Sequence[Choice], menus: Sequence[Menu], trex: bool) -> list[Setting]:
    pairs = enumerate(zip(with_progress(choices, "Planning"), menus, strict=True))
    return [Setting.describe(choice, k, menu.basis.terms, trex) for k, (choice, menu) in pairs]


def _tolerances(task: Task, menus: Sequence[Menu], noise: NoiseModel, policy: Policy) -> np.ndarray:
    """Return the bias that each observable may have."""
    observables = task.observables
    stds = np.full(len(observables.totals), task.precision)
    if policy.num_randomizations is not None:
        shots = np.array([policy.shots_per_randomization or s for s in (MOST_SHOTS, 1)])
        variances = np.zeros((len(stds), 2))
        for menu in menus:
            strategy = menu.choices(0 if policy.order == 0 else 1)[0].strategy
            per_shot, per_randomization = term_variances(strategy)
            rows, block = observables.block(menu.basis.terms)
            spreads = np.sqrt(per_shot[:, None] / shots + per_randomization[:, None])
            variances[rows] += (np.abs(block) @ spreads) ** 2 / policy.num_randomizations
        stds = np.clip(stds, *np.sqrt(variances).T)
    # A sum of independent terms can get an error bar this much below the worst case.
    shrink = np.sqrt(observables.sizes.power(2).sum(axis=1)) / np.maximum(
        observables.totals, 1e-300
    )
    return _BIAS_SHARE * stds * shrink / (_GUESS_MARGIN if noise.source is Source.GUESS else 1)


def _check_rates(
    circuit: LayeredCircuit,
    noise: NoiseModel,
    logs: Sequence[np.ndarray],
    task: Task,
    policy: Policy,
) -> None:
    """Refuse a model that makes a plan meaningless."""
    layers = [noise.require(key, circuit.wires) for key in dict.fromkeys(circuit.layer_keys)]
    # A fit that failed this badly spoils the rates beside it, even outside the light cones.
    absurd = any(np.abs(layer.rates).max(initial=0) > 2 * FAILED_FIT_RATE for layer in layers)
    failures = " ".join(filter(None, (layer.describe_failed_fit() for layer in layers)))
    worst = max((part.max() for part in logs), default=0)
    hopeless = worst > np.log(_HOPELESS_OVERHEAD)
    most = np.log((policy.max_shots or _HOPELESS_OVERHEAD) * task.precision**2)
    costly = hopeless or (worst > most and policy.num_randomizations is None)
    if hopeless or (failures and (absurd or costly)):
        cost = f", with an overhead of 10^{worst / np.log(10):.1f}" if costly else ""
        remedy = f"{failures} Learn the noise again, or avoid those qubits."
        raise EDPECError(
            f"The plan is refused{cost}. {remedy if failures else 'Shorten the circuit.'}"
        )
    if failures:
        warn(f"{failures} Learn the layer again, or avoid those qubits.")
