"""Clifford twins: the circuit with its rotations rounded, so that the model predicts it exactly.

A twin has the circuit's layers, basis and checks. Its inputs are turned so that some of the user's
own terms have the ideal value ±1. It then follows one of the Pauli paths that make up each term.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._cache import Cache
from ..logical.prediction import prepared
from ..logical.stabilisers import ideal_values, noisy_values
from ..logical.terms import TermFaults
from ..noise.model import NoiseModel
from ..spacetime.bits import fixed_generator, unpack
from ..spacetime.checks import Parity, check_images
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import Frame, build_frame
from ..spacetime.gates import CLIFFORDS, PUSHED_LETTER, Z, clifford_index
from .setting import Setting
from .task import Task

_MOST_TWINS, _MOST_TERMS = 4, 64
# For each Clifford and letter, that Clifford after a turn of |0⟩ into the letter's eigenstate.
_TURNED = np.array(
    [
        [clifford_index(c @ CLIFFORDS[np.argmax(PUSHED_LETTER[:, Z] == p)]) for p in range(4)]
        for c in CLIFFORDS
    ],
    np.uint8,
)


@dataclass(frozen=True, eq=False)
class Twin:
    """A Clifford circuit with terms that it fixes. The fields are as in :class:`Setting`.

    Attributes:
        ideal: Each term's value without noise.
    """

    circuit: LayeredCircuit
    basis: str
    checks: tuple[Parity, ...]
    letters: np.ndarray
    used: np.ndarray
    ideal: np.ndarray
    _predictions: Cache[Any] = field(default_factory=lambda: Cache(2))

    @cached_property
    def frame(self) -> Frame:
        """The circuit's frame."""
        return build_frame(self.circuit)

    @cached_property
    def calibrated(self) -> np.ndarray:
        """The wires on which TREX corrects each term."""
        read = {self.circuit.wires[qubit] for check in self.checks for qubit in check.qubits}
        return (self.letters > 0) & ~np.isin(np.arange(self.circuit.width), list(read))

    def predicted(self, model: NoiseModel, trex: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the factor that each term has once TREX is applied, and its log's errors."""

        def predict() -> tuple[np.ndarray, np.ndarray] | None:
            faults = TermFaults(self.frame, model, self.basis, self.checks, self.letters, False)
            if (found := noisy_values(faults, self.used)) is None:
                return None
            factors, errors = prepared(faults, faults.table, trex)
            readout = 1 if trex else faults.flip_factors(model.readout)
            return found[0] * readout / factors, found[1] - errors

        return self._predictions.get((model, trex), predict)


def _roundings(task: Task) -> Iterator[np.ndarray]:
    """Yield quarter turns: the nearest, and then each way with the weight of its Pauli path."""
    rng = fixed_generator()
    for number in range(_MOST_TWINS):
        turns = task.angles[number * len(task.angles) // _MOST_TWINS] / (np.pi / 2)
        nearest = np.rint(turns)
        other = rng.random(len(turns)) < np.sin((turns - nearest) * np.pi / 2) ** 2 * bool(number)
        yield ((nearest + other * np.sign(turns - nearest)) % 4).astype(np.uint8)


def find_twins(task: Task, settings: Sequence[Setting], cache: Cache[Any]) -> list[Twin]:
    """Make a few twins that between them read the PUB's largest terms."""
    need = task.observables.sizes.power(2).sum(axis=0)
    found: dict[Twin, None] = {}
    for turns in _roundings(task):
        setting = max(settings, key=lambda setting: need[setting.terms].sum())
        order = np.argsort(-need[setting.terms], kind="stable")
        key = setting, turns.tobytes()
        frame = cache.get(key, lambda turns=turns: _rounded(task.circuit, turns))  # type: ignore[misc]
        members, inputs = _pack(frame, setting, order)
        if len(members):
            make = lambda given=(frame, setting, members, inputs): _twin(*given)  # noqa: E731
            found[cache.get((*key, members.tobytes()), make)] = None
        need[setting.terms[members if len(members) else order]] /= 8
    return list(found)


def _rounded(circuit: LayeredCircuit, turns: np.ndarray) -> Frame:
    return build_frame(replace(circuit, angles=tuple((turns * np.pi / 2).tolist())).simplified())


def _input_letters(frame: Frame, images: np.ndarray) -> np.ndarray:
    x, z = (unpack(half, frame.num_qubits) for half in np.split(images, 2, axis=1))
    return 2 * x.astype(np.uint8) + z


def _pack(frame: Frame, setting: Setting, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the terms that one product state fixes, with the checks too if any term allows that."""
    width = frame.circuit.width
    wanted = _input_letters(frame, frame.parities(setting.letters[order] > 0, setting.basis))
    checked = _input_letters(frame, check_images(frame, setting.checks))[setting.used.any(axis=1)]
    for keep_checks in True, False:
        inputs = np.where(checked.any(axis=0) & keep_checks, Z, 0).astype(np.uint8)
        # The qubits of mid-circuit measurements and resets cannot be turned.
        inputs[width:] = Z
        members: list[int] = []
        for term, letters in zip(order, wanted, strict=True):
            if len(members) < _MOST_TERMS and ((letters == inputs) | (letters * inputs == 0)).all():
                inputs |= letters
                members.append(term)
        if members:
            break
    return np.sort(members).astype(int), inputs[:width]


def _twin(frame: Frame, setting: Setting, members: np.ndarray, inputs: np.ndarray) -> Twin:
    cliffords = frame.circuit.cliffords.copy()
    cliffords[0] = _TURNED[cliffords[0], inputs]
    turned = build_frame(circuit := replace(frame.circuit, cliffords=cliffords))
    kept = ~(_input_letters(turned, check_images(turned, setting.checks)) > Z).any(
        axis=1, keepdims=True
    )
    letters, used = setting.letters[members], setting.used[:, members] & kept
    twin = Twin(
        circuit, setting.basis, setting.checks, letters, used, ideal_values(turned, letters)
    )
    if used.any() and twin.predicted(setting.noise, True) is None:
        return replace(twin, used=np.zeros_like(used), _predictions=Cache(2))
    return twin
