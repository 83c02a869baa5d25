"""A PUB as arrays: its layered circuit, its Pauli terms and its angles."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import fsum, isfinite, prod
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit
from qiskit.primitives import ObservablesArray
from scipy import sparse

from .._cache import Cache
from ..errors import EDPECError
from ..noise.model import NoiseModel
from ..spacetime.bits import ranges
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.flatten import DELAY
from ..spacetime.gates import LETTERS, to_codes
from ..spacetime.layering import slice_operations, unroll
from ..spacetime.phases import phases_at_risk
from ..spacetime.pulses import noise_at
from ..spacetime.reader import read_slices
from ..spacetime.requests import (
    Request,
    annotated_request,
    annotation_of,
    native_gates,
    requested_qubits,
)
from ..spacetime.runs import Angle
from .given import Given
from .pubs import coerce_pub

# Parts that add up to less than this share of the largest have cancelled, but for rounding.
_ROUNDING = 1e-14

_SparseTerm = tuple[str, list[int], float]


class Block(NamedTuple):
    """The observables that have any of some terms.

    Attributes:
        rows: Their indices, shaped (rows,).
        coefficients: Their coefficients of those terms, shaped (rows, terms).
    """

    rows: np.ndarray
    coefficients: np.ndarray


class Entries(NamedTuple):
    """The flat index of each expectation value's observable and point, in the result's shape."""

    observables: np.ndarray
    points: np.ndarray


@dataclass(frozen=True, eq=False)
class Observables:
    """Sums of Pauli terms, which they share.

    Attributes:
        shape: The shape of the user's array. The other fields have it flattened.
        terms: The distinct terms' letters, shaped (terms, wires). No term is the identity.
        coefficients: Shaped (observables, terms).
        constants: Each observable's identity part, shaped (observables,).
    """

    shape: tuple[int, ...]
    terms: np.ndarray
    coefficients: sparse.csr_array
    constants: np.ndarray

    @classmethod
    def read(cls, array: ObservablesArray, wires: Mapping[int, int]) -> Observables:
        """Return observables on a circuit's wires, which must include all their qubits."""
        listed = list_terms(array)
        columns: dict[bytes, int] = {}
        constants = np.zeros(len(listed))
        entries = []
        for row, terms in enumerate(listed):
            for letters, qubits, coefficient in terms:
                if not letters:
                    constants[row] += coefficient
                else:
                    codes = np.zeros(len(wires), np.uint8)
                    codes[[wires[qubit] for qubit in qubits]] = to_codes(letters)
                    column = columns.setdefault(codes.tobytes(), len(columns))
                    entries.append((coefficient, row, column))
        values, rows, places = np.reshape(entries, (-1, 3)).T
        matrix = sparse.csr_array(
            (values, (rows.astype(int), places.astype(int))), shape=(len(listed), len(columns))
        )
        table = np.frombuffer(b"".join(columns), np.uint8).reshape(len(columns), len(wires))
        return cls(array.shape, table, matrix, constants)

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """The terms and their coefficients, as a key for caches."""
        matrix = self.coefficients
        return tuple(a.tobytes() for a in (self.terms, matrix.data, matrix.indices, matrix.indptr))

    @cached_property
    def sizes(self) -> sparse.csr_array:
        """The absolute coefficients |c|, shaped (observables, terms)."""
        return abs(self.coefficients)

    @cached_property
    def totals(self) -> np.ndarray:
        """Σ|c| over each observable's terms, shaped (observables,)."""
        return self.sizes.sum(axis=1)

    @cached_property
    def largest_first(self) -> np.ndarray:
        """The terms' indices, in descending order of their largest |c|, shaped (terms,)."""
        return np.argsort(-self.sizes.max(axis=0).toarray(), kind="stable")

    @cached_property
    def _columns(self) -> sparse.csc_array:
        return self.coefficients.tocsc()

    def block(self, terms: np.ndarray) -> Block:
        """Return the observables that have any of ``terms``, with their coefficients of those."""
        starts = self._columns.indptr[terms]
        counts = self._columns.indptr[terms + 1] - starts
        entries = ranges(starts, counts)
        rows, places = np.unique(self._columns.indices[entries], return_inverse=True)
        dense = np.zeros((len(rows), len(terms)))
        dense[places, np.repeat(np.arange(len(terms)), counts)] = self._columns.data[entries]
        return Block(rows, dense)

    def name(self, row: int, qubits: Sequence[object]) -> str:
        """Return an observable's name from its first term, as in "X3 Z5 +2 more"."""
        terms = self.coefficients.indices[slice(*self.coefficients.indptr[row : row + 2])]
        if not len(terms):
            return "constant"
        return name_term(self.terms[terms[0]], qubits) + f" +{len(terms) - 1} more" * (
            len(terms) > 1
        )

    def average(self, values: np.ndarray, empty: float) -> np.ndarray:
        """Return Σc²v/Σc² for each observable, shaped (observables,), from v shaped (terms,).

        A constant observable gets ``empty``.
        """
        squares = self.coefficients.power(2)
        totals = squares.sum(axis=1)
        return np.divide(squares @ values, totals, np.full(len(totals), empty), where=totals > 0)


