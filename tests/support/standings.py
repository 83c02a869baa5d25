"""Made-up variances for the rule, and a device on which they are exact."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qiskit_stpec.budget.rule import Goal, Room, Standing, Stop, choose_targets, next_counts
from qiskit_stpec.budget.variances import Counts, Variances

PRECISION = 0.01
NO_CAP = Room()


def standing(circuit, had=None, calibration=0.0, learning=0.0, fixed=0.0, **rest):
    """One point, with ``circuit`` shaped (values, bases). Without ``had``, V is predicted."""
    circuit = np.atleast_2d(np.array(circuit, float))
    values, bases = circuit.shape
    parts = (np.broadcast_to(part, values) * 1.0 for part in (calibration, learning, fixed))
    variances = Variances(sparse.csr_array(circuit), *parts)
    if had is None:
        return Standing(PRECISION, 1, variances, Counts(np.zeros((1, bases))), **rest)
    if not isinstance(had, Counts):
        had = Counts(np.full((1, bases), 1.0 * had), had * bool(calibration), had * bool(learning))
    effective = np.broadcast_to(rest.pop("effective", had.circuit.min()), values)
    return Standing(PRECISION, 1, variances, had, effective, **rest)


def stop(one, room=NO_CAP):
    """Why a PUB stops, or None."""
    (targets,) = choose_targets([one], room)
    return targets if isinstance(targets, Stop) else None


def next_round(standings, room=NO_CAP, start_small=True):
    """The counts for each PUB, or why it stops."""
    targets = choose_targets(standings, room)
    goals = [
        Goal(each, own, each.had.scaled(0, 0))
        for each, own in zip(standings, targets, strict=True)
        if not isinstance(own, Stop)
    ]
    bought = iter(next_counts(goals, start_small))
    return [own if isinstance(own, Stop) else next(bought) for own in targets]


def bought(one, **options):
    return next_round([one], **options)[0]


def after(one, counts):
    """The standing once a round has run, if V was right."""
    had = Counts(*(a + b for a, b in zip(one.had, counts, strict=True)))
    return replace(one, had=had, effective=np.full(len(one.now), had.circuit.max()))


def play(standings, shots=np.inf, spend_all=False):
    """Go through the rounds under a cap. Return the last standings, the stops and the rounds."""
    for rounds in range(30):
        left = shots - sum(each.had.randomizations for each in standings)
        room = Room(shots=left if left > 0.1 * shots or np.isinf(left) else 0, spend_all=spend_all)
        counts = next_round(standings, room)
        if spend_all and not room.shots:
            counts = next_round(standings, Room(shots=0))
        if all(isinstance(own, Stop) for own in counts):
            return standings, counts, rounds
        wanted = sum(own.randomizations for own in counts if not isinstance(own, Stop))
        share = min(1, left / wanted)
        standings = [
            each if isinstance(own, Stop) else after(each, own.scaled(share, 1))
            for each, own in zip(standings, counts, strict=True)
        ]
    raise AssertionError("The rule does not end.")
