"""The Estimator's options."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, InstanceOf
from qiskit_ibm_runtime.options_models import DynamicalDecouplingOptions, ExecutorOptions

from .._pickling import Pickled
from ..budget.limits import with_default_cap
from ..errors import EDPECError
from ..execution.experiment import Billing
from ..learning.options import LearningOptions
from ..logical.strategy import coerce_order
from ..noise.physical import PhysicalNoise
from ..strategy.policy import DEFAULT_MAX_SHOTS, Policy
from .runtime_names import EXECUTOR_NAMES, INSTEAD, Twirling, changed_fields, refusal

_RUNTIME_NAMES = (*EXECUTOR_NAMES, "twirling", *INSTEAD)
_Order = Annotated[
    int | Literal["exact", "auto"], BeforeValidator(lambda v: coerce_order(v, "auto"))
]
_Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class EDPECOptions(Pickled, BaseModel):
    """Options of :class:`EDPECEstimator`. They are validated when given and when assigned.

    As in Runtime's Estimator, ``environment``, ``execution``, ``experimental``, ``simulator`` and
    ``max_execution_time`` can be named directly. They are the fields of ``executor``. ``twirling``
    holds ``num_randomizations`` and ``shots_per_randomization``.

    Attributes:
        noise: The device's noise. If ``None``, it is learned beside the circuits, and kept.
        post_select: ``False`` ignores the checks: plain PEC, or raw values at order 0.
        order: 0 (no PEC), 1 to 4, "exact", or "auto" for the cheapest order whose bias is within
            ``bias_tolerance``.
        light_cone: Weights and checks for each Pauli term. ``False`` is the paper's estimator.
        shading: Leave the faults of least influence uncancelled, within ``bias_tolerance``.
            "bounded" holds a rigorous bound to that tolerance. "estimated" holds only an estimate
            to it, and is much cheaper. "auto" is "bounded" with light cones and ``order="auto"``,
            and ``False`` otherwise.
        bias_tolerance: The bias that the order and the shading may leave in a value, together.
            ``None`` is a quarter of the precision, and less for a sum of terms.
        measure_mitigation: Correct the readout with TREX.
        leakage_filter: Measure again after a slow π pulse. Drop a shot if any qubit fails to flip
            (``True`` or "node"), or only if two neighbours do ("edge").
        validation: Test the model on Clifford twins of the circuit.
        adaptive: ``True`` starts small, and adds rounds until the precision or a cap is reached.
            ``False`` is one round, sized for the worst state. "auto" goes in rounds in a
            ``Session`` and on simulators, and sizes the first round in full where jobs queue.
        default_precision: The whole standard error to aim for, if a run and its PUB give none.
        default_shots: The circuit's shots for each basis and set of parameter values, in place of
            ``default_precision``. Learning, calibration and twins come on top.
        num_randomizations: For each basis and set of parameter values. Overrides the precision.
        shots_per_randomization: If ``None``, it is chosen with the number of randomizations.
        max_shots: A run's learning stays within this, and so does the rest of it. A plan that
            needs more is refused. ``None`` lifts the limit.
        max_qpu_seconds: Caps the QPU time of all of a run's shots in the same way. "auto" refuses a
            run that expects over 600 s on IBM's service, and stops one at four times its expected
            bill. On another provider it is a cap of 100,000 shots. ``None`` is no cap.
        budget_qpu_seconds: Spend at most this QPU time, and return the best that it buys. The run
            is never refused for its cost, and stops earlier if it reaches the precision.
        extrapolation: Measure under scaled noise, and infer the value without it. "auto" does so
            for each PUB that cancellation cannot bring to its precision within the budget or the
            cap, and ``True`` wherever it is cheaper. Its error bar is calibrated, and not proved.
        copies: How many copies of the circuits run side by side on the device. "auto" takes a
            further one wherever that lowers the bill. A number that does not fit is refused.
        average: Return each observable's mean over a PUB's parameter sweep, and hold that mean to
            the precision.
        seed: Fixes everything that the client draws.
        executor: Options for Runtime's ``Executor``.
        dynamical_decoupling: As for Runtime's Estimator. It applies to the learning too.
        run_options: Keyword arguments for the ``run`` of another provider's backend.
        learning: Keyword arguments of :func:`learn_noise`, for the automatic learning.
    """

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    noise: InstanceOf[PhysicalNoise] | None = None
    post_select: bool = True
    order: _Order = "auto"
    light_cone: bool = True
    shading: Literal["auto", "bounded", "estimated", False] = "auto"
    bias_tolerance: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    measure_mitigation: bool = True
    leakage_filter: bool | Literal["node", "edge"] = False
    validation: bool = True
    adaptive: bool | Literal["auto"] = "auto"
    default_precision: float = Field(default=0.015625, gt=0, allow_inf_nan=False)
    default_shots: int | None = Field(default=None, ge=2)
    num_randomizations: int | None = Field(default=None, ge=2)
    shots_per_randomization: int | None = Field(default=None, ge=1)
    max_shots: int | None = Field(default=DEFAULT_MAX_SHOTS, ge=1)
    max_qpu_seconds: _Seconds | Literal["auto"] | None = "auto"
    budget_qpu_seconds: _Seconds | None = None
    extrapolation: bool | Literal["auto"] = False
    copies: Annotated[int, Field(ge=1, strict=True)] | Literal["auto"] = "auto"
    average: bool = False
    seed: int | None = Field(default=None, ge=0)
    executor: ExecutorOptions = Field(default_factory=ExecutorOptions)
    dynamical_decoupling: DynamicalDecouplingOptions = Field(
        default_factory=DynamicalDecouplingOptions
    )
    run_options: dict[str, Any] = Field(default_factory=dict)
    learning: LearningOptions = Field(default_factory=LearningOptions)

    def __init__(self, **options: Any) -> None:
        theirs = {name: options.pop(name) for name in list(options) if name in _RUNTIME_NAMES}
        super().__init__(**options)
        self.update(**theirs)

    def __getattr__(self, name: str) -> Any:
        if name in EXECUTOR_NAMES:
            return getattr(self.executor, name)
        if name == "twirling":
            return Twirling(self)
        if name in INSTEAD:
            raise AttributeError(refusal(name))
        return super().__getattr__(name)  # type: ignore[misc]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in EXECUTOR_NAMES:
            # Whoever gave the Executor's options may still hold them.
            executor = self.executor.model_copy()
            setattr(executor, name, value)
            self.executor = executor
        elif name == "twirling":
            Twirling(self).update(**changed_fields(value))
        elif name in INSTEAD:
            raise EDPECError(refusal(name))
        else:
            super().__setattr__(name, value)

    def update(self, **changes: Any) -> None:
        """Set several options, or none if one is not valid. Nested dictionaries are merged."""
        validated = _merged(self, changes)
        for name in changes:
            setattr(self, name, getattr(validated, name))


def policy_of(options: EDPECOptions, billing: Billing) -> Policy:
    """Return the options that shape a run on a device. Later changes to them do not reach it."""
    if options.shading in ("bounded", "estimated") and not options.light_cone:
        raise EDPECError(
            f'shading="{options.shading}" shades light cones, and light_cone is False. Set '
            "light_cone=True, or shading=False."
        )
    if options.budget_qpu_seconds and (options.num_randomizations or options.default_shots):
        raise EDPECError(
            "budget_qpu_seconds chooses the shots, and num_randomizations or default_shots fixes "
            "them. Set only one, or use max_qpu_seconds as a cap on the fixed shots."
        )
    if options.extrapolation and (options.num_randomizations or options.default_shots):
        raise EDPECError(
            "extrapolation chooses the shots with its gains, and num_randomizations or "
            "default_shots fixes them. Give a precision or budget_qpu_seconds in their place."
        )
    if options.extrapolation and options.order == 0:
        raise EDPECError(
            "order=0 inserts nothing, so it cannot scale the noise for extrapolation. Leave order "
            "at its default, or set extrapolation=False."
        )
    fields = {name: value for name, value in options if name in Policy.__dataclass_fields__}
    policy = Policy(**fields | {"leakage_filter": filter_rule(options.leakage_filter)})
    if options.max_qpu_seconds != "auto":
        return policy
    shots_capped = options.max_shots != DEFAULT_MAX_SHOTS
    return with_default_cap(replace(policy, max_qpu_seconds=None), billing, shots_capped)


def filter_rule(given: Any) -> Any:
    """Give the "node" rule its one name."""
    return True if given == "node" else given


def _merged(options: BaseModel, changes: dict[str, Any]) -> BaseModel:
    merged = options.model_copy()
    for name, value in changes.items():
        held = getattr(options, name, None)
        nested = isinstance(held, BaseModel) and isinstance(value, dict)
        setattr(merged, name, _merged(held, value) if nested else value)  # type: ignore[arg-type]
    return merged
