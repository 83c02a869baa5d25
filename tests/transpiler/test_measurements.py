"""No layout, level or seed changes which measurements are final, and so no value."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit import Measure
from qiskit.quantum_info import DensityMatrix, Kraus, SparsePauliOp, partial_trace
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

from qiskit_stpec import EDPECError, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from tests.support.common import layered, quiet, sigmas, simulated, unboxed
from tests.transpiler.support import device, task_of

SIZE = 4
DEPHASE = Kraus([np.diag([1, 0]), np.diag([0, 1])])


def observed_state(circuit, qubits):
    """The state of some qubits, with the measurements that nothing follows left out."""
    steps, followed = [], set()
    for step in reversed(unboxed(circuit).data):
        wires = {*step.qubits, *step.clbits}
        if step.name != "barrier" and (step.name != "measure" or wires & followed):
            steps.append(step)
            followed |= wires
    used = [circuit.qubits[qubit] for qubit in qubits]
    used += [qubit for qubit in circuit.qubits if qubit in followed and qubit not in used]
    state = DensityMatrix.from_int(0, (2,) * len(used))
    for step in reversed(steps):
        places = [used.index(qubit) for qubit in step.qubits]
        if step.name == "reset":
            state = state.reset(places)
        else:
            state = state.evolve(DEPHASE if step.name == "measure" else step.operation, places)
    return partial_trace(state, range(len(qubits), len(used))).data


def random_circuit(rng):
    """Qubits that are measured early, and then left alone, used again, or only seem to be."""
    circuit, live = QuantumCircuit(SIZE, SIZE), list(range(SIZE))
    for qubit in live:
        circuit.ry(rng.uniform(0.6, 2.4), qubit)
    while len(live) > 1:
        for _ in range(rng.integers(1, 4)):
            pair = rng.permutation(live)[:2].tolist()
            circuit.cx(*pair) if rng.random() < 0.7 else circuit.rzz(0.7, *pair)
        qubit, other = rng.permutation(live)[:2].tolist()
        circuit.measure(qubit, qubit if rng.random() < 0.8 else other)
        match rng.choice(["nothing", "x x", "cx cx", "swap", "reset"], p=[0.6, 0.1, 0.1, 0.1, 0.1]):
            case "x x":
                circuit.x([qubit, qubit])
            case "cx cx":
                circuit.cx([qubit, qubit], other)
            case "swap":
                circuit.swap(qubit, other)
            case "reset":
                circuit.reset(qubit)
        if rng.random() < 0.8:
            live.remove(qubit)
        if rng.random() < 0.5:
            circuit.barrier()
    return circuit


@pytest.mark.parametrize("seed", range(60))
def test_the_state_is_the_same_however_it_is_transpiled(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng)
    added = [None, None, None, "mediators", "auto"][seed % 5]
    options = {"optimization_level": seed % 4, "boxes": bool(rng.integers(2)), "add_checks": added}
    routing = {"routing_method": "sabre" if added else rng.choice([None, None, "basic"])}
    line = device("cz", SIZE + (circuit.count_ops().get("rzz", 0) if added else 0))
    expected = observed_state(circuit, range(SIZE))
    for backend, more in (None, {}), (line, routing):
        with quiet():
            manager = generate_edpec_pass_manager(backend, seed_transpiler=seed, **options, **more)
            isa = manager.run(circuit)
        places = isa.layout.final_index_layout()[:SIZE] if isa.layout else range(SIZE)
        assert observed_state(isa, places) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_measured_qubit_between_two_others_keeps_its_value(goes_on):
    circuit = QuantumCircuit(3, 3)
    circuit.ry(1.2, range(3))
    circuit.cx(1, [0, 2])
    truth = DensityMatrix(circuit).expectation_value(SparsePauliOp("IXI")).real
    circuit.measure(1, 1)
    if goes_on:
        circuit.x([1, 1])
    circuit.barrier()
    circuit.cx(0, 2)
    isa = generate_edpec_pass_manager(device("cz", 3), initial_layout=[0, 1, 2]).run(circuit)
    pub = isa, SparsePauliOp("IXI").apply_layout(isa.layout)
    result = simulated(synthetic_noise(isa)).run([pub], precision=0.03).result()[0]
    right, wrong = (0, truth) if goes_on else (truth, 0)
    assert sigmas(result, right) < 4 < sigmas(result, wrong)


def measured_between(measure, barrier):
    circuit = QuantumCircuit(3, 1)
    circuit.ry(1.2, range(3))
    circuit.cx(1, [0, 2])
    circuit.append(measure, [1], [0])
    if barrier:
        circuit.barrier()
    circuit.cx(0, 2)
    return circuit


@pytest.mark.parametrize("barrier", [False, True])
def test_a_devices_own_measurement_stays_final_too(barrier):
    backend = device("cz", 3)
    backend.target.add_instruction(MidCircuitMeasure(), {(q,): None for q in range(3)})
    manager = generate_edpec_pass_manager(backend, initial_layout=[0, 1, 2])
    read = layered(manager.run(measured_between(MidCircuitMeasure(), barrier)))
    assert {layer.gate for layer in read.layers} == {"cz"}


def with_pauli(isa, letter, qubit, size):
    observable = SparsePauliOp.from_sparse_list([(letter, [qubit], 1)], size)
    return task_of(isa, observable.apply_layout(isa.layout))


@pytest.mark.parametrize("plugin", [{}, {"scheduling_method": "stpec"}])
def test_x_is_refused_where_qiskit_has_routed_over_a_final_measurement(plugin):
    options = {"initial_layout": [0, 1, 2], "seed_transpiler": 1, "optimization_level": 1}
    isa = transpile(measured_between(Measure(), True), device("cz", 3), **options, **plugin)
    with pytest.raises(EDPECError, match=r"dropped phases.*generate_edpec_pass_manager"):
        with_pauli(isa, "X", 1, 3)
    with_pauli(isa, "Z", 1, 3)
    with_pauli(isa, "X", 0, 3)


def after_qiskit(way, circuit, level, seed):
    """The ways in which a circuit that Qiskit has transpiled reaches the Estimator."""
    backend = device("cz", circuit.num_qubits)
    options = {"scheduling_method": "stpec"} if way == "plugin" else {}
    preset = generate_preset_pass_manager(level, backend, seed_transpiler=seed, **options)
    if way == "post_scheduling":
        preset.post_scheduling = generate_edpec_pass_manager()
    with quiet():
        isa = preset.run(circuit)
    return generate_edpec_pass_manager().run(isa) if way == "afterwards" else isa


WAYS = "plugin", "post_scheduling", "afterwards", "alone"


@pytest.mark.parametrize("seed", range(32))
def test_after_qiskits_pipeline_a_value_is_right_or_refused(seed):
    """Diagonal gates, swaps and barriers come before and after early final measurements."""
    rng, circuit, live = np.random.default_rng(seed), QuantumCircuit(SIZE, SIZE), [*range(SIZE)]
    circuit.ry(1.2, live)
    while len(live) > 1:
        for name in rng.choice(["cx", "cz", "swap", "rz", "barrier"], 4):
            qubits = rng.permutation(live)[:2].tolist()
            getattr(circuit, name)(*{"rz": (1.0, live), "barrier": ()}.get(name, qubits))
        circuit.measure(qubit := live.pop(rng.integers(len(live))), qubit)
    isa = after_qiskit(WAYS[seed % 4], circuit, [0, 1, 2, 2, 3][seed % 5], seed)
    for qubit, place in enumerate(isa.layout.final_index_layout()):
        wrong = observed_state(isa, [place]) - observed_state(circuit, [qubit])
        assert np.diag(wrong) == pytest.approx(0, abs=1e-6)
        if abs(wrong[0, 1]) > 1e-6:
            with pytest.raises(EDPECError, match="dropped phases"):
                with_pauli(isa, "XY"[qubit % 2], qubit, SIZE)
    with_pauli(isa, "Z", 0, SIZE)


def phase_after_a_barrier():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.2, [0, 1])
    circuit.cx(0, 1)
    circuit.barrier()
    circuit.rz(2.0, [0, 1])
    circuit.measure(0, 0)
    return circuit


@pytest.mark.parametrize("way", WAYS)
def test_a_barrier_before_the_dropped_phase_does_not_hide_it(way):
    isa = after_qiskit(way, phase_after_a_barrier(), 2, 1)
    again = generate_edpec_pass_manager(device("cz"), initial_layout=[4, 3]).run(isa)
    with pytest.raises(EDPECError, match="dropped phases"):
        with_pauli(isa, "X", 0, 2)
    measured, other = isa.layout.final_index_layout()
    with pytest.raises(EDPECError, match="dropped phases"):
        with_pauli(again, "X", measured, 2)
    with_pauli(again, "X", other, 2)


def test_the_plugin_at_level_1_drops_no_phase_and_refuses_nothing():
    with_pauli(after_qiskit("plugin", phase_after_a_barrier(), 1, 1), "X", 0, 2)


def test_our_output_without_boxes_keeps_its_phases_through_qiskits_optimiser():
    circuit, backend = phase_after_a_barrier(), device("cz", 2)
    ours = generate_edpec_pass_manager(backend, boxes=False, initial_layout=[0, 1]).run(circuit)
    theirs = transpile(ours, backend, optimization_level=2, initial_layout=[0, 1])
    assert observed_state(theirs, [0, 1]) == pytest.approx(observed_state(circuit, [0, 1]))
