"""A quick guess at each term's ideal value, for the expected bill."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import cached

from ..spacetime.centring import centre
from ..spacetime.frame import Frame
from ..spacetime.propagation import Propagator
from .task import Task

# The size of a value that has not been propagated. People measure values that are neither 0 nor 1.
_USUAL_SIZE = 0.5
# The propagation's budget, which takes under half a second: rotations passed, summed over all
# terms. Starting on a term takes as long as _STEPS_TO_START of them.
_MOST_STEPS, _STEPS_TO_START = 3000, 20
_PAULIS = 256
# Finding a term's lost share takes a second propagation. A PUB's terms lose about the same, so only
# this many are looked at.
_TERMS_FOR_LOSS = 8


class Guess(NamedTuple):
    """What a short propagation says of a PUB's terms. Both arrays are shaped (terms,).

    Attributes:
        values: About each term's ideal value, from −1 to 1.
        lost: The share of its squared coefficients that the propagation could not keep. A forecast
            keeps as many Paulis, and so knows nothing of that share either.
    """

    values: np.ndarray
    lost: np.ndarray


# A run is sized with and without copies. An entry dies with its task.
@cached(WeakKeyDictionary(), key=lambda task, frame: task)
def guess_values(task: Task, frame: Frame) -> Guess:
    """Return a guess at each of a PUB's terms.

    The largest terms are propagated, and the rest get their root mean square. What is lost on the
    way is not zero, and counts at the usual size. So does every term of a sweep.
    """
    terms = task.observables.terms
    values, lost = np.full(len(terms), _USUAL_SIZE), np.ones(len(terms))
    count = _MOST_STEPS // (len(task.circuit.rotations) + _STEPS_TO_START)
    if not (count and len(terms) and len(task.angles)):
        return Guess(values, lost)
    largest = task.observables.largest_first[:count]
    centred = centre(frame, task.angles[[len(task.angles) // 2]])
    propagator, angles = Propagator(centred.frame, _PAULIS), centred.angles[0]
    own = [propagator.differentiate(terms[k], angles).lost for k in largest[:_TERMS_FOR_LOSS]]
    lost[:], lost[largest[:_TERMS_FOR_LOSS]] = np.mean(own), own
    if len(task.angles) == 1:
        no_faults = frame.axes[:0], np.zeros(0, int)
        kept = np.array([propagator.estimate(terms[k], angles, *no_faults).value for k in largest])
        sizes = np.sqrt(kept**2 + lost[largest] * _USUAL_SIZE**2)
        # What is left of a term that is mostly lost does not show its sign.
        values[:] = np.sqrt(np.mean(sizes**2))
        values[largest] = np.where((kept < 0) & (lost[largest] < 0.5), -sizes, sizes)
    return Guess(np.clip(values, -1, 1), lost)
