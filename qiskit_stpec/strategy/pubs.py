"""Take a PUB in any of Qiskit's forms, and refuse one whose numbers cannot be served."""

from __future__ import annotations

from cmath import isfinite
from collections.abc import Iterator, Mapping
from numbers import Complex
from typing import Any

import numpy as np
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from ..errors import EDPECError

# Planning takes time and memory for each point and each value. At the default precision, a sweep
# of this length already needs over a day on a device.
MAX_POINTS, MAX_VALUES = 100_000, 10_000_000
_LEAST_PRECISION = 1e-12


def coerce_pub(given: Any, precision: float) -> EstimatorPub:
    """Return a PUB with a valid precision, real numbers, and a size within the limits."""
    parts = given if isinstance(given, tuple | list) else ()
    try:
        # Qiskit would drop an imaginary part.
        for values in parts[2:3]:
            _require_real(values)
        pub = EstimatorPub.coerce(given, precision)
    except (TypeError, ValueError) as error:
        for term, coefficient in _terms(parts[1:2]):
            if not (isinstance(coefficient, Complex) and _is_real(coefficient)):
                raise EDPECError(
                    f"The term {term} has the coefficient {coefficient}. An observable must be "
                    "Hermitian, so give finite real coefficients."
                ) from None
        hint = " For a transpiled circuit, use observable.apply_layout(circuit.layout)."
        raise EDPECError(f"{error}{hint * ('number of qubits' in str(error))}") from None
    if not (pub.precision >= _LEAST_PRECISION and isfinite(pub.precision)):
        raise EDPECError(
            f"The precision is {pub.precision}, but must be finite and at least {_LEAST_PRECISION}."
        )
    for count, most, things in (
        (pub.parameter_values.size, MAX_POINTS, "points"),
        (pub.size, MAX_VALUES, "expectation values"),
    ):
        if count > most:
            raise EDPECError(
                f"It has {count:,} {things}, and the limit for one PUB is {most:,}. Take fewer, "
                "or divide them among several runs."
            )
    return pub


def _is_real(number: Any) -> bool:
    return isfinite(number) and abs(number.imag) <= SparsePauliOp.atol


def _require_real(values: Any) -> None:
    """Refuse parameter values, as an array or by name, of which any is complex."""
    for name, each in values.items() if isinstance(values, Mapping) else [("a parameter", values)]:
        if np.iscomplexobj(array := np.asarray(each)) and array.imag.any():
            raise EDPECError(
                f"The value {array.flat[np.abs(array.imag).argmax()]} of {name} is complex. "
                "Give real values."
            )


def _terms(observables: Any) -> Iterator[tuple[str, Any]]:
    """Yield the label and the coefficient of each term of some nested observables."""
    if isinstance(observables, SparsePauliOp | SparseObservable):
        for letters, qubits, coefficient in observables.to_sparse_list():
            label = " ".join(f"{p}{q}" for p, q in zip(letters, qubits, strict=True))
            yield label or "I", coefficient
    elif isinstance(observables, Mapping):
        yield from ((str(label), coefficient) for label, coefficient in observables.items())
    elif isinstance(observables, list | tuple | np.ndarray):
        for each in observables.flat if isinstance(observables, np.ndarray) else observables:
            yield from _terms(each)
