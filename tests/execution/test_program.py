"""What is sent to Runtime: one template for each skeleton, and everything else as arguments."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.utils.utils import is_isa_circuit
from scipy.stats import chi2

from qiskit_stpec.execution.backend.forms import RZ_SX
from qiskit_stpec.execution.backend.twirl import twirl
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import Experiment
from qiskit_stpec.execution.runtime.samplex import ANGLES, CLIFFORD_GATES, PAULIS
from qiskit_stpec.execution.splitting import OWN_ITEM_FROM
from qiskit_stpec.library import load_workload
from qiskit_stpec.spacetime.circuit import Layer, LayeredCircuit
from qiskit_stpec.spacetime.layering import find_layers
from qiskit_stpec.spacetime.pulses import fold_gates
from qiskit_stpec.spacetime.reader import read_slices
from tests.benchmarks import load
from tests.execution.cases import (
    CZ,
    exact_distribution,
    flipped,
    random_experiment,
    random_skeleton,
    serialised,
    through_the_converter,
    unpacked,
)
from tests.support.cloud import Chip, connect
from tests.support.common import layered
from tests.support.executor import through_the_executor
from tests.support.service import Service, StandInSession

LAYERS = [
    Layer("ecr", ((2, 0),)),
    Layer("measure", ((0,), (2,))),
    Layer("cx", ((1, 0),)),
    Layer("reset", ((1,),)),
    Layer("cz", ((1, 2),)),
    Layer("cx", ((1, 2),)),
]


def misfit(experiment, outcomes):
    """The chance of a χ² as large as that of each randomization against its exact answer."""
    bits, total, cells = unpacked(outcomes), 0, 0
    for row in range(experiment.randomizations):
        expected = outcomes.shots * exact_distribution(experiment, row)
        counts = np.bincount(2 ** np.arange(len(bits)) @ bits[:, row], minlength=len(expected))
        total += ((counts - expected) ** 2 / np.maximum(expected, 3)).sum()
        cells += (expected > 1e-9).sum()
    return chi2.sf(total, cells)


@pytest.mark.parametrize("path", ["rehearsal", "executor", "service"])
@pytest.mark.parametrize("seed", range(3))
def test_experiments_that_share_a_template_each_give_their_exact_answer(
    seed, path, tmp_path, monkeypatch
):
    if path == "executor":
        through_the_executor(monkeypatch)
    rng = np.random.default_rng(seed)
    skeletons = [
        random_skeleton(rng, (1, 2, 4), [LAYERS[i] for i in rng.permutation(6)], 24),
        random_skeleton(rng, (1, 2, 4), LAYERS[::2], 0),
        random_skeleton(rng, (3,), [], 2),
    ]
    experiments = [random_experiment(rng, skeleton, 2) for skeleton in skeletons * 2]
    mode = (
        StandInSession(Service(tmp_path))
        if path == "service"
        else AerSimulator(method="statevector")
    )
    device = as_device(mode, {"simulator": {"seed_simulator": seed}})
    assert len(device.program(experiments, 1, False, {}).items) == 3
    outcomes, payload = device.submit(experiments, 500, False, {"mine": [1]}).result()
    assert payload == {"mine": [1]}
    assert min(map(misfit, experiments, outcomes)) > 1e-6
    assert misfit(experiments[0], outcomes[3]) < 1e-6


def with_rzz(rng, gates):
    """A skeleton with rzz gates of a few angles, of either sign and past a half turn."""
    circuit = QuantumCircuit(3)
    for _ in range(gates):
        first, second = rng.permutation(3)[:2].tolist()
        circuit.ry(0.7, first)
        circuit.rzz(rng.choice([0.4, -0.4, 2.9]), first, second)
    return read_slices(find_layers(circuit, ("cz", "rzz")))


@pytest.mark.parametrize("seed", range(4))
def test_repeated_gates_angles_and_insertions_reach_their_own_places(seed, monkeypatch):
    through_the_executor(monkeypatch)
    rng = np.random.default_rng(seed)
    skeleton = random_skeleton(rng, (0, 1, 2), [LAYERS[i] for i in rng.permutation(6)], 20)
    # As in a sweep, some columns agree in the first experiment alone, and some in both.
    experiments = []
    for _ in range(2):
        cliffords = rng.choice(rng.integers(24, size=2, dtype=np.uint8), skeleton.cliffords.shape)
        angles = tuple(rng.choice(rng.uniform(-4, 4, 2), 20))
        circuit = replace(skeleton, cliffords=cliffords, angles=angles)
        experiments.append(replace(random_experiment(rng, skeleton, 2), circuit=circuit))
    device = as_device(AerSimulator(method="statevector"), {"simulator": {"seed_simulator": seed}})
    (item,) = device.program(experiments, 1, False, {}).items
    sizes = [item.samplex_arguments[name].shape[1] for name in (ANGLES, CLIFFORD_GATES, PAULIS)]
    assert all(np.less_equal(sizes, [4, 4 + 3, 4]))
    outcomes, _ = device.submit(experiments, 500, False, {}).result()
    assert min(map(misfit, experiments, outcomes)) > 1e-6
    assert misfit(experiments[0], outcomes[1]) < 1e-6


@pytest.mark.parametrize("density", [0, 0.01, 0.3])
@pytest.mark.parametrize("seed", range(2))
def test_rzz_gates_give_the_exact_answer_of_their_two_cx(seed, density, monkeypatch):
    through_the_executor(monkeypatch)
    rng = np.random.default_rng(seed)
    circuit = with_rzz(rng, 6)
    experiment = random_experiment(rng, circuit, 4, density)
    experiment = replace(experiment, circuit=circuit, sent=fold_gates(circuit).pulses)
    device = as_device(AerSimulator(method="statevector"), {"simulator": {"seed_simulator": seed}})
    (outcomes,), _ = device.submit([experiment], 1000, False, {}).result()
    plain = replace(circuit, layers=tuple(Layer("cx", layer.pairs) for layer in circuit.layers))
    assert misfit(replace(experiment, circuit=plain), outcomes) > 1e-6
    other = replace(plain, angles=tuple(np.add(plain.angles, 0.5)))
    assert misfit(replace(experiment, circuit=other), outcomes) < 1e-6


@pytest.mark.parametrize("letter", [1, 2, 3])
@pytest.mark.parametrize("layers", [[], [Layer("reset", ((0,), (1,)))], [CZ]])
@pytest.mark.parametrize("executor", [False, True])
def test_the_smallest_skeletons_without_insertions(layers, letter, executor, monkeypatch):
    if executor:
        through_the_executor(monkeypatch)
    rng = np.random.default_rng(letter)
    skeleton = random_skeleton(rng, (0, 1), layers, 4)
    skeleton.rotations[:, 2] = letter
    experiment = random_experiment(rng, skeleton, 6, density=0)
    device = as_device(AerSimulator(), {"simulator": {"seed_simulator": letter}})
    assert misfit(experiment, device.submit([experiment], 500, False, {}).result()[0][0]) > 1e-6


def test_every_layer_and_every_measurement_is_twirled():
    experiment = flipped(layers=(CZ, Layer("measure", ((1,),)), Layer("reset", ((0,),))))
    bare = Experiment(experiment.circuit, "ZZZ", 1)
    (item,) = as_device(AerSimulator()).program([bare], 1, False, {}).items
    drawn = item.samplex.sample(dict(item.samplex_arguments), 2000, rng=1)
    for gate in np.moveaxis(drawn["parameter_values"].reshape(2000, -1, 3), 1, 0):
        counts = np.unique(np.rint(gate / np.pi) % 2, axis=0, return_counts=True)[1]
        assert counts == pytest.approx([500] * 4, abs=100)
    for register in "final", "middle":
        assert drawn[f"measurement_flips.{register}"].mean(axis=0) == pytest.approx(0.5, abs=0.06)


def test_the_client_twirls_every_layer_and_every_measurement_too():
    experiment = flipped(layers=(CZ, Layer("measure", ((1,),)), Layer("reset", ((0,),))))
    bare = Experiment(experiment.circuit, "ZZZ", 2000)
    values, flips = twirl(bare, RZ_SX, np.random.default_rng(1))
    for gate in np.moveaxis(np.rint(values / np.pi).reshape(2000, -1, 3), 1, 0):
        # Where θ is 0 or π, only the sum of the other two angles tells the Paulis apart.
        paulis = np.c_[gate[:, 1], gate[:, 0] + gate[:, 2]] % 2
        counts = np.unique(paulis, axis=0, return_counts=True)[1]
        assert counts == pytest.approx([500] * 4, abs=100)
    assert flips.mean(axis=0) == pytest.approx([0.5] * 4, abs=0.06)


def test_a_circuit_with_many_randomizations_sends_its_gates_once():
    rng = np.random.default_rng(0)
    skeleton = random_skeleton(rng, (0, 1), [CZ], 3)
    main = random_experiment(rng, skeleton, OWN_ITEM_FROM // 2)
    twins = [random_experiment(rng, skeleton, 2) for _ in range(2)]
    experiments = [twins[0], main, replace(main, basis="YY"), twins[1]]
    program = as_device(AerSimulator()).program(experiments, 1, False, {})
    assert [item.shape for item in program.items] == [(4,), (OWN_ITEM_FROM,)]
    assert program.items[0].circuit is program.items[1].circuit
    assert program.items[1].samplex_arguments["parameter_values"].shape == (3,)


def test_a_whole_job_of_49_qubits_passes_the_converter_and_is_isa():
    device = as_device(connect()[0])
    experiments = load.experiments(steps=2, randomizations=5, depths=(2,), settings=2)
    program = device.program(experiments, 32, False, {})
    assert len(program.items) == len({experiment.circuit.skeleton for experiment in experiments})
    for ours, theirs in zip(program.items, through_the_converter(program).items, strict=True):
        assert (ours.circuit, ours.shape) == (theirs.circuit, theirs.shape)
        assert not is_isa_circuit(theirs.circuit, device.target())


def test_the_stand_in_runs_it():
    backend, api = connect(chip=Chip())
    outcomes, _ = as_device(backend).submit([flipped(20), flipped(10, ())], 50, False, {}).result()
    for part in outcomes:
        assert unpacked(part).mean(axis=(1, 2)) == pytest.approx([1, 0, 0], abs=0.04)
    assert api.shots == 30 * 50


def sized_experiments(name):
    rng = np.random.default_rng(1)
    if name == "idle":
        return [Experiment(LayeredCircuit.idle((0,)), "Z", 1)]
    if name == "ising":
        circuit = layered(load_workload("ising49").lattice.circuit(3))
        return [replace(random_experiment(rng, circuit, 100, 2), circuit=circuit)]
    if name == "distinct":
        circuit = random_skeleton(rng, tuple(range(20)), [CZ] * 10, 600)
        return [random_experiment(rng, circuit, 1, 2) for _ in range(30)]
    if name == "rzz":
        circuit = with_rzz(rng, 100)
        sent = rng.random((100, len(circuit.rzz_gates.pairs)))
        return [
            replace(random_experiment(rng, circuit, 1, 2), circuit=circuit, sent=own)
            for own in sent
        ]
    layers, rotations = {"small": ([CZ], 1), "runs": ([], 60), "sweep": (LAYERS * 4, 200)}[name]
    skeleton = random_skeleton(rng, (0, 1, 2), layers, rotations)
    return [random_experiment(rng, skeleton, 1, 2) for _ in range(300)]


@pytest.mark.parametrize("name", ["idle", "small", "runs", "sweep", "ising", "distinct", "rzz"])
def test_the_payload_is_never_above_its_estimate(name):
    device, experiments = as_device(AerSimulator()), sized_experiments(name)
    first = replace(experiments[0], randomizations=1)
    first = replace(first, insertions=first.insertions[first.insertions[:, 0] == 0])
    one, whole = (
        len(serialised(device.program(part, 32, True, {}))) for part in ([first], experiments)
    )
    rows = sum(e.randomizations * device.randomization_bytes(e.circuit) for e in experiments)
    template = device.template_bytes(first.circuit)
    print(name, "template", one, template, "rows", whole - one, rows)
    assert one <= template <= 3 * one + 20_000
    assert whole - one <= rows <= 3 * (whole - one) + 100


def test_the_load_benchmark_reports_its_figures():
    figures = [figure for _, figure in load.measure(small=True)]
    assert len(figures) == 6
    assert all(any(map(str.isdigit, figure)) and "nan" not in figure for figure in figures)
