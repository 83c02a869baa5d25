"""Which operations may change places, and which are free to go next."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence, Set

from .flatten import Operation, run_key
from .gates import PULLED_LETTER, PULLED_MINUS, X, Y, Z
from .runs import NormalRun, normalise_run

# The transpiler's name for gates on one pair that move together. They state their ``kept`` letters.
BLOCK = "stpec_block"
# The letters that a gate commutes with on each of its qubits.
_KEPT = {"cz": ({Z}, {Z}), "cx": ({Z}, {X}), "cy": ({Z}, {Y}), "rzz": ({Z}, {Z})}
_FIXED = [
    {p for p in (X, Y, Z) if letters[p] == p and not minus[p]}
    for letters, minus in zip(PULLED_LETTER, PULLED_MINUS, strict=True)
]


class Commutation:
    """For each wire, its successive groups of nodes that commute with each other there.

    A node is one operation, or a run of one-qubit gates.
    """

    def __init__(self) -> None:
        self.nodes: list[list[Operation]] = []
        self.groups: dict[int, list[list[int]]] = defaultdict(list)
        self._letters: dict[int, Set[int]] = defaultdict(set)

    def add(self, node: list[Operation], kept: Sequence[Set[int]]) -> None:
        """Append a node that commutes with the ``kept`` letters on each of its wires."""
        for wire, letters in zip(node[0].wires, kept, strict=True):
            if not (shared := self._letters[wire] & letters):
                self.groups[wire].append([])
            self._letters[wire] = shared or letters
            self.groups[wire][-1].append(len(self.nodes))
        self.nodes.append(node)

    def backwards(self) -> Commutation:
        """Return the same nodes with the groups in the opposite order, to walk from the end."""
        graph = Commutation()
        graph.nodes = self.nodes
        graph.groups = {wire: groups[::-1] for wire, groups in self.groups.items()}
        return graph


class Front:
    """One walk through a circuit, in any order that commutation allows.

    Args:
        instant: Whether an operation is done as soon as it is free to go.
    """

    def __init__(self, graph: Commutation, instant: Callable[[Operation], bool]) -> None:
        self._nodes, self._instant = graph.nodes, instant
        self._upcoming = {wire: iter(groups) for wire, groups in graph.groups.items()}
        self._unfinished = dict.fromkeys(graph.groups, 1)
        self._waiting = [len(node[0].wires) for node in graph.nodes]

    def release(self, wires: list[int]) -> Iterator[int]:
        """Finish a node on each of ``wires``, and yield the nodes that become free to go.

        The walk starts by releasing every wire once.
        """
        unfinished, waiting = self._unfinished, self._waiting
        while wires:
            unfinished[wire := wires.pop()] -= 1
            if unfinished[wire]:
                continue
            unfinished[wire] = len(group := next(self._upcoming[wire], []))
            for index in group:
                waiting[index] -= 1
                if not waiting[index]:
                    yield index
                    if self._instant(op := self._nodes[index][0]):
                        wires += op.wires


class KeptLetters:
    """The letters that nodes commute with. Equal runs are looked at once."""

    def __init__(self) -> None:
        self._runs: dict[Hashable, NormalRun] = {}

    def normalised(self, run: Sequence[Operation]) -> NormalRun:
        """Return a run of one-qubit gates as rotations and a Clifford gate."""
        if (found := self._runs.get(key := run_key(run))) is None:
            found = self._runs[key] = normalise_run(op.instruction for op in run)
        return found

    def of(self, node: Sequence[Operation]) -> Sequence[Set[int]]:
        """Return the letters on each of a node's wires."""
        op = node[0]
        if op.name == BLOCK:
            return op.instruction.operation.kept
        if not op.is_one_qubit_gate:
            return _KEPT.get(op.name) or [set() for _ in op.wires]
        turns, clifford = self.normalised(node)
        return [_FIXED[clifford].intersection(*({axis} for axis, _ in turns))]


def nodes_of(operations: Iterable[Operation]) -> Iterator[list[Operation]]:
    """Gather one-qubit gates into runs. Any other operation is a node by itself."""
    runs: dict[int, list[Operation]] = {}
    for op in operations:
        if op.is_one_qubit_gate:
            runs.setdefault(op.qubits[0], []).append(op)
            continue
        for qubit in op.qubits:
            if qubit in runs:
                yield runs.pop(qubit)
        yield [op]
    yield from runs.values()


def find_commutation(
    operations: Iterable[Operation], letters: KeptLetters | None = None
) -> Commutation:
    """Find what commutes among two-qubit gates and runs of one-qubit gates."""
    graph, letters = Commutation(), letters or KeptLetters()
    for node in nodes_of(operations):
        graph.add(node, letters.of(node))
    return graph
