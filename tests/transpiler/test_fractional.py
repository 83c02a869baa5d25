"""With fractional=True, a rotation on two qubits takes one gate, and the circuit stays the same."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, RXXGate, RZZGate, UnitaryGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_unitary
from qiskit.transpiler import CouplingMap, InstructionProperties

from qiskit_stpec import EDPECError, EDPECEstimator, PhysicalNoise, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.spacetime.flatten import flatten, rebuild
from qiskit_stpec.transpiler.rotations import with_rzz
from tests.support import cloud, trotter
from tests.support.common import exact
from tests.transpiler.support import GATES, conserving, device, with_ancilla

THETA = Parameter("θ")


def line(width=4, rzz_errors=None):
    """Each coupler's rzz is as good as its CZ, unless it has an error here, or None for no gate."""
    backend = GenericBackendV2(
        width, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(width), seed=3
    )
    errors = {pair: cz.error for pair, cz in backend.target["cz"].items() if pair[0] < pair[1]}
    stated = {
        on: InstructionProperties(7e-8, error)
        for pair, error in (errors | (rzz_errors or {})).items()
        for on in (pair, pair[::-1])
        if error is not None
    }
    backend.target.add_instruction(RZZGate(THETA), stated)
    return backend


LINE = line()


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
    assert annotation["fractional"]


@pytest.mark.parametrize("level", [0, 1])
def test_a_step_whose_layers_do_not_commute_keeps_them(level):
    annotation = compiled(trotter.floquet(4)[0], optimization_level=level).metadata["stpec"]
    assert (annotation["num_layers"], annotation["num_unique_layers"]) == (12, 3)


def rzz_pairs(isa):
    gates = (step for step in pair_gates(isa) if step.name == "rzz")
    return {tuple(sorted(isa.find_bit(qubit).index for qubit in step.qubits)) for step in gates}


@pytest.mark.parametrize("error", [1.0, None])
@pytest.mark.parametrize("options", [{}, {"optimization_level": 0}, {"add_checks": "auto"}])
@pytest.mark.parametrize("angle", [-2.2, THETA])
def test_a_coupler_whose_rzz_is_dead_or_missing_takes_two_cz(error, options, angle):
    circuit, _ = trotter.ising(trotter.chain(4), 2, angle, 0.3, 0)
    isa = compiled(circuit, line(4, {(2, 3): error}), **options)
    assert rzz_pairs(isa) == {(0, 1), (1, 2)} and gate_names(isa).count("cz") == 4
    values = [0.7] * circuit.num_parameters
    made = Operator.from_circuit(unboxed(isa).assign_parameters(values))
    assert made.equiv(Operator(circuit.assign_parameters(values)))


@pytest.mark.parametrize("error", [0.03, 1.0, None])
def test_the_layout_goes_by_the_errors_of_the_gate_that_runs(error):
    """The coupler whose rzz is poor or dead has by far the best CZ."""
    backend, circuit = line(3, {(0, 1): error, (1, 2): 0.01}), ROTATIONS["rzz"](0.4)
    for pair, cz in backend.target["cz"].items():
        cz.error = 1e-4 if 0 in pair else 0.01
    assert rzz_pairs(compiled(circuit, backend, add_checks="auto")) == {(1, 2)}
    clifford = compiled(ROTATIONS["rzz"](np.pi / 2), backend)
    assert sorted(clifford.layout.final_index_layout()) == [0, 1]


def test_a_model_that_has_a_dead_rzz_keeps_it():
    circuit = ROTATIONS["rzz"](0.4)
    noise = synthetic_noise(compiled(circuit))
    assert gate_names(compiled(circuit, line(2, {(0, 1): 1.0}), noise=noise)) == ["rzz"]


def test_the_plan_goes_by_the_errors_of_rzz():
    circuit, site = trotter.ising(trotter.chain(3), 6, 0.6, 0.9, 1)
    pub = compiled(circuit), site
    good, poor = (EDPECEstimator(line(3, {(0, 1): e})).plan([pub])[0] for e in (0.001, 0.05))
    assert poor.overhead > 1.5 * good.overhead


