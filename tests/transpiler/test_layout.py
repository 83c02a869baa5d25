"""Layout avoids dead parts, and follows a noise model."""

from functools import partial

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeSherbrooke

from qiskit_stpec import EDPECEstimator, EDPECWarning, PhysicalNoise, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from tests.benchmarks.compiling import ghz, qaoa, rzz_chain
from tests.support import trotter
from tests.support.common import exact, layered, unboxed
from tests.transpiler.support import couplers, device


def worst_error(isa, backend):
    (gates,) = (backend.target[name] for name in ("cz", "ecr") if name in backend.target)
    return max((gates.get(pair) or gates[pair[::-1]]).error for pair in couplers(isa))


def broken(*pairs):
    backend = device("cz")
    for a, b in pairs:
        backend.target["cz"][a, b].error = backend.target["cz"][b, a].error = 1
    return backend


def model(layers, rates):
    """A model with one fault on each gate."""
    return PhysicalNoise(
        [
            {"gate": "cz", "pairs": pairs, "generators": [["ZZ", p, rates(p)] for p in pairs]}
            for pairs in layers
        ]
    )


@pytest.mark.parametrize(("fake", "size"), [(FakeFez, 60), (FakeSherbrooke, 12)])
def test_a_chain_uses_no_dead_coupler_and_no_swap(fake, size):
    backend = fake()
    isa = generate_edpec_pass_manager(backend).run(ghz(size))
    assert len(layered(isa).layers) == len(couplers(isa)) == size - 1
    assert worst_error(isa, backend) < 0.5


def test_swaps_go_round_dead_couplers():
    backend = FakeFez()
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(qaoa(30))
    assert worst_error(isa, backend) < 0.5


@pytest.mark.parametrize("barriers", [False, True])
@pytest.mark.parametrize("add_checks", [None, "mediators", "auto"])
def test_every_pipeline_avoids_a_dead_coupler_and_a_dead_qubit(barriers, add_checks):
    backend = broken((0, 1))
    backend.target["measure"][3,].error = 0.5
    circuit = rzz_chain(3, 1)
    if barriers:
        circuit.barrier()
    circuit.compose(rzz_chain(3, 1), inplace=True)
    isa = generate_edpec_pass_manager(backend, add_checks=add_checks).run(circuit)
    assert min(layered(isa).qubits) > 3


def test_dead_parts_of_the_users_own_layout_are_named():
    backend = broken((1, 2))
    backend.target["sx"][3,].error = 1
    manager = generate_edpec_pass_manager(backend, initial_layout=[1, 2, 3])
    with pytest.warns(EDPECWarning, match=r"dead parts.*coupler 1-2, qubit 3\."):
        assert manager.run(ghz(3)).layout.final_index_layout() == [1, 2, 3]


def test_a_circuit_too_wide_for_the_live_part_is_still_compiled():
    with pytest.warns(EDPECWarning, match="coupler 4-5"):
        isa = generate_edpec_pass_manager(broken((4, 5)), seed_transpiler=1).run(qaoa(8))
    assert (4, 5) in couplers(isa)


@pytest.mark.parametrize("quiet", [0, 3, 6])
def test_a_models_rates_choose_the_qubits(quiet):
    layers = [[(q, q + 1) for q in range(start, 8, 2)] for start in (0, 1)]
    noise = model(layers, lambda pair: 0.001 if pair[0] in (quiet, quiet + 1) else 0.05)
    isa = generate_edpec_pass_manager(device("cz"), noise=noise).run(rzz_chain(3))
    assert layered(isa).qubits == (quiet, quiet + 1, quiet + 2)


@pytest.mark.parametrize("backend", [None, device("cz", 5)])
def test_a_models_layers_are_used_where_they_fit(backend):
    layers = [[(0, 1), (3, 4)], [(1, 2)], [(2, 3)]]
    manager = generate_edpec_pass_manager(backend, noise=model(layers, lambda pair: 0.01))
    found = {pairs for _, pairs in layered(manager.run(rzz_chain(5))).layer_keys}
    assert found == set(map(tuple, layers))


@pytest.mark.parametrize("barriers", [False, True])
def test_a_short_chain_leaves_the_first_qubits_for_quieter_ones(barriers):
    backend, circuit = FakeBoston(), QuantumCircuit(7)
    step, site = trotter.ising(trotter.chain(7), 1, 0.9, 0.5, 3)
    for _ in range(10):
        circuit.compose(step, inplace=True)
        if barriers:
            circuit.barrier()
    isa = generate_edpec_pass_manager(backend, add_checks=None).run(circuit)
    (plan,) = EDPECEstimator(backend).plan([(isa, site.apply_layout(isa.layout))])
    assert plan.overhead < 8


@pytest.mark.parametrize("add_checks", [None, "mediators"])
@pytest.mark.parametrize("seed", range(6))
def test_a_stored_model_brings_back_its_qubits_and_layers(seed, add_checks):
    """The model is of some other place, and its layers are not those of their mirror image."""
    rng, backend, circuit = np.random.default_rng(seed), device("cz"), QuantumCircuit(5)
    order = rng.permutation(4).tolist()
    for _ in range(2):
        for layer in [order[:1], order[1:]] if seed % 2 else [[0, 3], [1], [2]]:
            circuit.rx(0.4, circuit.qubits)
            for qubit in layer:
                circuit.rzz(0.7, qubit, qubit + 1)
            if seed % 3 == 0:
                circuit.barrier()
    places = 2 * np.arange(5) if add_checks else rng.integers(5) + np.arange(5)
    make = partial(generate_edpec_pass_manager, backend, add_checks=add_checks)
    first = make(initial_layout=places[:: rng.choice([1, -1])].tolist()).run(circuit)
    again = make(noise=synthetic_noise(first, seed=seed)).run(circuit)
    assert set(layered(again).layer_keys) == set(layered(first).layer_keys)
    site = SparsePauliOp("IIIXY")
    placed = site.apply_layout(again.layout)
    assert exact(unboxed(again), [placed]) == pytest.approx(exact(circuit, [site]))


def test_qubits_that_the_user_chose_by_number_stay():
    circuit = QuantumCircuit(9).compose(rzz_chain(3), [5, 6, 7])
    isa = generate_edpec_pass_manager(device("cz")).run(circuit)
    assert layered(isa).qubits == (5, 6, 7)
