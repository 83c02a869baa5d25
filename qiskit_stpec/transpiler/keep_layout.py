"""A pass manager for circuits that may have been transpiled already."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import PassManager


class LayoutKeepingManager(PassManager):
    """Carries on the layout that a circuit comes with, which Qiskit would drop."""

    def run(
        self,
        circuits: Any,
        output_name: str | None = None,
        callback: Callable | None = None,
        num_processes: int | None = None,
        *,
        property_set: dict[str, object] | None = None,
    ) -> Any:
        """Run the passes on a circuit or a list of them, as ``PassManager.run`` does."""
        rest = output_name, callback, num_processes
        if isinstance(circuits, list) and any(map(_has_layout, circuits)):
            return [self.run(circuit, *rest, property_set=property_set) for circuit in circuits]
        if _has_layout(circuits):
            property_set = dict(property_set or {})
            circuits.layout.write_into_property_set(property_set)
        return super().run(circuits, *rest, property_set=property_set)


def _has_layout(circuit: Any) -> bool:
    return isinstance(circuit, QuantumCircuit) and circuit.layout is not None
