"""Clifford twins: the circuit with its rotations rounded, so that the model predicts it exactly.

A twin has the circuit's layers, basis and checks. Its inputs are turned so that some of the user's
own terms have the ideal value ±1. It then follows one of the Pauli paths that make up each term.

An rzz gate cannot be rounded, since that would change its pulse. Two uses of its layer become an
echo instead.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from ..learning.paths import MOST_READINGS, PathProbe
from ..logical.prediction import prepared
from ..logical.stabilisers import ideal_values, noisy_values
from ..logical.terms import TermFaults
from ..noise.layer import RZZ
from ..noise.model import NoiseModel
from ..spacetime.bits import fixed_generator, unpack
from ..spacetime.checks import Parity, check_images
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import Frame, build_frame
from ..spacetime.gates import CLIFFORDS, PUSHED_LETTER, Z, clifford_index
from ..spacetime.places import Places
from ..spacetime.pulses import fold_gates
from .echoes import without_rzz
from .setting import Setting
from .task import Task

# Each twin costs shots, and each of its terms a Walsh sum. A few of both test the largest terms.
_MOST_TWINS, _MOST_TERMS = 4, 64
# Enough for the few directions of the gauge that a local term feels most.
_PATH_PROBES = 12
# Once a twin reads a term, the term's weight is divided by this. So the next twin reads other
# terms, unless that one is far larger than they are.
_ALREADY_READ = 8
# For each copy, the run's own model and the one that was learned.
_MODELS_KEPT = 64
# For each Clifford and letter, that Clifford after a turn of |0⟩ into the letter's eigenstate.
_TURNED = np.array(
    [
        [clifford_index(c @ CLIFFORDS[np.argmax(PUSHED_LETTER[:, Z] == p)]) for p in range(4)]
        for c in CLIFFORDS
    ],
    np.uint8,
)


class TwinPrediction(NamedTuple):
    """What a model says of a twin's terms.

    Attributes:
        factors: The measured value over the ideal one, after any TREX, shaped (terms,).
        log_deviations: The deviations of its logarithm, shaped (terms, deviations).
    """

    factors: np.ndarray
    log_deviations: np.ndarray


class _Reading(NamedTuple):
    """Terms that one product state fixes.

    Attributes:
        members: Their indices among the setting's terms, in ascending order.
        inputs: The letter whose eigenstate each wire starts in, shaped (wires,).
    """

    members: np.ndarray
    inputs: np.ndarray


@dataclass(frozen=True, eq=False)
class Twin:
    """A Clifford circuit with terms that it fixes. The fields are as in :class:`Setting`.

    Attributes:
        ideal: Each term's value without noise, ±1, shaped (terms,).
    """

    circuit: LayeredCircuit
    basis: str
    checks: tuple[Parity, ...]
    letters: np.ndarray
    used: np.ndarray
    ideal: np.ndarray
    _predictions: Cache[TwinPrediction | None] = field(default_factory=lambda: Cache(_MODELS_KEPT))

    @cached_property
    def frame(self) -> Frame:
        """The circuit's frame."""
        return build_frame(self.circuit)

    @cached_property
    def calibrated(self) -> np.ndarray:
        """Whether TREX corrects each term on each wire, shaped (terms, wires)."""
        read = {self.circuit.wires[qubit] for check in self.checks for qubit in check.qubits}
        return (self.letters > 0) & ~np.isin(np.arange(self.circuit.width), list(read))

    def predicted(self, model: NoiseModel, trex: bool) -> TwinPrediction | None:
        """Return what a model says of the terms, or ``None`` if the checks cannot be summed."""

        def predict() -> TwinPrediction | None:
            faults = TermFaults(self.frame, model, self.basis, self.checks, self.letters, False)
            if (noisy := noisy_values(faults, self.used)) is None:
                return None
            preparation = prepared(faults, faults.table, trex)
            readout = 1 if trex else faults.flip_factors(model.readout)
            return TwinPrediction(
                noisy.factors * readout / preparation.factors,
                noisy.log_deviations - preparation.log_deviations,
            )

        return self._predictions.get((model, trex), predict)


