"""Write experiments of one skeleton as the arguments of its samplex."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from samplomatic.virtual_registers import C1Register, VirtualType

from ...spacetime.gates import (
    CLIFFORDS,
    TO_Z,
    bloch_rotation,
    clifford_index,
    to_codes,
)
from ..experiment import Experiment
from ..lowering import lower
from .samplex import ANGLES, BODY, LAST, PAULIS, PAULIS_PER_BYTE


# A table of 96 constants, which takes 40 ms to make and is read for every item.
@cache
def _clifford_codes() -> np.ndarray:
    """Tabulate samplomatic's number for each Clifford, with a letter then carried to +Z."""
    theirs = C1Register(np.arange(24, dtype=np.uint8)[:, None]).convert_to(VirtualType.U2)
    codes = np.argsort([clifford_index(bloch_rotation(u)) for u in theirs.virtual_gates[:, 0]])
    return codes[[[clifford_index(turn @ c) for c in CLIFFORDS] for turn in TO_Z]].astype(np.uint8)


def samplex_arguments(experiments: Sequence[Experiment]) -> dict[str, np.ndarray]:
    """Return a row of each input for each randomization, or just one where they all agree."""
    codes, counts = _clifford_codes(), [experiment.randomizations for experiment in experiments]
    listed: dict[str, list[np.ndarray]] = {BODY: [], LAST: [], ANGLES: []}
    packed = []
    for experiment in experiments:
        circuit, sent, paulis = lower(experiment)
        listed[BODY].append(codes[0, circuit.cliffords[:-1].ravel()])
        listed[LAST].append(codes[to_codes(experiment.basis), circuit.cliffords[-1]])
        listed[ANGLES].append(np.r_[np.array(circuit.angles, float), sent])
        packed.append(_pack(paulis))
    arguments = {
        name: rows[0] if (rows == rows[0]).all() else np.repeat(rows, counts, axis=0)
        for name, rows in zip(listed, map(np.array, listed.values()), strict=True)
        if rows.size
    }
    if (paulis := np.concatenate(packed)).any():
        arguments[PAULIS] = paulis[0] if (paulis == paulis[0]).all() else paulis
    return arguments


def _pack(letters: np.ndarray) -> np.ndarray:
    """Return letter codes, shaped (randomizations, places), with four places to a byte."""
    packed = letters[:, ::PAULIS_PER_BYTE].copy()
    for part in range(1, PAULIS_PER_BYTE):
        own = letters[:, part::PAULIS_PER_BYTE]
        packed[:, : own.shape[1]] |= own << 2 * part
    return packed
