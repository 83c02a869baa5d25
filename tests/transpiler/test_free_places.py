"""Further places for a laid-out circuit."""

from itertools import combinations, permutations

import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke

from qiskit_stpec import generate_edpec_pass_manager
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.noise.calibration import DEAD, gate_errors, readout_errors
from qiskit_stpec.transpiler.embedding import Embedder
from qiskit_stpec.transpiler.free_places import further_places
from tests.support.common import layered


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_cheapest_of_all_places_on_a_small_chip(seed):
    rng = np.random.default_rng(seed)
    coupled = rx.adjacency_matrix(rx.generators.grid_graph(2, 4)) > 0
    edges = [[(0, 1), (1, 2)], [(0, 1), (1, 2), (2, 3), (0, 3)], [(0, 1), (1, 2), (1, 3)], [(0, 2)]]
    edges, free = edges[seed % 4], rng.random(8) < 0.9
    # Some couplers run a gate in one direction only.
    costs = {
        e: np.where(coupled & (rng.random((8, 8)) < 0.9), rng.random((8, 8)), np.inf) for e in edges
    }
    embedder = Embedder(coupled, rng.random((np.max(edges) + 1, 8)), costs)
    every = permutations(np.flatnonzero(free), len(embedder.node_costs))
    least = min(embedder.cost(np.array(places)) for places in every)
    found = [embedder.cost(places) for places in embedder.search(free)]
    assert found == sorted(found) and min(found, default=np.inf) == pytest.approx(least)


@pytest.mark.parametrize(
    ("backend", "edges", "least"),
    [
        (FakeFez, [(q, q + 1) for q in range(7)], 9),
        (FakeFez, [(q, (q + 1) % 12) for q in range(12)], 4),
        (FakeFez, [(0, 1), (1, 2), (1, 3), (3, 4)], 10),
        (FakeSherbrooke, [(0, 1), (1, 2), (2, 3)], 6),
    ],
)
def test_copies_lie_apart_on_live_couplers_in_their_gates_direction(backend, edges, least):
    backend, circuit = backend(), QuantumCircuit(np.max(edges) + 1)
    for edge in edges:
        circuit.rx(0.3, edge)
        circuit.cx(*edge)
    own = layered(generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit))
    *_, (places, _) = further_places([own], as_device(backend), None, [], lambda _: True)
    target, distances = backend.target, backend.coupling_map.distance_matrix
    assert len(places) >= least
    assert all(distances[np.ix_(a, b)].min() >= 2 for a, b in combinations(places.rows, 2))
    errors, readout = gate_errors(target), readout_errors(target)
    for gate, pairs in places.widen(own).layer_keys:
        assert all(target.instruction_supported(gate, p) and errors[p] < DEAD for p in pairs)
    assert max(readout[qubit] for row in places.rows for qubit in row) < DEAD
