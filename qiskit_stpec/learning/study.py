"""The learning within a run: which probes it takes, and how many shots each gets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from weakref import WeakKeyDictionary

import numpy as np

from ..noise.angle_errors import AngleErrors
from ..noise.layer import DEVICE_GATES, ONE_QUBIT_LAYERS, LayerKey
from ..noise.model import NoiseModel
from ..spacetime.bits import fixed_generator
from .noise_fit import NoiseFit
from .options import LearningOptions
from .paths import PathProbe, cycle_probes
from .probes import AnyProbe, Probe, reference
from .scope import Scope, Support, decay_per_layer
from .turns import TURN, layer_probes
from .unknowns import Unknowns, unknowns_of

# A shot takes hardly longer for being deep, and says more the deeper it is, until its signal fades.
_DEPTHS = (4, 8, 16, 32, 48)
_DECAY, _CHANGE = 0.5, 3
# The shares of a layer's shots.
_SHARES = {"deepest": 0.45, "interleaved": 0.3, "once": 0.17, "shallow": 0.08}
# What the other kinds of probe get, over the shots of all layers. Three times as much for any one
# of them changed the model error of a bond by under a fifth.
_REFERENCE_SHARE, _PATH_SHARE, _CYCLE_SHARE = 0.08, 0.25, 0.1
# Two randomizations show a probe's spread.
_LEAST = 2
# Listing the probes of 49 qubits takes 80 ms, several times a round, and each keeps its circuit. An
# entry dies with the last study or fit of its scope.
_LISTED: WeakKeyDictionary[Unknowns, dict[Hashable, list[tuple[Probe, float]]]] = (
    WeakKeyDictionary()
)


@dataclass(frozen=True, eq=False)
class Study:
    """What a run learns.

    Attributes:
        scope: What its circuits need.
        kept: What earlier runs have learned.
        probes: Those that its jobs hold so far.
        angle_errors: Those that are taken off the angles of its rzz gates.
    """

    scope: Scope
    options: LearningOptions
    kept: NoiseFit | None = None
    probes: tuple[AnyProbe, ...] = ()
    angle_errors: AngleErrors = field(default_factory=AngleErrors)

    @cached_property
    def unknowns(self) -> Unknowns:
        """The rates that the run's fit has, the kept ones included."""
        return unknowns_of(self.kept.scope | self.scope if self.kept else self.scope)

    @property
    def fixed(self) -> bool:
        """Whether the user has set the budget."""
        return self.options.is_set("num_randomizations")

    @cached_property
    def kept_shots(self) -> np.ndarray:
        """The shots that each layer has had before."""
        kept, supports = self.kept, self.scope.supports
        return np.array([kept.shots_on(s, self.scope.symmetric) if kept else 0 for s in supports])

    @property
    def least_randomizations(self) -> int:
        """About the fewest that learn the new layers, unless the user has set the budget."""
        return (
            0 if self.fixed else _LEAST * self.probes_per_layer * int((self.kept_shots == 0).sum())
        )

    @property
    def probes_per_layer(self) -> int:
        """About how many probes a layer of gates has."""
        depths = len(self.options.depths) if self.fixed else 2
        return 9 if self.scope.given else 9 * depths + self.options.auxiliary_settings

    def depths(self, guess: NoiseModel) -> list[tuple[int, ...]]:
        """Choose each layer's depths: the user's, or a shallow and a deep one for its noise."""
        if self.fixed or self.options.is_set("depths"):
            return [self.options.depths] * len(self.scope.supports)
        found: list[tuple[int, ...]] = []
        listed = [*self.probes, *(r.probe for r in (self.kept.readings if self.kept else ()))]
        earlier = [probe for probe in listed if isinstance(probe, Probe)]
        for support in self.scope.supports:
            key, decay = support.layer, decay_per_layer(support, guess)
            deep = max([_DEPTHS[0], *(depth for depth in _DEPTHS if depth * decay <= _DECAY)])
            # Rounds are weighed against each other probe by probe, so they keep their depths.
            known = [
                p.depth for p in earlier if p.label.layer == key and p.label.kind[:5] == "depth"
            ]
            deep = max(
                (d for d in known if max(4, deep / _CHANGE) <= d <= deep * _CHANGE), default=deep
            )
            found.append((max(2, deep // 16 * 2), deep))
        return found

    def learn(
        self,
        guess: NoiseModel,
        shots: np.ndarray,
        paths: Sequence[PathProbe],
        each: int,
        least: int = _LEAST,
    ) -> list[tuple[AnyProbe, int]]:
        """Return probes with their numbers of randomizations, which have ``each`` shots.

        Each layer's ``shots`` are shared among its probes. The ``paths`` along the circuits, the
        cycles and the reference come on top. Under a fixed budget ``shots`` only says which layers
        are probed, and the paths and the cycles are paid from that budget.
        """
        found: list[tuple[AnyProbe, int]] = []
        for support, depths, total in zip(
            self.scope.supports, self.depths(guess), shots, strict=True
        ):
            if total > 0:
                listed = self._listed(support, depths, self.options.auxiliary_settings, self.fixed)
                found += [(p, max(least, round(share * total / each))) for p, share in listed]
        if not found:
            return []
        spam, cycles = reference(self.scope.qubits, self.scope.edges), self._cycles(guess, shots)
        if not self.fixed:
            on_layers = sum(count for _, count in found)
            across = _across_layers(paths, cycles, on_layers, least)
            return [*found, *across, (spam, max(least, ceil(_REFERENCE_SHARE * on_layers)))]
        # The user's budget is for each of the probes of ``learn_noise``, and no more is spent.
        plain = [*(probe for probe, _ in found), spam]
        budget = self.options.num_randomizations * self.options.shots_per_randomization // each
        total = len(plain) * budget
        across = _across_layers(
            paths, cycles, round(total / (1 + _PATH_SHARE + _CYCLE_SHARE)), least
        )
        count, extra = divmod(total - sum(count for _, count in across), len(plain))
        return [*((probe, count + (k < extra)) for k, probe in enumerate(plain)), *across]

    def _cycles(self, guess: NoiseModel, shots: np.ndarray) -> list[PathProbe]:
        """Return the probes that cycle through those layers of gates that get any ``shots``."""
        by_qubits: dict[tuple[int, ...], dict[LayerKey, int]] = {}
        for support, depths, own in zip(
            self.scope.supports, self.depths(guess), shots, strict=True
        ):
            if own > 0 and support.layer[0] in DEVICE_GATES and self.scope.has_gauge:
                by_qubits.setdefault(support.qubits, {})[support.layer] = max(depths)
        return [
            probe
            for qubits, deepest in by_qubits.items()
            for probe in cycle_probes(qubits, list(deepest), min(deepest.values()))
        ]

    def test_for_drift(
        self, guess: NoiseModel, layers: Sequence[bool], randomizations: int
    ) -> list[tuple[AnyProbe, int]]:
        """Spend few randomizations on the deepest probes of some layers, and on the readout."""
        if not any(layers):
            return []
        spam = reference(self.scope.qubits, self.scope.edges)
        listed = [
            [p for p, _ in self._listed(support, (max(depths),), 0, False) if p.depth > 1][::-1][:9]
            for support, depths, on in zip(
                self.scope.supports, self.depths(guess), layers, strict=True
            )
            if on and not self._holds_gates(support)
        ]
        if not listed:
            return [(spam, max(_LEAST, randomizations // 2))]
        # Steps of four visit the letters of each qubit soonest.
        count = max(2, randomizations * 7 // 8 // len(listed))
        counts = Counter(deep[4 * k % len(deep)] for deep in listed for k in range(min(count, 9)))
        found = [(probe, n * max(1, count // 9)) for probe, n in counts.items()]
        return [*found, (spam, max(1, randomizations // 8))]

    def _holds_gates(self, support: Support) -> bool:
        return self.scope.given is not None and support.layer[0] not in ONE_QUBIT_LAYERS

    def _listed(
        self, support: Support, depths: tuple[int, ...], auxiliary: int, odd: bool
    ) -> list[tuple[Probe, float]]:
        known, key = _LISTED.setdefault(self.unknowns, {}), (support, depths, auxiliary, odd)
        if key not in known:
            held = self._holds_gates(support)
            known[key] = _probes_of_flips(support, depths) if held else _probes_with_shares(*key)
        return known[key]

    def including(self, added: Sequence[AnyProbe]) -> tuple[Study, list[int]]:
        """List further probes, and return the index of each."""
        places = {probe: index for index, probe in enumerate(self.probes)}
        indices = [places.setdefault(probe, len(places)) for probe in added]
        return replace(self, probes=tuple(places)), indices


def _across_layers(
    paths: Sequence[PathProbe], cycles: Sequence[PathProbe], on_layers: int, least: int
) -> list[tuple[AnyProbe, int]]:
    """Return the probes of several layers with their randomizations, beside ``on_layers``."""
    return [
        (probe, max(least, round(share * on_layers / len(kind))))
        for share, kind in ((_PATH_SHARE, paths), (_CYCLE_SHARE, cycles))
        for probe in kind
    ]


def _probes_of_flips(support: Support, depths: tuple[int, ...]) -> list[tuple[Probe, float]]:
    """List the probes that tell preparation from readout through known gates, with equal shares.

    A gate copies a flip at the preparation to its other qubit, and one at the readout stays alone.
    """
    every = layer_probes(support, depths, 2 * 9, fixed_generator(), False)
    listed = [probe for probe in every if probe.label.kind in ("once", TURN)]
    return [(probe, 1 / len(listed)) for probe in listed]


def _probes_with_shares(
    support: Support, depths: tuple[int, ...], auxiliary: int, odd: bool
) -> list[tuple[Probe, float]]:
    """List a layer's probes with their shares. They are the same in every round and run."""
    listed = layer_probes(support, depths, auxiliary, fixed_generator(), odd)
    if support.layer[0] in ONE_QUBIT_LAYERS:
        return [(probe, 1 / len(listed)) for probe in listed]
    deepest = {
        f"depth {max(depths)}": "deepest",
        "once": "once",
        TURN: "once",
        "interleaved": "interleaved",
    }
    kinds = [deepest.get(probe.label.kind, "shallow") for probe in listed]
    counts = Counter(kinds)
    total = sum(_SHARES[kind] for kind in counts)
    return [(p, _SHARES[k] / counts[k] / total) for p, k in zip(listed, kinds, strict=True)]
