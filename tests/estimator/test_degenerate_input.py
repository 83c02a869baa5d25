"""Terms that cancel, gates that need numbers, and costs beyond floating point."""

import logging

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import HamiltonianGate
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector

from qiskit_stpec import EDPECError, PhysicalNoise, generate_edpec_pass_manager, learn_noise
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.run import log
from qiskit_stpec.strategy.cost import local_overhead
from tests.support import trotter
from tests.support.common import simulated
from tests.transpiler.support import device

CIRCUIT = QuantumCircuit(2)
CIRCUIT.ry(0.8, 0)
CIRCUIT.cx(0, 1)
CIRCUIT.ry(0.5, 0)
NOISE = synthetic_noise(CIRCUIT)
SUMS = {
    "projectors that cancel": [("10", 1), ("11", 1), ("IX", 0.5)],
    "a projector less its Pauli": [("0I", 2), ("ZI", -1), ("IX", 1)],
    "all outcomes": [(a + b, 1) for a in "01" for b in "01"],
    "another basis": [("I+", 1), ("I-", 1), ("Zr", 1), ("Zl", 1)],
    "rounding": [("0I", 0.1), ("0I", 0.2), ("1I", 0.3), ("IX", 1)],
    "repeats": [("ZZ", 1), ("ZZ", 1), ("XI", 1), ("XI", -1)],
    "a zero": [("ZZ", 0), ("IX", 1)],
}


@pytest.mark.parametrize("noise", [NOISE, None])
def test_terms_that_cancel_vanish_or_repeat_give_the_value_of_the_rest(noise):
    observables = [SparseObservable.from_list(terms) for terms in SUMS.values()]
    observables += [SparsePauliOp(["ZZ", "ZZ", "IX"], [1, -1, 1]), {"10": 1, "11": 1}]
    as_paulis = [
        SparseObservable.from_list(list(o.items())) if isinstance(o, dict) else SparseObservable(o)
        for o in observables
    ]
    truth = [
        Statevector(CIRCUIT).expectation_value(SparsePauliOp.from_sparse_observable(o)).real
        for o in as_paulis
    ]
    estimator = simulated(NOISE)
    estimator.options.noise = noise
    job = estimator.run(
        [(CIRCUIT, o) for o in observables] + [(CIRCUIT, observables)], precision=0.03
    )
    *single, joint = job.result()
    evs, stds = (np.array([r.data[name] for r in single]) for name in ("evs", "stds"))
    assert (np.abs(evs - truth) <= 4 * stds + 1e-12).all() and stds.max() < 0.04
    assert (np.abs(joint.data.evs - truth) <= 4 * joint.data.stds + 1e-12).all()
    # All outcomes together have the chance 1, which takes no shot.
    assert single[2].metadata["total_shots"] == 0
    assert job.reanalyse(observables[0]).data.evs == pytest.approx(evs[0])


TIME = Parameter("t")
UNBOUND = {
    "one qubit": lambda: HamiltonianGate(np.array([[0, 1], [1, 0]]), TIME),
    "two qubits": lambda: HamiltonianGate(np.diag([1, -1, -1, 1]), TIME),
}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("name", UNBOUND)
def test_a_gate_that_needs_numbers_asks_to_be_bound(name, nested):
    gate, circuit = UNBOUND[name](), QuantumCircuit(2)
    circuit.append(gate, range(gate.num_qubits))
    if nested:
        inner, circuit = circuit, QuantumCircuit(2)
        with circuit.box():
            circuit.compose(inner, inplace=True)
    estimator = simulated(PhysicalNoise())
    attempts = [
        lambda: estimator.run([(circuit, "ZZ", [[0.2], [0.6]])]),
        lambda: learn_noise(estimator.mode, circuit),
        *(
            lambda b=backend, o=options: generate_edpec_pass_manager(b, **o).run(circuit)
            for backend in (None, device("cz", 2))
            for options in ({}, {"optimization_level": 0}, {"add_checks": "auto"})
        ),
    ]
    for attempt in attempts:
        with pytest.raises(EDPECError, match="assign_parameters"):
            attempt()


@pytest.mark.parametrize("options", [{}, {"shading": "estimated"}, {"shading": False, "order": 2}])
def test_a_hopeless_circuit_is_costed_without_overflow(options):
    circuit, observable = trotter.ising(trotter.chain(3), 60, 0.6, 0.9, 1)
    noise = synthetic_noise(circuit, 20)
    estimator = simulated(noise, **options)
    assert estimator.plan([(circuit, observable)])[0].total_shots > 1e15
    with pytest.raises(EDPECError):
        estimator.run([(circuit, observable)])
    endless, _ = trotter.ising(trotter.chain(3), 400, 0.6, 0.9, 1)
    with pytest.raises(EDPECError, match=r"overhead of 10\^"):
        estimator.plan([(endless, observable)])


def test_the_pass_manager_costs_a_hopeless_circuit_without_overflow():
    circuit, _ = trotter.heisenberg(8, 10, 1.0, 0)
    isa = generate_edpec_pass_manager(
        add_checks="mediators", check_every=2, checks="symmetries"
    ).run(circuit)
    assert local_overhead(isa, [1], model_of(synthetic_noise(isa, 20)), None) > 1e15


@pytest.mark.parametrize("long", [False, True])
def test_each_round_has_a_line_in_the_log(long, caplog, capsys, monkeypatch):
    monkeypatch.setattr(log, "_LONG", 0 if long else 1e9)
    job = simulated(NOISE).run([(CIRCUIT, "IX")], precision=0.003)
    rounds = job.result()[0].metadata["rounds"]
    assert rounds > 1 and capsys.readouterr().err.count("Round") == long * rounds
    with caplog.at_level(logging.INFO, "qiskit_stpec"):
        job = simulated(NOISE).run([(CIRCUIT, "IX")], precision=0.003)
        shots = job.result()[0].metadata["total_shots"]
        job.result()
    assert len(caplog.messages) == rounds and not capsys.readouterr().err
    assert caplog.messages[-1].startswith(f"Round {rounds}: {shots:,} shots")
    assert caplog.messages[-1].endswith("aiming at 0.003")
