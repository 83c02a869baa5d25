"""Take PUBs from the user's form to their designs, and remember each analysis for the next run."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._cache import Cache
from ..errors import EDPECError, warn
from ..execution.experiment import Device
from ..learning.guess import silent_noise
from ..learning.leakage import under_filter
from ..noise.layer import FAILED_FIT_RATE
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import Frame, build_frame
from .bases import Basis, group_terms
from .choice import Menu, choose
from .design import Design
from .policy import Policy
from .setting import Setting
from .spread import MOST_SHOTS, term_variances
from .task import Task, read_pub
from .twins import find_twins

_KEPT = 32
# "Well within the precision": a bias of σ/4 lowers a 95% interval's coverage by under a point.
_BIAS_SHARE = 0.25
# The bias grows at least as the square of the rates, which may be twice the guess.
_GUESS_MARGIN = 4
_HOPELESS_OVERHEAD = 1e100


class Planner:
    """Its caches serve a variational loop, whose circuits differ only in their angles."""

    def __init__(self) -> None:
        self._circuits: Cache[LayeredCircuit] = Cache(_KEPT)
        self._bases: Cache[tuple[Frame, list[Basis]]] = Cache(_KEPT)
        self._menus: Cache[tuple[NoiseModel, float, list[Menu]]] = Cache(_KEPT)
        self._settings: Cache[list[Setting]] = Cache(_KEPT)
        self._twins: Cache[Any] = Cache(2 * _KEPT)

    def read(self, pub: Any, precision: float, device: Device, policy: Policy, label: str) -> Task:
        """Validate a PUB."""
        try:
            task = read_pub(pub, precision, device.gates, self._circuits)
            bases = self.bases(task)[1]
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

    def bases(self, task: Task) -> tuple[Frame, list[Basis]]:
        """Return a task's frame, and its bases with their checks."""
        terms = task.observables.terms

        def analyse() -> tuple[Frame, list[Basis]]:
            frame = build_frame(task.circuit)
            return frame, group_terms(frame, terms, task.request)

        return self._bases.get((task.circuit.structure, task.request, terms.tobytes()), analyse)

    def needs_model(self, task: Task, policy: Policy) -> bool:
        """Order 0 cancels nothing, and needs a model only to budget for the discarded shots."""
        bases = self.bases(task)[1]
        if not (task.circuit.layers and bases):
            return False
        discarding = policy.post_select and any(basis.checks for basis in bases)
        return policy.order != 0 or (discarding and policy.num_randomizations is None)

    def design(
        self, task: Task, noise: NoiseModel | None, learns: bool, policy: Policy, device: Device
    ) -> Design:
        """Choose a PUB's strategies and twins. Without a model, only readout is noisy."""
        frame, bases = self.bases(task)
        circuit, observables, trex = task.circuit, task.observables, policy.measure_mitigation
        # Without a model nothing says which checks matter, so all are used.
        light_cone = policy.light_cone and noise is not None

        def analyse() -> tuple[NoiseModel, float, list[Menu]]:
            given = noise or silent_noise(circuit, device.readout())
            spectators = device.spectators(circuit) if policy.leakage_filter == "edge" else ()
            filtered, survival = under_filter(given, circuit, policy.leakage_filter, spectators)
            model = given if learns else filtered
            menus = [
                Menu(frame, model, b, observables, policy.post_select, light_cone) for b in bases
            ]
            return model, survival, menus

        matrix = observables.coefficients
        key: Hashable = (
            *(part.tobytes() for part in (matrix.data, matrix.indices, matrix.indptr)),
            *(frame, noise, learns, policy.post_select, light_cone, policy.leakage_filter),
        )
        model, survival, menus = self._menus.get(key, analyse)
        choices = choose(menus, policy.order, _tolerances(task, menus, model, policy))
        _check_rates(
            circuit, model, [choice.strategy.log_overhead for choice in choices], task, policy
        )
        describe = partial(_describe, choices, bases, trex)
        settings = self._settings.get((*(choice.strategy for choice in choices), trex), describe)
        order = settings[0].order if settings else 1 if policy.order == "auto" else policy.order
        unread = sorted({q for choice in choices for q in choice.term_faults.unmodelled_readout()})
        if unread and order != 0 and trex:
            warn(
                f"Qubits {unread} are read by both a check and an observable, so their readout "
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
    bases = [Basis(s.basis, s.terms, s.checks, s.checks, ()) for s in current]
    rest = task.observables, design.post_select, current[0].light_cone
    menus = [Menu(frame, noise, basis, *rest) for basis in bases]
    try:
        choices = choose(menus, policy.order, _tolerances(task, menus, noise, policy))
    except EDPECError:
        # An order that the new rates do not allow is no reason to lose the run.
        return design
    added = _describe(choices, bases, design.measure_mitigation)
    return replace(design, settings=[*design.settings, *added], order=added[0].order)


def _describe(choices: Sequence[Any], bases: Sequence[Basis], trex: bool) -> list[Setting]:
    pairs = enumerate(zip(choices, bases, strict=True))
    return [Setting.describe(choice, group, basis.terms, trex) for group, (choice, basis) in pairs]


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
    return _BIAS_SHARE * stds * shrink / (_GUESS_MARGIN if noise.source == "guess" else 1)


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
