"""The pass that compiles a circuit with and without added checks, and takes the cheapest."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import (
    PassManager,
    Target,
    TransformationPass,
    TranspileLayout,
    TranspilerError,
)

from ..errors import EDPECError
from ..noise.model import NoiseModel
from ..spacetime.requests import METADATA_KEY
from ..strategy.cost import local_overhead
from .add_mediators import AddMediators, mediated_gates
from .error_rates import costing_target
from .find_layers import LAYERS
from .trial import Trial


class ChooseChecks(TransformationPass):
    """Cost each candidate by a plan for X and Z on the user's qubits, and record the comparison.

    Args:
        pipeline: Makes the pass manager with some mediators, or without.
        check_every: A period of mid-circuit checks to try too.
    """

    def __init__(
        self,
        pipeline: Callable[[AddMediators | None], PassManager],
        check_every: int | None,
        noise: NoiseModel | None,
        target: Target | None,
    ) -> None:
        super().__init__()
        self._pipeline, self._check_every = pipeline, check_every
        self._noise, self._target = noise, target

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        start = Trial(dag, self.property_set)
        busy = set(dag.qubits) - set(dag.idle_wires(["barrier", "delay"]))
        qubits = [index for index, qubit in enumerate(dag.qubits) if qubit in busy]
        trials = {"no added checks": start.then(self._pipeline(None))}
        periods = dict.fromkeys([None, self._check_every])
        with suppress(EDPECError, TranspilerError):
            for period in periods if mediated_gates(start.circuit) else ():
                name = f"mediators, check_every={period}" if period else "mediators"
                trials[name] = start.then(self._pipeline(AddMediators(period)))
        overheads = {name: self._overhead(trial, qubits) for name, trial in trials.items()}
        chosen = min(overheads, key=overheads.__getitem__)
        trials[chosen].dag.metadata[METADATA_KEY]["candidates"] = [
            {"name": name, "overhead": overhead, "chosen": name == chosen}
            for name, overhead in overheads.items()
        ]
        return trials[chosen].adopt(self.property_set)

    def _overhead(self, trial: Trial, qubits: list[int]) -> float:
        if not qubits:
            return 1.0
        layout = TranspileLayout.from_property_set(trial.dag, trial.properties)
        # A circuit that came with a layout is already on physical qubits.
        if layout is not None and self.property_set["layout"] is None:
            places = layout.final_index_layout()
            qubits = [places[qubit] for qubit in qubits]
        _, slices = trial.properties[LAYERS]
        target = costing_target(self._target, self._noise, trial.dag.num_qubits(), slices)
        return local_overhead(trial.circuit, qubits, self._noise, target)