def _rounding(angles: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """Return quarter turns, from 0 to 3, for some angles. Both are shaped (rotations,).

    Without ``rng`` they are the nearest. With it, an angle δ from the nearest takes the second
    nearest with the chance sin²δ, which is the weight of that Pauli path.
    """
    nearest = np.rint(turns := angles / (np.pi / 2))
    other = rng.random(len(turns)) < np.sin((turns - nearest) * np.pi / 2) ** 2 if rng else False
    return ((nearest + other * np.sign(turns - nearest)) % 4).astype(np.uint8)


class _Rounded(NamedTuple):
    """A rounded circuit, the basis that it is read in, and the terms that it can fix there."""

    frame: Frame
    setting: Setting
    reading: _Reading


def _read_in_turn(
    task: Task, settings: Sequence[Setting], frames: Iterable[Frame], most_terms: int
) -> Iterator[_Rounded]:
    """Yield rounded circuits with terms to read, so that between them they read the largest."""
    need = task.observables.sizes.power(2).sum(axis=0)
    for frame in frames:
        setting = max(settings, key=lambda setting: need[setting.terms].sum())
        ranking = np.argsort(-need[setting.terms], kind="stable")
        reading = _pack(frame, setting, ranking, most_terms)
        if len(reading.members):
            yield _Rounded(frame, setting, reading)
        need[setting.terms[reading.members if len(reading.members) else ranking]] /= _ALREADY_READ


def find_twins(
    task: Task, settings: Sequence[Setting], frames: Cache[Frame], known: Cache[Twin]
) -> list[Twin]:
    """Return a few distinct twins. The first has the nearest Clifford angles.

    The angles of a variational loop mostly round alike, so the two caches keep the rounded
    circuits' frames and the twins.
    """
    rng, rounded = fixed_generator(), []
    for number in range(_MOST_TWINS):
        angles = task.angles[number * len(task.angles) // _MOST_TWINS]
        turns = _rounding(angles, rng if number else None)
        pulses = fold_gates(task.circuit, angles).pulses
        key = task.circuit.structure, turns.tobytes(), pulses.tobytes()
        rounded.append(frames.get(key, partial(_rounded, task.circuit, turns, pulses)))
    twins = [
        known.get(
            (frame, setting, reading.members.tobytes()), partial(_twin, frame, setting, reading)
        )
        for frame, setting, reading in _read_in_turn(task, settings, rounded, _MOST_TERMS)
    ]
    return list(dict.fromkeys(twins))


def find_path_probes(
    pubs: Sequence[tuple[Task, Sequence[Setting], Places | None]],
) -> list[PathProbe]:
    """Return probes for the learning of some PUBs, which take turns, the most precise first.

    They are rounded by other draws than the twins, so that those still test the fit. They leave
    out the rzz layers, which have no gauge.
    """
    rng = fixed_generator().spawn(1)[0]
    pubs = [pub for pub in pubs if any(gate != RZZ for gate, _ in pub[0].circuit.layer_keys)]
    ranked = sorted(pubs, key=lambda pub: pub[0].precision / pub[0].observables.totals.max())
    found: list[PathProbe] = []
    for rank, (task, settings, places) in enumerate(ranked[:_PATH_PROBES]):
        count = len(range(rank, _PATH_PROBES, len(ranked)))
        points = task.angles[np.arange(count) * len(task.angles) // count]
        frames = (_rounded(task.circuit, _rounding(angles, rng)) for angles in points)
        for frame, setting, (members, inputs) in _read_in_turn(
            task, settings, frames, MOST_READINGS // _PATH_PROBES
        ):
            circuit = _turned(frame.circuit, inputs)
            wide = (places or Places((circuit.qubits,))).lay_out(circuit)
            supports = tuple(
                tuple(sorted(wires[term > 0].tolist()))
                for wires in wide.wires
                for term in setting.letters[members]
            )
            shape = wide.circuit.qubits, wide.circuit.layers, wide.circuit.cliffords.tobytes()
            found.append(PathProbe(len(found), *shape, wide.basis(setting.basis), supports))
    return found


def _rounded(circuit: LayeredCircuit, turns: np.ndarray, pulses: np.ndarray | None = None) -> Frame:
    """Return the frame of the Clifford circuit with these quarter turns.

    Its rzz gates become echoes at their ``pulses``, or are left out if there are none.
    """
    return build_frame(without_rzz(circuit.with_quarter_turns(turns), pulses))


def _turned(circuit: LayeredCircuit, inputs: np.ndarray) -> LayeredCircuit:
    """Return a circuit that starts each wire in an eigenstate of its letter in ``inputs``."""
    cliffords = circuit.cliffords.copy()
    cliffords[0] = _TURNED[cliffords[0], inputs]
    return replace(circuit, cliffords=cliffords)


def _input_letters(frame: Frame, images: np.ndarray) -> np.ndarray:
    """Return the letters of some images, shaped (images, the frame's qubits)."""
    x, z = (unpack(half, frame.num_qubits) for half in np.split(images, 2, axis=1))
    return 2 * x.astype(np.uint8) + z


def _pack(frame: Frame, setting: Setting, ranking: np.ndarray, most: int) -> _Reading:
    """Return up to ``most`` terms that one product state fixes, greedily in the order ``ranking``.

    The state fixes the checks too, if any term allows that.
    """
    width = frame.circuit.width
    wanted = _input_letters(frame, frame.parities(setting.letters[ranking] > 0, setting.basis))
    checked = _input_letters(frame, check_images(frame, setting.checks))[setting.used.any(axis=1)]
    for keep_checks in True, False:
        inputs = np.where(checked.any(axis=0) & keep_checks, Z, 0).astype(np.uint8)
        # The qubits of mid-circuit measurements and resets cannot be turned.
        inputs[width:] = Z
        members: list[int] = []
        for term, letters in zip(ranking, wanted, strict=True):
            if len(members) < most and ((letters == inputs) | (letters * inputs == 0)).all():
                inputs |= letters
                members.append(term)
        if members:
            break
    return _Reading(np.sort(members).astype(int), inputs[:width])


def _twin(frame: Frame, setting: Setting, reading: _Reading) -> Twin:
    """Return the twin that starts in a reading's state, with the checks that still hold there."""
    members, inputs = reading
    turned = build_frame(circuit := _turned(frame.circuit, inputs))
    kept = ~(_input_letters(turned, check_images(turned, setting.checks)) > Z).any(
        axis=1, keepdims=True
    )
    letters, used = setting.letters[members], setting.used[:, members] & kept
    twin = Twin(
        circuit, setting.basis, setting.checks, letters, used, ideal_values(turned, letters)
    )
    if used.any() and twin.predicted(setting.noise, True) is None:
        return replace(twin, used=np.zeros_like(used), _predictions=Cache(_MODELS_KEPT))
    return twin
