"""The pass that compiles a circuit with and without added checks, and takes the cheapest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import (
    PassManager,
    Target,
    TransformationPass,
    TranspileLayout,
    TranspilerError,
)

from ..design.cost import local_overhead
from ..errors import EDPECError
from ..noise.model import NoiseModel
from ..spacetime.requests import METADATA_KEY
from .add_mediators import most_interactions
from .error_rates import costing_target
from .find_layers import LAYERS
from .trial import Trial


class ChooseChecks(TransformationPass):
    """Cost each candidate by a plan for X and Z on the user's qubits, and record the comparison.

    Args:
        pipeline: Makes the pass manager for a value of ``add_checks`` and of ``check_every``.
        check_every: The one period of mid-circuit checks to try, in the place of several.
    """

    def __init__(
        self,
        pipeline: Callable[[str | None, int | None], PassManager],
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
        trials, overheads, previous = {}, {}, inf
        for name, trial in self._candidates(start):
            trials[name], overheads[name] = trial, (overhead := self._overhead(trial, qubits))
            # Shorter periods are slow to plan. They are tried while they gain, or are in the race.
            if overhead > max(previous / 2, 2 * min(overheads.values())):
                break
            previous = overhead if len(trials) > 1 else inf
        chosen = min(overheads, key=overheads.__getitem__)
        trials[chosen].dag.metadata[METADATA_KEY]["candidates"] = [
            {"name": name, "overhead": overhead, "chosen": name == chosen}
            for name, overhead in overheads.items()
        ]
        return trials[chosen].adopt(self.property_set)

    def _candidates(self, start: Trial) -> Iterator[tuple[str, Trial]]:
        yield "no added checks", start.then(self._pipeline(None, None))
        try:
            for period in self._periods(most_interactions(start.circuit)):
                name = f"mediators, check_every={period}" if period else "mediators"
                yield name, start.then(self._pipeline("mediators", period))
        except (EDPECError, TranspilerError):
            # What cannot be placed, or cannot be reset, fails at every later period too.
            return

    def _periods(self, interactions: int) -> list[int | None]:
        """List no period, and then halves, quarters and so on of the busiest mediator's work."""
        if not interactions:
            return []
        halvings = {-(-interactions // 2**k) for k in range(1, interactions.bit_length() + 1)}
        periods = [self._check_every] if self._check_every else sorted(halvings, reverse=True)
        return [None, *(period for period in periods if period < interactions)]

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
