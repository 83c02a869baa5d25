"""How a target's own gates make an arbitrary one-qubit gate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import RGate, RXGate, RYGate, RZGate, SXGate, UGate
from qiskit.transpiler import Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator

# The gate is Rz(φ) Ry(θ) Rz(λ), up to a phase.
_EULER = _THETA, _PHI, _LAMBDA = tuple(ParameterVector("euler", 3))
_PI = np.pi
# In time order. Those with the fewest pulses whose shape depends on the angle come first.
_SEQUENCES = (
    (RZGate(_LAMBDA), SXGate(), RZGate(_THETA + _PI), SXGate(), RZGate(_PHI + _PI)),
    (RZGate(_LAMBDA), RXGate(_PI / 2), RZGate(_THETA + _PI), RXGate(_PI / 2), RZGate(_PHI + _PI)),
    (UGate(_THETA, _PHI, _LAMBDA),),
    (RZGate(_LAMBDA), RYGate(_THETA), RZGate(_PHI)),
    (RGate(_PI - _THETA, -_PI / 2 - _LAMBDA), RGate(_PI, (_PHI - _LAMBDA + _PI) / 2)),
)


class Form(NamedTuple):
    """A fixed sequence of gates, whose parameters are linear in the Euler angles θ, φ and λ.

    Attributes:
        circuit: The gates on one qubit, with a parameter of its own for each angle that varies.
        slopes: What each Euler angle adds to each parameter, shaped (3, parameters).
        offsets: The parameters where all three are 0.
    """

    circuit: QuantumCircuit
    slopes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, gates: QuantumCircuit) -> Form:
        """Read a circuit in the Euler angles. Raises ``TypeError`` unless it is linear in them."""
        steps = [step.operation.to_mutable() for step in gates.data]
        varied = [
            (step, index, angle)
            for step in steps
            for index, angle in enumerate(step.params)
            if isinstance(angle, ParameterExpression) and angle.parameters
        ]
        circuit, names = QuantumCircuit(1), ParameterVector("own", len(varied))
        for name, (step, index, _) in zip(names, varied, strict=True):
            step.params = [*step.params[:index], name, *step.params[index + 1 :]]
        for step in steps:
            circuit.append(step, [0])
        angles = [angle for _, _, angle in varied]
        slopes = [[float(angle.gradient(euler).real) for angle in angles] for euler in _EULER]
        offsets = [float(angle.bind_all(dict.fromkeys(_EULER, 0))) for angle in angles]
        return cls(circuit, np.array(slopes), np.array(offsets))

    @property
    def gates(self) -> list[str]:
        """The names of its gates, each once."""
        return list(self.circuit.count_ops())

    def parameters(self, euler: np.ndarray) -> np.ndarray:
        """Return the parameters for Euler angles shaped (…, 3), shaped (…, parameters)."""
        return euler @ self.slopes + self.offsets


def _circuit(sequence: tuple) -> QuantumCircuit:
    circuit = QuantumCircuit(1)
    for gate in sequence:
        circuit.append(gate, [0])
    return circuit


# IBM's form, which Runtime's samplex fills in.
RZ_SX = Form.of(_circuit(_SEQUENCES[0]))


def find_form(target: Target) -> Form | None:
    """Return a form in a target's gates, or ``None`` if they cannot make every one-qubit gate."""
    for gates in _candidates(target):
        if all(target.instruction_supported(s.name, parameters=s.params) for s in gates.data):
            with suppress(TypeError, AttributeError):
                return Form.of(gates)
    return None


def _candidates(target: Target) -> Iterator[QuantumCircuit]:
    yield from map(_circuit, _SEQUENCES)
    # A provider adds the rules for its own gates to Qiskit's library.
    translate = BasisTranslator(SessionEquivalenceLibrary, list(target.operation_names))
    with suppress(TranspilerError):
        yield translate(_circuit((UGate(*_EULER),)))
