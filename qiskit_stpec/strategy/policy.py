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
    """The fields are those of ``EDPECOptions``."""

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

    @property
    def applied_shading(self) -> Shading | Literal[False]:
        """The shading that "auto" stands for. Order 0 cancels nothing, and so has none."""
        if self.shading == "auto":
            return "bounded" if self.light_cone and self.order == "auto" else False
        return self.shading if self.order != 0 else False
