"""The pass that moves a placed circuit to where a noise model has its layers."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..spacetime.colouring import Pairs
from ..spacetime.flatten import Slice
from ..spacetime.layering import count_unknown, pair_layers
from .chip import Chip, Load, embeddings, graph_of
from .find_layers import LAYERS, FindLayers
from .layer_blocks import LayerBlocks
from .trial import Trial

# A model of one circuit offers only that circuit's few mirror images.
_MAX_MOVES = 2_000


class MoveOntoModel(TransformationPass):
    """Move or mirror a circuit on physical qubits, if that makes all its layers ``known`` ones.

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
        if not (self._known and count_unknown(self._slices(placed, self._known), self._known)):
            return dag
        fitting = self._fitting_moves(placed.load, pair_layers(self._slices(placed, ())))
        places = min(fitting, key=lambda p: self._chip.total_error(placed.load, p), default=None)
        return dag if places is None else placed.moved(places).adopt(self.property_set)

    def _slices(self, placed: Trial, known: Collection[Pairs]) -> list[Slice]:
        given = self._gates, known
        layering = LayerBlocks(*given, only_cz=True) if self._merge else FindLayers(*given)
        return placed.then(layering).properties[LAYERS][1]

    def _fitting_moves(self, load: Load, layers: Collection[Pairs]) -> Iterator[list[int]]:
        """Yield the permutations of the device's qubits that make each of ``layers`` known."""
        size, qubits = self._chip.size, sorted({qubit for pair in load.gates for qubit in pair})
        wanted = graph_of(len(qubits), (tuple(map(qubits.index, pair)) for pair in load.gates))
        for row in embeddings(graph_of(size, self._chip.modelled), wanted, _MAX_MOVES).tolist():
            moves, taken = dict(zip(qubits, row, strict=True)), set(row)
            parts = {frozenset(pair for pair in layer if pair <= taken) for layer in self._known}
            moved = (
                frozenset(frozenset(moves[qubit] for qubit in pair) for pair in layer)
                for layer in layers
            )
            if parts.issuperset(moved):
                # A qubit without a two-qubit gate keeps its place if that is still free.
                moves |= zip(taken - set(qubits), set(qubits) - taken, strict=True)
                yield [moves.get(qubit, qubit) for qubit in range(size)]
