"""The options under which a device submits its jobs."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit_ibm_runtime.options_models import DynamicalDecouplingOptions, ExecutorOptions

from ..errors import EDPECError
from .backend.device import TYPICAL_REPETITION_DELAY


@dataclass(frozen=True)
class JobOptions:
    """Runtime's options for the ``Executor``, and for decoupling if that is enabled."""

    executor: ExecutorOptions
    decoupling: DynamicalDecouplingOptions | None

    @classmethod
    def coerce(cls, executor: Any, decoupling: Any) -> JobOptions:
        """Copy and check each of the two, given as Runtime's class, a dictionary or ``None``."""
        try:
            chosen, padding = (
                kind.model_validate({} if given is None else copy.deepcopy(given))
                for kind, given in (
                    (ExecutorOptions, executor),
                    (DynamicalDecouplingOptions, decoupling),
                )
            )
        except ValueError as error:
            raise EDPECError(f"Runtime refuses the options. Correct them: {error}") from error
        if chosen.simulator.layer_noise_model:
            raise EDPECError(
                "simulator.layer_noise_model cannot reach the Estimator's own boxes. Simulate it "
                "with PauliNoiseSimulator(PhysicalNoise.from_runtime(layer_noise_model))."
            )
        return cls(chosen, padding if padding.enable else None)

    @property
    def time_limit(self) -> int | None:
        """The user's limit on a job's QPU seconds, from either of Runtime's two places for it."""
        return self.executor.max_execution_time or self.executor.environment.max_execution_time

    def repetition_delay(self, backend: Any) -> float:
        """Return the user's delay between shots, or else the backend's, in seconds."""
        if self.executor.execution.rep_delay is not None:
            return self.executor.execution.rep_delay
        stated = backend.configuration() if hasattr(backend, "configuration") else None
        return float(getattr(stated, "default_rep_delay", None) or TYPICAL_REPETITION_DELAY)

    def check_ranges(self, backend: Any) -> None:
        """Refuse a repetition delay that the backend does not allow."""
        if (delay := self.executor.execution.rep_delay) is None:
            return
        stated = backend.configuration() if hasattr(backend, "configuration") else None
        low, high = getattr(stated, "rep_delay_range", None) or (0, np.inf)
        # The range is stored in microseconds, and its ends may be off by a rounding error.
        if not low * (1 - 1e-9) <= delay <= high * (1 + 1e-9):
            raise EDPECError(
                f"execution.rep_delay is {delay:g}, and {backend.name} takes {low:g} to {high:g} "
                "seconds. Choose a delay in that range, or leave it at the default."
            )

    def to_tree(self) -> dict[str, Any]:
        """Write JSON types. The simulator's seed stays behind, or its noise would be repeated."""
        left_out = {"simulator": True, "environment": {"max_execution_time"}}
        executor = self.executor.model_dump(mode="json", exclude=left_out)
        return {
            "executor": executor | {"max_execution_time": self.time_limit},
            "dynamical_decoupling": self.decoupling and self.decoupling.model_dump(mode="json"),
        }

    def updated(self, tree: Mapping[str, Any]) -> JobOptions:
        """Take all that :meth:`to_tree` writes from a tree."""
        executor = tree["executor"] | {"simulator": self.executor.simulator}
        return self.coerce(executor, tree.get("dynamical_decoupling"))
