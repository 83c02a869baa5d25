"""Validation of noise given as plain lists and dictionaries, with errors that name the place."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ..errors import EDPECError
from .angle_errors import AngleError, AngleErrors
from .layer import ONE_QUBIT_LAYERS, PAIR_GATES, RZZ, Generator, LayerKey, LayerNoise, at_angle

MAX_INDEX = 1_000_000
# Far beyond full depolarisation, and small enough that sums of rates stay finite.
MAX_RATE = 1e6
# A gate that is further off than this, in radians, is not the gate that it claims to be.
MAX_ANGLE_ERROR = 0.5
_GATES = PAIR_GATES | ONE_QUBIT_LAYERS | {RZZ}

SpacetimeGenerator = tuple[float, tuple[tuple[int, str, tuple[int, ...]], ...]]


def _fail(place: str, value: Any, expected: str) -> NoReturn:
    raise EDPECError(f"{place} is {reprlib.repr(value)}, but must be {expected}.")


def _items(value: Any, place: str, expected: str, length: int | None = None) -> list[Any]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        _fail(place, value, expected)
    items = list(value)
    if length is not None and len(items) != length:
        _fail(place, value, expected)
    return items


def _fields(value: Any, place: str, *keys: str) -> list[Any]:
    if not isinstance(value, Mapping):
        _fail(place, value, f"an object with the keys {', '.join(keys)}")
    for key in keys:
        if key not in value:
            raise EDPECError(f"{place} lacks the key {key!r}. Add it.")
    return [value[key] for key in keys]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _index(value: Any, place: str) -> int:
    if not (_is_number(value) and 0 <= value < MAX_INDEX and value % 1 == 0):
        _fail(place, value, f"a whole number from 0 to {MAX_INDEX - 1}")
    return int(value)


def _rate(value: Any, place: str) -> float:
    if not (_is_number(value) and abs(value) <= MAX_RATE):
        _fail(place, value, f"a finite number of size at most {MAX_RATE:g}")
    return float(value)


def _within(value: Any, place: str, low: float, high: float) -> float:
    # The slack admits π/2 as it is written with a few decimals.
    if not (_is_number(value) and low <= value <= high + 1e-4):
        _fail(place, value, f"a number of radians from {low:.4g} to {high:.4g}")
    return float(value)


def _qubits(value: Any, place: str, length: int) -> tuple[int, ...]:
    items = _items(value, place, f"a list of {length} qubit(s)", length)
    qubits = tuple(_index(qubit, f"a qubit in {place}") for qubit in items)
    if len(set(qubits)) < length:
        _fail(place, value, "free of repeated qubits")
    return qubits


def _pauli(letters: Any, qubits: Any, place: str) -> Generator:
    text = letters.strip().upper() if isinstance(letters, str) else ""
    if not text.strip("I") or set(text) - set("IXYZ"):
        _fail(f"the Pauli of {place}", letters, "made of X, Y and Z, one letter for each qubit")
    support = _qubits(qubits, f"the qubit list of {place}", len(text))
    return text.replace("I", ""), tuple(q for p, q in zip(text, support, strict=True) if p != "I")


def check_version(version: Any, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    if not (_is_number(version) and version >= 1 and version % 1 == 0):
        _fail("version", version, f"a whole number from 1 to {newest}")
    if version > newest:
        raise EDPECError(
            f"has format version {reprlib.repr(version)}, and this release reads up to {newest}. "
            "Upgrade qiskit-stpec."
        )


def read_layers(layers: Any) -> tuple[LayerNoise, ...]:
    """Validate the ``layers`` of a model."""
    found: dict[LayerKey, LayerNoise] = {}
    for index, entry in enumerate(_items(layers, "layers", "a list of layers")):
        layer = _read_layer(entry, f"layers[{index}]")
        if found.setdefault(layer.key, layer) is not layer:
            first = list(found).index(layer.key)
            raise EDPECError(
                f"layers[{index}] has the gate and pairs of layers[{first}]. Keep one of them."
            )
    return tuple(found.values())


def _read_layer(entry: Any, place: str) -> LayerNoise:
    name, listed, rows = _fields(entry, place, "gate", "pairs", "generators")
    gate = name.strip().lower() if isinstance(name, str) else None
    if gate is None or gate not in _GATES:
        _fail(f"{place}.gate", name, "one of " + ", ".join(sorted(_GATES)))
    if gate == RZZ and entry.get("angle") is not None:
        gate = at_angle(RZZ, _within(entry["angle"], f"{place}.angle", 0, np.pi / 2))
    pairs = []
    used: set[int] = set()
    for index, pair in enumerate(_items(listed, f"{place}.pairs", "a list of pairs")):
        pairs.append(_qubits(pair, f"{place}.pairs[{index}]", 2 - (gate in ONE_QUBIT_LAYERS)))
        if shared := used.intersection(pairs[-1]):
            raise EDPECError(
                f"{place}.pairs[{index}] overlaps an earlier pair on qubit {min(shared)}. "
                "Put the two in separate layers."
            )
        used.update(pairs[-1])
    generators, rates = [], []
    for index, row in enumerate(_items(rows, f"{place}.generators", "a list of generators")):
        where = f"{place}.generators[{index}]"
        letters, qubits, rate = _items(row, where, "[Pauli, qubits, rate]", 3)
        generators.append(_pauli(letters, qubits, where))
        rates.append(_rate(rate, f"the rate of {where}"))
    deviations = np.zeros((len(rates), 0))
    if "deviations" in entry:
        expected = f"a row for each of the {len(rates)} generators"
        rows = _items(entry["deviations"], f"{place}.deviations", expected, len(rates))
        deviations = _read_matrix(rows, f"{place}.deviations")
    return LayerNoise(gate, tuple(pairs), tuple(generators), np.array(rates), deviations)


def _read_matrix(rows: list[Any], place: str) -> np.ndarray:
    width = len(_items(rows[0], f"{place}[0]", "a list of numbers")) if rows else 0
    values = [
        _rate(value, f"an entry of {place}[{index}]")
        for index, row in enumerate(rows)
        for value in _items(row, f"{place}[{index}]", f"a list of {width} numbers", width)
    ]
    return np.array(values).reshape(len(rows), width)


def _by_qubit(mapping: Any, place: str) -> dict[int, Any]:
    if not isinstance(mapping, Mapping | None):
        _fail(place, mapping, "an object with qubits as its keys")
    found = {}
    for key, value in (mapping or {}).items():
        digits = isinstance(key, str) and key.strip().isdecimal() and len(key) < 20
        qubit = _index(int(key.strip()) if digits else key, f"a key of {place}")
        if qubit in found:
            raise EDPECError(f"{place} names qubit {qubit} twice. Keep one entry.")
        found[qubit] = value
    return found


def read_flips(mapping: Any, place: str) -> dict[int, float]:
    """Validate a flip probability for each qubit."""
    flips = _by_qubit(mapping, place)
    for qubit, value in flips.items():
        if not (_is_number(value) and 0 <= value < 0.5):
            _fail(f"{place}[{qubit}]", value, "a probability, at least 0 and below 0.5")
    return {qubit: float(value) for qubit, value in flips.items()}


def read_deviations(mapping: Any, place: str) -> dict[int, np.ndarray]:
    """Validate a row of deviations for each qubit."""
    rows = _by_qubit(mapping, place)
    return dict(zip(rows, _read_matrix(list(rows.values()), place), strict=True))


def read_instructions(mapping: Any) -> dict[int, tuple[str, ...]]:
    """Validate the names of each qubit's mid-circuit instructions."""
    found, expected = {}, 'a list of names such as "measure", "measure_2" or "reset"'
    for qubit, listed in _by_qubit(mapping, "instructions").items():
        names = _items(listed, place := f"instructions[{qubit}]", expected)
        if not all(isinstance(n, str) and n.partition("_")[0] in ONE_QUBIT_LAYERS for n in names):
            _fail(place, listed, expected)
        found[qubit] = tuple(sorted(set(names)))
    return found


