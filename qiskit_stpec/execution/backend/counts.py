"""Read the counts that a backend returns for twirled circuits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..experiment import Outcomes
from .leakage import FINAL, MIDDLE

Counts = Mapping[str, int]


def read_counts(
    counts: Sequence[Counts], template: QuantumCircuit, shots: int, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each register's raw bits, shaped (circuits, shots, size), and the shots that came.

    Those are marked in an array shaped (circuits, shots), since a provider may drop some.
    """
    width = template.num_clbits
    bits, came = np.zeros((len(counts), shots, width), bool), np.zeros((len(counts), shots), bool)
    for row, own in enumerate(counts):
        text = "".join(key.replace(" ", "").zfill(width) for key in own).encode()
        outcomes = np.frombuffer(text, np.uint8).reshape(len(own), width)[:, ::-1] == ord("1")
        # Counts have no order, and the analysis takes any part of the shots for a fair sample.
        order = rng.permutation(np.repeat(np.arange(len(own)), list(own.values())))[:shots]
        bits[row, : len(order)], came[row, : len(order)] = outcomes[order], True
    columns = {r.name: [template.find_bit(bit).index for bit in r] for r in template.cregs}
    return {name: bits[..., own] for name, own in columns.items()}, came


def untwirled(
    registers: Mapping[str, np.ndarray], flips: np.ndarray, valid: np.ndarray
) -> Outcomes:
    """Return the records of raw bits, given the ``flips`` of their twirl."""
    bits = np.concatenate([registers[n] for n in (FINAL, MIDDLE) if n in registers], axis=2)
    return Outcomes.from_bools(bits ^ flips[:, None], valid)
