"""The Estimator."""

from __future__ import annotations

import copy
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit_ibm_runtime.options_models import EstimatorOptions

from .._pickling import Pickled, shallow_copy
from ..budget.limits import Cost, Room, TooCostly, caps
from ..budget.rule import Stop
from ..errors import EDPECError
from ..execution.backend.device import BackendDevice
from ..execution.experiment import Billing
from ..execution.instructions import own_instructions
from ..noise.physical import PhysicalNoise, model_of
from ..parts.manifest import Manifest
from ..parts.prospects import Prospects
from ..report.advice import advise_on_refusal
from ..report.planning import write_plans
from ..report.plans import Plans
from ..rounds.copies import with_copies
from ..rounds.layout import admit, first_round
from ..rounds.methods import offers, with_methods
from ..rounds.recent import RecentVariances
from ..rounds.shots import with_cheapest_shots
from ..rounds.sizing import Sizer
from ..run.dry_run import DryRun
from ..run.memory import Memory, conditions
from ..run.run import Run
from ..spacetime.places import Places
from ..strategy.models import NoiseSources
from ..strategy.planner import Planner
from ..strategy.policy import Policy
from .connection import Connection
from .job import EDPECJob, start
from .options import EDPECOptions, policy_of
from .runtime_names import changed_fields, divide_shots

# Gradients call ``run`` from threads of their own. A lock for each Estimator would not pickle.
_ABSORBING = threading.Lock()


