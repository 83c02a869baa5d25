"""What the plan is told of delays that are left out, and of gates that cancel."""

import json
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, transpile

from qiskit_stpec import generate_edpec_pass_manager
from tests.benchmarks.compiling import counts, rzz_chain
from tests.transpiler.support import changes, device

BACKEND = device("cz", 3)
WAYS = {
    "alone": lambda circuit: circuit,
    "stage": generate_edpec_pass_manager().run,
    "twice": lambda circuit: WAYS["stage"](WAYS["device"](circuit)),
    "device": generate_edpec_pass_manager(BACKEND).run,
    "level 0": generate_edpec_pass_manager(BACKEND, optimization_level=0).run,
    "qiskit": lambda circuit: transpile(circuit, BACKEND, optimization_level=3, seed_transpiler=1),
    "plugin": lambda circuit: transpile(
        circuit, BACKEND, optimization_level=3, seed_transpiler=1, scheduling_method="stpec"
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_delays_are_said_even_inside_a_block(way):
    circuit, wait = rzz_chain(3, 1), QuantumCircuit(1)
    assert not changes(WAYS[way](circuit))
    wait.delay(160)
    circuit.append(wait.to_instruction(), [1])
    circuit.delay(320, 0)
    assert "delays (2) are left out" in changes(WAYS[way](circuit))


@pytest.mark.filterwarnings("ignore:The optimiser has merged")
@pytest.mark.parametrize("way", ["stage", "twice", "device", "qiskit", "plugin"])
def test_an_echo_that_cancels_is_said_and_the_remedy_keeps_its_gates(way):
    half = rzz_chain(3, 1)
    echo, kept = half.compose(half.inverse()), half.copy()
    kept.barrier()
    kept.compose(half.inverse(), inplace=True)
    assert "barrier between its halves" in changes(WAYS[way](echo))
    assert counts(isa := WAYS[way](kept))[0] == 8 and not changes(isa)


@pytest.mark.parametrize("way", ["alone", "stage", "twice", "device"])
def test_a_circuit_that_never_had_a_two_qubit_gate_is_no_echo(way):
    circuit = QuantumCircuit(3)
    circuit.h(circuit.qubits)
    assert not changes(WAYS[way](circuit))


def test_version_3_of_the_annotation_opens():
    circuit = QuantumCircuit(2)
    sample = Path(__file__).parents[1] / "data" / "annotation-v3.json"
    circuit.metadata = json.loads(sample.read_text())
    assert "delays (1)" in changes(circuit) and "gates cancelled" in changes(circuit)
