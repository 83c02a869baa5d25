"""What layout and layering read from calibration data, and from a noise model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from qiskit.transpiler import InstructionProperties, Target

from ..noise.calibration import DEAD, gate_errors, pairs_without_rzz, pulse_errors, readout_errors
from ..noise.layer import DEVICE_GATES, PAIR_GATES, RZZ, kind_of
from ..noise.model import NoiseModel
from ..spacetime.colouring import Pairs
from ..spacetime.definitions import STANDARD
from ..spacetime.flatten import Slice
from ..spacetime.layering import count_unknown, pair_layers

Pair = tuple[int, ...]
# Round figures for a current superconducting device, where nothing else gives any.
_TYPICAL_GATE, _TYPICAL_READOUT = 0.003, 0.01
# The error that is added to a coupler without rzz. Its two CZ gates take two layers of their own,
# in which all other qubits wait. This is the error of about twenty waiting qubits, so a layout
# avoids such a coupler where it can.
_WAITING_FOR_CZ = 0.02


class Errors(NamedTuple):
    """The errors that one source states, by pair or by qubit, in the units of ``Chip``."""

    gates: Mapping[Any, float]
    readout: Mapping[Any, float]
    pulses: Mapping[Any, float]
    idling: Mapping[Any, float]


def calibrated_errors(target: Target, fractional: bool) -> Errors:
    """Read a backend's figures. An idle qubit decays by T1 and T2 for the time of a gate."""
    entries = (e for name in DEVICE_GATES.intersection(target) for e in target[name].values())
    duration = median([entry.duration for entry in entries if entry and entry.duration] or [0])
    idling = {
        qubit: duration * (1 / (4 * times.t1) + 1 / (2 * min(times.t2, 2 * times.t1)))
        for qubit, times in enumerate(target.qubit_properties or ())
        if times is not None and times.t1 and times.t2
    }
    gates = _rotation_errors(target) if fractional else gate_errors(target)
    return Errors(gates, readout_errors(target), pulse_errors(target), idling)


def _rotation_errors(target: Target) -> dict[Pair, float]:
    """Return the error of a ZZ rotation on each coupler. One whose CZ is dead stays dead."""
    clifford, errors = gate_errors(target), gate_errors(target, RZZ)
    for pair in pairs_without_rzz(target):
        errors[pair] = min(2 * clifford.get(pair, 0) + _WAITING_FOR_CZ, 0.9 * DEAD)
    return errors | {pair: error for pair, error in clifford.items() if error >= DEAD}


def dead_rzz_pairs(target: Target, noise: NoiseModel | None) -> set[Pair]:
    """Return the ascending pairs that get CZ for rzz. A model with rzz there knows better."""
    layers = (layer for layer in (noise.layers if noise else ()) if kind_of(layer.gate) == RZZ)
    return pairs_without_rzz(target) - {tuple(sorted(p)) for layer in layers for p in layer.pairs}


def model_errors(noise: NoiseModel) -> Errors:
    """Give each fault to the gate that holds it, or else share it among its qubits."""
    gates: dict[Pair, list[float]] = defaultdict(list)
    idling: dict[int, list[float]] = defaultdict(list)
    for layer in noise.layers:
        pair_of = {q: tuple(sorted(pair)) for pair in layer.pairs if len(pair) == 2 for q in pair}
        if not pair_of:
            continue
        on_pairs = dict.fromkeys(pair_of.values(), 0.0)
        on_idle: dict[int, float] = defaultdict(float)
        for (_, support), rate in zip(layer.generators, np.abs(layer.rates).tolist(), strict=True):
            if len({pair_of.get(qubit, ()) for qubit in support}) == 1 and support[0] in pair_of:
                on_pairs[pair_of[support[0]]] += rate
            else:
                for qubit in set(support) - pair_of.keys():
                    on_idle[qubit] += rate / len(support)
        for pair, rate in on_pairs.items():
            gates[pair].append(4 / 5 * rate)
        for qubit, rate in on_idle.items():
            idling[qubit].append(rate)
    # A layer's rates include those of its pulses.
    pulses = {qubit: 0.0 for pair in gates for qubit in pair}
    means = ({part: fmean(rates) for part, rates in kind.items()} for kind in (gates, idling))
    return Errors(next(means), noise.readout, pulses, next(means))


def costing_target(
    target: Target | None, noise: NoiseModel | None, width: int, slices: Sequence[Slice]
) -> Target:
    """Return a calibrated target, or else a uniform one with a model's mean errors."""
    if target is not None and gate_errors(target):
        return target
    errors = model_errors(noise) if noise else Errors({}, {}, {}, {})
    gate = InstructionProperties(error=fmean(errors.gates.values() or [_TYPICAL_GATE]))
    readout = InstructionProperties(error=fmean(errors.readout.values() or [_TYPICAL_READOUT]))
    # The spare pair keeps a circuit without two-qubit gates from looking uncalibrated.
    pairs = {(0, 1), *(tuple(pair) for layer in pair_layers(slices) for pair in layer)}
    uniform = Target(num_qubits=max(width, 2))
    uniform.add_instruction(STANDARD["cz"], dict.fromkeys(pairs, gate))
    uniform.add_instruction(STANDARD["measure"], {(qubit,): readout for qubit in range(width)})
    return uniform


def known_layers(noise: NoiseModel | None) -> list[Pairs]:
    """List a model's layers of two-qubit gates."""
    layers = (layer.pairs for layer in (noise.layers if noise else ()))
    return [frozenset(map(frozenset, pairs)) for pairs in layers if pairs and len(pairs[0]) == 2]


def only_cz(noise: NoiseModel | None) -> bool:
    """Say whether there is a model, and CZ is its only two-qubit Clifford gate."""
    return noise is not None and {layer.gate for layer in noise.layers} & PAIR_GATES == {"cz"}


def has_layers(noise: NoiseModel, slices: Sequence[Slice]) -> bool:
    """Say whether a model has the pairs of each of a circuit's layers."""
    return bool(known := known_layers(noise)) and not count_unknown(slices, known)
