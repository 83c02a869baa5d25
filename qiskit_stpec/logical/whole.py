"""All the faults of a circuit, as its checks see them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..spacetime.checks import Parity
from ..spacetime.faults import FaultTable
from ..spacetime.frame import Frame
from .acceptance import log_acceptance
from .classes import FaultClasses, classify
from .monte_carlo import sample_post_selection

_ACCEPTANCE_SHOTS = 1_000_000


class Acceptance(NamedTuple):
    """α, and its standard error, which is zero unless α had to be sampled."""

    value: float
    std: float


@dataclass(frozen=True, eq=False)
class CircuitFaults:
    """The fault table with the syndromes of the paper's Appendix B.1. No faults are merged."""

    frame: Frame
    table: FaultTable
    checks: tuple[Parity, ...]

    @cached_property
    def classes(self) -> FaultClasses:
        """The faults by syndrome, with one fault for each row of the table."""
        return classify(self.frame, self.table, self.checks)

    @cached_property
    def acceptance(self) -> Acceptance:
        """α on all checks, to all orders (Appendix B.5). It is sampled if it cannot be summed."""
        faults, every_check = self.classes, np.ones((len(self.checks), 1), bool)
        if (log_alpha := log_acceptance(faults, every_check, faults.rates)) is not None:
            return Acceptance(float(np.exp(log_alpha[0])), 0.0)
        no_flips = np.zeros((len(faults.rates), 0), bool)
        sample = sample_post_selection(faults, no_flips, _ACCEPTANCE_SHOTS, seed=0)
        return Acceptance(sample.acceptance, sample.acceptance_std)
