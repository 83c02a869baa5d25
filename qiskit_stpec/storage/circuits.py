"""The stored form of circuits and tasks. It is the same in every version."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..spacetime.circuit import Layer, LayeredCircuit
from ..strategy.task import Observables, Task


def write_circuit(circuit: LayeredCircuit) -> dict[str, Any]:
    """Return the tree of a circuit's structure. Its angles are not stored."""
    return {
        "qubits": list(circuit.qubits),
        "layers": [write_layer(layer) for layer in circuit.layers],
        "cliffords": circuit.cliffords,
        "rotations": circuit.rotations,
    }


def read_circuit(tree: Mapping[str, Any]) -> LayeredCircuit:
    """Return the circuit of a tree, with every angle zero."""
    return LayeredCircuit(
        qubits=tuple(tree["qubits"]),
        layers=tuple(read_layer(layer) for layer in tree["layers"]),
        cliffords=tree["cliffords"],
        rotations=tree["rotations"],
        angles=(0.0,) * len(tree["rotations"]),
    )


def write_layer(layer: Layer) -> list[Any]:
    """Return [gate, pairs], and as a third entry the device's own instructions if it has any."""
    tree = [layer.gate, [list(pair) for pair in layer.pairs]]
    return [*tree, list(layer.instructions)] if layer.instructions else tree


def read_layer(tree: Sequence[Any]) -> Layer:
    """Return the layer of such a list."""
    instructions = tuple(tree[2]) if len(tree) > 2 else ()
    return Layer(gate=tree[0], pairs=tuple(map(tuple, tree[1])), instructions=instructions)


def write_task(task: Task) -> dict[str, Any]:
    """Return the tree of a task. Its request for checks is left out: only planning reads that."""
    return {
        "circuit": write_circuit(task.circuit),
        "observables": _write_observables(task.observables),
        "angles": task.angles,
        "points_shape": list(task.points_shape),
        "precision": task.precision,
        "num_qubits": task.num_qubits,
        "metadata": _as_json_text(task.metadata),
    }


def read_task(tree: Mapping[str, Any]) -> Task:
    """Return the task of a tree."""
    return Task(
        circuit=read_circuit(tree["circuit"]),
        observables=_read_observables(tree["observables"]),
        angles=tree["angles"],
        points_shape=tuple(tree["points_shape"]),
        precision=tree["precision"],
        num_qubits=tree["num_qubits"],
        metadata=json.loads(tree.get("metadata", "{}")),
    )


def _write_observables(observables: Observables) -> dict[str, Any]:
    matrix = observables.coefficients
    rows = [matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)]
    return {
        "shape": list(observables.shape),
        "terms": observables.terms,
        "coefficients": rows,
        "constants": observables.constants,
    }


def _read_observables(tree: Mapping[str, Any]) -> Observables:
    size = len(tree["constants"]), len(tree["terms"])
    matrix = sparse.csr_array(tuple(tree["coefficients"]), shape=size)
    matrix.check_format()
    return Observables(
        shape=tuple(tree["shape"]),
        terms=tree["terms"],
        coefficients=matrix,
        constants=tree["constants"],
    )


def _as_json_text(metadata: Mapping[str, Any]) -> str:
    """Return a circuit's metadata as JSON. What JSON cannot hold is kept as its ``repr``."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    try:
        return json.dumps(metadata, default=plain)
    except (TypeError, ValueError):
        return json.dumps({str(key): repr(value) for key, value in metadata.items()})
