"""The pass that colours whole interactions, and only then writes them as gates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..noise.layer import RZZ
from ..spacetime.colouring import Pairs
from ..spacetime.commutation import KeptLetters, find_commutation
from ..spacetime.flatten import Operation, Slice
from ..spacetime.layering import (
    as_written,
    choose_slices,
    count_unknown,
    distinct_layers,
    has_fewest_layers,
    recolourings,
    slice_operations,
    split_final,
    unroll,
)
from .blocks import BlockWriter, size_of, steps_of
from .find_layers import LAYERS
from .merging import read_blocks

# The `BlockWriter` that has seen this circuit's blocks. Without one, the circuit keeps its layers.
WRITER = "stpec_writer"
# To have fewer distinct layers, a circuit may be at most this many times as deep as its shallowest
# form, since idle qubits decay.
_EXTRA_DEPTH = 1.25


class LayerBlocks(AnalysisPass):
    """Store the circuit and its slices, as :class:`FindLayers` does, with fewer gates and layers.

    Args:
        gates: The two-qubit gates that need no decomposition.
        known: Layers to use where they fit.
        only_cz: Whether merged gates may be written as CZ, whatever gate they had.
    """

    def __init__(self, gates: Collection[str], known: Collection[Pairs], only_cz: bool) -> None:
        super().__init__()
        self._gates, self._known, self._only_cz = gates, known, only_cz

    def run(self, dag: DAGCircuit) -> None:
        circuit = dag_to_circuit(dag, copy_operations=False)
        if (writer := self.property_set.pop(WRITER, None)) is not None:
            slices = arrange(read_blocks(circuit, self._gates, writer), writer.letters, self._known)
        else:
            slices = self._within_own_layers(circuit)
        self.property_set[LAYERS] = circuit, slices

    def _within_own_layers(self, circuit: QuantumCircuit) -> list[Slice]:
        """Return the slices as written, or with merged gates if that leaves no more to learn."""
        flat = unroll(circuit, self._gates)
        writer = BlockWriter(only_cz=self._only_cz, fractional=RZZ in self._gates)
        own = slice_operations(flat, self._known)
        blocks = read_blocks(circuit, self._gates, writer)
        if size_of([step for op in blocks for step in steps_of(op)]) == size_of(flat):
            return own
        shorter = arrange(blocks, writer.letters, self._known)
        return min(
            (shorter, own),
            key=lambda slices: (count_unknown(slices, self._known), len(distinct_layers(slices))),
        )


def arrange(blocks: list[Operation], letters: KeptLetters, known: Collection[Pairs]) -> list[Slice]:
    """Slice a circuit of blocks into layers of gates: few unknown ones, and few distinct ones."""
    blocks, final = split_final(blocks)
    trials = [_spread(trial) for trial in _slicings(blocks, letters, known)]
    if not any(_is_ideal(trial, known) for trial in trials):
        # A gate need not wait for the other blocks of its layer to end.
        gates = _slicings([step for op in blocks for step in steps_of(op)], letters, known)
        trials += gates
        limit = max(len(gates[0]), _EXTRA_DEPTH * min(map(len, trials)))
    else:
        limit = min(map(len, trials))
    best = choose_slices(trials, known, limit)
    best[-1].operations = final
    return best


def _slicings(
    operations: list[Operation], letters: KeptLetters, known: Collection[Pairs]
) -> list[list[Slice]]:
    slices, _ = as_written(operations)
    if _is_ideal(slices, known):
        return [slices]
    return [slices, *recolourings(slices, find_commutation(operations, letters), known)]


def _is_ideal(slices: Sequence[Slice], known: Collection[Pairs]) -> bool:
    """Say whether the busiest qubit accounts for the depth, and for the distinct layers."""
    gates = Counter(qubit for piece in slices for op in piece.operations for qubit in op.qubits)
    shallow = len(slices) - 1 == max(gates.values(), default=0)
    return shallow and has_fewest_layers(slices) and not count_unknown(slices, known)


def _spread(slices: Sequence[Slice]) -> list[Slice]:
    """Write each layer of blocks as layers of gates."""
    spread = [Slice()]
    for piece in slices:
        for qubit, run in piece.runs.items():
            spread[-1].runs.setdefault(qubit, []).extend(run)
        inner, _ = as_written([step for op in piece.operations for step in steps_of(op)])
        for qubit, run in inner[0].runs.items():
            spread[-1].runs.setdefault(qubit, []).extend(run)
        spread[-1].operations = inner[0].operations
        spread += inner[1:]
    return spread
