"""The options that shape a run, as it carries them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..execution.experiment import LeakageFilter
from ..logical.shade import Shading
from ..logical.strategy import Order

# About seven hours at 250 µs a shot. Nobody should spend more without having asked for it.
DEFAULT_MAX_SHOTS = 100_000_000


@dataclass(frozen=True)
class Policy:
    """The fields are those of ``EDPECOptions``, but for the last two.

    Attributes:
        default_seconds: The cap that ``max_qpu_seconds="auto"`` stands for on IBM's service.
        default_total_shots: The cap that it stands for on another provider.
    """

    order: Order | Literal["auto"] = "auto"
    post_select: bool = True
    light_cone: bool = True
    measure_mitigation: bool = True
    leakage_filter: LeakageFilter = False
    validation: bool = False
    adaptive: bool | Literal["auto"] = False
    num_randomizations: int | None = None
    shots_per_randomization: int | None = None
    max_shots: int | None = None
    max_qpu_seconds: float | None = None
    shading: Shading | Literal["auto", False] = False
    bias_tolerance: float | None = None
    average: bool = False
    budget_qpu_seconds: float | None = None
    extrapolation: bool | Literal["auto"] = False
    copies: int | Literal["auto"] = 1
    default_seconds: float | None = None
    default_total_shots: int | None = None

    @property
    def shares_limits(self) -> bool:
        """Whether the run spends up to its limits, and shares them among its PUBs."""
        return bool(
            self.budget_qpu_seconds or (self.adaptive is True and not self.num_randomizations)
        )

    @property
    def timed(self) -> bool:
        """Whether it has a limit of its own on the QPU time."""
        return bool(self.max_qpu_seconds or self.budget_qpu_seconds or self.default_seconds)

    @property
    def applied_shading(self) -> Shading | Literal[False]:
        """The shading that "auto" stands for. Order 0 cancels nothing, and so has none."""
        if self.shading == "auto":
            return "bounded" if self.light_cone and self.order == "auto" else False
        return self.shading if self.order != 0 else False
