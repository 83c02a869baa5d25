"""What a shading would save, from a trial on a few terms."""

from __future__ import annotations

import numpy as np

from ..logical.influence import Influences
from ..logical.shade import Shade, Shading
from ..logical.shading import deepen
from ..logical.terms import TermFaults
from ..noise.model import NoiseModel
from ..spacetime.frame import Frame
from .policy import Policy
from .task import Task
from .tolerance import term_tolerance

# The bound takes up to 20 ms for each term of a molecule.
_SAMPLED = 16


def shaded_log_overheads(
    term_faults: TermFaults, influences: Influences, shading: Shading, bias: float
) -> np.ndarray:
    """Return ln Γ of plain PEC under a shade within ``bias`` for each term, shaped (terms,)."""
    allowed = np.full(len(term_faults.terms), bias)
    empty = Shade.empty(shading, term_faults.influence(influences), allowed)
    return deepen(term_faults.without_checks(1, True).under(empty), allowed).log_overhead


def sampled_saving(task: Task, frame: Frame, noise: NoiseModel, policy: Policy) -> float:
    """Return the most that the policy's shading takes off ln Γ of a PUB's largest terms."""
    if not (shading := policy.applied_shading):
        return 0.0
    terms = task.observables.terms[task.observables.largest_first[:_SAMPLED]]
    term_faults = TermFaults(frame, noise, "", (), terms, True)
    given = Influences(task.angles), shading, term_tolerance(task, policy)
    unshaded = term_faults.without_checks(1, True).log_overhead
    return float((unshaded - shaded_log_overheads(term_faults, *given)).max())
