"""Find quiet places on a chip for a graph of gates, by a beam search from every free qubit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import shortest_path

# The partial places that are kept for each qubit that the search starts from. On a full chip a
# wider beam found no further place for chains, rings and trees of up to 40 qubits.
_BEAM = 12


@dataclass(frozen=True, eq=False)
class Embedder:
    """A graph of *nodes* that is to be laid on a chip.

    Attributes:
        coupled: Whether two of the chip's qubits are neighbours, shaped (qubits, qubits).
        node_costs: What each node costs on each qubit, shaped (nodes, qubits).
        edge_costs: For each edge (a, b), what it costs with a and b on each two qubits, shaped
            (qubits, qubits). It is infinite where that edge's gates cannot run.
    """

    coupled: np.ndarray
    node_costs: np.ndarray
    edge_costs: Mapping[tuple[int, int], np.ndarray]

    def cost(self, places: np.ndarray) -> float:
        """Return the cost of some places, which are shaped (nodes,)."""
        edges = sum(costs[places[a], places[b]] for (a, b), costs in self.edge_costs.items())
        return float(self.node_costs[np.arange(len(places)), places].sum() + edges)

    def search(self, free: np.ndarray) -> np.ndarray:
        """Return places among the ``free`` qubits, the cheapest first, shaped (ways, nodes).

        ``free`` is shaped (qubits,). The search is not exhaustive, so it may miss the last way.
        """
        usable = self._usable & free & free[:, None]
        degrees, apart = usable.sum(axis=1), shortest_path(usable, unweighted=True)
        # Each qubit's neighbours. The columns beyond its degree have qubits that are none.
        near = np.argsort(~usable, axis=1, kind="stable")[:, : degrees.max(initial=0)]
        beam, costs = np.zeros((1, 0), int), np.zeros(1)
        for step, node in enumerate(self._order):
            steps = self._distances[node, self._order[:step]]
            beside = np.flatnonzero(steps == 1)
            if len(beside):
                tried = near[beam[:, beside[0]]]
            else:
                tried = np.tile(np.flatnonzero(free), (len(beam), 1))
            rows, places = np.repeat(np.arange(len(beam)), tried.shape[1]), tried.ravel()
            total = costs[rows] + self.node_costs[node, places]
            for other in beside:
                total += self._costs_between(self._order[other], node)[beam[rows, other], places]
            able = np.isfinite(total) & free[places]
            able &= degrees[places] >= (self._distances[node] == 1).sum()
            rows, places, total = rows[able], places[able], total[able]
            # No two nodes may lie further apart than in the graph, so that a ring closes.
            gaps = apart[beam[rows], places[:, None]]
            able = ((gaps > 0) & (gaps <= steps)).all(axis=1)
            beam, costs = _narrowed(np.c_[beam[rows], places][able], total[able])
        return beam[np.argsort(costs, kind="stable")][:, np.argsort(self._order)]

    def _costs_between(self, first: int, second: int) -> np.ndarray:
        edge = first, second
        return self.edge_costs[edge] if edge in self.edge_costs else self.edge_costs[edge[::-1]].T

    @cached_property
    def _usable(self) -> np.ndarray:
        """Whether any edge can lie on each two qubits, shaped (qubits, qubits)."""
        usable = np.zeros_like(self.coupled)
        for costs in self.edge_costs.values():
            usable |= np.isfinite(costs)
        return usable | usable.T

    @cached_property
    def _distances(self) -> np.ndarray:
        """The edges between each two nodes, or infinity, shaped (nodes, nodes)."""
        joined = np.zeros((len(self.node_costs),) * 2, bool)
        for edge in self.edge_costs:
            joined[edge] = True
        return np.asarray(shortest_path(joined, directed=False, unweighted=True))

    @cached_property
    def _order(self) -> np.ndarray:
        """The nodes as they are placed. One with the most placed neighbours is always next."""
        joined, order = self._distances == 1, list[int]()
        for _ in joined:
            ranks = len(joined) * joined[:, order].sum(axis=1) + joined.sum(axis=1)
            ranks[order] = -1
            order.append(int(ranks.argmax()))
        return np.array(order)


def _narrowed(beam: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cheapest few rows for each place of the first node, with their costs."""
    order = np.lexsort([costs, beam[:, 0]])
    starts = beam[order, 0]
    kept = order[np.arange(len(order)) - np.searchsorted(starts, starts) < _BEAM]
    return beam[kept], costs[kept]
