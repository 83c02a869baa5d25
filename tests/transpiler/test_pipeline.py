"""The pass managers keep the circuit's meaning, its checks, and few layers."""

import json

import numpy as np
import pytest
import samplomatic
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_pauli
from qiskit.synthesis import SuzukiTrotter
from qiskit.transpiler import generate_preset_pass_manager
from qiskit.transpiler.passes import RemoveBarriers
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_stpec import Check, EDPECError, EDPECWarning, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, load_workload
from tests.support.common import exact, gadget, layered, unboxed
from tests.transpiler.support import device


def summary(isa):
    circuit, notes = layered(isa), isa.metadata["stpec"]
    gates = sum(len(layer.pairs) for layer in circuit.layers)
    return (
        circuit.width,
        len(notes["checks"]),
        gates,
        notes["num_layers"],
        notes["num_unique_layers"],
    )


def bond_by_bond(lattice, steps):
    """The gadgets one after another, as a user writes them, where an optimiser can merge them."""
    circuit = QuantumCircuit(lattice.num_qubits)
    circuit.h(lattice.sites)
    for _ in range(steps):
        for a, b, ancilla in lattice.bonds:
            circuit.cx([a, b], ancilla)
            circuit.rz(-np.pi / 4, ancilla)
            circuit.cx([b, a], ancilla)
        circuit.rx(3 * np.pi / 8, lattice.sites)
    return circuit


@pytest.mark.parametrize("steps", [2, 4, 6])
def test_the_plugin_finds_the_papers_layers_and_checks(aachen, steps):
    lattice = load_workload("ising49").lattice
    manager = generate_preset_pass_manager(
        1, aachen, scheduling_method="stpec", initial_layout=range(156)
    )
    isa = manager.run(lattice.circuit(steps))
    assert summary(isa) == (49, 27, 108 * steps, 6 * steps, 3)
    notes = json.loads(json.dumps(isa.metadata))["stpec"]
    assert sorted(c["qubits"][0] for c in notes["checks"]) == sorted(b[2] for b in lattice.bonds)
    assert isa.layout.final_index_layout() == list(range(156))


@pytest.mark.parametrize("level", range(4))
def test_circuits_without_barriers_become_the_papers(aachen, level):
    lattice = load_workload("ising49").lattice
    mediated = generate_edpec_pass_manager(aachen, add_checks="mediators", optimization_level=level)
    isa = mediated.run(lattice.plain_circuit(3))
    assert summary(isa) == (49, 27, 324, 18, 3)
    assert len(isa.layout.final_index_layout()) == 22
    plain = generate_edpec_pass_manager(
        aachen, add_checks=None, optimization_level=level, initial_layout=range(156)
    )
    for circuit in RemoveBarriers()(lattice.circuit(3)), bond_by_bond(lattice, 3):
        isa = plain.run(circuit)
        assert summary(isa) == (49, 27, 324, 18, 3)
        assert not is_isa_circuit(unboxed(isa), aachen.target)


def test_a_preset_that_destroys_checks_warns_with_the_remedy(aachen):
    circuit = bond_by_bond(load_workload("ising49").lattice, 2)
    manager = generate_preset_pass_manager(
        2, aachen, scheduling_method="stpec", initial_layout=range(156), seed_transpiler=1
    )
    with pytest.warns(EDPECWarning, match="merged the gadgets.*generate_edpec_pass_manager"):
        assert summary(manager.run(circuit))[1] < 27


def random_interactions(rng, size):
    circuit = QuantumCircuit(size)
    circuit.ry(rng.uniform(0, 3), range(size))
    for _ in range(rng.integers(2, 8)):
        a = int(rng.integers(size - 1))
        pair = rng.permutation([a, a + 1]).tolist()
        getattr(circuit, rng.choice(["rzz", "rxx", "ryy", "rzx"]))(rng.uniform(0, 3), *pair)
        getattr(circuit, rng.choice(["rx", "rz"]))(rng.uniform(0, 3), int(rng.integers(size)))
        if rng.random() < 0.2:
            circuit.barrier()
    return circuit


