"""Give a run's PUBs back to the user, and set its values out as a table."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Instruction, Parameter, QuantumCircuit, QuantumRegister
from qiskit.primitives import BindingsArray, ObservablesArray, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparseObservable
from qiskit.transpiler import Layout, TranspileLayout

from ..spacetime.gates import LETTERS
from ..strategy.task import Task, name_term

# The columns that every table has. The others are parameters.
COLUMNS = "pub", "index", "observable", "evs", "stds", "bias_bounds"
_TERMS_NAMED = 3


class Answer(NamedTuple):
    """A result, with the index of its PUB and the task that says what its values are."""

    pub: int
    task: Task
    result: PubResult


def restore_pub(task: Task) -> EstimatorPub:
    """Return a task's PUB. Its observables are sums of Paulis, with any projectors expanded."""
    given, observables = task.given, task.observables
    circuit = given.gates.circuit() if given.gates else _stand_in(task)
    circuit.metadata = deepcopy(task.metadata)
    qubits, sums = np.array(task.circuit.qubits), np.empty(len(observables.constants), object)
    terms = [
        ("".join(LETTERS[code] for code in term[term > 0]), qubits[term > 0].tolist())
        for term in observables.terms
    ]
    for row, constant in enumerate(observables.constants.tolist()):
        listed = [(*terms[term], factor) for term, factor in _terms_of(task, row)]
        listed += [("", [], constant)] * bool(constant or not listed)
        sums[row] = SparseObservable.from_sparse_list(listed, task.num_qubits)
    values = (
        given.values.reshape(*task.points_shape, len(given.parameters))
        if given.parameters
        else None
    )
    return EstimatorPub(
        circuit,
        ObservablesArray(sums.reshape(observables.shape), task.num_qubits, validate=False),
        BindingsArray(
            {} if values is None else {given.parameters: values.copy()}, task.points_shape
        ),
        task.precision,
        validate=False,
    )


def _stand_in(task: Task) -> QuantumCircuit:
    """Return a circuit with a task's width, parameters and layout, and one opaque instruction.

    Nothing can run that instruction, so the circuit is not mistaken for one without gates.
    """
    width, circuit = task.num_qubits, QuantumCircuit(task.num_qubits)
    parameters = [Parameter(name) for name in task.given.parameters]
    circuit.append(Instruction("gates_not_stored", width, 0, parameters), circuit.qubits)
    if task.placed:
        places = [*task.placed, *sorted(set(range(width)) - set(task.placed))]
        virtual = list(QuantumRegister(width, "q"))
        circuit._layout = TranspileLayout(
            Layout(dict(zip(virtual, places, strict=True))),
            {qubit: index for index, qubit in enumerate(virtual)},
            _input_qubit_count=len(task.placed),
            _output_qubit_list=circuit.qubits,
        )
    return circuit


def _terms_of(task: Task, row: int) -> list[tuple[int, float]]:
    """Return the index and the coefficient of each of an observable's terms."""
    matrix = task.observables.coefficients
    own = slice(*matrix.indptr[row : row + 2])
    return list(zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True))


def _label(task: Task, row: int) -> str:
    """Return an observable on the user's own qubits, as "0.5 - 0.5 Z3". A long sum is cut short."""
    terms, constant = _terms_of(task, row), task.observables.constants[row]
    words = [f"{constant:.4g}"] * bool(constant or not terms)
    for term, factor in terms[:_TERMS_NAMED]:
        name = name_term(task.observables.terms[term], task.labels)
        words.append({1.0: name, -1.0: f"-{name}"}.get(factor, f"{factor:.4g} {name}"))
    words += [f"{len(terms) - _TERMS_NAMED} more"] * (len(terms) > _TERMS_NAMED)
    return " + ".join(words).replace("+ -", "- ")


def write_table(rows: Sequence[Answer]) -> dict[str, np.ndarray]:
    """Return equally long columns with a row for each value of some PUBs.

    A parameter's column is NaN in the rows of a PUB that lacks it.
    """
    blocks = [_columns(*each) for each in rows]
    names = dict.fromkeys(name for block in blocks for name in block if name not in COLUMNS)
    return {
        name: np.concatenate(
            [block.get(name, np.full(len(block["evs"]), np.nan)) for block in blocks] or [[]]
        )
        for name in (*COLUMNS[:3], *names, *COLUMNS[3:])
    }


def _columns(pub: int, task: Task, result: PubResult) -> dict[str, Any]:
    observables, points = (part.ravel() for part in task.entries)
    labels = [_label(task, row) for row in range(len(task.observables.constants))]
    columns = {
        "pub": np.full(len(points), pub),
        "index": np.arange(len(points)),
        "observable": np.array(labels, str)[observables],
    }
    swept = zip(task.given.parameters, task.given.values.T, strict=True)
    for name, values in () if task.averaged else swept:
        columns[f"parameter {name}" if name in COLUMNS else name] = values[points]
    return columns | {name: np.ravel(result.data[name]) for name in COLUMNS[3:]}
