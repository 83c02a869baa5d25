"""The Estimator's options."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, InstanceOf
from qiskit_ibm_runtime.options_models import DynamicalDecouplingOptions, ExecutorOptions

from ..learning.options import LearningOptions
from ..logical.strategy import coerce_order
from ..noise.physical import PhysicalNoise
from ..planning.policy import DEFAULT_MAX_SHOTS, Policy

_Order = Annotated[
    int | Literal["exact", "auto"], BeforeValidator(lambda v: coerce_order(v, "auto"))
]


class EDPECOptions(BaseModel):
    """Options of :class:`EDPECEstimator`. They are validated when given and when assigned.

    Attributes:
        noise: The device's noise. If ``None``, it is learned beside the circuits, and kept.
        post_select: ``False`` ignores the checks: plain PEC, or raw values at order 0.
        order: 0 (no PEC), 1 to 4, "exact", or "auto" for the cheapest order whose bias bound is
            within a quarter of the precision.
        light_cone: Weights and checks for each Pauli term. ``False`` is the paper's estimator.
        measure_mitigation: Correct the readout with TREX.
        leakage_filter: Measure again after a slow π pulse. Drop a shot if any qubit fails to flip
            (``True`` or "node"), or only if two neighbours do ("edge").
        validation: Test the model on Clifford twins of the circuit.
        adaptive: ``True`` starts small, and adds rounds until the precision or a cap is reached.
            ``False`` is one round, sized for the worst state. "auto" goes in rounds in a
            ``Session`` and on simulators, and sizes the first round in full where jobs queue.
        default_precision: The whole standard error to aim for, if a run and its PUB give none.
        num_randomizations: For each basis and set of parameter values. Overrides the precision.
        shots_per_randomization: If ``None``, it is chosen with the number of randomizations.
        max_shots: A run's learning stays within this, and so does the rest of it. A plan that
            needs more is refused. ``None`` lifts the limit.
        max_qpu_seconds: Caps the QPU time of all of a run's shots in the same way.
        seed: Fixes everything that the client draws.
        executor: Options for Runtime's ``Executor``.
        dynamical_decoupling: As for Runtime's Estimator. It applies to the learning too.
        learning: Keyword arguments of :func:`learn_noise`, for the automatic learning.
    """

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    noise: InstanceOf[PhysicalNoise] | None = None
    post_select: bool = True
    order: _Order = "auto"
    light_cone: bool = True
    measure_mitigation: bool = True
    leakage_filter: bool | Literal["node", "edge"] = False
    validation: bool = True
    adaptive: bool | Literal["auto"] = "auto"
    default_precision: float = Field(default=0.015625, gt=0, allow_inf_nan=False)
    num_randomizations: int | None = Field(default=None, ge=2)
    shots_per_randomization: int | None = Field(default=None, ge=1)
    max_shots: int | None = Field(default=DEFAULT_MAX_SHOTS, ge=1)
    max_qpu_seconds: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    seed: int | None = Field(default=None, ge=0)
    executor: ExecutorOptions = Field(default_factory=ExecutorOptions)
    dynamical_decoupling: DynamicalDecouplingOptions = Field(
        default_factory=DynamicalDecouplingOptions
    )
    learning: LearningOptions = Field(default_factory=LearningOptions)

    def update(self, **changes: Any) -> None:
        """Set several options, or none if one is not valid. Nested dictionaries are merged."""
        validated = _merged(self, changes)
        for name in changes:
            setattr(self, name, getattr(validated, name))


def policy_of(options: EDPECOptions) -> Policy:
    """Take the options that shape a run. Later changes to them do not reach it."""
    fields = {name: getattr(options, name) for name in Policy.__dataclass_fields__}
    return Policy(**fields | {"leakage_filter": filter_rule(options.leakage_filter)})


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