def name_term(letters: np.ndarray, qubits: Sequence[object]) -> str:
    """Return a Pauli term's name, as in "X3 Z5". ``qubits`` has a label for each wire."""
    wires = sorted(np.flatnonzero(letters).tolist(), key=lambda wire: _rank(qubits[wire]))
    return " ".join(f"{LETTERS[letters[wire]]}{qubits[wire]}" for wire in wires)


def _rank(label: object) -> float:
    """Return where a qubit stands in a name: the user's own in order, and then the others."""
    return label if isinstance(label, int) else np.inf


def list_terms(array: ObservablesArray) -> list[list[_SparseTerm]]:
    """Return each observable's (letters, qubits, coefficient)s, with projectors expanded.

    Equal terms are added up, and those that cancel or vanish are left out.
    """
    listed = []
    for row, observable in enumerate(array.sparse_observables_array().ravel()):
        parts: dict[tuple[str, tuple[int, ...]], list[float]] = {}
        for letters, qubits, coefficient in observable.as_paulis().to_sparse_list():
            if not isfinite(coefficient.real):
                term = " ".join(f"{p}{q}" for p, q in zip(letters, qubits, strict=True)) or "I"
                raise EDPECError(
                    f"Observable {row} has the coefficient {coefficient.real} for its term {term}. "
                    "Give finite real coefficients."
                )
            parts.setdefault((letters, tuple(qubits)), []).append(coefficient.real)
        listed.append(
            [
                (letters, list(qubits), fsum(own))
                for (letters, qubits), own in parts.items()
                if abs(fsum(own)) > _ROUNDING * max(map(abs, own))
            ]
        )
    return listed


@dataclass(frozen=True, eq=False)
class Task:
    """What one PUB asks for.

    Attributes:
        angles: The circuit's angles in radians, shaped (points, rotations).
        points_shape: The shape of the user's parameter values, without their last axis.
        precision: The standard error to aim for, in the observables' units.
        num_qubits: The width of the user's circuit, idle qubits included.
        metadata: That circuit's metadata.
        request: The checks that it asks for. Only planning reads them, so they are not stored.
        placed: The physical qubit on which each of the user's own qubits ends, if the circuit was
            transpiled.
        delays: The number of delays that were left out of the circuit. It is not stored either.
        given: What else ``job.pubs`` and the labels need.
        averaged: Whether its values are the observables' means over all the points.
    """

    circuit: LayeredCircuit
    observables: Observables
    angles: np.ndarray
    points_shape: tuple[int, ...]
    precision: float
    num_qubits: int
    metadata: dict[str, Any] = field(default_factory=dict)
    request: Request = "auto"
    placed: tuple[int, ...] = ()
    delays: int = 0
    averaged: bool = False
    given: Given = field(default_factory=Given)

    @cached_property
    def entries(self) -> Entries:
        """The observable and the point of each expectation value."""
        shapes = self.observables.shape, self.points_shape
        observables, points = np.broadcast_arrays(*(np.arange(prod(s)).reshape(s) for s in shapes))
        if not self.averaged:
            return Entries(observables, points)
        first = tuple(
            0 if axis in self._swept_axes else slice(None) for axis in range(-points.ndim, 0)
        )
        return Entries(np.asarray(observables[first]), np.asarray(points[first]))

    @property
    def _swept_axes(self) -> list[int]:
        """The axes of the result, as negative indices, that belong to the parameter sweep."""
        sizes = zip(
            self.points_shape[::-1], [*self.observables.shape[::-1], *[1] * 64], strict=False
        )
        return [-1 - axis for axis, (points, own) in enumerate(sizes) if points > 1 or own == 1]

    def as_averaged(self) -> Task:
        """Return the task whose values are the means over the points, without the sweep's axes."""
        shape = self.observables.shape
        if any(-axis <= len(shape) and shape[axis] > 1 for axis in self._swept_axes):
            raise EDPECError(
                f"average=True takes each observable's mean over the sweep, but the observables, "
                f"of shape {shape}, are paired with the parameter values, of shape "
                f"{self.points_shape}. Add an axis to the observables, as in [[A], [B]]."
            )
        return replace(self, averaged=len(self.angles) > 0)

    @property
    def reported_points(self) -> int:
        """The number of points that have values of their own, which is 1 for a mean over all."""
        return 1 if self.averaged else len(self.angles)

    def reported(self, by_point: np.ndarray) -> np.ndarray:
        """Return an array shaped (points, observables) in the shape of ``evs``."""
        rows = by_point.mean(axis=0, keepdims=True) if self.averaged else by_point
        return np.asarray(rows[self.entries.points, self.entries.observables])

    @cached_property
    def labels(self) -> list[int | str]:
        """The user's own qubit on each wire. "@7" is the device's qubit 7, which holds none."""
        own = {physical: qubit for qubit, physical in enumerate(self.placed)}
        return [own.get(q, f"@{q}") if own else q for q in self.circuit.qubits]

    def name(self, row: int) -> str:
        """Return an observable's name on the user's own qubits."""
        return self.observables.name(row, self.labels)

    def name_check(self, check: Parity) -> str:
        """Return a check's name in the user's own registers, as "Z(anc[0])", or qubits, as "Z2".

        A check that the user gave keeps the name that it got then.
        """
        if check.name != check.plain_name:
            return check.name
        circuit, bits = self.circuit, dict(enumerate(self.given.bits))
        letters = dict(zip(check.records(circuit), check.letters, strict=False))
        words = [
            letters[wire] + (f"({bits[wire]})" if bits.get(wire) else str(self.labels[wire]))
            for wire in sorted(letters, key=lambda wire: _rank(self.labels[wire]))
        ]
        return " ".join(words + [bits.get(circuit.width + m) or f"m{m}" for m in check.middle])

    def noise_at(self, noise: NoiseModel, point: int) -> NoiseModel:
        """Return a model as it holds at a point, which matters only to rzz gates."""
        return noise_at(noise, self.circuit, self.angles[point]) if len(self.angles) else noise

    def bound(self, point: int) -> LayeredCircuit:
        """Return the circuit at a point."""
        return replace(self.circuit, angles=tuple(self.angles[point].tolist()))


