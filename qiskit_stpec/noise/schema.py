"""What the noise file and the arguments of ``PhysicalNoise`` may hold, as pydantic models.

A refusal names the place, shows the value there, and says what it must be.
"""

from __future__ import annotations

import json
import reprlib
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    GetPydanticSchema,
    JsonValue,
    ValidationError,
    WrapValidator,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails, core_schema

from ..errors import EDPECError
from .angle_errors import AngleError, AngleErrors
from .layer import ONE_QUBIT_LAYERS, PAIR_GATES, RZZ, Generator, at_angle, layer_key

T = TypeVar("T")

MAX_INDEX = 1_000_000
# Far beyond full depolarisation, and small enough that sums of rates stay finite.
MAX_RATE = 1e6
# A gate that is further off than this, in radians, is not the gate that it claims to be.
MAX_ANGLE_ERROR = 0.5
_GATES = sorted(PAIR_GATES | ONE_QUBIT_LAYERS | {RZZ})


def _worded(schema: core_schema.CoreSchema, expected: str) -> GetPydanticSchema:
    """Return an annotation that validates by ``schema``, and has one message for any failure."""
    worded = core_schema.custom_error_schema(schema, "expected", custom_error_message=expected)
    return GetPydanticSchema(lambda *_: worded)


def _number(expected: str, **bounds: Any) -> GetPydanticSchema:
    """Return an annotation for a finite number. Text and booleans are not taken for numbers."""
    return _worded(core_schema.float_schema(strict=True, allow_inf_nan=False, **bounds), expected)


def _radians(low: float, high: float) -> GetPydanticSchema:
    # The slack admits π/2 as it is written with a few decimals.
    return _number(f"a number of radians from {low:g} to {high:.4g}", ge=low, le=high + 1e-4)


def _text(expected: str, pattern: str, **case: Any) -> GetPydanticSchema:
    return _worded(core_schema.str_schema(pattern=pattern, strip_whitespace=True, **case), expected)


# The message of each ValueError below continues the name of the place that was being validated.


def _each_once(keys: Iterable[Hashable], what: str) -> None:
    seen: dict[Hashable, int] = {}
    for index, key in enumerate(keys):
        if seen.setdefault(key, index) != index:
            raise ValueError(f"[{index}] repeats the {what} of entry {seen[key]}. Keep one of them")


def _distinct(qubits: list[int]) -> tuple[int, ...]:
    if len(set(qubits)) < len(qubits):
        raise ValueError(f"is {reprlib.repr(qubits)}, but must be free of repeated qubits")
    return tuple(qubits)


def _pair(qubits: tuple[int, ...]) -> tuple[int, ...]:
    if len(qubits) != 2:
        raise ValueError(f"is {reprlib.repr(list(qubits))}, but must be a list of 2 qubits")
    return tuple(sorted(qubits))


def _pauli(letters: str, qubits: tuple[int, ...]) -> Generator:
    """Return a Pauli without the qubits on which it is the identity."""
    if len(letters) != len(qubits):
        raise ValueError(
            f"has {reprlib.repr(letters)} on {reprlib.repr(list(qubits))}, but needs a list of "
            f"{len(letters)} qubit(s), one for each letter"
        )
    if "I" not in letters:
        return letters, qubits
    acted_on = (qubit for letter, qubit in zip(letters, qubits, strict=True) if letter != "I")
    return letters.replace("I", ""), tuple(acted_on)


def _equally_long(rows: Iterable[list[float]]) -> None:
    if len(lengths := sorted({len(row) for row in rows})) > 1:
        raise ValueError(
            f"has rows of {lengths[0]} and of {lengths[-1]} deviations. Make them equally long"
        )


def _rows_by_qubit(rows: dict[int, list[float]]) -> dict[int, list[float]]:
    _equally_long(rows.values())
    return rows


def _qubit_of_key(key: Any) -> Any:
    """Return the number that a key spells, since JSON's keys are strings."""
    return int(key) if isinstance(key, str) and key.strip().isdecimal() and len(key) < 20 else key


def _each_qubit_once(given: Any, validate: Any) -> dict[int, Any]:
    found = validate(given := {} if given is None else given)
    if len(found) < len(given):
        ((qubit, _),) = Counter(map(_qubit_of_key, given)).most_common(1)
        raise ValueError(f"names qubit {qubit} twice. Keep one entry")
    return found


def _as_json(value: Any, validate: Any) -> Any:
    """Return a copy of some notes as a file would give them back."""
    try:
        return validate(json.loads(json.dumps(value)))
    except (RecursionError, ValidationError):
        raise ValueError("nests too deeply. Keep it within 200 levels") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"must be made of JSON types: {error}") from None


