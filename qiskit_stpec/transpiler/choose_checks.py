"""The pass that compiles a circuit with and without added checks, and takes the cheapest."""

from __future__ import annotations

from collections.abc import Callable, Iterator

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
from ..planning.cost import local_overhead
from ..spacetime.requests import METADATA_KEY
from .add_mediators import most_interactions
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
        trials = {"no added checks": start.then(self._pipeline(None, None))}
        try:
            for name, period in self._mediated(most_interactions(start.circuit)):
                trials[name] = start.then(self._pipeline("mediators", period))
        except (EDPECError, TranspilerError):
            # What cannot be placed, or cannot be reset, fails at every other period too.
            pass
        busy = set(dag.qubits) - set(dag.idle_wires(["barrier", "delay"]))
        qubits = [index for index, qubit in enumerate(dag.qubits) if qubit in busy]
        overheads = {name: self._overhead(trial, qubits) for name, trial in trials.items()}
        chosen = min(overheads, key=overheads.__getitem__)
        trials[chosen].dag.metadata[METADATA_KEY]["candidates"] = [
            {"name": name, "overhead": overhead, "chosen": name == chosen}
            for name, overhead in overheads.items()
        ]
        return trials[chosen].adopt(self.property_set)

    def _mediated(self, interactions: int) -> Iterator[tuple[str, int | None]]:
        if interactions:
            yield "mediators", None
        halvings = {-(-interactions // 2**k) for k in range(1, interactions.bit_length() + 1)}
        for period in [self._check_every] if self._check_every else sorted(halvings, reverse=True):
            if period < interactions:
                yield f"mediators, check_every={period}", period

    def _overhead(self, trial: Trial, qubits: list[int]) -> float:
        if not qubits:
            return 1.0
        layout = TranspileLayout.from_property_set(trial.dag, trial.properties)
        # A circuit that came with a layout is already on physical qubits.
        if layout is not None and self.property_set["layout"] is None:
            places = layout.final_index_layout()
            qubits = [places[qubit] for qubit in qubits]
        return local_overhead(trial.circuit, qubits, self._noise, self._target)
