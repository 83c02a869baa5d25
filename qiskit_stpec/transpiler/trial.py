"""Run passes on a copy of a circuit, so that their result can be compared before it is taken."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.passmanager import FlowControllerLinear, PassManagerState, PropertySet, WorkflowStatus
from qiskit.transpiler import Layout, PassManager
from qiskit.transpiler.passes import ApplyLayout

from ..spacetime.commutation import BLOCK
from .chip import Load, layout_of
from .error_rates import Pair


@dataclass(frozen=True, eq=False)
class Trial:
    """A circuit part of the way through a pass manager."""

    dag: DAGCircuit
    properties: PropertySet

    def then(self, *tasks: Any, **properties: Any) -> Trial:
        """Run passes or pass managers, with some properties set first. This trial stays as is."""
        # Passes extend a layout in place.
        own = {k: copy(v) if isinstance(v, Layout) else v for k, v in self.properties.items()}
        state = PassManagerState(WorkflowStatus(), PropertySet(own | properties))
        flow = FlowControllerLinear(
            [t.to_flow_controller() if isinstance(t, PassManager) else t for t in tasks if t]
        )
        dag, state = flow.execute(circuit_to_dag(self.circuit, copy_operations=False), state)
        return Trial(dag, state.property_set)

    def moved(self, places: Sequence[int]) -> Trial:
        """Return a circuit on physical qubits with each qubit q moved to ``places[q]``."""
        return self.then(ApplyLayout(), post_layout=layout_of(self.dag, places))

    def adopt(self, properties: PropertySet) -> DAGCircuit:
        """Make this trial the result of the pass that has these properties."""
        properties.update(self.properties)
        return self.dag

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The circuit, without its layout."""
        return dag_to_circuit(self.dag, copy_operations=False)

    @cached_property
    def load(self) -> Load:
        """The qubits and pairs in use. The circuit must have no gate on three qubits."""
        index = {qubit: place for place, qubit in enumerate(self.circuit.qubits)}
        gates: Counter[Pair] = Counter()
        depths: Counter[int] = Counter()
        for step in self.circuit.data:
            if (name := step.name) == "barrier":
                continue
            if len(qubits := [index[qubit] for qubit in step.qubits]) == 1:
                depths[qubits[0]] += 0
                continue
            a, b = sorted(qubits)
            size = step.operation.size if name == BLOCK else 3 if name == "swap" else 1
            gates[a, b] += size
            depths[a] = depths[b] = max(depths[a], depths[b]) + size
        return Load(len(index), sorted(depths), gates, max(depths.values(), default=0))