def read_pub(
    given: Any, precision: float, gates: Collection[str], cache: Cache[LayeredCircuit]
) -> Task:
    """Return a PUB's task, or refuse it. A circuit that ``cache`` holds is not layered again."""
    pub = coerce_pub(given, precision)
    request = annotated_request(pub.circuit)
    terms = [term for listed in list_terms(pub.observables) for term in listed]
    _require_phases(pub.circuit, terms)
    extra = frozenset({q for _, on, _ in terms for q in on}.union(requested_qubits(request)))
    written = unroll(pub.circuit, native_gates(pub.circuit, gates) | {DELAY})
    flat = [op for op in written if op.name != DELAY]
    key = tuple(
        [
            (op.instruction.name, *op[:3], *op.instruction.params * (op.name != "barrier"))
            for op in flat
        ]
    )
    circuit = cache.get((key, extra), lambda: read_slices(slice_operations(flat), extra))
    record = Given.of(pub, circuit)
    return Task(
        circuit=circuit,
        observables=Observables.read(pub.observables, circuit.wires),
        angles=_bind_angles(list(pub.circuit.parameters), record.values, circuit),
        points_shape=pub.parameter_values.shape,
        precision=float(pub.precision),
        num_qubits=pub.circuit.num_qubits,
        metadata=dict(pub.circuit.metadata or {}),
        request=request,
        placed=tuple(pub.circuit.layout.final_index_layout()) if pub.circuit.layout else (),
        delays=len(written) - len(flat) + annotation_of(pub.circuit).get("delays", 0),
        given=record,
    )


def _require_phases(circuit: QuantumCircuit, terms: Sequence[_SparseTerm]) -> None:
    """Refuse an X or a Y on a qubit whose phase Qiskit's transpiler may have dropped."""
    phased = {q for p, on, _ in terms for c, q in zip(p, on, strict=True) if c != "Z"}
    if phased and (exposed := phased & phases_at_risk(circuit)):
        raise EDPECError(
            f"Qubits {sorted(exposed)} were measured when Qiskit transpiled the circuit, so it may "
            "have dropped phases that X and Y depend on. Transpile the circuit as you wrote it "
            "with generate_edpec_pass_manager(backend), or remove its final measurements before "
            "you transpile."
        )


def _bind_angles(
    parameters: Sequence[Parameter], values: np.ndarray, circuit: LayeredCircuit
) -> np.ndarray:
    """Return the angles in radians, shaped (points, rotations). Each must be finite and real."""
    for point, column in np.argwhere(~np.isfinite(values))[:1]:
        raise EDPECError(
            f"The parameter values include NaN or infinity: {parameters[column]} is "
            f"{values[point, column]} at point {point}. Give finite values."
        )
    angles = np.empty((len(values), len(circuit.angles)))
    for point, row in enumerate(values.tolist()):
        bound = dict(zip(parameters, row, strict=True))
        angles[point] = [_evaluate(angle, bound) for angle in circuit.angles]
        for rotation in np.flatnonzero(~np.isfinite(angles[point]))[:1]:
            raise EDPECError(
                f"A gate's angle is not a finite real number at the values {row}: it is "
                f"{circuit.angles[rotation]}. Change those values, or the gate."
            )
    return angles


def _evaluate(angle: Angle, values: Mapping[Parameter, float]) -> float:
    """Return an angle's number, or NaN if it has no real one."""
    try:
        return float(angle.bind_all(values) if isinstance(angle, ParameterExpression) else angle)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