def read_spacetime(generators: Any) -> tuple[SpacetimeGenerator, ...]:
    """Validate generators that span several layers."""
    found = []
    for index, entry in enumerate(_items(generators, "spacetime", "a list of generators")):
        rate, listed = _fields(entry, place := f"spacetime[{index}]", "rate", "parts")
        parts = []
        for number, part in enumerate(_items(listed, f"{place}.parts", "a list of parts")):
            where = f"{place}.parts[{number}]"
            layer, letters, qubits = _items(part, where, "[layer, Pauli, qubits]", 3)
            parts.append((_index(layer, f"the layer of {where}"), *_pauli(letters, qubits, where)))
        found.append((_rate(rate, f"{place}.rate"), tuple(parts)))
    return tuple(found)


def read_angle_errors(entries: Any) -> AngleErrors:
    """Validate the errors of rzz gates' angles."""
    found: dict[tuple[tuple[int, ...], float], AngleError] = {}
    for index, entry in enumerate(_items(entries, "angle_errors", "a list of errors")):
        place = f"angle_errors[{index}]"
        qubits, angle, error = _fields(entry, place, "qubits", "angle", "error")
        read = AngleError(
            tuple(sorted(_qubits(qubits, f"{place}.qubits", 2))),
            _within(angle, f"{place}.angle", 0, np.pi / 2),
            _within(error, f"{place}.error", -MAX_ANGLE_ERROR, MAX_ANGLE_ERROR),
            _within(entry.get("std", 0), f"{place}.std", 0, MAX_ANGLE_ERROR),
        )
        if found.setdefault((read.pair, read.angle), read) is not read:
            raise EDPECError(f"{place} repeats the qubits and angle of an earlier entry. Keep one.")
    return AngleErrors(tuple(sorted(found.values())))


def read_joint_readout(
    entries: Any,
) -> tuple[dict[tuple[int, int], float], dict[tuple[int, int], np.ndarray]]:
    """Validate the flips that two bits have together, and their deviations."""
    chances: dict[tuple[int, int], float] = {}
    rows = []
    for index, entry in enumerate(_items(entries, "joint_readout", "a list of flips")):
        qubits, chance = _fields(entry, place := f"joint_readout[{index}]", "qubits", "probability")
        a, b = sorted(_qubits(qubits, f"{place}.qubits", 2))
        if (a, b) in chances:
            raise EDPECError(f"joint_readout names qubits {a} and {b} twice. Keep one entry.")
        if not (_is_number(chance) and 0 <= chance < 0.5):
            _fail(f"{place}.probability", chance, "a probability, at least 0 and below 0.5")
        chances[a, b] = float(chance)
        rows.append(entry.get("deviations", []))
    matrix = _read_matrix(rows, "the deviations of joint_readout")
    return chances, dict(zip(chances, matrix, strict=True)) if matrix.size else {}
