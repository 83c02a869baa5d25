"""Ordinary circuits of several kinds, end to end."""

import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, qaoa_ansatz
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_paulice import NoiseModel, add_pauli_checks

from qiskit_stpec import Check, EDPECEstimator, EDPECWarning, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from tests.support.common import RAW, aer, aer_seed, budget, exact, gadget, sigmas, simulated

LINE = GenericBackendV2(8, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(8), seed=1)


def mitigates(isa, observables, truth, values=None, checks=1):
    noise = synthetic_noise(isa, 6)
    pub = isa, [SparsePauliOp(o).apply_layout(isa.layout) for o in observables], values
    raw = simulated(noise, **RAW).run([pub], precision=0.006).result()[0]
    for light_cone in True, False:
        result = simulated(noise, light_cone=light_cone).run([pub], precision=0.006).result()[0]
        print(f"raw {sigmas(raw, truth).max():.1f}σ, ED+PEC {sigmas(result, truth).max():.1f}σ")
        assert sigmas(result, truth).max() < 4 < sigmas(raw, truth).max()
    assert len(result.metadata["checks"]) > checks
    assert result.metadata["acceptance"] < 0.99


def test_qaoa_with_unbound_parameters():
    cost = SparsePauliOp(["IIZZ", "IZZI", "ZZII", "IIII"], [0.5, 0.3, 0.2, 1])
    circuit, values = qaoa_ansatz(cost, reps=2), [0.5, 0.3, -0.9, -1.4]
    isa = generate_edpec_pass_manager(LINE, add_checks="mediators").run(circuit)
    mitigates(isa, [cost], exact(circuit.assign_parameters(values), [cost]), values, checks=3)


def test_a_heisenberg_chain():
    terms = [(p * 2, [k, k + 1], 1) for k in (0, 2, 1) for p in "XYZ"]
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    circuit.append(PauliEvolutionGate(SparsePauliOp.from_sparse_list(terms, 4), 0.2), range(4))
    isa = generate_edpec_pass_manager(LINE, add_checks="mediators", check_every=2).run(circuit)
    observables = ["IIIZ", "IZZI", "IIXY"]
    mitigates(isa, observables, exact(circuit.decompose(), observables), checks=6)


def test_a_flagged_ghz_state_with_a_check_that_is_one():
    circuit = QuantumCircuit(5)
    circuit.h(0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    circuit.x(4)
    circuit.cx([0, 3], 4)
    boxed = generate_edpec_pass_manager().run(circuit)
    assert [check["value"] for check in boxed.metadata["stpec"]["checks"]] == [1]
    mitigates(boxed, ["IXXXX", "IZIIZ", "IIZZI"], [1, 1, 1])


def iceberg():
    """The [[4, 2, 2]] code: qubits 0 and 3 are its top and bottom."""
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    circuit.rxx(0.7, 0, 1)
    circuit.rzz(0.5, 1, 2)
    circuit.rxx(0.4, 0, 2)
    return circuit


@pytest.mark.parametrize("checks", [["ZZZZ", "XXXX"], "symmetries"])
def test_an_iceberg_coded_circuit(checks):
    observables = ["ZIZI", "ZZII", "IIXX"]
    boxed = generate_edpec_pass_manager(checks=checks).run(iceberg())
    mitigates(boxed, observables, exact(iceberg(), observables))


def test_an_iceberg_circuit_that_measures_its_stabiliser():
    circuit = QuantumCircuit(5, 5).compose(iceberg(), range(4))
    circuit.h(4)
    circuit.cx(4, range(4))
    circuit.h(4)
    circuit.measure(range(5), range(5))
    truth = exact(circuit, ["IZIZI"])
    for checks in "auto", [Check(range(4)), Check([4], value=0)]:
        mitigates(
            generate_edpec_pass_manager(checks=checks).run(circuit), ["IZIZI"], truth, checks=2
        )


def test_a_check_that_no_basis_reveals_is_reported():
    boxed = generate_edpec_pass_manager(checks=["ZZZZ", "XXXX"]).run(iceberg())
    with pytest.warns(EDPECWarning, match=r"\['XXXX'\] cannot be read"):
        simulated(synthetic_noise(boxed)).plan([(boxed, "ZZII")])


def test_a_paulice_circuit():
    payload = QuantumCircuit(4)
    payload.h(range(4))
    for _ in range(2):
        payload.cz([0, 2, 1], [1, 3, 2])
        payload.sx(range(4))
        payload.s([0, 3])
    for step in payload.inverse().data:
        payload.append(step)
    payload.measure_all()
    checked = add_pauli_checks(payload, [1, 2], NoiseModel(0.005, 0.01), seed=1)[-1]
    boxed = generate_edpec_pass_manager().run(checked.circuit)
    observables = ["IIIIIZ", "IIIZZI", "IIZIII"]
    mitigates(boxed, observables, [1, 1, 1], checks=2)
    given = [
        SparsePauliOp.from_sparse_list([("Z" * len(s), s, 1)], 6) for s in checked.check_support
    ]
    assert (
        len(
            generate_edpec_pass_manager(checks=given)
            .run(checked.circuit)
            .metadata["stpec"]["checks"]
        )
        == 2
    )


def leftovers():
    phase = Parameter("phase")
    circuit = QuantumCircuit(QuantumRegister(3), QuantumRegister(2), ClassicalRegister(4))
    circuit.global_phase = phase
    circuit.append(gadget().to_gate(label="step"), range(3))
    circuit.delay(160, 0)
    circuit.swap(0, 3)
    circuit.id(1)
    circuit.rz(0.6, 3)
    circuit.barrier()
    circuit.measure([3, 1, 2], range(3))
    return circuit


@pytest.mark.parametrize("level", [0, 3])
def test_what_users_leave_in_circuits(level):
    circuit, observables = leftovers(), ["IXIII", "IYIZI", "ZIIXI"]
    isa = generate_edpec_pass_manager(LINE, optimization_level=level, seed_transpiler=1).run(
        circuit
    )
    mitigates(isa, observables, exact(circuit.assign_parameters([1]), observables), [1])


def test_runtime_takes_such_a_circuit_as_it_is():
    circuit, observables = leftovers(), ["IXIII", "ZYIZI"]
    options = {"order": 0, **aer_seed(1), **budget(16, 200)}
    result = EDPECEstimator(aer({}), options).run([(circuit, observables, [1])]).result()[0]
    assert sigmas(result, exact(circuit.assign_parameters([1]), observables)).max() < 4
