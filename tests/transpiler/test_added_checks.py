"""Mediators for more gates, and the choice among pipelines."""

import json

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CPhaseGate, CRZGate, XXPlusYYGate
from qiskit.quantum_info import Operator, Pauli

from qiskit_stpec import generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.benchmarks.compiling import ghz, overhead, rzz_chain, xxz_chain
from tests.support.common import layered, unboxed
from tests.transpiler.support import device, is_check

T = Parameter("t")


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

    auto = compiled(add_checks="auto")
    name, overheads = candidates(auto)
    assert name == winner
    assert overheads[name] == pytest.approx(overhead(auto, aachen))
    assert auto.metadata["stpec"]["mode"] == "symmetries"
    fixed = [compiled(checks="symmetries")]
    for period in None, 3:
        fixed.append(compiled(checks="symmetries", add_checks="mediators", check_every=period))
    costs = [overhead(isa, aachen) for isa in fixed]
    assert overheads[name] <= 1.1 * min(costs) < max(costs)


def test_a_candidate_that_cannot_be_placed_or_has_nothing_to_mediate_drops_out():
    manager = generate_edpec_pass_manager(device("cz", 4), add_checks="auto")
    for circuit in rzz_chain(4, 1), ghz(4):
        assert list(candidates(manager.run(circuit))[1]) == ["no added checks"]


def test_check_every_names_the_one_period_to_try():
    manager = generate_edpec_pass_manager(device("cz"), add_checks="auto", check_every=3)
    _, overheads = candidates(manager.run(rzz_chain(2, 8)))
    assert list(overheads) == ["no added checks", "mediators", "mediators, check_every=3"]


def test_without_calibration_data_the_cost_follows_a_model_or_typical_rates():
    circuit = rzz_chain(3, 2)
    plain = generate_edpec_pass_manager().run(circuit)
    costs = []
    for noise in None, synthetic_noise(plain, 1), synthetic_noise(plain, 10):
        isa = generate_edpec_pass_manager(add_checks="auto", noise=noise).run(circuit)
        costs.append(candidates(isa)[1]["mediators"])
    assert 1 < costs[0] < 3
    assert costs[2] > 2 * costs[1]
    assert layered(isa).width in (3, 5)
