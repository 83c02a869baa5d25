"""Few two-qubit gates and few distinct layers, unless the layers have to stay."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_stpec import EDPECError, generate_edpec_pass_manager
from tests.benchmarks.compiling import counts, ghz, kicked_ising, lucj, qaoa, rzz_chain
from tests.support import trotter
from tests.support.common import exact, gadget, layered, unboxed
from tests.transpiler.support import device

HEXAGON_WITH_TAILS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 6), (2, 7), (4, 8)]


def test_a_plain_loop_is_coloured_before_it_is_decomposed():
    circuit = rzz_chain(9, 3)
    for backend in None, device("cz"), device("ecr"):
        assert counts(generate_edpec_pass_manager(backend).run(circuit)) == (2 * 8 * 3, 2)


def test_a_clifford_angle_takes_one_gate_except_at_level_zero():
    circuit = kicked_ising(HEXAGON_WITH_TAILS, 2)
    assert counts(generate_edpec_pass_manager().run(circuit)) == (18, 3)
    assert counts(generate_edpec_pass_manager(optimization_level=0).run(circuit))[0] == 36


def test_a_pair_cancels_through_what_commutes_but_not_through_a_barrier_or_a_rotation():
    def gates(between):
        circuit = QuantumCircuit(3)
        circuit.rzz(0.3, 0, 1)
        between(circuit)
        circuit.rzz(-0.3, 0, 1)
        isa = generate_edpec_pass_manager().run(circuit)
        assert Operator(unboxed(isa)).equiv(circuit)
        return counts(isa)[0]

    assert gates(lambda circuit: circuit.rzz(0.5, 1, 2)) == 2
    assert gates(lambda circuit: circuit.rxx(0.5, 1, 2)) == 6
    assert gates(lambda circuit: circuit.barrier()) == 4


def test_a_long_block_takes_three_gates():
    circuit = QuantumCircuit(2)
    for seed in range(3):
        circuit.unitary(random_unitary(4, seed=seed), [0, 1])
    isa = generate_edpec_pass_manager(device("cz", 2)).run(circuit)
    assert counts(isa) == (3, 1)
    assert Operator.from_circuit(unboxed(isa)).equiv(circuit)


@pytest.mark.parametrize(
    "make", [lucj, lambda: qaoa(12), lambda: efficient_su2(8), lambda: ghz(10)]
)
def test_no_more_gates_or_distinct_layers_than_qiskits_best(aachen, make):
    ours = counts(generate_edpec_pass_manager(aachen, seed_transpiler=1).run(make()))
    theirs = counts(generate_preset_pass_manager(3, aachen, seed_transpiler=1).run(make()))
    assert ours[0] <= theirs[0]
    assert ours[1] <= theirs[1]


@pytest.mark.parametrize("level", [0, 1])
def test_a_step_whose_layers_do_not_commute_has_its_three_layers_with_cz(level):
    isa = generate_edpec_pass_manager(optimization_level=level).run(trotter.floquet(4)[0])
    assert counts(isa) == (4 * 2 * 56, 3)


def test_gates_are_merged_between_barriers():
    circuit = QuantumCircuit(4)
    for _ in range(2):
        circuit.compose(trotter.heisenberg(4, 1, 0.3, 0)[0], inplace=True)
        circuit.barrier()
    isa = generate_edpec_pass_manager(device("cz", 4)).run(circuit)
    assert counts(isa) == (2 * 3 * 3, 2)
    assert Operator.from_circuit(unboxed(isa)).equiv(circuit)


def test_without_boxes_the_layers_and_checks_are_the_same_and_qpy_keeps_them():
    circuit, backend = gadget(Parameter("t"), steps=2), device("cz")
    boxed, plain = (
        generate_edpec_pass_manager(backend, boxes=boxes, seed_transpiler=1).run(circuit)
        for boxes in (True, False)
    )
    assert not is_isa_circuit(plain, backend.target)
    qpy.dump(plain, file := io.BytesIO())
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    for isa in plain, loaded:
        assert layered(isa).structure == layered(boxed).structure
        assert isa.metadata == boxed.metadata
        assert isa.layout.final_index_layout() == boxed.layout.final_index_layout()
    assert sorted(check["letters"] for check in boxed.metadata["stpec"]["checks"]) == ["XX", "Z"]


def test_without_boxes_a_parameter_shift_gives_the_gradient():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    isa = generate_edpec_pass_manager(device("cz", 2), boxes=False).run(circuit)
    # Gradient tools translate the circuit to the gates that they can differentiate.
    gates = ["rx", "ry", "rz", "cz", "h"]
    translated = generate_preset_pass_manager(0, basis_gates=gates).run(isa)
    observable = SparsePauliOp("ZI").apply_layout(isa.layout)
    shifted = (translated.assign_parameters([0.8 + sign * np.pi / 2]) for sign in (1, -1))
    up, down = (exact(bound, [observable])[0] for bound in shifted)
    assert (up - down) / 2 == pytest.approx(-np.sin(0.8))


def test_a_list_of_transpiled_circuits_keeps_each_layout():
    layouts = [[3, 5, 4], [2, 0, 1]]
    managers = (generate_preset_pass_manager(0, device("cz"), initial_layout=x) for x in layouts)
    boxed = generate_edpec_pass_manager().run([m.run(gadget()) for m in managers] + [gadget()])
    assert [isa.layout.final_index_layout() for isa in boxed[:2]] == layouts
    assert boxed[2].layout is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boxes": "no"}, "must be True or False"),
        ({"noise": "model.json"}, r"PhysicalNoise\.load"),
        ({"add_checks": "best"}, '"mediators" or "auto"'),
        ({"add_checks": "mediators", "checks": [0]}, 'Pass checks="auto"'),
    ],
)
def test_a_bad_argument_is_named_with_its_remedy(options, message):
    with pytest.raises(EDPECError, match=message):
        generate_edpec_pass_manager(**options)