@settings(max_examples=60)
@given(
    st.integers(0, 10**6), st.integers(0, 3), st.sampled_from(["cz", "cx", "ecr"]), st.booleans()
)
def test_transpiling_keeps_the_values_and_passes_the_checks(seed, level, gate, mediators):
    rng = np.random.default_rng(seed)
    backend = device(gate, 7)
    if mediators:
        circuit, options = random_interactions(rng, 4), {"add_checks": "mediators"}
    else:
        circuit = random_circuit(4, 3, seed=seed, measure=bool(seed % 2))
        options = {"initial_layout": rng.permutation(7)[:4].tolist()}
    isa = generate_edpec_pass_manager(
        backend, optimization_level=level, seed_transpiler=seed, **options
    ).run(circuit)
    assert not is_isa_circuit(unboxed(isa), backend.target)
    observables = [SparsePauliOp(random_pauli(4, seed=seed + k)) for k in range(6)]
    placed = [observable.apply_layout(isa.layout) for observable in observables]
    assert exact(unboxed(isa), placed) == pytest.approx(exact(circuit, observables), abs=1e-7)
    checks = isa.metadata["stpec"]["checks"]
    paulis = [
        SparsePauliOp.from_sparse_list([(c["letters"], c["qubits"], 1 - 2 * c["value"])], 7)
        for c in checks
    ]
    assert exact(unboxed(isa), paulis) == pytest.approx([1] * len(checks))
    if mediators:
        bonds = {frozenset(i.qubits) for i in circuit.data if i.name[0] == "r" and i.qubits[1:]}
        assert len(checks) >= len(bonds)