# Stopping at the first fault keeps the refusal of a large file quick.
Items = Annotated[list[T], Field(fail_fast=True)]
Index = Annotated[
    int,
    _number(f"a whole number from 0 to {MAX_INDEX - 1}", ge=0, lt=MAX_INDEX, multiple_of=1),
    AfterValidator(round),
]
Rate = Annotated[
    float, _number(f"a finite number of size at most {MAX_RATE:g}", ge=-MAX_RATE, le=MAX_RATE)
]
Probability = Annotated[float, _number("a probability, at least 0 and below 0.5", ge=0, lt=0.5)]
Angle = Annotated[float, _radians(0, np.pi / 2)]
Qubits = Annotated[Items[Index], AfterValidator(_distinct)]
Pair = Annotated[Qubits, AfterValidator(_pair)]
Gate = Annotated[
    str, _text(f"one of {', '.join(_GATES)}", f"(?i)^({'|'.join(_GATES)})$", to_lower=True)
]
Letters = Annotated[
    str,
    _text(
        "a Pauli of X, Y and Z, one letter for each qubit", "(?i)^I*[XYZ][IXYZ]*$", to_upper=True
    ),
]
Instruction = Annotated[
    str, _text('a name such as "measure", "measure_2" or "reset"', "^(measure|reset)(_|$)")
]
# Both come out with their Pauli free of identities.
GeneratorRow = Annotated[
    tuple[Letters, Qubits, Rate], AfterValidator(lambda row: (*_pauli(*row[:2]), row[2]))
]
PartRow = Annotated[
    tuple[Index, Letters, Qubits], AfterValidator(lambda row: (row[0], *_pauli(*row[1:])))
]
ByQubit = Annotated[
    dict[Annotated[Index, BeforeValidator(_qubit_of_key)], T],
    Field(fail_fast=True),
    WrapValidator(_each_qubit_once),
]
Deviations = Annotated[ByQubit[Items[Rate]], AfterValidator(_rows_by_qubit)]


