"""The Estimator's options."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, InstanceOf
from qiskit_ibm_runtime.options_models import ExecutorOptions

from ..learning.design import LearningOptions
from ..logical.strategy import coerce_order
from ..noise.physical import PhysicalNoise

_Order = Annotated[
    int | Literal["exact", "auto"], BeforeValidator(lambda v: coerce_order(v, "auto"))
]


class EDPECOptions(BaseModel):
    """Options of :class:`EDPECEstimator`. They are validated when given and when assigned.

    Attributes:
        noise: The device's noise. If ``None``, it is learned through the mode once, and kept.
        post_select: ``False`` ignores the checks: plain PEC, or raw values at order 0.
        order: 0 (no PEC), 1 to 4, "exact", or "auto" for the cheapest order whose bias bound is
            within a quarter of the precision.
        light_cone: Weights and checks for each Pauli term. ``False`` is the paper's estimator.
        measure_mitigation: Correct the readout with TREX.
        leakage_filter: Measure again after a slow π pulse, and drop shots that fail to flip.
        default_precision: The standard error to aim for, if a run and its PUB give none.
        num_randomizations: For each basis and set of parameter values. Overrides the precision.
        shots_per_randomization: If ``None``, it is chosen with the number of randomizations.
        max_shots: A run that needs more, calibration included, is refused before it starts. So is
            the learning for one. ``None`` lifts the limit.
        seed: Fixes everything that the client draws.
        executor: Options for Runtime's ``Executor``.
        learning: Keyword arguments of :func:`learn_noise`, for the automatic learning.
    """

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    noise: InstanceOf[PhysicalNoise] | None = None
    post_select: bool = True
    order: _Order = "auto"
    light_cone: bool = True
    measure_mitigation: bool = True
    leakage_filter: bool = False
    default_precision: float = Field(default=0.015625, gt=0, allow_inf_nan=False)
    num_randomizations: int | None = Field(default=None, ge=2)
    shots_per_randomization: int | None = Field(default=None, ge=1)
    max_shots: int | None = Field(default=100_000_000, ge=1)
    seed: int | None = Field(default=None, ge=0)
    executor: ExecutorOptions = Field(default_factory=ExecutorOptions)
    learning: LearningOptions = Field(default_factory=LearningOptions)

    def update(self, **changes: Any) -> None:
        """Set several options, or none if one is not valid. Nested dictionaries are merged."""
        validated = _merged(self, changes)
        for name in changes:
            setattr(self, name, getattr(validated, name))


def _merged(options: BaseModel, changes: dict[str, Any]) -> BaseModel:
    merged = options.model_copy()
    for name, value in changes.items():
        held = getattr(options, name, None)
        nested = isinstance(held, BaseModel) and isinstance(value, dict)
        setattr(merged, name, _merged(held, value) if nested else value)  # type: ignore[arg-type]
    return merged
