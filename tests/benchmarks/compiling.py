"""python -m tests.benchmarks.compiling"""

import json
import warnings
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    PauliEvolutionGate,
    efficient_su2,
    get_standard_gate_name_mapping,
    qaoa_ansatz,
)
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import LieTrotter
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECWarning, generate_edpec_pass_manager
from qiskit_stpec.library import load_workload
from qiskit_stpec.strategy.cost import local_overhead
from tests.benchmarks.common import main, seconds
from tests.support import trotter, tutorials
from tests.support.common import layered

DATA = Path(__file__).parents[1] / "data"


def kicked_ising(edges, steps=5):
    circuit = QuantumCircuit(1 + max(map(max, edges)))
    for _ in range(steps):
        circuit.rx(0.6, circuit.qubits)
        for a, b in edges:
            circuit.rzz(-np.pi / 2, a, b)
    return circuit


def rzz_chain(size, steps=4):
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(0.6, circuit.qubits)
        for qubit in range(size - 1):
            circuit.rzz(0.5, qubit, qubit + 1)
    return circuit


def xxz_chain(size, steps=4, time=0.8):
    """From the Néel state, with the even bonds' terms first."""
    bonds = sorted(range(size - 1), key=lambda bond: bond % 2)
    couplings = {"XX": 1, "YY": 1, "ZZ": 0.5}
    terms = [(p, [bond, bond + 1], c) for bond in bonds for p, c in couplings.items()]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, size)
    circuit = QuantumCircuit(size)
    circuit.x(range(0, size, 2))
    gate = PauliEvolutionGate(hamiltonian, time, synthesis=LieTrotter(reps=steps))
    circuit.append(gate, circuit.qubits)
    return circuit


def lucj():
    tree = json.loads((DATA / "n2-small.json").read_text())
    circuit, gates = QuantumCircuit(tree["num_qubits"]), get_standard_gate_name_mapping()
    for name, qubits, angles in tree["gates"]:
        circuit.append(gates[name].base_class(*angles), qubits)
    return circuit


def qaoa(size, seed=1):
    """Two rounds of MaxCut on a random graph with three edges at each node."""
    rng = np.random.default_rng(seed)
    while True:
        edges = {tuple(sorted(e)) for e in rng.permutation(3 * size).reshape(-1, 2) % size}
        if len(edges) == 3 * size // 2 and all(a != b for a, b in edges):
            break
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1) for edge in sorted(edges)], size)
    return qaoa_ansatz(cost, reps=2)


def ghz(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    circuit.cx(range(size - 1), range(1, size))
    return circuit


def circuits(backend, small):
    if small:
        return {"rzz chain of 6": rzz_chain(6, 2), "XXZ chain of 4": xxz_chain(4, 1)}
    edges = backend.coupling_map.graph.to_undirected(multigraph=False).edge_list()
    return {
        "Kicked Ising on the whole device": kicked_ising(edges),
        "rzz chain of 20": rzz_chain(20),
        "XXZ chain of 50": xxz_chain(50),
        "LUCJ for N₂": lucj(),
        "QAOA on 40 nodes": qaoa(40),
        "efficient_su2 on 30 qubits": efficient_su2(30),
        "GHZ state of 40": ghz(40),
        "The paper's lattice, six steps": load_workload("ising49").lattice.plain_circuit(6),
    }


def counts(isa):
    """The two-qubit gates and the distinct layers that the Estimator finds."""
    keys = layered(isa).layer_keys
    return sum(len(pairs) for _, pairs in keys if len(pairs[0]) == 2), len(set(keys))


def overhead(isa, backend):
    return local_overhead(isa, isa.layout.final_index_layout(), None, backend.target)


def beside_qiskit(circuit, backend, repeats):
    managers = (
        generate_edpec_pass_manager(backend, seed_transpiler=1),
        generate_preset_pass_manager(3, backend, seed_transpiler=1),
    )
    results = [manager.run(circuit) for manager in managers]
    ours, theirs = (seconds(lambda m=m: m.run(circuit), repeats) for m in managers)
    figures = [
        "{} gates, {} distinct layers, Γ {:.3g}".format(*counts(isa), overhead(isa, backend))
        for isa in results
    ]
    return f"{'; level 3: '.join(figures)}; {ours:.3g} s, {ours / theirs:.2f} times level 3's"


def beside_fixed_pipelines(circuit, backend, periods):
    def cost(**options):
        manager = generate_edpec_pass_manager(backend, seed_transpiler=1, **options)
        try:
            return overhead(manager.run(circuit), backend)
        except EDPECError:
            return np.inf

    fixed = [cost(checks=checks, add_checks=None) for checks in ("auto", "symmetries")]
    for period in None, *periods:
        fixed.append(cost(checks="symmetries", add_checks="mediators", check_every=period))
        if fixed[-1] == np.inf:
            break
    auto = cost()
    return f"Γ {auto:.3g}, {auto / min(fixed):.3f} times the least of {[f'{x:.3g}' for x in fixed]}"


def levels(small):
    """The default pass manager beside Qiskit's level 3, and "auto" beside the fixed pipelines."""
    backend = FakeBoston()
    for name, circuit in circuits(backend, small).items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(dead parts|found no rzz)", EDPECWarning)
            rows = [
                (name, beside_qiskit(circuit, backend, 1 if small else 5)),
                ("  auto", beside_fixed_pipelines(circuit, backend, [] if small else [1, 2, 3, 4])),
            ]
        yield from rows


def defaults(small):
    """The default beside add_checks=None on IBM's tutorials: the bill and the time."""
    backend = FakeBoston()
    for workload in [tutorials.heisenberg_vqe] if small else tutorials.WORKLOADS:
        circuit, observables, precision = workload(backend)
        bills, times = [], []
        for options in {}, {"add_checks": None}:

            def transpiled(circuit=circuit, options=options):
                manager = generate_edpec_pass_manager(backend, seed_transpiler=1, **options)
                return manager.run(circuit)

            isa = transpiled()
            times.append(seconds(transpiled, 1 if small else 3))
            pub = isa, [observable.apply_layout(isa.layout) for observable in observables]
            (plan,) = EDPECEstimator(backend).plan([pub], precision)
            bills.append(plan.expected_qpu_seconds)
        yield (
            workload.__name__,
            "expects {:.4g} s of QPU time against {:.4g} s; ".format(*bills)
            + f"transpiles in {times[0]:.2f} s, {times[0] / times[1]:.2f} times as long",
        )


def curve(small):
    """The time to transpile a curve's circuits together, and what has to be learned for them."""
    width, depths = (4, 2) if small else (20, 10)
    edges, manager = trotter.chain(width), generate_edpec_pass_manager(FakeBoston())
    points = [trotter.ising(edges, steps + 1, 0.4, 0.4, 0)[0] for steps in range(depths)]
    layers = {key for isa in manager.run(points) for key in layered(isa).layer_keys}
    took = seconds(lambda: manager.run(points), 1 if small else 3)
    yield f"{depths} Ising chains of {width}", f"{took:.2f} s, {len(layers)} distinct layers in all"


PARTS = {part.__name__: part for part in (levels, defaults, curve)}


def measure(small):
    """What the pass manager's circuits cost, and how long it takes to make them."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
