"""Made-up variances for the rule, and a device on which they are exact."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_stpec.budget.limits import Holder, Limit, Room
from qiskit_stpec.budget.rule import Account, Goal, Standing, Units, choose_targets, next_counts

PRECISION = 0.01


class Counts(NamedTuple):
    circuit: np.ndarray
    calibration: float
    learning: float

    @property
    def flat(self):
        return np.r_[self.circuit, self.calibration, self.learning]


def room(**left):
    """Caps that leave so much of each measure. A shot takes one second."""
    return Room([Limit(Holder.CAP, name, n, 0, name, "", "") for name, n in left.items()])


NO_CAP = room()


def standing(circuit, had=None, calibration=0.0, learning=0.0, fixed=0.0, **rest):
    """One point, with ``circuit`` shaped (values, bases). Without ``had``, V is predicted."""
    circuit = np.atleast_2d(np.array(circuit, float))
    values, bases = circuit.shape
    *parts, fixed = (np.broadcast_to(part, values) * 1.0 for part in (calibration, learning, fixed))
    accounts = np.r_[[Account.CIRCUIT] * bases, Account.CALIBRATION, Account.LEARNING]
    units = Units(np.arange(bases + 2), np.ones(bases + 2), accounts)
    given = PRECISION, units, sparse.csr_array(np.c_[circuit, *parts]), fixed
    if had is None:
        return Standing(*given, np.zeros(bases + 2), **rest)
    counts = had * np.r_[np.ones(bases), bool(calibration), bool(learning)]
    effective = np.broadcast_to(rest.pop("effective", had), values)
    return Standing(*given, counts, effective=effective, **rest)


def stop(one, limits=NO_CAP):
    """Why a PUB stops, with a limit given by its measure, or None."""
    (own,) = next_round([one], limits)
    return None if isinstance(own, Counts) else own


def next_round(standings, limits=NO_CAP, start_small=True):
    """The counts for each PUB, or why it stops. The PUBs share no unit."""
    ends = np.cumsum([len(each.had) for each in standings])
    standings = [
        replace(each, units=each.units._replace(indices=np.arange(end - len(each.had), end)))
        for each, end in zip(standings, ends, strict=True)
    ]
    pairs = list(zip(standings, choose_targets(standings, limits, 1), strict=True))
    goals = [Goal(*pair) for pair in pairs if isinstance(pair[1], np.ndarray)]
    counts = next_counts(goals, np.zeros(ends[-1]), start_small)
    return [
        Counts((own := counts[each.units.indices])[:-2], *own[-2:])
        if isinstance(chosen, np.ndarray)
        else getattr(chosen, "measure", chosen)
        for each, chosen in pairs
    ]


def bought(one, **options):
    return next_round([one], **options)[0]


def after(one, counts, share=1):
    """The standing once a share of a round has run, if V was right."""
    had = one.had + share * counts.flat
    return replace(one, had=had, effective=np.full(len(one.now), had[:-2].max()))


def play(standings, shots=np.inf):
    """Go through the rounds under a cap. Return the last standings, the stops and the rounds."""
    for rounds in range(30):
        left = shots - sum(each.had[:-1].sum() for each in standings)
        usable = left if left > 0.1 * shots or np.isinf(left) else 0
        counts = next_round(standings, room(shots=usable))
        if not (wanted := sum(own.flat[:-1].sum() for own in counts if isinstance(own, Counts))):
            return standings, counts, rounds
        standings = [
            after(each, own, min(1, left / wanted)) if isinstance(own, Counts) else each
            for each, own in zip(standings, counts, strict=True)
        ]
    raise AssertionError("The rule does not end.")