class EDPECEstimator(Pickled, BaseEstimatorV2):
    """An EstimatorV2 that post-selects on checks and cancels the noise that they miss.

    Args:
        mode: A backend, ``Session``, ``Batch`` or :class:`PauliNoiseSimulator`. ``None`` is the
            session of the enclosing ``with`` block.
        options: An :class:`EDPECOptions`, or a dictionary of its fields.

    It can be copied and pickled, with what it has learned. A pickle holds no credentials.
    """

    def __init__(
        self, mode: Any = None, options: EDPECOptions | dict[str, Any] | None = None
    ) -> None:
        self.options = options
        self.mode = mode
        self._planner, self._memory, self._recent = Planner(), Memory(), RecentVariances()
        self._learning: dict[Run, str] = {}
        self._runs = 0

    @property
    def options(self) -> EDPECOptions:
        """The options, which can be changed between runs."""
        return self._options

    @options.setter
    def options(self, options: EDPECOptions | dict[str, Any] | None) -> None:
        if isinstance(options, EstimatorOptions):
            options = changed_fields(options)
        if not isinstance(options, EDPECOptions | dict | None):
            raise TypeError(
                f"options must be a dict or EDPECOptions, not {type(options).__name__}."
            )
        self._options = _snapshot(EDPECOptions(**dict(options or {})))

    @property
    def default_precision(self) -> float:
        """The precision of a run that is given none."""
        shots = self.options.default_shots
        return self.options.default_precision if shots is None else shots**-0.5

    @property
    def mode(self) -> Any:
        """The mode that was given. Another can be assigned, and what was learned is kept."""
        return self._connection.mode

    @mode.setter
    def mode(self, mode: Any) -> None:
        self._connection = Connection(mode, self.options)

    def backend(self) -> Any:
        """Return the backend that runs the circuits, or the simulator if that is the mode."""
        device = self._connection.device(self.options)
        return device.backend if isinstance(device, BackendDevice) else self.mode

    @property
    def noise(self) -> PhysicalNoise | None:
        """The noise model in use: the one given, or what finished runs have learned."""
        if self.options.noise is not None:
            return self.options.noise
        for run in list(self._learning):
            if run.stop is Stop.NOT_CONTINUED:
                run.collect()
        kept = self._measured().newest(self._connection.conditions(self.options))
        return kept.noise if kept else None

    def _absorb_ended(self) -> None:
        """Take in what has been learned by the runs whose shots are all at hand."""
        with _ABSORBING:
            for run in [run for run in list(self._learning) if run.complete and run.stop]:
                # A learning that cannot be fitted is its own run's error.
                with suppress(EDPECError):
                    self._memory.absorb(self._learning.pop(run), run.reduction)

    def _measured(self) -> Memory:
        """Return the memory with what the jobs finished so far add. Nothing is submitted."""
        for run in list(self._learning):
            with suppress(EDPECError):
                run.fetch_finished()
        self._absorb_ended()
        memory = self._memory.copy()
        for run, under in list(self._learning.items()):
            if run.complete:
                with suppress(EDPECError):
                    memory.absorb(under, run.reduction)
        return memory

    def __copy__(self) -> EDPECEstimator:
        """A copy gets what has been measured so far. The runs stay with their own Estimator."""
        memory, other = self._measured(), shallow_copy(self)
        other._options, other._connection = _snapshot(self.options), copy.copy(self._connection)
        other._memory, other._learning, other._recent = memory, {}, RecentVariances()
        return other

    def _aim(
        self, pubs: Sequence[Any], precision: float | None, billing: Billing
    ) -> tuple[float, Policy]:
        """Return the precision for PUBs that give none, and the run's policy."""
        policy, total = policy_of(self.options, billing), self.options.default_shots
        if precision is not None:
            return precision, policy
        own = [_has_precision(pub) for pub in pubs]
        if total is not None and not all(own):
            if any(own):
                raise EDPECError(
                    "Some PUBs have a precision, and the others would take default_shots. Give "
                    "each a precision, or run the two kinds apart."
                )
            counts = divide_shots(total, policy.num_randomizations, policy.shots_per_randomization)
            policy = replace(
                policy, num_randomizations=counts[0], shots_per_randomization=counts[1]
            )
        return self.default_precision, policy

    def _size(self, pubs: Iterable[Any], precision: float | None, running: bool) -> Sizer:
        """Read the PUBs, and design each from its given, kept or guessed model."""
        if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
            raise EDPECError("Pass a list of PUBs, such as [(circuit, observables)].")
        self._absorb_ended()
        options, device = self.options, self._connection.device(self.options)
        precision, policy = self._aim(pubs := list(pubs), precision, device.billing)
        under = conditions(device, policy.leakage_filter)
        sources = NoiseSources(
            given=model_of(options.noise) if options.noise else None,
            recall=partial(self._memory.fit, under),
            newest=self._memory.newest(under),
            learning=copy.deepcopy(options.learning),
        )
        one = self._planner.design_all(pubs, precision, sources, policy, device, running)

        def size(places: Places | None) -> Sizer:
            designs, study = (
                self._planner.side_by_side(one, places, sources, policy, device) if places else one
            )
            instructions = own_instructions(design.circuit for design in designs if design.learns)
            manifest = Manifest(policy, designs, study, instructions, device.name, device.settings)
            prospects, recalled = Prospects(manifest), self._recent.recall(manifest)
            manifest = with_cheapest_shots(manifest, prospects, device, recalled)
            return Sizer(manifest, device, Room(caps(policy, Cost())), prospects, recalled)

        return with_copies(size, sources.newest)

    def plan(self, pubs: Iterable[Any], precision: float | None = None) -> Plans:
        """Return a list with each PUB's bill and bias, which also has the totals. No shot is spent.

        If the noise is not known yet, it is guessed, and the plan says that it is rough.

        Args:
            pubs: As for :meth:`run`.
            precision: As for :meth:`run`.
        """
        sizer = with_methods(self._size(pubs, precision, running=False))
        return write_plans(sizer, [self._planner.survey(design.task) for design in sizer.designs])

    def run(
        self, pubs: Iterable[Any], *, precision: float | None = None, dry_run: bool = False
    ) -> EDPECJob:
        """Submit all that a first answer needs, learning included, and return without waiting.

        Bad input is refused here, before any shot. Any later rounds are submitted by the job's
        ``result``, ``wait_for_submission`` or ``status``. So are the circuits themselves, if the
        angles of their rzz gates, or the noise for an extrapolation, have to be measured first.

        Args:
            pubs: Each is (circuit, observables, parameter values, precision), as for any Estimator.
            precision: The standard error to aim for, for the PUBs that give none.
            dry_run: Have Runtime's service check and cost the first round, without running it.
                The job's ``usage`` is the service's figure, and its values are NaN.
        """
        sizer = self._size(pubs, precision, running=True)
        if dry_run and not sizer.device.remote:
            raise EDPECError(
                "A dry run asks Runtime's service, and this mode has none. Use a backend of "
                "QiskitRuntimeService, or estimator.plan for the cost."
            )
        # A dry run leaves the seeds alone, so that it sends what the real run will.
        number, self._runs = self._runs + 1, self._runs + (not dry_run)
        seeds = np.random.SeedSequence(self.options.seed, spawn_key=(number,))
        manifest = replace(sizer.manifest, entropy=str(seeds.generate_state(1, np.uint64)[0]))
        run = (DryRun if dry_run else Run)(manifest, sizer.device)
        sizer = with_methods(sizer.like(manifest, run.opening_room()))
        try:
            admit(sizer)
        except TooCostly as error:
            raise EDPECError(
                f"{error} {advise_on_refusal(sizer.unlimited(), sizer.room, offers(sizer))}"
            ) from None
        run.take(first_round(sizer, at_once=dry_run))
        if manifest.study is not None and run.manifest.pieces and not dry_run:
            self._learning[run] = conditions(sizer.device, sizer.policy.leakage_filter)
        if not dry_run:
            run.on_results = self._recent.note
        return start(run)


def _has_precision(pub: Any) -> bool:
    if isinstance(pub, tuple | list):
        return len(pub) > 3 and pub[3] is not None
    return getattr(pub, "precision", None) is not None


def _snapshot(options: EDPECOptions) -> EDPECOptions:
    """Copy the options, so that they are not shared with whoever gave them."""
    names = "executor", "dynamical_decoupling", "learning"
    return options.model_copy(
        update={name: copy.deepcopy(getattr(options, name)) for name in names}
    )
