"""The stored form of circuits and tasks. It is the same in every version."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field
from scipy import sparse

from ..noise.layer import LayerKey, layer_key
from ..spacetime.circuit import Layer, LayeredCircuit
from ..strategy.task import Observables, Task
from .stored import Array, Count, Counts, Stored, Tree, read_by, refusing

KeyRow = Annotated[LayerKey, read_by(tuple[str, list[Counts]], lambda row: layer_key(*row))]
LayerRow = Annotated[
    Layer,
    read_by(tuple[str, tuple[Counts, ...], tuple[str, ...]], lambda row: Layer(*row)),
    BeforeValidator(lambda row: [*row, ()] if isinstance(row, list) and len(row) == 2 else row),
]


def write_layer(layer: Layer) -> list[Any]:
    """Return [gate, pairs], and as a third entry the device's own instructions if it has any."""
    row = [layer.gate, layer.pairs]
    return [*row, layer.instructions] if layer.instructions else row


class StoredCircuit(Stored):
    """A circuit's structure, without its angles."""

    qubits: Counts
    layers: tuple[LayerRow, ...]
    cliffords: Array
    rotations: Array

    def read(self) -> LayeredCircuit:
        """Return the circuit, with every angle zero."""
        return self.build(LayeredCircuit, angles=(0.0,) * len(self.rotations))


CircuitTree = Annotated[LayeredCircuit, read_by(StoredCircuit, StoredCircuit.read)]


def write_circuit(circuit: LayeredCircuit) -> Tree:
    """Return the tree of a circuit's structure."""
    return StoredCircuit.write(circuit, layers=[write_layer(layer) for layer in circuit.layers])


def read_circuit(tree: Mapping[str, Any]) -> LayeredCircuit:
    """Return the circuit of a tree, with every angle zero."""
    with refusing("circuit"):
        return StoredCircuit.model_validate(tree).read()


class StoredObservables(Stored):
    """``coefficients`` holds the data, the indices and the row starts of a CSR matrix."""

    shape: Counts
    terms: Array
    coefficients: tuple[Array, Array, Array]
    constants: Array

    def read(self) -> Observables:
        """Return the observables."""
        matrix = sparse.csr_array(self.coefficients, shape=(len(self.constants), len(self.terms)))
        matrix.check_format()
        return self.build(Observables, coefficients=matrix)


class StoredTask(Stored):
    """A task without its request for checks, which only planning reads."""

    circuit: CircuitTree
    observables: Annotated[Observables, read_by(StoredObservables, StoredObservables.read)]
    angles: Array
    points_shape: Counts
    averaged: bool = False
    precision: float
    num_qubits: Count
    metadata: Annotated[Tree, read_by(str, json.loads)] = Field(default_factory=dict)


TaskTree = Annotated[Task, StoredTask.read_as(Task)]


def write_task(task: Task) -> Tree:
    """Return the tree of a task."""
    matrix = task.observables.coefficients
    rows = [matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)]
    return StoredTask.write(
        task,
        circuit=write_circuit(task.circuit),
        observables=StoredObservables.write(task.observables, coefficients=rows),
        metadata=_as_json_text(task.metadata),
    )


def _as_json_text(metadata: Mapping[str, Any]) -> str:
    """Return a circuit's metadata as JSON. What JSON cannot hold is kept as its ``repr``."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    try:
        return json.dumps(metadata, default=plain)
    except (TypeError, ValueError):
        return json.dumps({str(key): repr(value) for key, value in metadata.items()})
