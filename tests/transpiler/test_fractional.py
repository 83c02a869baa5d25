"""With fractional=True, a rotation on two qubits takes one gate, and the circuit stays the same."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, RXXGate, UnitaryGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_unitary
from qiskit.transpiler import CouplingMap

from qiskit_stpec import EDPECError, generate_edpec_pass_manager
from qiskit_stpec.spacetime.flatten import flatten, rebuild
from tests.support import trotter
from tests.support.common import exact
from tests.transpiler.support import GATES, conserving, device, with_ancilla

THETA = Parameter("θ")
LINE = GenericBackendV2(
    4, ["cz", "rzz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(4), seed=3
)


def compiled(circuit, backend=None, **options):
    return generate_edpec_pass_manager(backend, fractional=True, seed_transpiler=1, **options).run(
        circuit
    )


def unboxed(isa):
    return rebuild(isa, (op.placed(isa) for op in flatten(isa, {*GATES})))


def pair_gates(isa):
    return [step for step in unboxed(isa).data if len(step.qubits) == 2 and step.name != "barrier"]


def gate_names(isa):
    return [step.name for step in pair_gates(isa)]


def on_a_pair(gate):
    circuit = QuantumCircuit(2)
    circuit.append(gate, [1, 0])
    return circuit


def by_hand(angle):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.rz(angle, 1)
    circuit.t(0)
    circuit.cx(0, 1)
    return circuit


ROTATIONS = {
    **{
        name: lambda angle, name=name: on_a_pair(GATES[name].base_class(angle))
        for name in ("rzz", "rxx", "ryy", "rzx", "cp", "crz", "crx", "cry")
    },
    "evolution": lambda angle: on_a_pair(PauliEvolutionGate(SparsePauliOp("XY"), angle)),
    "by hand": by_hand,
}


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("name", ROTATIONS)
def test_a_rotation_takes_one_rzz_at_any_angle_bound_or_not(name, level):
    unbound = compiled(ROTATIONS[name](THETA), optimization_level=level)
    assert gate_names(unbound) == ["rzz"]
    for angle in 0.3, -1.1, 2.0, 5.5:
        wanted = Operator(ROTATIONS[name](angle).decompose())
        bound = compiled(ROTATIONS[name](angle), optimization_level=level)
        ((gate,),) = [pair_gates(bound)]
        assert gate.name == "rzz" and 0 < gate.params[0] < np.pi / 2
        assert Operator(unboxed(bound)).equiv(wanted)
        assert Operator(unboxed(unbound).assign_parameters([angle])).equiv(wanted)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("quarters", range(-4, 5))
def test_a_multiple_of_a_right_angle_takes_a_cz_or_nothing(quarters, level):
    circuit = ROTATIONS["rzz"](quarters * np.pi / 2)
    isa = compiled(circuit, LINE, optimization_level=level, initial_layout=[0, 1])
    assert gate_names(isa) == ["cz"] * (quarters % 2)
    assert Operator.from_circuit(unboxed(isa)).equiv(Operator(np.eye(4)).tensor(Operator(circuit)))


def test_a_matrix_that_is_one_rotation_takes_one_rzz():
    first, second = (
        random_unitary(2, seed=s).tensor(random_unitary(2, seed=s + 1)) for s in (1, 3)
    )
    circuit = on_a_pair(UnitaryGate(first @ Operator(RXXGate(0.7)) @ second))
    isa = compiled(circuit)
    assert gate_names(isa) == ["rzz"] and Operator(unboxed(isa)).equiv(Operator(circuit))


def test_rzz_is_used_only_where_it_saves_gates():
    assert gate_names(compiled(trotter.heisenberg(2, 1, 0.2, 0)[0], LINE)) == ["cz"] * 3
    assert gate_names(compiled(trotter.heisenberg(2, 1, THETA, 0)[0], LINE)) == ["rzz"] * 3


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_random_circuit_keeps_its_unitary_and_its_checks_and_gains_no_gate(seed):
    rng = np.random.default_rng(seed)
    circuit = (conserving, with_ancilla)[seed % 2](rng, 4, 14)
    if seed % 3 == 0:
        circuit.barrier()
        circuit.rzz(0.4, 0, 2)
    options = {
        "checks": [Pauli("ZIII" if seed % 2 else "ZZZZ")],
        "optimization_level": seed // 2 % 3,
    }
    backend = LINE if seed % 4 < 2 else None
    isa = compiled(circuit, backend, **options)
    assert Operator.from_circuit(unboxed(isa)).equiv(Operator(circuit))
    assert len(isa.metadata["stpec"]["checks"]) == 1
    if backend is None:
        assert len(pair_gates(isa)) <= len(
            pair_gates(generate_edpec_pass_manager(**options).run(circuit))
        )


@pytest.mark.parametrize("backend", [None, LINE])
@pytest.mark.parametrize("angle", [0.4, THETA])
def test_layers_recur_and_there_are_half_as_many(angle, backend):
    circuit, _ = trotter.ising(trotter.chain(4), 5, angle, 0.3, 0)
    annotation = compiled(circuit, backend).metadata["stpec"]
    assert (annotation["num_layers"], annotation["num_unique_layers"]) == (10, 2)
    assert (annotation["version"], annotation["fractional"]) == (2, True)


def test_without_the_argument_a_device_with_rzz_gets_the_gates_of_one_without():
    circuit, _ = trotter.ising(trotter.chain(4), 2, 0.4, 0.3, 0)
    own, plain = (
        generate_edpec_pass_manager(backend, initial_layout=range(4)).run(circuit)
        for backend in (LINE, device("cz", 4))
    )
    assert unboxed(own) == unboxed(plain) and set(gate_names(own)) == {"cz"}
    assert own.metadata["stpec"]["version"] == 1 and "fractional" not in own.metadata["stpec"]


@pytest.mark.parametrize("given", [{"backend": device("cz")}, {"basis_gates": ["cz", "rz", "sx"]}])
def test_a_device_without_rzz_is_refused_with_the_remedy(given):
    with pytest.raises(EDPECError, match="use_fractional_gates=True"):
        generate_edpec_pass_manager(fractional=True, **given)


def test_fractional_is_a_flag():
    with pytest.raises(EDPECError, match="fractional is 'yes'"):
        generate_edpec_pass_manager(fractional="yes")


@pytest.mark.parametrize("angle", [0.6, -2.2])
def test_a_mediator_takes_three_gates_and_is_a_check(angle):
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, [0, 1])
    circuit.ryy(angle, 0, 1)
    isa = compiled(circuit, LINE, add_checks="mediators")
    assert gate_names(isa) == ["cz", "rzz", "cz"] and len(isa.metadata["stpec"]["checks"]) == 1
    observables = [SparsePauliOp(label) for label in ("ZI", "XY", "IX")]
    placed = [each.apply_layout(isa.layout) for each in observables]
    assert exact(unboxed(isa), placed) == pytest.approx(exact(circuit, observables))


def test_the_cheapest_kind_of_mediator_is_chosen():
    circuit, _ = trotter.ising(trotter.chain(2), 4, 0.6, 0.9, 0)
    isa = compiled(circuit, LINE, add_checks="auto")
    overheads = {each["name"]: each["overhead"] for each in isa.metadata["stpec"]["candidates"]}
    (chosen,) = (each["name"] for each in isa.metadata["stpec"]["candidates"] if each["chosen"])
    assert overheads["three-gate mediators"] < overheads["mediators"]
    assert overheads[chosen] == min(overheads.values())
