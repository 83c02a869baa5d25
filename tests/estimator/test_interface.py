"""What any EstimatorV2 must do, and the errors that come before any shot."""

import numpy as np
import pytest
from pydantic import ValidationError
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp
from scipy.optimize import minimize

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECOptions,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical import pool
from qiskit_stpec.strategy import bases, task
from tests.support.common import budget, exact, gadget, gate_noise, sigmas, simulated

A, B = Parameter("a"), Parameter("b")
CIRCUIT = gadget(theta=A, phi=2 * B)
NOISE = synthetic_noise(CIRCUIT, 4)
VALUES = np.random.default_rng(0).uniform(0, 2, (3, 2, 2))


def agrees(*pub):
    (ours,) = simulated(NOISE).run([pub], precision=0.02).result()
    if isinstance(pub[1], SparseObservable):
        pub = pub[0], SparsePauliOp.from_sparse_observable(pub[1]), *pub[2:]
    theirs = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert ours.data.shape == theirs.shape
    for field in ours.data.values():
        assert isinstance(field, np.ndarray)
        assert field.shape == theirs.shape
    assert (np.abs(ours.data.evs - theirs) <= 4.5 * ours.data.stds + 1e-12).all()
    assert simulated(NOISE).plan([pub])[0].overhead.shape == theirs.shape
    return ours


@pytest.mark.parametrize(
    ("observables", "values"),
    [
        ("IIX", VALUES[0, 0]),
        (["IIX", "IZZ"], VALUES[0, 0]),
        ("IIX", VALUES),
        (["IIX", "IZZ"], VALUES[0]),
        ([["IIX"], ["IZZ"], ["IYZ"]], VALUES[0]),
        ([[["IIX"]], [["IZY"]]], VALUES),
        (["IIX"], VALUES[:1, :1]),
    ],
)
def test_broadcasting(observables, values):
    agrees(CIRCUIT, observables, values)


@pytest.mark.parametrize(
    "values",
    [
        [0.3, 0.4],
        (0.3, 0.4),
        {B: 0.4, A: 0.3},
        {(B, A): [0.4, 0.3]},
        {"b": [0.4, 1], "a": [0.3, 2]},
    ],
)
def test_parameter_forms(values):
    agrees(CIRCUIT, "IZY", values)


@pytest.mark.parametrize(
    "observable",
    [
        Pauli("-IIX"),
        {"IIX": 0.5, "IZZ": -1, "III": 3},
        {Pauli("IIX"): 2.0},
        SparsePauliOp(["IIX", "IIX", "IYZ", "IXX"], [1, 0.5, -0.3, 0]),
        SparseObservable.from_list([("I+0", 1), ("IXr", 0.5)]),
        [SparsePauliOp("IXX"), "ZIX", {"III": 2}],
    ],
)
def test_observable_forms(observable):
    agrees(CIRCUIT, observable, [0.9, 0.3])


def test_the_identity_needs_no_shot():
    result = agrees(gadget(), {"III": 2.5})
    assert (result.data.evs, result.data.stds, result.metadata["shots"]) == (2.5, 0, 0)
    assert simulated(NOISE).run([]).result().metadata["job_ids"] == []
    assert agrees(CIRCUIT, "IIX", np.zeros((0, 2))).data.evs.shape == (0,)


def test_several_pubs_with_their_own_precisions():
    estimator = simulated(NOISE, default_precision=0.04)
    assert isinstance(estimator, BaseEstimatorV2)
    given = [
        (gadget(), "IIX"),
        (CIRCUIT, "IZY", [1, 1], 0.005),
        EstimatorPub.coerce((gadget(), "IXI")),
    ]
    for precision, expected in (None, [0.04, 0.005, 0.04]), (0.02, [0.02, 0.005, 0.02]):
        plans = estimator.plan(given, precision)
        results = estimator.run(iter(given), precision=precision).result()
        assert [result.metadata["target_precision"] for result in results] == expected
        assert (np.array([result.data.stds for result in results]) < 1.1 * np.array(expected)).all()
        for plan, result in zip(plans, results, strict=True):
            assert plan.total_shots / 4 < result.metadata["total_shots"] <= plan.total_shots


def test_the_budget_overrides_the_precision_and_the_seed_fixes_the_result():
    def run(seed):
        return (
            simulated(NOISE, seed, **budget(100, 7))
            .run([(gadget(), "IIX")], precision=1e-4)
            .result()[0]
        )

    assert (run(1).metadata["num_randomizations"], run(1).metadata["shots"]) == (100, 700)
    assert run(1).data.evs == run(1).data.evs != run(2).data.evs


