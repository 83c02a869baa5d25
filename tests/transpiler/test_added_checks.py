"""Mediators for more gates, and the choice among pipelines."""

import json
from functools import partial

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CPhaseGate, CRZGate, XXPlusYYGate
from qiskit.quantum_info import Operator, Pauli

from qiskit_stpec import generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.benchmarks.compiling import ghz, overhead, rzz_chain, xxz_chain
from tests.support.common import layered, unboxed
from tests.transpiler.support import changes, device, is_check

T = Parameter("t")
RING = IsingLattice.from_edges([(0, 1), (1, 2), (2, 3), (0, 3)]).plain_circuit(1)


def candidates(isa):
    found = json.loads(json.dumps(isa.metadata))["stpec"]["candidates"]
    assert all(candidate.keys() == {"name", "overhead", "chosen"} for candidate in found)
    (chosen,) = (candidate for candidate in found if candidate["chosen"])
    return chosen["name"], {candidate["name"]: candidate["overhead"] for candidate in found}


@pytest.mark.parametrize("gate", [CPhaseGate(T), CRZGate(T), XXPlusYYGate(T, 0.4)])
@pytest.mark.parametrize("qubits", [[0, 1], [1, 0]])
def test_a_mediated_gate_equals_the_gate(gate, qubits):
    circuit = QuantumCircuit(2)
    circuit.append(gate, qubits)
    isa = generate_edpec_pass_manager(add_checks="mediators").run(circuit)
    assert [check["qubits"] for check in isa.metadata["stpec"]["checks"]].count([2]) == 1
    ancilla_at_zero = Operator(unboxed(isa).assign_parameters([0.7])).data[:4, :4]
    assert Operator(ancilla_at_zero).equiv(circuit.assign_parameters([0.7]))


def test_mediators_leave_the_parity_of_a_matrix_gate():
    circuit = QuantumCircuit(2)
    circuit.rxx(0.3, 0, 1)
    circuit.unitary(Operator(XXPlusYYGate(0.9, 0.2)), [0, 1])
    assert is_check(generate_edpec_pass_manager(add_checks="mediators").run(circuit), Pauli("ZZ"))


@pytest.mark.parametrize(
    ("circuit", "winner"),
    [
        (IsingLattice.hexagonal(1, 1).plain_circuit(12), "mediators"),
        (xxz_chain(4, 2), "no added checks"),
    ],
)
def test_auto_is_as_cheap_as_the_best_fixed_pipeline(aachen, circuit, winner):
    def compiled(**options):
        return generate_edpec_pass_manager(aachen, seed_transpiler=1, **options).run(circuit)

    auto = compiled()
    assert bool(auto.metadata["stpec"]["mediators"]) == (winner == "mediators")
    if winner == "mediators":
        name, overheads = candidates(auto)
        assert name == winner
        assert overheads[name] == pytest.approx(overhead(auto, aachen))
    assert auto.metadata["stpec"]["mode"] == "symmetries"
    fixed = [compiled(checks="symmetries", add_checks=None)]
    for period in None, 3:
        fixed.append(compiled(checks="symmetries", add_checks="mediators", check_every=period))
    costs = [overhead(isa, aachen) for isa in fixed]
    assert overhead(auto, aachen) <= 1.1 * min(costs) < max(costs)


def test_a_candidate_that_cannot_be_placed_or_has_nothing_to_mediate_drops_out():
    manager = generate_edpec_pass_manager(device("cz", 4), seed_transpiler=1)
    for circuit in RING, ghz(4):
        assert manager.run(circuit).metadata["stpec"]["mediators"] == 0


def test_mediators_that_save_swaps_are_the_default_on_a_device_and_the_plan_says_so(aachen):
    circuit = IsingLattice.hexagonal(2, 2).plain_circuit(2)
    default, without = (
        generate_edpec_pass_manager(aachen, seed_transpiler=1, **options).run(circuit)
        for options in ({}, {"add_checks": None})
    )
    assert overhead(default, aachen) < overhead(without, aachen)
    assert "added mediators (19)" in changes(default) and not changes(without)


@pytest.mark.parametrize("given", [{}, {"basis_gates": ["cz", "rz", "sx"]}])
def test_without_a_backend_or_a_target_nothing_is_added(given):
    annotation = generate_edpec_pass_manager(**given).run(RING).metadata["stpec"]
    assert (annotation["mode"], annotation["mediators"]) == ("auto", 0)


@pytest.mark.parametrize("options", [{"checks": ["ZZZZZZ"]}, {"layout_method": "trivial"}])
def test_the_default_gives_way_to_the_users_own_checks_or_layout_method(aachen, options):
    circuit = QuantumCircuit(6)
    circuit.rxx(0.4, range(6), [1, 2, 3, 4, 5, 0])
    isa = generate_edpec_pass_manager(target=aachen.target, **options).run(circuit)
    assert isa.metadata["stpec"]["mediators"] == 0
    assert (isa.metadata["stpec"]["mode"] == "given") == ("checks" in options)


@pytest.mark.parametrize("add_checks", [None, "mediators"])
def test_the_default_follows_the_model_of_either_pipeline(aachen, add_checks):
    make = partial(generate_edpec_pass_manager, aachen, seed_transpiler=1)
    circuit = IsingLattice.hexagonal(1, 1).plain_circuit(2)
    first = make(add_checks=add_checks).run(circuit)
    again = make(noise=synthetic_noise(first)).run(circuit)
    assert set(layered(again).layer_keys) == set(layered(first).layer_keys)


def test_check_every_names_the_one_period_to_try():
    manager = generate_edpec_pass_manager(device("cz"), add_checks="auto", check_every=3)
    _, overheads = candidates(manager.run(rzz_chain(2, 8)))
    assert list(overheads) == ["no added checks", "mediators", "mediators, check_every=3"]


def test_without_calibration_data_the_cost_follows_a_model_or_typical_rates():
    circuit = rzz_chain(3, 2)
    other = QuantumCircuit(3)
    other.cz(0, 2)
    costs = []
    for noise in None, synthetic_noise(other, 1), synthetic_noise(other, 10):
        isa = generate_edpec_pass_manager(add_checks="auto", noise=noise).run(circuit)
        costs.append(candidates(isa)[1]["mediators"])
    assert 1 < costs[0] < 3
    assert costs[2] > 2 * costs[1]
    assert layered(isa).width in (3, 5)
