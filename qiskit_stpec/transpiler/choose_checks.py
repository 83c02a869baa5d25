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

from ..errors import EDPECError
from ..noise.model import NoiseModel
from ..spacetime.requests import METADATA_KEY
from ..strategy.cost import local_overhead
from .add_mediators import AddMediators, most_interactions
from .error_rates import costing_target
from .find_layers import LAYERS
from .trial import Trial


class ChooseChecks(TransformationPass):
    """Cost each candidate by a plan for X and Z on the user's qubits, and record the comparison.

    Args:
        pipeline: Makes the pass manager with some mediators, or without.
        check_every: The one period of mid-circuit checks to try, in the place of several.
        fractional: Whether to try mediators with a native rzz too.
    """

    # A pass manager may have been pickled without this.
    _fractional = False

    def __init__(
        self,
        pipeline: Callable[[AddMediators | None], PassManager],
        check_every: int | None,
        fractional: bool,
        noise: NoiseModel | None,
        target: Target | None,
    ) -> None:
        super().__init__()
        self._pipeline, self._check_every, self._fractional = pipeline, check_every, fractional
        self._noise, self._target = noise, target

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        start = Trial(dag, self.property_set)
        busy = set(dag.qubits) - set(dag.idle_wires(["barrier", "delay"]))
        qubits = [index for index, qubit in enumerate(dag.qubits) if qubit in busy]
        trials = {"no added checks": start.then(self._pipeline(None))}
        overheads = {name: self._overhead(trial, qubits) for name, trial in trials.items()}
        for with_rzz in (False, True)[: 1 + self._fractional]:
            previous = inf
            for name, trial in self._mediated(start, with_rzz):
                trials[name], overheads[name] = trial, (overhead := self._overhead(trial, qubits))
                # Shorter periods are slow to plan. They are tried while they gain, or may win.
                if overhead > max(previous / 2, 2 * min(overheads.values())):
                    break
                previous = overhead
        chosen = min(overheads, key=overheads.__getitem__)
        trials[chosen].dag.metadata[METADATA_KEY]["candidates"] = [
            {"name": name, "overhead": overhead, "chosen": name == chosen}
            for name, overhead in overheads.items()
        ]
        return trials[chosen].adopt(self.property_set)

    def _mediated(self, start: Trial, with_rzz: bool) -> Iterator[tuple[str, Trial]]:
        kind = "three-gate mediators" if with_rzz else "mediators"
        try:
            for period in self._periods(most_interactions(start.circuit)):
                name = f"{kind}, check_every={period}" if period else kind
                yield name, start.then(self._pipeline(AddMediators(period, with_rzz)))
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
