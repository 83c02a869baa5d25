"""Input that is easy to get silently wrong."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import PermutationGate, RYGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from samplomatic.transpiler.passes import InlineBoxes

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECOptions,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.execution.simulator import device as simulator
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.support.common import (
    RAW,
    budget,
    exact,
    gadget,
    gate_noise,
    overspends,
    sigmas,
    simulated,
)

PAIRS = [(0, 2), (1, 2)]


def phased_bell():
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.rz(1, 0)
    circuit.measure([0, 1], [0, 1])
    return circuit


def noiseless(isa, label):
    pub = isa, SparsePauliOp(label).apply_layout(isa.layout)
    return simulated(synthetic_noise(isa, 0), **RAW).run([pub]).result()[0]


def test_phases_before_final_measurements_are_kept_or_refused():
    backend = GenericBackendV2(3, seed=1)
    ours = generate_edpec_pass_manager(backend, optimization_level=3).run(phased_bell())
    assert sigmas(noiseless(ours, "XX"), np.cos(1)) < 4
    preset = generate_preset_pass_manager(2, backend, scheduling_method="stpec").run(phased_bell())
    assert noiseless(preset, "ZZ").data.evs == 1
    with pytest.raises(EDPECError, match=r"dropped phases.*generate_edpec_pass_manager"):
        noiseless(preset, "XX")


def test_repeated_final_measurements_are_all_final():
    circuit = phased_bell()
    circuit.measure_all()
    assert sigmas(noiseless(circuit, "XX"), np.cos(1)) < 4


def test_abstract_operations_are_synthesised_and_opaque_ones_refused():
    circuit = QuantumCircuit(3)
    circuit.append(PermutationGate([1, 2, 0]), range(3))
    circuit.append(RYGate(0.4).control(2, annotated=True), range(3))
    assert Operator(InlineBoxes()(generate_edpec_pass_manager().run(circuit))).equiv(circuit)
    circuit.append(Gate("mystery", 2, []), [0, 1])
    with pytest.raises(EDPECError, match=r"'mystery' on qubits \[0, 1\] has no definition"):
        generate_edpec_pass_manager().run(circuit)


@overspends
def test_poor_readout_is_budgeted_for_or_warned_of():
    device = PauliNoiseSimulator(PhysicalNoise(readout=dict.fromkeys(range(4), 0.1)), 1)
    circuit = QuantumCircuit(4)
    circuit.ry(0.5, range(4))
    assert (
        EDPECEstimator(device).run([(circuit, "ZZZZ")], precision=0.02).result()[0].data.stds
        < 0.022
    )
    estimator = EDPECEstimator(device, {"noise": PhysicalNoise(), "seed": 1})
    assert estimator.run([(circuit, "ZZZZ")], precision=0.02).result()[0].data.stds < 0.022
    estimator.options.adaptive = False
    with pytest.warns(EDPECWarning, match="miss the precision"):
        estimator.run([(circuit, "ZZZZ")]).result()


def test_a_model_with_perfect_readout_still_calibrates():
    noise = gate_noise(PAIRS, {}, readout=dict.fromkeys(range(3), 0))
    assert (
        sigmas(simulated(noise).run([(gadget(), "IIX")]).result()[0], exact(gadget(), ["IIX"])) < 4
    )


def test_readout_that_nothing_corrects_is_bounded_or_warned_of():
    noise = gate_noise(PAIRS, {}, readout=dict.fromkeys(range(3), 0.05))
    (plan,) = simulated(noise, measure_mitigation=False).plan([(gadget(), "IIX")])
    assert plan.bias_bounds == pytest.approx(0.1, abs=1e-6)


def test_update_merges_nested_options():
    options = EDPECOptions(executor={"max_execution_time": 60}, learning={"num_randomizations": 8})
    options.update(executor={"environment": {"job_tags": ["a"]}}, learning={"depths": [2, 4]})
    assert (options.executor.max_execution_time, options.executor.environment.job_tags) == (
        60,
        ["a"],
    )
    assert (options.learning.num_randomizations, options.learning.depths) == (8, (2, 4))


def test_degenerate_pubs():
    estimator = simulated(gate_noise(PAIRS, {}))
    assert estimator.run([(gadget(), [])]).result()[0].data.evs.shape == (0,)
    with pytest.raises(EDPECError, match="PUB 0: A gate's angle is not a finite"):
        estimator.run([(gadget(theta=1 / Parameter("a")), "IIX", [0])])
    (plan,) = EDPECEstimator(estimator.mode, RAW).plan([(gadget(), "IIX")])
    assert (plan.rough, plan.overhead) == (True, 1)


def test_a_slow_simulation_is_announced(monkeypatch):
    monkeypatch.setattr(simulator, "_PATIENCE", 0)
    lattice = IsingLattice.from_edges([(k, k + 1) for k in range(14)])
    estimator = simulated(synthetic_noise(lattice.circuit(1)), **RAW, **budget(2, 1))
    with pytest.warns(EDPECWarning, match="minutes of one core"):
        estimator.run([(lattice.circuit(1), lattice.magnetisation())])
