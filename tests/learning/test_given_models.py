"""A run learns what a given model lacks, and keeps the rest."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.noise.physical import as_physical, model_of
from tests.support import hardware
from tests.support.common import checked_midway, exact, gadget, gate_noise, quietly, sigmas
from tests.support.devices import altered
from tests.support.runs import kinds_by_round

PAIRS = [(0, 2), (1, 2)]
FLIPS = {"preparation": {0: 0.02, 1: 0.07, 2: 0.01}, "readout": {0: 0.01, 1: 0.05, 2: 0.03}}
DEVICE = gate_noise(PAIRS, {"XZ": 0.01, "ZY": 0.005, "YX": 0.005}, **FLIPS)
BARE = PhysicalNoise(DEVICE.layers)
OBSERVABLES = ["IIX", "IZZ", "IYZ"]
PUB, TRUTH = (gadget(), OBSERVABLES), exact(gadget(), OBSERVABLES)


def estimator(given, device=DEVICE, seed=1, **options):
    return EDPECEstimator(
        PauliNoiseSimulator(device, seed), {"noise": given, "seed": seed, **options}
    )


def weighed_by(job):
    return job._run.reduction.tallies[0].model


def assert_flips(model, device, names=("preparation", "readout")):
    """Each flip is within four of its own errors, which are small beside the flips."""
    for name in names:
        for qubit, chance in getattr(device, name).items():
            errors = model.deviations_of_flip(name, qubit)
            std = 0 if errors is None else np.sqrt(np.mean(errors**2))
            assert abs(getattr(model, name)[qubit] - chance) <= 4 * std < 0.045, (name, qubit)


@pytest.mark.parametrize("stated", [(), ("readout",), ("preparation",)])
def test_the_lacking_flips_are_learned_and_the_rest_is_kept(stated):
    given = PhysicalNoise(DEVICE.layers, **{name: FLIPS[name] for name in stated})
    job = estimator(given).run([PUB], precision=0.004)
    (result,), model = job.result(), weighed_by(job)
    assert sigmas(result, TRUTH).max() < 3.5 and result.data.stds.max() < 0.0045
    assert result.metadata["model_stds"].max() > 0
    assert_flips(model, DEVICE)
    assert as_physical(model).layers == DEVICE.layers
    assert all(getattr(model, name) == FLIPS[name] for name in stated)


def test_flips_that_are_stated_as_zero_are_believed():
    zeros = dict.fromkeys(range(3), 0)
    given = PhysicalNoise(DEVICE.layers, readout=zeros, preparation=zeros)
    result = quietly(estimator(given), PUB, 0.004)
    assert result.metadata["learning_shots"] == 0 and sigmas(result, TRUTH).max() > 5


def test_it_is_planned_and_costs_far_less_than_learning_everything():
    device = synthetic_noise(deep := gadget(steps=6))
    flips, whole = (
        estimator(given, device).plan([(deep, "IIX")], 0.003)[0]
        for given in (PhysicalNoise(device.layers), None)
    )
    assert 0 < flips.learning_shots < whole.learning_shots / 2


def test_what_can_move_no_value_is_not_learned():
    wide = QuantumCircuit(4).compose(gadget(), range(3))
    unread = PhysicalNoise(DEVICE.layers, preparation=FLIPS["preparation"])
    for given, pub, options in [
        (DEVICE, (wide, "ZIIX"), {}),  # TREX corrects a qubit that has no gate.
        (unread, PUB, {"post_select": False}),  # It also corrects a bit that no check reads.
        (BARE, PUB, {"order": 0}),
    ]:
        assert estimator(given, **options).plan([pub])[0].learning_shots == 0


def test_the_idle_noise_of_a_lacking_measure_layer_is_learned():
    circuit = QuantumCircuit(3, 4)
    circuit.ry(1.0, 0), circuit.cz(0, 1)
    for bit in range(4):
        circuit.barrier(), circuit.h(2), circuit.measure(2, bit)
    circuit.barrier(), circuit.h(2), circuit.cz(0, 1)
    given = gate_noise([(0, 1)], {"ZZ": 0.001})
    idle = {"gate": "measure", "pairs": [[2]], "generators": [["Z", [0], 0.02]]}
    device = PhysicalNoise([*given.layers, idle])
    (result,) = estimator(given, device).run([(circuit, "IIX")], precision=0.01).result()
    # The layer takes 0.12 off the value.
    assert sigmas(result, np.sin(1)) < 3.5 and result.data.stds < 0.011


def test_the_flips_of_mid_circuit_measurements_and_resets_are_learned():
    full = synthetic_noise(circuit := checked_midway())
    own = {"mid_circuit_readout": {2: 0.06}, "reset": {2: 0.04}}
    device = PhysicalNoise(full.layers, **FLIPS, **own)
    job = estimator(PhysicalNoise(full.layers), device).run([(circuit, "IIX")], precision=0.004)
    assert sigmas(job.result()[0], exact(gadget(steps=2), ["IIX"])) < 3.5
    assert_flips(weighed_by(job), device, own)


def test_the_flips_are_learned_through_rzz_gates_whose_stated_errors_hold():
    circuit = QuantumCircuit(3)
    for _ in range(2):
        circuit.rx(0.7, range(3)), circuit.rzz(0.9, [0, 1], [1, 2])
    isa = generate_edpec_pass_manager(fractional=True).run(circuit)
    layers = synthetic_noise(isa).layers
    device = PhysicalNoise(layers, **FLIPS)
    job = estimator(PhysicalNoise(layers), device).run([(isa, "IZZ")], precision=0.004)
    assert sigmas(job.result()[0], exact(circuit, ["IZZ"])) < 3.5
    assert_flips(weighed_by(job), device)
    assert "angles" not in kinds_by_round(job)[0]


def test_a_part_of_a_wider_layer_with_faults_on_three_qubits_is_held():
    generators = [["XXZ", [0, 1, 2], 0.02], ["ZX", [1, 3], 0.01], ["XXZ", [0, 1, 2], 0.01]]
    layers = [{"gate": "cz", "pairs": [[0, 1], [3, 4]], "generators": generators}]
    circuit = QuantumCircuit(4)
    circuit.ry(0.5, range(4)), circuit.cz(0, 1)
    device = PhysicalNoise(layers, preparation={0: 0.03, 1: 0.01}, readout={0: 0.01, 1: 0.04})
    job = estimator(PhysicalNoise(layers), device).run([(circuit, "XZZZ")], precision=0.005)
    assert sigmas(job.result()[0], exact(circuit, ["XZZZ"])) < 3.5
    assert_flips(weighed_by(job), device)


def test_a_stated_error_of_a_gate_moves_the_flips_that_are_learned_through_it():
    # A flip of qubit 2 before its gate is a flip at its preparation, so an error in the one
    # is partly made up for by the other.
    given = model_of(gate_noise([(0, 2)], {"ZX": 0.01, "XI": 0.01}))
    errors = np.outer([0.004, 0], [1, -1, 1])
    given = replace(given, layers=(replace(given.layers[0], deviations=errors),))
    circuit = QuantumCircuit(3)
    circuit.ry(0.6, [0, 2]), circuit.cz(0, 2)
    bare = as_physical(replace(given, flips={}))
    job = estimator(bare, as_physical(given)).run([(circuit, "XIX")], precision=0.003)
    job.result()
    model = weighed_by(job)
    stated, caused = model.layers[0].deviations[0], model.deviations_of_flip("preparation", 2)
    assert np.abs(stated) == pytest.approx(0.004) and len(stated) % 3 == 0
    assert stated @ caused / (stated @ stated) < -0.1


def test_it_is_kept_between_runs_and_in_a_pickle_but_only_for_that_model():
    first = estimator(BARE)
    before = first.plan([PUB], 0.02)[0].learning_shots
    first.run([PUB], precision=0.003).result()
    assert first.noise == BARE
    for each in first, pickle.loads(pickle.dumps(first)):
        job = each.run([PUB], precision=0.02)
        assert sigmas(job.result()[0], TRUTH).max() < 3.5
        assert "learning" not in set().union(*kinds_by_round(job))
    first.options.noise = PhysicalNoise(altered(DEVICE, 1.01).layers)
    assert first.plan([PUB], 0.02)[0].learning_shots == pytest.approx(before, rel=0.1)
    first.options.noise = None
    assert first.noise is None


def test_kept_flips_that_have_drifted_are_learned_afresh():
    own = estimator(BARE)
    own.run([PUB], precision=0.004).result()
    own.mode = PauliNoiseSimulator(altered(DEVICE, preparation=dict.fromkeys(range(3), 0.12)), 1)
    with pytest.warns(EDPECWarning, match="learned it afresh"):
        (result,) = own.run([PUB], precision=0.01).result()
    assert sigmas(result, TRUTH).max() < 3.5


def test_a_saved_run_is_analysed_by_the_same_completed_model(tmp_path):
    job = estimator(BARE).run([PUB], precision=0.01)
    (result,) = job.result()
    job.save(tmp_path / "run.stpec")
    again = EDPECJob.load(tmp_path / "run.stpec").reanalyse()
    assert again.data.evs == pytest.approx(result.data.evs)
    assert again.metadata["model_stds"] == pytest.approx(result.metadata["model_stds"])


def test_a_recovered_run_is_too(cloud):
    backend, _ = cloud
    job = hardware.estimator_on(backend, noise=PhysicalNoise(hardware.MODEL["layers"])).run(
        [hardware.PUB]
    )
    (result,) = job.result()
    (again,) = EDPECJob.recover(job.job_ids, backend.service).result()
    assert result.metadata["learning_shots"] > 0
    assert again.data.evs == pytest.approx(result.data.evs)
    assert again.data.stds == pytest.approx(result.data.stds)


def test_a_model_that_cannot_be_completed_says_why():
    spacetime = [{"rate": 0.01, "parts": [[0, "X", [0]], [1, "X", [0]]]}]
    with pytest.warns(EDPECWarning, match="lacks the preparation .* beside spacetime"):
        estimator(PhysicalNoise(DEVICE.layers, spacetime=spacetime)).plan([PUB])
    with pytest.raises(EDPECError, match="no entry for the cz layer on 1-2"):
        estimator(PhysicalNoise(DEVICE.layers[:1])).plan([PUB])
