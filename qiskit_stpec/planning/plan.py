"""What a PUB will cost, known before anything runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..logical.noise import LogicalNoise
from ..logical.strategy import Order

_ROWS_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The cost and the bias of one PUB. Arrays are shaped like its ``evs``.

    For a sum of Pauli terms, γ² and Γ are the terms' means with weights c², and bounds add up.

    Attributes:
        gamma: γ, the norm of the corrections that an observable pays for.
        acceptance: α, the share of shots that it keeps. At order 1 this is the paper's ∏(1 − p).
        overhead: Γ = γ²/α.
        paper_overhead: Γ of the paper's estimator: first order, all checks and all faults.
        pec_overhead: Γ of plain PEC on all gate faults.
        bias_bounds: A bound on the bias under the noise model, which holds to all orders.
        second_order_bounds: The paper's figure for the bias that first order leaves.
        stds: A bound on the standard error that the budget gives.
        order: The order that is used.
        checks: The names of the checks that are read.
        shots: The shots to be attempted, without the calibration.
        calibration_shots: The shots that TREX adds.
        num_randomizations: Over all bases and sets of parameter values.
        shots_per_randomization: The shots of each.
        logical_noise: The whole circuit's generator, with the checks of the first basis.
        rough: Whether the noise is a guess: from calibration data, or none for raw values.
    """

    gamma: np.ndarray
    acceptance: np.ndarray
    overhead: np.ndarray
    paper_overhead: np.ndarray
    pec_overhead: np.ndarray
    bias_bounds: np.ndarray
    second_order_bounds: np.ndarray
    stds: np.ndarray
    order: Order
    checks: list[str]
    shots: int
    calibration_shots: int
    num_randomizations: int
    shots_per_randomization: int
    logical_noise: LogicalNoise
    rough: bool

    def __repr__(self) -> str:
        columns = {
            "γ": self.gamma,
            "α": self.acceptance,
            "overhead": self.overhead,
            "paper's": self.paper_overhead,
            "plain PEC": self.pec_overhead,
            "bias ≤": self.bias_bounds,
            "std ≤": self.stds,
        }
        lines = [
            f"{'ROUGH plan, without a noise model' if self.rough else 'Plan'}: order {self.order}, "
            f"{len(self.checks)} checks, {_count(self.shots)} shots "
            f"({_count(self.num_randomizations)} × {self.shots_per_randomization}) "
            f"and {_count(self.calibration_shots)} for calibration",
            f"{'value':>8}" + "".join(f"{name:>11}" for name in columns),
        ]
        places = list(np.ndindex(self.gamma.shape))
        for place in places[:_ROWS_SHOWN]:
            cells = "".join(f"{column[place]:>11.4g}" for column in columns.values())
            lines.append(f"{','.join(map(str, place)) or '0':>8}{cells}")
        if places[_ROWS_SHOWN:]:
            lines.append(f"{'…':>8}  {len(places) - _ROWS_SHOWN} more")
        if places[1:]:
            cells = "".join(f"{column.mean():>11.4g}" for column in columns.values())
            lines.append(f"{'mean':>8}{cells}")
        return "\n".join(lines)


def _count(number: int) -> str:
    return f"{number:,}" if number < 1e12 else f"{number:.3g}"