class LayerEntry(BaseModel):
    """One entry of ``layers``. ``deviations`` has a row for each generator."""

    gate: Gate
    angle: Angle | None = None
    pairs: Items[Qubits]
    generators: Items[GeneratorRow]
    deviations: Items[Items[Rate]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _only_rzz_has_an_angle(cls, entry: Any) -> Any:
        """Beside any other gate, "angle" is a note of the user's."""
        if isinstance(entry, Mapping) and str(entry.get("gate")).strip().lower() != RZZ:
            return {**entry, "angle": None}
        return entry

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        width = 1 if self.gate in ONE_QUBIT_LAYERS else 2
        used: set[int] = set()
        for index, pair in enumerate(self.pairs):
            if len(pair) != width:
                raise ValueError(
                    f".pairs[{index}] is {reprlib.repr(list(pair))}, but must be a list of "
                    f"{width} qubit(s)"
                )
            if shared := used.intersection(pair):
                raise ValueError(
                    f".pairs[{index}] overlaps an earlier pair on qubit {min(shared)}. Put the "
                    "two in separate layers"
                )
            used.update(pair)
        if self.deviations is not None and len(self.deviations) != len(self.generators):
            raise ValueError(
                f".deviations has {len(self.deviations)} rows, but must have one for each of the "
                f"{len(self.generators)} generators"
            )
        _equally_long(self.deviations or ())
        return self

    @property
    def name(self) -> str:
        """The gate's name, with its angle if it has one."""
        return self.gate if self.angle is None else at_angle(self.gate, self.angle)


class SpacetimeEntry(BaseModel):
    """A generator that spans several layers."""

    rate: Rate
    parts: Items[PartRow]


class JointFlip(BaseModel):
    """A flip of two final bits together."""

    qubits: Pair
    probability: Probability
    deviations: Items[Rate] = []


class AngleErrorEntry(BaseModel):
    """By how much an rzz gate turns too far when it is sent ``angle``."""

    qubits: Pair
    angle: Angle
    error: Annotated[float, _radians(-MAX_ANGLE_ERROR, MAX_ANGLE_ERROR)]
    std: Annotated[float, _radians(0, MAX_ANGLE_ERROR)] = 0.0


class NoiseFields(BaseModel):
    """The keys of the newest noise file, but for its format and version."""

    layers: Items[LayerEntry] = []
    readout: ByQubit[Probability] = {}
    preparation: ByQubit[Probability] = {}
    mid_circuit_readout: ByQubit[Probability] = {}
    reset: ByQubit[Probability] = {}
    readout_deviations: Deviations = {}
    preparation_deviations: Deviations = {}
    mid_circuit_readout_deviations: Deviations = {}
    reset_deviations: Deviations = {}
    joint_readout: Items[JointFlip] = []
    spacetime: Items[SpacetimeEntry] = []
    angle_errors: Items[AngleErrorEntry] = []
    instructions: ByQubit[Items[Instruction]] = {}
    model: Literal["layers", "gates"] = "layers"
    provenance: Annotated[JsonValue, WrapValidator(_as_json)] = None

    @field_validator("layers")
    @classmethod
    def _each_layer_once(cls, layers: list[LayerEntry]) -> list[LayerEntry]:
        _each_once((layer_key(layer.name, layer.pairs) for layer in layers), "gate and pairs")
        return layers

    @field_validator("joint_readout")
    @classmethod
    def _each_pair_once(cls, flips: list[JointFlip]) -> list[JointFlip]:
        _each_once((tuple(flip.qubits) for flip in flips), "qubits")
        _equally_long(flip.deviations for flip in flips)
        return flips

    @field_validator("angle_errors")
    @classmethod
    def _each_angle_once(cls, errors: list[AngleErrorEntry]) -> list[AngleErrorEntry]:
        _each_once(((*error.qubits, error.angle) for error in errors), "qubits and angle")
        return errors

    @classmethod
    def read(cls, fields: Mapping[str, Any]) -> NoiseFields:
        """Return some keys validated, or raise ``EDPECError`` for their first fault."""
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise EDPECError(_describe(error.errors(include_url=False)[0])) from None


class FitReport(BaseModel, strict=True):
    """What is read from "fit" in a model's provenance. Anything else there is a user's note."""

    passed: bool
    excess: Annotated[float, _number("at least 1", ge=1)]
    layers: list[str]
    qubits: list[int]
    pairs: list[list[int]]
    pair_rates: list[Rate]

    @classmethod
    def describes(cls, notes: Any) -> bool:
        """Return whether some JSON is such a report."""
        try:
            report = cls.model_validate(notes)
        except ValidationError:
            return False
        return len(report.pairs) == len(report.pair_rates)


def _describe(fault: ErrorDetails) -> str:
    """Return a sentence for one of pydantic's errors."""
    *outer, last = fault["loc"]
    shown = reprlib.repr(fault["input"])
    if fault["type"] == "value_error":
        said = str(fault["ctx"]["error"])
        return f"{_place(fault['loc'])}{' ' * (said[0] not in '.[')}{said}."
    if fault["type"] == "missing" and isinstance(last, str):
        return f"{_place(outer)} lacks the key {last!r}. Add it."
    if fault["type"] in ("missing", "too_long", "tuple_type"):
        place = _place(outer if fault["type"] == "missing" else fault["loc"])
        row = "[layer, Pauli, qubits]" if "parts" in outer else "[Pauli, qubits, rate]"
        return f"{place} is {shown}, but must be {row}."
    place = f"a key of {_place(outer[:-1])}" if last == "[key]" else _place(fault["loc"])
    expected = fault["msg"].removeprefix("Input should be ").partition(" or instance of")[0]
    return f"{place} is {shown}, but must be {expected}."


def _place(steps: Iterable[int | str]) -> str:
    """Return a path such as ``layers[0].pairs[1]``."""
    parts = (f".{step}" if str(step).isidentifier() else f"[{step}]" for step in steps)
    return "".join(parts).removeprefix(".")


def check_version(version: Any, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    shown = reprlib.repr(version)
    if type(version) not in (int, float) or not (version >= 1 and version % 1 == 0):
        raise EDPECError(f"version is {shown}, but must be a whole number from 1 to {newest}.")
    if version > newest:
        raise EDPECError(
            f"has format version {shown}, and this release reads up to {newest}. "
            "Upgrade qiskit-stpec."
        )


def as_angle_errors(entries: Iterable[AngleErrorEntry]) -> AngleErrors:
    """Return validated entries as the package works with them."""
    return AngleErrors().updated(
        AngleError(tuple(entry.qubits), entry.angle, entry.error, entry.std) for entry in entries
    )


def read_angle_errors(entries: Any) -> AngleErrors:
    """Validate the value of ``angle_errors`` by itself, as a saved run holds it."""
    return as_angle_errors(NoiseFields.read({"angle_errors": entries}).angle_errors)