@given(st.integers(0, 10**6))
def test_layering_keeps_the_unitary_and_adds_no_depth(seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(5)
    two = rng.choice(["cz", "cx"])
    for _ in range(24):
        if rng.random() < 0.6:
            getattr(circuit, two)(*rng.permutation(5)[:2].tolist())
        else:
            getattr(circuit, rng.choice(["t", "t", "sx", "x", "z", "h"]))(int(rng.integers(5)))
    boxed = generate_edpec_pass_manager().run(circuit)
    assert Operator(unboxed(boxed)).equiv(circuit)
    assert len(layered(boxed).layers) <= circuit.depth(lambda i: len(i.qubits) == 2)
    assert layered(boxed).structure == layered(circuit).structure


def test_barriers_are_respected():
    circuit = QuantumCircuit(4)
    circuit.cz(0, 1)
    circuit.barrier()
    circuit.cz(2, 3)
    assert len(layered(circuit).layers) == 2
    assert len(layered(RemoveBarriers()(circuit)).layers) == 1


def test_unbound_evolution_gates_are_mediated():
    time = Parameter("t")
    terms = SparsePauliOp(["IXX", "YYI", "IZY", "XII", "III"], [0.3, -0.7, 0.5, 0.2, 1])
    circuit = QuantumCircuit(3)
    circuit.append(PauliEvolutionGate(terms, time, synthesis=SuzukiTrotter(2, 2)), range(3))
    boxed = generate_edpec_pass_manager(add_checks="mediators").run(circuit)
    assert (boxed.num_qubits, len(boxed.metadata["stpec"]["checks"])) == (5, 2)
    observables = [SparsePauliOp(label) for label in ("ZII", "IZZ", "XYZ", "YIX")]
    placed = [observable.apply_layout(boxed.layout) for observable in observables]
    theirs = exact(circuit.decompose().assign_parameters([0.8]), observables)
    assert exact(unboxed(boxed).assign_parameters([0.8]), placed) == pytest.approx(theirs)


def test_mediators_avoid_a_qubit_that_reads_badly():
    backend = device("cz", 4)
    circuit = IsingLattice.from_edges([(0, 1)]).plain_circuit(1)
    for bad, good in (1, 2), (2, 1):
        backend.target["measure"][bad,].error, backend.target["measure"][good,].error = 0.2, 0.001
        isa = generate_edpec_pass_manager(backend, add_checks="mediators").run(circuit)
        assert isa.metadata["stpec"]["checks"][0]["qubits"] == [good]


def test_a_circuit_that_does_not_embed_says_why_and_can_be_routed(aachen):
    star = IsingLattice.from_edges([(0, k) for k in range(1, 5)]).plain_circuit(1)
    triangle = IsingLattice.from_edges([(0, 1), (1, 2), (0, 2)]).plain_circuit(1)
    manager = generate_edpec_pass_manager(aachen, add_checks="mediators")
    with pytest.raises(EDPECError, match=r"Qubit 0 interacts with 4 others.*routing_method"):
        manager.run(star)
    with pytest.raises(EDPECError, match=r"No placement.*routing_method"):
        manager.run(triangle)
    routed = generate_edpec_pass_manager(aachen, add_checks="mediators", routing_method="sabre")
    assert len(routed.run(triangle).metadata["stpec"]["checks"]) >= 3


def test_mediators_go_between_the_users_chosen_qubits():
    circuit = IsingLattice.from_edges([(0, 1), (1, 2)]).plain_circuit(1)
    manager = generate_edpec_pass_manager(
        device("cz"), add_checks="mediators", initial_layout=[6, 4, 2]
    )
    assert manager.run(circuit).layout.final_index_layout() == [6, 4, 2]


def test_checks_are_given_on_the_users_own_bits():
    data, flag, bits = QuantumRegister(2), QuantumRegister(1), ClassicalRegister(1)
    circuit = QuantumCircuit(data, flag, bits).compose(gadget())
    circuit.x(flag)
    circuit.measure(flag, bits)
    backend, layout = device("cx"), [3, 5, 4]
    earlier = generate_preset_pass_manager(0, backend, initial_layout=layout).run(circuit)
    for checks in [2], [flag[0]], flag, [Pauli("-ZII")], ["ZII"], [bits], [Check([0], value=1)]:
        whole = generate_edpec_pass_manager(backend, checks=checks, initial_layout=layout)
        staged = generate_preset_pass_manager(0, backend, initial_layout=layout)
        staged.post_scheduling = generate_edpec_pass_manager(checks=checks)
        alone = generate_edpec_pass_manager(checks=checks).run(earlier)
        for isa in whole.run(circuit), staged.run(circuit), alone:
            (check,) = isa.metadata["stpec"]["checks"]
            assert (check["qubits"], check["value"]) == ([4], 1)
            assert isa.layout.final_index_layout() == layout


def test_trajectories_are_annotated_and_the_boxes_build():
    circuit = gadget()
    boxed = generate_edpec_pass_manager().run(circuit)
    (path,) = boxed.metadata["stpec"]["trajectories"]
    assert [tuple(step[:2]) for step in path] == [
        (0, "Z"), (1, "ZX"), (2, "ZZX"), (3, "ZX"), (4, "X"), (5, "Z"),
    ]  # fmt: skip
    assert not circuit.metadata
    _, samplex = samplomatic.build(boxed)
    assert sum(spec.name.startswith("local_cliffords") for spec in samplex.inputs().specs) == 4


@pytest.mark.parametrize(
    ("checks", "message"),
    [
        (
            [0],
            r"Z on qubit 0 is not valid.*gate rx on qubit 0 before layer 3.*0\.6707\d* from a",
        ),
        (["IIX"], r"IIX is not valid.*gate rx on qubit 2 before layer 2"),
        (["XII"], r"XII is not valid"),
        (["-ZII"], "given the value 1, but the ideal circuit gives 0"),
        ([7], "not one of the circuit's 3 qubits"),
        (["ZZ"], "Pauli on the circuit's own 3 qubits"),
        ([Check([0])], "never measures"),
        ("all", 'must be "auto"'),
    ],
)
def test_a_bad_check_is_named_with_its_cause(checks, message):
    with pytest.raises(EDPECError, match=message):
        generate_edpec_pass_manager(checks=checks).run(gadget())


def test_a_random_check_names_the_gate_that_breaks_it():
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    with pytest.raises(EDPECError, match=r"qubit 1 is not valid.*gate on qubit 0"):
        generate_edpec_pass_manager(checks=[1]).run(bell)


def test_feed_forward_is_refused():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    for backend in None, device("cz"):
        with pytest.raises(EDPECError, match=r"'if_else'.*controlled"):
            generate_edpec_pass_manager(backend).run(circuit)


def test_a_fractional_gate_is_decomposed():
    backend = GenericBackendV2(3, ["cz", "rzz", "rx", "rz", "sx", "x"], seed=1)
    circuit = IsingLattice.from_edges([(0, 1)]).plain_circuit(1, phi=0.4)
    for manager in (
        generate_preset_pass_manager(1, backend, scheduling_method="stpec"),
        generate_edpec_pass_manager(backend, fractional=False),
    ):
        isa = manager.run(circuit)
        assert [layer.gate for layer in layered(isa).layers] == ["cz", "cz"]
        assert not is_isa_circuit(unboxed(isa), backend.target)
        placed = SparsePauliOp("IX").apply_layout(isa.layout)
        assert exact(unboxed(isa), [placed]) == pytest.approx(exact(circuit, ["IX"]))