class Untouchable(PauliNoiseSimulator):
    def __init__(self, noise):
        super().__init__(noise)
        as_device(self).submit = lambda *_: pytest.fail("a shot was spent")


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ([(gadget(), "XX")], {}, r"PUB 0.*number of qubits.*apply_layout"),
        ([(gadget(), "IIX"), (CIRCUIT, "IIX")], {}, "PUB 1.*number of values"),
        ([(CIRCUIT, "IIX", [1, 2, 3])], {}, "PUB 0"),
        ([(CIRCUIT, ["IIX", "IIZ"], VALUES[:, 0])], {}, "not broadcastable"),
        ([(CIRCUIT, "IIX", [1, np.nan])], {}, "NaN"),
        ([(gadget(), {"IIX": np.inf})], {}, "coefficient"),
        ([(gadget(), SparsePauliOp("IIX", 1j))], {}, "Hermitian"),
        ([(gadget(), "IIX", None, 0)], {}, "precision is 0"),
        ([(gadget(), "IIX", None, -1)], {}, "precision"),
        ((gadget(), "IIX"), {}, "pub-like"),
        (gadget(), {}, "list of PUBs"),
        (
            [(gadget(), "IIX")],
            {"noise": gate_noise([(0, 2)], {})},
            "no entry for the cz layer on 1-2",
        ),
        ([(gadget(), "IIX")], {"max_shots": 1000}, "above max_shots=1000"),
        (
            [(gadget(), "IIX")],
            {"max_shots": 10_000, "noise": None, "learning": {"num_randomizations": 32}},
            "shots for learning, above max_shots=10000",
        ),
        ([(gadget(), "IIX", None, 1e-5)], {"noise": None}, "above max_shots"),
        ([(gadget(), "IIX", None, 1e-200)], {}, "precision"),
    ],
)
def test_bad_input_is_refused_before_any_shot(given, options, message):
    with pytest.raises(EDPECError, match=message):
        EDPECEstimator(Untouchable(NOISE), {"noise": NOISE, **options}).run(given)


def test_a_check_that_a_later_gate_breaks_is_refused():
    boxed = generate_edpec_pass_manager(checks=[2]).run(gadget())
    boxed.rx(0.2, 2)
    with pytest.raises(EDPECError, match=r"Z on qubit 2 is not valid.*rx"):
        EDPECEstimator(Untouchable(NOISE), {"noise": NOISE}).run([(boxed, "IIX")])


@pytest.mark.parametrize(
    "options",
    [{"order": 5}, {"order": True}, {"oder": 1}, {"noise": "file.json"}, {"num_randomizations": 1},
     {"default_precision": 0}, {"executor": {"unknown": 1}}, {"learning": {"depths": [3]}}],
)  # fmt: skip
def test_options_are_validated_when_given_and_when_set(options):
    with pytest.raises(ValidationError):
        EDPECEstimator(Untouchable(NOISE), options)
    held = EDPECOptions()
    with pytest.raises(ValidationError):
        setattr(held, *next(iter(options.items())))
    with pytest.raises(ValidationError):
        held.update(seed=3, **options)
    assert held == EDPECOptions()


def test_a_bad_mode_is_named():
    with pytest.raises(EDPECError, match="backend, Session, Batch or PauliNoiseSimulator"):
        EDPECEstimator("ibm_aachen")


def test_without_a_check_it_falls_back_to_plain_pec():
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, [0, 1])
    circuit.cz(0, 1)
    noise = gate_noise([(0, 1)], {"ZI": 0.1})
    assert "No check is used" in str(simulated(noise).plan([(circuit, "IX")])[0])
    result = simulated(noise).run([(circuit, "IX")], precision=0.005).result()[0]
    assert sigmas(result, exact(circuit, ["IX"])) < 4
    assert result.metadata["acceptance"] == 1
    assert result.metadata["gamma"] == pytest.approx(np.exp(0.2))


def test_without_a_two_qubit_gate_it_just_works():
    circuit = QuantumCircuit(3)
    circuit.ry(0.8, 0)
    estimator = EDPECEstimator(PauliNoiseSimulator(PhysicalNoise(readout={0: 0.1, 2: 0.1}), 1))
    result = estimator.run([(circuit, ["IIZ", "ZIX"])]).result()[0]
    assert sigmas(result, [np.cos(0.8), np.sin(0.8)]).max() < 4
    assert estimator.noise is None


def test_an_automatic_check_never_fixes_an_observable():
    ghz = QuantumCircuit(3)
    ghz.h(0)
    ghz.cx([0, 1], [1, 2])
    ghz.measure_all()
    noise = synthetic_noise(ghz, 20)
    for checks in "auto", "symmetries":
        boxed = generate_edpec_pass_manager(checks=checks).run(ghz)
        result = simulated(noise, order=0).run([(boxed, "IZZ")]).result()[0]
        assert result.data.evs < 1 - 4 * result.data.stds
    result = simulated(NOISE, order=0).run([(gadget(), "ZII")]).result()[0]
    assert result.data.evs < 1 - 3 * result.data.stds


def test_a_variational_loop_learns_and_analyses_once(monkeypatch):
    calls = []
    for module, name in (
        (task, "slice_operations"),
        (bases, "group_terms"),
        (pool, "light_cones"),
    ):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, n=name: calls.append(n) or f(*a))
    angles = ParameterVector("x", 2)
    circuit = gadget(theta=angles[0], phi=angles[1])
    hamiltonian = SparsePauliOp(["IZZ", "IIX", "IXI"], [-1, -0.5, -0.5])
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1})
    jobs = []

    def energy(values):
        jobs.append(estimator.run([(circuit, hamiltonian, values)], precision=0.01))
        return float(jobs[-1].result()[0].data.evs)

    energy([0.3, 0.3])
    best = minimize(energy, [0.3, 0.3], method="COBYLA", options={"maxiter": 25, "rhobeg": 0.5})
    assert exact(circuit.assign_parameters(best.x), [hamiltonian]) == pytest.approx(
        -np.sqrt(2), abs=0.04
    )
    assert calls.count("slice_operations") == calls.count("group_terms") == 1
    # Each of the two bases has its cones worked out again only when the model has been added to.
    assert calls.count("light_cones") < len(jobs) / 2
    learning, total = (
        sum(job.result()[0].metadata[name] for job in jobs)
        for name in ("learning_shots", "total_shots")
    )
    assert learning < total / 5
