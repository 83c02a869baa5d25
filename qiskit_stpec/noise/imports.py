"""Noise learned with IBM's tools, converted to the arguments of ``PhysicalNoise``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qiskit.circuit import CircuitInstruction, QuantumCircuit, Qubit
from qiskit.quantum_info import PauliLindbladMap

from ..errors import EDPECError
from .layer import flip_probability

Term = tuple[str, Sequence[int], float]


def convert(learned: Any, boxes: Iterable[CircuitInstruction] | None) -> dict[str, Any]:
    """Convert any of the results that ``PhysicalNoise.from_runtime`` takes."""
    if hasattr(learned, "to_pauli_lindblad_maps"):
        learned = learned.to_pauli_lindblad_maps()
    if isinstance(learned, str | Mapping) or not isinstance(learned, Iterable):
        raise _unknown(learned)
    items = list(learned)
    if len(items) == 3 and hasattr(items[2], "model_data"):
        items = list(items[0])
    if items and all(isinstance(item, PauliLindbladMap) for item in items):
        boxes = list(boxes or ())
        if len(boxes) != len(items):
            raise EDPECError(
                f"The result has {len(items)} noise maps, which do not name their layers, and "
                f"{len(boxes)} boxes were given. Pass the learner's own instructions as boxes."
            )
        items = list(zip(boxes, items, strict=True))
    return assemble(_read_item(item) for item in items)


def assemble(
    entries: Iterable[tuple[QuantumCircuit, Sequence[int], list[Term]]],
) -> dict[str, Any]:
    """Build a model from each layer's circuit, its physical qubits, and its terms on them."""
    layers, readout = [], {}
    for index, (circuit, qubits, terms) in enumerate(entries):
        hard = [
            step
            for step in circuit.data
            if step.name == "measure" or (len(step.qubits) > 1 and step.name != "barrier")
        ]
        gates = sorted({step.name for step in hard})
        pairs = [[qubits[circuit.find_bit(q).index] for q in step.qubits] for step in hard]
        if len(gates) > 1:
            raise EDPECError(
                f"Layer {index} mixes {' and '.join(gates)}. Learn layers of one gate each."
            )
        if gates == ["measure"]:
            rates = {qubit: 0.0 for (qubit,) in pairs}
            for letters, support, rate in terms:
                for letter, qubit in zip(letters, support, strict=True):
                    if letter != "Z" and qubit in rates:
                        rates[qubit] += rate
            readout.update({q: flip_probability(max(rate, 0)) for q, rate in rates.items()})
        elif gates:
            generators = [term for term in terms if term[0]]
            layers.append({"gate": gates[0], "pairs": pairs, "generators": generators})
    return {"layers": layers, "readout": readout, "provenance": {"source": "imported"}}


def label_terms(labels: Sequence[str], rates: Sequence[float], qubits: Sequence[int]) -> list[Term]:
    """Read Qiskit's Pauli labels, whose last letter belongs to the first qubit."""
    terms: list[Term] = []
    for label, rate in zip(labels, rates, strict=True):
        support = [q for letter, q in zip(label[::-1], qubits, strict=True) if letter != "I"]
        terms.append((label[::-1].replace("I", ""), support, rate))
    return terms


def _read_item(item: Any) -> tuple[QuantumCircuit, Sequence[int], list[Term]]:
    if hasattr(item, "circuit") and hasattr(item, "error"):
        if item.error is None:
            raise EDPECError(
                f"The layer on qubits {item.qubits} was not learned. Leave it out, or raise the "
                "learner's max_layers_to_learn."
            )
        labels = item.error.generators.to_labels()
        return item.circuit, item.qubits, label_terms(labels, item.error.rates, item.qubits)
    match item:
        case (CircuitInstruction(name="box") as box, PauliLindbladMap() as noise):
            qubits = [index for index in map(_place, box.qubits) if index is not None]
            if len(qubits) != len(box.qubits) or noise.num_qubits != len(qubits):
                raise EDPECError(
                    f"A noise map on {noise.num_qubits} qubits does not fit its box on qubits "
                    f"{qubits}. Pass the learner's own instructions, in the same order."
                )
            ascending = sorted(qubits)
            terms: list[Term] = [
                (letters, [ascending[i] for i in support], rate)
                for letters, support, rate in noise.to_sparse_list()
            ]
            return box.operation.body, qubits, terms
    raise _unknown(item)


def _place(qubit: Qubit) -> int | None:
    """Return a qubit's index in its register. Without its circuit, only its text gives that."""
    found = re.search(r"index=(\d+)>$", repr(qubit))
    return int(found[1]) if found else None


def _unknown(value: Any) -> EDPECError:
    return EDPECError(
        f"Cannot import noise from a {type(value).__name__}. Pass layer_noise_model pairs or a "
        "learner's result, or read a file with PhysicalNoise.load."
    )
