"""Read a ``NoiseLearner`` result that was saved with ``RuntimeEncoder``.

``RuntimeDecoder`` imports and calls the classes that a file names, so it is not used.
"""

from __future__ import annotations

import base64
import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy

from .._files import explaining_damage
from .imports import Term, assemble, label_terms

MAX_UNPACKED_BYTES = 16 << 20


def _content(node: Any) -> Any:
    return node["__value__"] if isinstance(node, dict) and "__value__" in node else node


def _entries(tree: Any) -> Any:
    content = _content(tree)
    return content.get("data") if isinstance(content, dict) else content


def recognises(tree: Any) -> bool:
    """Say whether parsed JSON is a learner's result, or its list of layer errors."""
    match _entries(tree):
        case [{"__class__": "LayerError"}, *_]:
            return True
    return False


def convert(tree: Any) -> dict[str, Any]:
    """Convert a recognised result to the arguments of ``PhysicalNoise``."""
    return assemble(_read_entry(index, entry) for index, entry in enumerate(_entries(tree)))


def _read_entry(index: int, entry: Any) -> tuple[QuantumCircuit, Sequence[int], list[Term]]:
    part = "qubits"
    with explaining_damage(
        lambda problem: (
            f"data[{index}].{part} is damaged or missing ({type(problem).__name__}: "
            f"{problem}). Save the learner's result again."
        )
    ):
        qubits = list(_content(entry)[part])
        if not all(isinstance(qubit, int) for qubit in qubits):
            raise ValueError("they are not whole numbers")
        (circuit,) = qpy.load(_unpack(_content(entry)[part := "circuit"]))
        if circuit.num_qubits != len(qubits):
            raise ValueError(f"it has {circuit.num_qubits} qubits, not {len(qubits)}")
        error = _content(_content(entry)[part := "error"])
        rates = np.load(_unpack(error["rates"]), allow_pickle=False).astype(float).tolist()
        return circuit, qubits, label_terms(_content(error["generators"])["data"], rates, qubits)


def _unpack(node: Any) -> io.BytesIO:
    stream = zlib.decompressobj()
    data = stream.decompress(base64.standard_b64decode(_content(node)), MAX_UNPACKED_BYTES)
    if not stream.eof:
        raise ValueError(f"it is cut short, or unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB")
    return io.BytesIO(data)
