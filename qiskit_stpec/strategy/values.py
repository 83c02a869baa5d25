"""A quick guess at each term's ideal value, for the expected bill."""

from __future__ import annotations

import numpy as np

from ..spacetime.centring import centre
from ..spacetime.frame import Frame
from ..spacetime.propagation import Propagator
from .task import Task

# Taken where nothing is worked out. A term is measured because it is neither 0 nor 1.
_USUAL_SIZE = 0.5
# All terms together are carried through this many rotations, which takes under half a second. To
# start on a term takes as long as the second number of them.
_MOST_STEPS, _STEPS_TO_START = 3000, 20
_PAULIS = 256


def guess_values(task: Task, frame: Frame) -> np.ndarray:
    """Return a guess at the value of each of a PUB's terms, from −1 to 1, shaped (terms,).

    The largest terms of a single point are propagated, and the rest get their root mean square.
    """
    terms = task.observables.terms
    count = _MOST_STEPS // (len(task.circuit.rotations) + _STEPS_TO_START)
    if not (count and len(terms) and len(task.angles) == 1):
        return np.full(len(terms), _USUAL_SIZE)
    largest = task.observables.largest_first[:count]
    centred = centre(frame, task.angles)
    propagator, no_faults = Propagator(centred.frame, _PAULIS), (frame.axes[:0], np.zeros(0, int))
    values = [propagator.estimate(terms[k], centred.angles[0], *no_faults).value for k in largest]
    guesses = np.full(len(terms), np.sqrt(np.mean(np.square(values))))
    guesses[largest] = values
    return np.clip(guesses, -1, 1)