def test_a_dead_rzz_is_refused_at_run_where_its_cz_works():
    (backend, api), circuit = cloud.connect("ibm_fez", fractional=True), QuantumCircuit(2)
    assert backend.target["rzz"][0, 1].error == 1 and backend.target["cz"][0, 1].error < 0.02
    circuit.h([0, 1])
    circuit.rzz(0.4, 0, 1)
    with pytest.raises(EDPECError, match="dead: coupler 0-1"):
        EDPECEstimator(backend).run([(compiled(circuit), "IX")])
    assert not api.jobs


def test_no_native_rzz_is_advised_where_it_is_dead():
    circuit, site = trotter.ising(trotter.chain(3), 40, 0.6, 0.9, 1)
    for error, advised in (0.003, True), (1.0, False):
        estimator = EDPECEstimator(line(3, dict.fromkeys(trotter.chain(3), error)))
        (plan,) = estimator.plan([(generate_edpec_pass_manager().run(circuit), site)])
        assert ("fractional=True" in " ".join(plan.advice)) == advised


def test_rzz_is_native_by_default_where_the_target_has_it_and_no_model_objects():
    circuit, _ = trotter.ising(trotter.chain(4), 2, 0.4, 0.3, 0)

    def gates(*backend, **options):
        return set(gate_names(generate_edpec_pass_manager(*backend, **options).run(circuit)))

    with_cz, with_rzz = (
        synthetic_noise(generate_edpec_pass_manager(LINE, fractional=flag).run(circuit))
        for flag in (False, True)
    )
    assert gates(LINE) == gates(target=LINE.target) == {"rzz"}
    assert gates(LINE, noise=with_rzz) == gates(LINE, noise=PhysicalNoise()) == {"rzz"}
    assert gates(LINE, fractional=False) == gates(LINE, noise=with_cz) == {"cz"}
    assert gates(device("cz")) == gates(basis_gates=["cz", "rzz", "rz", "sx"]) == {"cz"}
    assert "rzz" not in gates()


@pytest.mark.parametrize("given", [{"backend": device("cz")}, {"basis_gates": ["cz", "rz", "sx"]}])
def test_a_device_without_rzz_is_refused_with_the_remedy(given):
    with pytest.raises(EDPECError, match="use_fractional_gates=True"):
        generate_edpec_pass_manager(fractional=True, **given)


def test_fractional_is_a_flag():
    with pytest.raises(EDPECError, match="fractional is 'yes'"):
        generate_edpec_pass_manager(fractional="yes")


@pytest.mark.parametrize("angle", [0.6, -2.2])
def test_a_mediator_keeps_its_four_cz_and_is_a_check(angle):
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, [0, 1])
    circuit.ryy(angle, 0, 1)
    isa = compiled(circuit, LINE, add_checks="mediators")
    assert gate_names(isa) == ["cz"] * 4 and len(isa.metadata["stpec"]["checks"]) == 1
    observables = [SparsePauliOp(label) for label in ("ZI", "XY", "IX")]
    placed = [each.apply_layout(isa.layout) for each in observables]
    assert exact(unboxed(isa), placed) == pytest.approx(exact(circuit, observables))


def test_any_unbound_gates_between_two_cz_keep_their_meaning():
    rng, angle, saved = np.random.default_rng(0), Parameter("angle"), 0
    for _ in range(300):
        circuit = QuantumCircuit(2)
        circuit.cz(0, 1)
        for name in rng.choice(["rx", "ry", "rz", "sx", "sxdg", "s", "h", "x"], 4):
            getattr(circuit, name)(*[angle] * name.startswith("r"), int(rng.random() < 0.8))
        circuit.cz(0, 1)
        written = rebuild(circuit, (op.placed(circuit) for op in with_rzz(flatten(circuit))))
        before, after = (
            c.assign_parameters({angle: 0.4}, strict=False) for c in (circuit, written)
        )
        assert Operator(after).equiv(Operator(before)), circuit
        saved += "rzz" in written.count_ops()
    assert saved > 50
