"""A noise model as the package works with it. ``PhysicalNoise`` is its public face."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError, warn
from .angle_errors import AngleErrors, Pair
from .composition import Parts
from .layer import (
    ECHO,
    ONE_QUBIT_LAYERS,
    RZZ,
    LayerKey,
    LayerNoise,
    angle_of,
    describe_layer,
    kind_of,
    layer_key,
)
from .rzz import RzzNoise
from .schema import FitReport

# A rate, and the parts that it acts through, each as (layer, letters, qubits).
SpacetimeGenerator = tuple[float, tuple[tuple[int, str, tuple[int, ...]], ...]]

FLIPS = ("readout", "preparation", "mid_circuit_readout", "reset")
# So many derived models are kept, so that what was worked out from them is found again.
_DERIVED_KEPT = 256


class Source(StrEnum):
    """How a model came about. The values are stored, as "source" in its provenance."""

    GUESS = "guess"
    LEARNED = "learned"
    IMPORTED = "imported"
    SYNTHETIC = "synthetic"


class Hint(StrEnum):
    """What a guess rests on. The values are stored, as "from" in its provenance."""

    FLAT = "a flat default"
    CALIBRATION = "calibration data"
    EARLIER_MODEL = "an earlier model"


class Pulses(NamedTuple):
    """The rzz gates of one circuit at one point, in time order. The fields are shaped (gates,).

    Attributes:
        angles: What each turns by, from 0 to π/2.
        zz_rates: The rate of the ZZ faults that it has from being mirrored.
    """

    angles: np.ndarray
    zz_rates: np.ndarray


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The physical generator of the paper's Eq. (2), layer by layer, with flips on each qubit.

    Attributes:
        flips: For each of ``FLIPS`` that is stated, its probability on each qubit.
        flip_deviations: For each of those, the plausible errors of each qubit's rate.
        joint_readout: The probability that two final bits flip together, beside their own flips.
        joint_deviations: The plausible errors of those rates.
        gate_level: Whether a layer that is not listed is composed from the gates of those that are.
        angle_errors: Those of its rzz gates.
        instructions: The mid-circuit instructions, such as "measure_2", that its noise is that of,
            for each qubit where that is known.
        pulses: Only in a model from :meth:`at`. Without them an rzz layer has its typical rates.
        cut_from: Only in a model from ``stretch_of``: the model that it is a stretch of.
    """

    layers: tuple[LayerNoise, ...] = ()
    flips: Mapping[str, dict[int, float]] = field(default_factory=dict)
    spacetime: tuple[SpacetimeGenerator, ...] = ()
    flip_deviations: Mapping[str, dict[int, np.ndarray]] = field(default_factory=dict)
    provenance: Any = None
    joint_readout: Mapping[tuple[int, int], float] = field(default_factory=dict)
    joint_deviations: Mapping[tuple[int, int], np.ndarray] = field(default_factory=dict)
    gate_level: bool = False
    angle_errors: AngleErrors = field(default_factory=AngleErrors)
    instructions: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    pulses: Pulses | None = None
    cut_from: NoiseModel | None = None

    @property
    def whole(self) -> NoiseModel:
        """The model that this one is a stretch of, or else itself."""
        return self.cut_from or self

    @cached_property
    def derived(self) -> Cache[NoiseModel]:
        """The models that were made from this one, for points of a sweep and for copies."""
        return Cache(_DERIVED_KEPT)

    @cached_property
    def parts(self) -> Parts:
        """The noise gate by gate."""
        return Parts(self.layers)

    @cached_property
    def composing(self) -> NoiseModel:
        """This model, taken as a gate-level one for the layers that it lacks."""
        return self if self.gate_level or self.spacetime else replace(self, gate_level=True)

    @cached_property
    def num_deviations(self) -> int:
        """The number of plausible errors that the model carries."""
        rows = (row for by_qubit in self.flip_deviations.values() for row in by_qubit.values())
        return max([0, *map(len, rows), *(layer.deviations.shape[1] for layer in self.layers)])

    @cached_property
    def _found(self) -> dict[tuple[LayerKey, frozenset[int]], LayerNoise | None]:
        return {}

    @cached_property
    def _rzz_found(self) -> dict[tuple[LayerKey, frozenset[int]], RzzNoise | None]:
        return {}

    def at(self, pairs: Sequence[Pair], pulses: np.ndarray) -> NoiseModel:
        """Return the model for one circuit, whose rzz gates are compensated to get ``pulses``."""

        def compensated() -> NoiseModel:
            zz_rates = self.angle_errors.compensate(pairs, pulses).zz_rates
            return self.with_pulses(Pulses(pulses, zz_rates))

        return self.derived.get((tuple(pairs), pulses.tobytes()), compensated)

    def with_pulses(self, pulses: Pulses) -> NoiseModel:
        """Return the model for one circuit. It shares what has been looked up of the layers."""
        model = replace(self, pulses=pulses)
        vars(model).update(_found=self._found, _rzz_found=self._rzz_found)
        return model

    def _stated(self, name: str) -> Any:
        """Return a field of the provenance. It may be any JSON, so each reader checks its form."""
        return self.provenance.get(name) if isinstance(self.provenance, dict) else None

    @property
    def source(self) -> Source | None:
        """How the model came about, if its provenance names one of our own ways."""
        return next((source for source in Source if source == self._stated("source")), None)

    @property
    def guessed_from(self) -> Hint | None:
        """What a guess rests on, or ``None`` if the model is no guess."""
        hints = Hint if self.source is Source.GUESS else ()
        return next((hint for hint in hints if hint == self._stated("from")), None)

    @property
    def goodness(self) -> dict[str, Any] | None:
        """The test of the fit that gave the model, or ``None`` if "fit" is not such a report."""
        report = self._stated("fit")
        return report if FitReport.describes(report) else None

    @property
    def leakage_filter(self) -> bool | Literal["edge"] | None:
        """The filter that the model was learned under, or ``None`` if that is not stated."""
        rule = self._stated("leakage_filter")
        if rule == "node":
            return True
        return rule if isinstance(rule, bool) or rule == "edge" else None

    @property
    def survival(self) -> float:
        """The share of the learning's shots that passed that filter, or 1 if it is not stated."""
        share = self._stated("survival")
        is_number = isinstance(share, int | float) and not isinstance(share, bool)
        return share if is_number and 0 <= share <= 1 else 1.0

    def without_notes(self) -> NoiseModel:
        """Return the model with only that part of its provenance which the package reads.

        A run stores this. A user's notes could nest too deeply for it, or pass for an array.
        """
        stated = {
            "source": self.source,
            "from": self.guessed_from,
            "fit": self.goodness,
            "leakage_filter": self.leakage_filter,
            "survival": self.survival,
        }
        return replace(self, provenance={k: v for k, v in stated.items() if v is not None})

    @property
    def readout(self) -> dict[int, float]:
        """The probability that each qubit's measured bit flips."""
        return dict(self.flips.get("readout", {}))

    @property
    def preparation(self) -> dict[int, float]:
        """The probability that each qubit starts in 1."""
        return dict(self.flips.get("preparation", {}))

    @property
    def mid_circuit_readout(self) -> dict[int, float]:
        """The probability that each qubit's mid-circuit bit flips."""
        return self.readout | self.flips.get("mid_circuit_readout", {})

    @property
    def reset(self) -> dict[int, float]:
        """The probability that a reset leaves each qubit in 1."""
        return self.preparation | self.flips.get("reset", {})

    def deviations_of_flip(self, name: str, qubit: int) -> np.ndarray | None:
        """Return the uncertainty of a qubit's flip of one of the kinds in ``FLIPS``."""
        if qubit not in self.flips.get(name, {}):
            name = {"reset": "preparation", "mid_circuit_readout": "readout"}.get(name, name)
        return self.flip_deviations.get(name, {}).get(qubit)

    def cuts_learned_gate(self, layer: LayerNoise, qubits: Collection[int]) -> bool:
        """Say whether ``qubits`` split a gate whose noise is in our gauge.

        The part of such a gate's noise on one of its qubits depends on the gauge.
        """
        cut = any(0 < sum(q in qubits for q in pair) < len(pair) for pair in layer.pairs)
        return cut and bool(self.flip_deviations.get("preparation"))

    def warn_of_failed_fits(self) -> None:
        """Warn of each layer with a rate that no working gate has."""
        for layer in self.layers:
            if failure := layer.describe_failed_fit():
                warn(f"{failure} Learn the layer again, or avoid those qubits.")

    def find(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise | None:
        """Return a layer's noise on the active ``qubits``, if the model has it.

        An rzz layer has its typical rates, unless its name states an angle.
        """
        if (place := (key, frozenset(qubits))) not in self._found:
            self._found[place] = self._derive(key, place[1])
        return self._found[place]

    def _derive(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise | None:
        gate, pairs = key
        if kind_of(gate) not in (RZZ, ECHO):
            return self._search(key, qubits)
        if (rzz := self.find_rzz(pairs, qubits)) is None:
            return None
        if gate == RZZ:
            return rzz.typical
        if kind_of(gate) == ECHO:
            return rzz.echo(angle_of(gate))
        return rzz.at(np.full(len(pairs), angle_of(gate)))

    def find_rzz(self, pairs: tuple[Pair, ...], qubits: Collection[int]) -> RzzNoise | None:
        """Return an rzz layer's noise on the active ``qubits`` at every angle, if there is any.

        An entry without an angle holds at both ends of the range, and so everywhere.
        """
        if (place := ((RZZ, pairs), frozenset(qubits))) not in self._rzz_found:
            by_knot = {
                knot: layer
                for layer in self.entries_for([(RZZ, pairs)], place[1])
                for knot in ((0.0, np.pi / 2) if layer.gate == RZZ else [angle_of(layer.gate)])
            }
            rzz = RzzNoise(pairs, by_knot, self.angle_errors) if by_knot else None
            self._rzz_found[place] = rzz
        return self._rzz_found[place]

    def entries_for(self, keys: Iterable[LayerKey], qubits: Collection[int]) -> list[LayerNoise]:
        """Return the noise that the model has for some layers, on the active ``qubits``.

        A layer of rzz gates or of echoes gets an entry for each angle that the model states.
        """
        angles = {layer.gate for layer in self.layers if kind_of(layer.gate) == RZZ}
        named = {
            (name, pairs)
            for gate, pairs in keys
            for name in (angles if kind_of(gate) in (RZZ, ECHO) else [gate])
        }
        active = frozenset(qubits)
        return [layer for key in sorted(named) if (layer := self._search(key, active))]

    def pairs_beside(self, key: LayerKey) -> set[Pair]:
        """Return the gates that the model has in one layer with those of ``key``.

        A gate-level model has all its gates of that kind in any layer.
        """
        alike = (layer.key[1] for layer in self.layers if kind_of(layer.gate) == key[0])
        return {p for own in alike if self.gate_level or set(own) >= set(key[1]) for p in own}

    def covers(self, keys: Iterable[LayerKey], qubits: Collection[int]) -> bool:
        """Say whether the model has every two-qubit layer among ``keys``."""
        return all(key[0] in ONE_QUBIT_LAYERS or self.find(key, qubits) for key in set(keys))

    def _search(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise | None:
        for layer in self.layers:
            if layer.key == key:
                return layer.restrict(qubits)
        for layer in self.layers:
            inside = [pair for pair in layer.pairs if all(q in qubits for q in pair)]
            if layer_key(layer.gate, inside) == key and not self.cuts_learned_gate(layer, qubits):
                return layer.restrict(qubits)
        return self.parts.compose(key, qubits) if self.gate_level else None

    def require(self, key: LayerKey, qubits: Collection[int]) -> LayerNoise:
        """Like :meth:`find`, but only a measure or reset layer may be without an entry."""
        if (layer := self.find(key, qubits)) is not None:
            return layer
        if key[0] in ONE_QUBIT_LAYERS:
            return LayerNoise(*key, (), np.zeros(0), np.zeros((0, 0)))
        known = "; ".join(describe_layer(layer.key) for layer in self.layers[:4]) or "no layer"
        raise EDPECError(
            f"The noise model has no entry for {describe_layer(key)}. It has {known}"
            f"{' and more' * (len(self.layers) > 4)}. Learn this circuit's noise (leave the noise "
            "option at None, or call learn_noise), or arrange its gates into the model's layers, "
            "on the same physical qubits, with a barrier after each."
        )
