"""average=True gives each observable's mean over a sweep, for about the price of one value."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECJob, PauliNoiseSimulator
from qiskit_stpec.execution import splitting
from qiskit_stpec.library import synthetic_noise
from tests.support.common import (
    RAW,
    budget,
    exact,
    gadget,
    modelled_stds,
    quiet,
    quietly,
    sigmas,
    simulated,
)
from tests.support.hardware import estimator_on

CIRCUIT = gadget(Parameter("theta"), steps=2)
NOISE = synthetic_noise(CIRCUIT, 3)
POINTS = np.linspace(0, 2.5, 24)[:, None]
LABELS = ["IIX", "IZZ"]
TRUTH = np.mean([exact(CIRCUIT.assign_parameters(point), LABELS) for point in POINTS], axis=0)
PUB = CIRCUIT, [[label] for label in LABELS], POINTS


@pytest.mark.parametrize(
    ("observables", "points", "shape"),
    [
        ((), (6,), ()),
        ((2, 1), (6,), (2,)),
        ((2,), (6, 1), (2,)),
        ((2, 1, 1), (3, 2), (2,)),
        ((2,), (), (2,)),
    ],
)
def test_the_sweeps_axes_are_gone_from_the_result(observables, points, shape):
    pub = CIRCUIT, np.resize(LABELS, observables).tolist(), np.resize(POINTS, (*points, 1))
    estimator = simulated(NOISE, average=True, default_precision=0.1)
    assert (
        estimator.plan([pub])[0].expected_stds.shape == quietly(estimator, pub).data.shape == shape
    )


def test_observables_that_are_paired_with_the_points_are_refused():
    with pytest.raises(EDPECError, match="paired with the parameter values"):
        simulated(NOISE, average=True).run([(CIRCUIT, LABELS, POINTS[:2])])


def test_the_mean_is_right_costs_about_one_value_and_is_saved(tmp_path):
    device, options = PauliNoiseSimulator(NOISE, 1), {"seed": 1, "average": True}
    (job := EDPECEstimator(device, options).run([PUB], precision=0.015)).save(tmp_path / "run")
    one = quietly(EDPECEstimator(device, options), (CIRCUIT, LABELS, POINTS[12]), 0.015)
    (result,) = job.result()
    assert sigmas(result, TRUTH).max() < 4 and modelled_stds(result).max() < 0.0165
    assert result.metadata["total_shots"] < 2 * one.metadata["total_shots"]
    assert (result.metadata["model_stds"] > 0).all()
    assert sigmas(EDPECJob.load(tmp_path / "run").reanalyse(**RAW), TRUTH).max() > 4


@pytest.mark.parametrize("lost", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_error_bar_is_true_with_two_randomizations_for_each_point(lost, monkeypatch):
    options = {"average": True, "validation": False, "shading": False, **budget(2, 32)}
    estimator, scores = simulated(NOISE, **options), []
    if lost:
        monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 700)
    for _ in range(30):
        job = estimator.run([(CIRCUIT, "IIX", POINTS)])
        if lost:
            job._run.slots.jobs[0].status = lambda: "CANCELLED"
        with quiet():
            data = job.result(partial=True)[0].data
        scores.append((data.evs - TRUTH[0]) / data.stds)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_points_that_alternate_do_not_fail_together(cloud):
    backend, api = cloud
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.rz(Parameter("angle"), 0)
    circuit.sx(0)
    circuit.cz(0, 1)
    api.hold = True
    options = {"average": True, "default_precision": 0.05, "max_execution_time": 6}
    job = estimator_on(backend, **options).run([(circuit, "IZ", np.tile([0, np.pi], 128)[:, None])])
    assert len(api.jobs) == 4
    api.jobs["job0"]["state"] = api.jobs["job1"]["state"] = "FAILED"
    api.hold = False
    with quiet():
        (result,) = job.result(partial=True)
    assert sigmas(result, 0) < 4 and result.data.stds < 0.15
