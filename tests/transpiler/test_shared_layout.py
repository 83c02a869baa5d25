"""The circuits of a list share one layout, unless that is dear."""

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_stpec import generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice
from tests.benchmarks.compiling import counts, ghz, rzz_chain
from tests.support import trotter
from tests.support.common import layered
from tests.transpiler.support import device, operator


def layouts(isas):
    return {tuple(isa.layout.initial_index_layout(filter_ancillas=True)) for isa in isas}


def test_a_curve_over_depth_has_one_layout_and_the_deepest_circuits_layers():
    curve = [trotter.ising(trotter.chain(20), steps, 0.4, 0.4, 0)[0] for steps in (1, 0, 12, 3)]
    manager = generate_edpec_pass_manager(FakeBoston())
    together, alone = manager.run(curve), [manager.run(curve[index]) for index in (0, 2)]
    assert len(layouts(alone)) == 2
    assert layouts(together) == layouts(alone[1:])
    assert [counts(isa)[0] for isa in together] == [38, 0, 456, 114]
    assert len({key for isa in together for key in layered(isa).layer_keys}) == 2


def test_a_curve_over_time_does_not_follow_its_point_at_zero():
    curve = [trotter.ising(trotter.chain(4), 2, time, time, 0)[0] for time in (0, 0.3, 0.6)]
    together = generate_edpec_pass_manager(device("cz")).run(curve)
    assert len(layouts(together)) == 1
    assert [counts(isa)[0] for isa in together] == [0, 12, 12]


def test_a_curve_shares_its_mediators(aachen):
    curve = [IsingLattice.hexagonal(2, 2).plain_circuit(steps) for steps in (1, 2)]
    first, second = generate_edpec_pass_manager(aachen, seed_transpiler=1).run(curve)
    assert first.metadata["stpec"]["mediators"] == 19
    assert set(layered(first).layer_keys) == set(layered(second).layer_keys)


@pytest.mark.parametrize("level", [0, 1])
def test_unlike_circuits_keep_their_meaning_and_gain_no_swap(level):
    zigzag, ring = QuantumCircuit(4), rzz_chain(4, 2)
    zigzag.cx([0, 2, 1], [2, 1, 3])
    ring.rzz(0.4, 0, 3)
    circuits = [rzz_chain(4, 1), zigzag, ring, ghz(4)]
    manager = generate_edpec_pass_manager(
        device("cz", 4), optimization_level=level, seed_transpiler=1
    )
    for circuit, isa in zip(circuits, manager.run(circuits), strict=True):
        assert operator(isa).equiv(circuit)
        assert counts(isa)[0] <= 1.1 * counts(manager.run(circuit))[0]
