"""The noise of one circuit layer."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import EDPECError

# The gates that Runtime can twirl, and those that the simulator takes as well.
DEVICE_GATES = frozenset({"cz", "cx", "ecr"})
PAIR_GATES = DEVICE_GATES | {"cy", "swap", "iswap", "dcx"}
# The one two-qubit gate that is no Clifford, and that gate followed by its inverse. At a stated
# angle they are named as in "rzz(0.2)", since each angle has noise of its own.
RZZ, ECHO = "rzz", "echo"
SYMMETRIC_GATES = frozenset({"cz", "swap", "iswap", RZZ, ECHO})
ONE_QUBIT_LAYERS = frozenset({"measure", "reset"})
# One such generator leaves a fidelity of 1/e in every layer, which no working gate has.
FAILED_FIT_RATE = 0.5

Generator = tuple[str, tuple[int, ...]]
LayerKey = tuple[str, tuple[tuple[int, ...], ...]]


def require_pair_gate(device: str, gates: Collection[str]) -> None:
    """Refuse a device whose gates include none that a layer can be made of."""
    if DEVICE_GATES.isdisjoint(gates):
        raise EDPECError(
            f"Noise is learned and cancelled on layers of cz, cx or ecr, and {device} has none of "
            f"these two-qubit Clifford gates, only {', '.join(sorted(gates))}. Use a backend that "
            "has one."
        )


def flip_rate(probability: float) -> float:
    """Return the rate λ of a flip that has this probability."""
    return -math.log1p(-2 * probability) / 2


def flip_probability(rate: Any) -> Any:
    """Return the probability (1 − e^(−2λ))/2 of a fault that has this rate."""
    return -np.expm1(-2 * rate) / 2


def at_angle(gate: str, angle: float) -> str:
    """Return the name of ``RZZ`` or ``ECHO`` at an angle, which is rounded to a microradian."""
    return f"{gate}({round(float(angle), 6)})"


def kind_of(gate: str) -> str:
    """Return a gate's name without its angle."""
    return gate.partition("(")[0]


def angle_of(gate: str) -> float:
    """Return the angle in a name from :func:`at_angle`."""
    return float(gate.partition("(")[2][:-1])


def layer_key(gate: str, pairs: Iterable[Sequence[int]]) -> LayerKey:
    """Name a layer by its gate and its set of pairs (single qubits, to measure or reset)."""
    order = sorted if kind_of(gate) in SYMMETRIC_GATES else list
    return gate, tuple(sorted(tuple(order(int(q) for q in pair)) for pair in pairs))


def local_generators(qubits: Iterable[int], edges: Iterable[Sequence[int]]) -> list[Generator]:
    """List the three Paulis on each qubit, and the nine of weight two on each edge."""
    singles: list[Generator] = [(letter, (qubit,)) for qubit in qubits for letter in "XYZ"]
    return singles + [(a + b, tuple(edge)) for edge in edges for a in "XYZ" for b in "XYZ"]


def describe_layer(key: LayerKey) -> str:
    """Name a layer in a message."""
    gate, pairs = key
    shown = ", ".join("-".join(map(str, pair)) for pair in pairs[:8])
    return f"the {gate} layer on {shown}" + (f" and {len(pairs) - 8} more" if pairs[8:] else "")


@dataclass(frozen=True, eq=False)
class LayerNoise:
    """The channel exp Σ λ(P − I) that acts directly after a layer's gates.

    ``deviations`` has a row for each generator. Each column is one plausible joint error of the
    fitted rates, so the columns carry their covariance. A model taken as exact has no columns.
    """

    gate: str
    pairs: tuple[tuple[int, ...], ...]
    generators: tuple[Generator, ...]
    rates: np.ndarray
    deviations: np.ndarray

    @cached_property
    def key(self) -> LayerKey:
        """The layer that this noise belongs to."""
        return layer_key(self.gate, self.pairs)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each generator's weight, and then the qubit and the index in "IZXY" of each letter."""
        return (
            np.array([len(qubits) for _, qubits in self.generators], np.intp),
            np.array([q for _, qubits in self.generators for q in qubits], np.intp),
            np.array(["IZXY".index(p) for text, _ in self.generators for p in text], np.uint8),
        )

    def describe_failed_fit(self) -> str:
        """Name the rates that can only come from a failed fit, if there are any."""
        failed = np.flatnonzero(np.abs(self.rates) > FAILED_FIT_RATE)
        if not len(failed):
            return ""
        qubits = sorted({qubit for index in failed for qubit in self.generators[index][1]})
        return (
            f"The noise of {describe_layer(self.key)} has rates up to "
            f"{np.abs(self.rates).max():.3g} on qubits {qubits}, which can only be a failed fit."
        )

    def restrict(self, qubits: Collection[int]) -> LayerNoise:
        """Keep the pairs within ``qubits``, and each generator's part on them."""
        pairs = tuple(pair for pair in self.pairs if all(q in qubits for q in pair))
        weights, on, _ = self.entries
        if (inside := np.isin(on, list(qubits))).all():
            return self if pairs == self.pairs else replace(self, pairs=pairs)
        sources = np.unique(np.repeat(np.arange(len(weights)), weights)[inside])
        rows: dict[Generator, int] = {}
        targets = []
        for letters, support in (self.generators[index] for index in sources.tolist()):
            part = sorted((q, p) for p, q in zip(letters, support, strict=True) if q in qubits)
            generator = ("".join(p for _, p in part), tuple(q for q, _ in part))
            targets.append(rows.setdefault(generator, len(rows)))
        rates = np.zeros(len(rows))
        deviations = np.zeros((len(rows), self.deviations.shape[1]))
        np.add.at(rates, targets, self.rates[sources])
        np.add.at(deviations, targets, self.deviations[sources])
        return LayerNoise(self.gate, pairs, tuple(rows), rates, deviations)
