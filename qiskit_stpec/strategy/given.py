"""What a PUB was as the user gave it, and the user's own names for its qubits and checks."""

from __future__ import annotations

import inspect
import io
import json
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import qpy
from qiskit.circuit import Annotation, QuantumCircuit
from qiskit.circuit.annotation import QPYSerializer
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from samplomatic.annotations import ChangeBasis, InjectLocalClifford, InjectNoise, Tag, Twirl

from .._files import explaining_damage
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.requests import name_bit

_KINDS = {
    kind.namespace: kind for kind in (ChangeBasis, InjectLocalClifford, InjectNoise, Tag, Twirl)
}
# Older versions hold angles as text or as symengine's bytes, whose readers can run code.
_OLDEST_QPY = 13
_MOST_UNPACKED_BYTES = 1 << 30


class _BoxAnnotations(QPYSerializer):
    """Stores one of samplomatic's annotations as the JSON of its namespace and its arguments."""

    def dump_annotation(self, namespace: str, annotation: Annotation) -> Any:
        if type(annotation) is not _KINDS.get(annotation.namespace):
            return NotImplemented
        names = inspect.signature(type(annotation)).parameters
        arguments = {name: getattr(annotation, name) for name in names}
        return json.dumps([annotation.namespace, arguments]).encode()

    def load_annotation(self, payload: bytes) -> Annotation:
        namespace, arguments = json.loads(payload)
        return _KINDS[namespace](**arguments)


_ANNOTATIONS = {"samplomatic": _BoxAnnotations}


@dataclass(frozen=True, eq=False)
class Gates:
    """A user's circuit, either as an object or as compressed QPY."""

    source: QuantumCircuit | bytes

    @cached_property
    def packed(self) -> bytes:
        """The circuit as compressed QPY, which is empty if QPY cannot hold it."""
        if isinstance(self.source, bytes):
            return self.source
        try:
            qpy.dump(self.source, file := io.BytesIO(), annotation_factories=_ANNOTATIONS)
        except Exception:
            # No value depends on the circuit's record, so no run is lost for it.
            return b""
        return zlib.compress(file.getvalue(), 1)

    def circuit(self) -> QuantumCircuit:
        """Return a copy of the circuit, without its metadata."""
        if not isinstance(self.source, bytes):
            return self.source.copy()
        with explaining_damage(
            lambda error: (
                f"The run's circuit cannot be read ({error}). Upgrade Qiskit, or use "
                "another copy of the run. Its results and reanalyse() do not need the circuit."
            )
        ):
            file = io.BytesIO(zlib.decompressobj().decompress(self.source, _MOST_UNPACKED_BYTES))
            if (version := qpy.get_qpy_version(file)) < _OLDEST_QPY:
                raise ValueError(f"QPY version {version} is not safe to read")
            (circuit,) = qpy.load(file, annotation_factories=_ANNOTATIONS)
        return circuit


@dataclass(frozen=True, eq=False)
class Given:
    """A PUB's parameters and names. The defaults are those of a run that did not store them.

    Attributes:
        parameters: The names of the circuit's parameters, in Qiskit's order.
        values: Their values, shaped (points, parameters).
        bits: The name of each record that is in a register which the user has named, as "anc[0]",
            and "" for the others. The wires come first, and then the mid-circuit measurements.
        gates: The circuit, if it is at hand.
    """

    parameters: tuple[str, ...] = ()
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    bits: tuple[str, ...] = ()
    gates: Gates | None = None

    @classmethod
    def of(cls, pub: EstimatorPub, layered: LayeredCircuit) -> Given:
        """Return the record of a PUB whose circuit has been read as ``layered``."""
        circuit, bindings = pub.circuit.copy(), pub.parameter_values
        # The task holds the metadata, which QPY might not.
        circuit.metadata, parameters = {}, list(circuit.parameters)
        values = bindings.as_array(parameters).reshape(bindings.size, len(parameters))
        names = tuple(parameter.name for parameter in parameters)
        return cls(names, np.array(values, float), _name_bits(circuit, layered), Gates(circuit))


def _name_bits(circuit: QuantumCircuit, layered: LayeredCircuit) -> tuple[str, ...]:
    """Return :attr:`Given.bits`."""
    own = dict(enumerate(circuit.qubits))
    if layout := circuit.layout:
        inputs = sorted(layout.input_qubit_mapping, key=layout.input_qubit_mapping.__getitem__)
        own = dict(zip(layout.final_index_layout(), inputs, strict=False))
    names = [name_bit(own.get(qubit)) for qubit in layered.qubits]
    names += [""] * (len(layered.record_wires) - layered.width)
    for clbit, record in layered.clbits.items():
        if record >= layered.width:
            names[record] = name_bit(circuit.clbits[clbit])
    return tuple(names)
