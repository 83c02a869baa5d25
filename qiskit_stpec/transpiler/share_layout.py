"""The pass manager for a device, which gives the circuits of a list one layout where it can."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.passmanager import PropertySet
from qiskit.transpiler import PassManager, StagedPassManager

from ..spacetime.colouring import Pairs
from ..spacetime.layering import count_pair_gates, pair_layers
from ..spacetime.phases import phases_at_risk
from .add_mediators import MEDIATING, AddMediators
from .blocks import BlockWriter
from .chip import Load
from .find_layers import LAYERS
from .merging import MergeBlocks
from .note_input import AT_RISK
from .trial import Trial

# The `Template` to try first. The pass that finds it too dear removes it.
TEMPLATE = "stpec_template"
# A shared layout may cost this many times the leader's gates for each gate that was written.
_EXTRA_GATES = 1.1


class Template(NamedTuple):
    """How a deeper circuit was compiled, for another to follow.

    Attributes:
        places: The physical qubit on which each of the user's qubits starts.
        mediators: The pass that adds mediators, if there are to be any.
        layers: The layers to use where they fit.
        most_gates: The two-qubit gates beyond which the circuit is better compiled by itself.
    """

    places: Sequence[int]
    mediators: AddMediators | None
    layers: Collection[Pairs]
    most_gates: float


class _Leader(NamedTuple):
    """A circuit that was compiled by itself: its load as written, and what became of it."""

    load: Load
    template: Template

    def template_for(self, load: Load) -> Template | None:
        """Return the template for a circuit that is as wide, and has no more gates on any pair."""
        if load.width != self.load.width or not load.gates <= self.load.gates:
            return None
        share = load.gates.total() / max(self.load.gates.total(), 1)
        return self.template._replace(
            mediators=self.template.mediators if share else None,
            most_gates=share * self.template.most_gates,
        )


class LayoutSharingManager(StagedPassManager):
    """Compiles a list from its deepest circuit down. Those that fit follow an earlier one.

    A curve's circuits then have the same layers, so that one noise model serves them all.

    Args:
        passes: The whole pipeline, which is this manager's ``scheduling`` stage.
        share: Whether there is a layout to share.
    """

    def __init__(self, passes: list[Any], share: bool) -> None:
        super().__init__(scheduling=PassManager(passes))
        self._share = share

    def run(
        self,
        circuits: Any,
        output_name: str | None = None,
        callback: Callable | None = None,
        num_processes: int | None = None,
        *,
        property_set: dict[str, object] | None = None,
    ) -> Any:
        """Return a compiled circuit or a list of them, as ``PassManager.run`` does."""
        # Qiskit's staged manager does not pass a property set on.
        inner = PassManager(self.to_flow_controller().tasks)

        def compiled(circuit: QuantumCircuit, template: Template | None = None) -> QuantumCircuit:
            own = {AT_RISK: phases_at_risk(circuit), TEMPLATE: template}
            isa = inner.run(circuit, output_name, callback, property_set=(property_set or {}) | own)
            self.property_set = inner.property_set
            return isa

        if not isinstance(circuits, list):
            return compiled(circuits)
        if not self._share or len(circuits) < 2:
            return list(map(compiled, circuits))
        loads = list(map(_merged_load, circuits))
        leaders: list[_Leader] = []
        done = {}
        for index in sorted(range(len(loads)), key=lambda k: -loads[k].gates.total()):
            templates = (leader.template_for(loads[index]) for leader in leaders)
            done[index] = compiled(circuits[index], next(filter(None, templates), None))
            if self.property_set[TEMPLATE] is None:
                leaders.append(_Leader(loads[index], self._template(circuits[index], done[index])))
        return [done[index] for index in range(len(loads))]

    def _template(self, circuit: QuantumCircuit, isa: QuantumCircuit) -> Template:
        """Return the template of the circuit that was compiled last."""
        _, slices = self.property_set[LAYERS]
        return Template(
            places=[isa.layout.initial_layout[qubit] for qubit in circuit.qubits],
            mediators=self.property_set[MEDIATING],
            layers=pair_layers(slices),
            most_gates=_EXTRA_GATES * count_pair_gates(slices),
        )


def _merged_load(circuit: QuantumCircuit) -> Load:
    """Return a circuit's load once its gates are merged, which drops those by an angle of 0."""
    written = Trial(circuit_to_dag(circuit, copy_operations=False), PropertySet())
    return written.then(MergeBlocks(BlockWriter(only_cz=True))).load
