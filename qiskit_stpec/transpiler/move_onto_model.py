"""The pass that moves a placed circuit to where a noise model has its layers."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..spacetime.colouring import Pairs
from ..spacetime.layering import count_unknown
from .chip import Chip, Load, embeddings, graph_of
from .find_layers import LAYERS, FindLayers
from .layer_blocks import LayerBlocks
from .trial import Trial

# The most symmetries that are tried. A chain has two, and a ring of twelve qubits has 24.
_MAX_MOVES = 24


class MoveOntoModel(TransformationPass):
    """Mirror or turn a circuit on its physical qubits, if that makes all its layers ``known`` ones.

    A layout goes by error rates alone, and may lay a circuit on its own model back to front.

    Args:
        gates: The two-qubit gates that need no decomposition.
        merge: Whether the layering that follows may rewrite two-qubit gates.
    """

    def __init__(
        self, chip: Chip, known: Collection[Pairs], gates: Collection[str], merge: bool
    ) -> None:
        super().__init__()
        self._chip, self._known, self._gates, self._merge = chip, known, gates, merge

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        placed = Trial(dag, self.property_set)
        if not self._known or self._is_known(placed):
            return dag
        moved = map(placed.moved, self._symmetries(placed.load))
        return next(filter(self._is_known, moved), placed).adopt(self.property_set)

    def _is_known(self, placed: Trial) -> bool:
        given = self._gates, self._known
        layering = LayerBlocks(*given, only_cz=True) if self._merge else FindLayers(*given)
        return not count_unknown(placed.then(layering).properties[LAYERS][1], self._known)

    def _symmetries(self, load: Load) -> Iterator[list[int]]:
        """Yield permutations of the qubits that keep a load's couplers, if the model has those."""
        if not load.gates.keys() <= set(self._chip.modelled):
            return
        qubits = sorted({qubit for pair in load.gates for qubit in pair})
        graph = graph_of(len(qubits), (tuple(map(qubits.index, pair)) for pair in load.gates))
        for row in embeddings(graph, graph, _MAX_MOVES).tolist():
            moves = {qubit: qubits[node] for qubit, node in zip(qubits, row, strict=True)}
            yield [moves.get(qubit, qubit) for qubit in range(self._chip.size)]
