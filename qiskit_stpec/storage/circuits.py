"""The stored form of circuits and tasks."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field
from scipy import sparse

from ..noise.layer import LayerKey, layer_key
from ..spacetime.circuit import Layer, LayeredCircuit
from ..strategy.design import Design
from ..strategy.given import Gates, Given
from ..strategy.task import Observables, Task
from .stored import Array, Count, Counts, Stored, Tree, read_by, refusing

# The most that the users' own circuits add to a job, which is a twenty-fifth of its limit.
MOST_SENT_BYTES = 2_000_000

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


class StoredGiven(Stored):
    """A PUB's parameters and names. Its gates are stored apart, as :class:`StoredGates`."""

    parameters: tuple[str, ...]
    values: Array
    bits: tuple[str, ...]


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
    placed: Counts = ()
    given: Annotated[Given, StoredGiven.read_as(Given)] = Field(default_factory=Given)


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
        given=StoredGiven.write(task.given),
    )


class StoredGates(Stored):
    """A user's circuit as compressed QPY, and the PUBs that have it. Loading leaves it packed."""

    pubs: Counts
    qpy: Array


def write_gates(designs: Sequence[Design], whole: bool) -> list[Tree]:
    """Return the distinct circuits of some PUBs: all if ``whole``, or else those that fit a job."""
    sharing: dict[bytes, list[int]] = {}
    room = np.inf if whole else MOST_SENT_BYTES
    for pub, design in enumerate(designs):
        if not (packed := design.task.given.gates and design.task.given.gates.packed):
            continue
        if packed in sharing or len(packed) <= room:
            room -= len(packed) * (packed not in sharing)
            sharing.setdefault(packed, []).append(pub)
    return [
        StoredGates.write(None, pubs=pubs, qpy=np.frombuffer(packed, np.uint8))
        for packed, pubs in sharing.items()
    ]


def with_gates(designs: Sequence[Design], stored: Sequence[StoredGates]) -> list[Design]:
    """Return the designs with the circuits that :func:`write_gates` stored for them."""
    whole = list(designs)
    for each in stored:
        gates = Gates(each.qpy.tobytes())
        for pub in each.pubs:
            task = designs[pub].task
            task = replace(task, given=replace(task.given, gates=gates))
            whole[pub] = replace(designs[pub], task=task)
    return whole


def _as_json_text(metadata: Mapping[str, Any]) -> str:
    """Return a circuit's metadata as JSON. What JSON cannot hold is kept as its ``repr``."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    try:
        return json.dumps(metadata, default=plain)
    except (TypeError, ValueError):
        return json.dumps({str(key): repr(value) for key, value in metadata.items()})
