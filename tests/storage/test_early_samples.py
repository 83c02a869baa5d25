"""Learned noise in the earliest formats, of a noise file and of a saved run, still serves."""

import json
from pathlib import Path

import numpy as np
import pytest

from qiskit_stpec import EDPECEstimator, EDPECJob, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.library import synthetic_noise
from tests.support.common import exact, gadget, sigmas

DATA = Path(__file__).parents[1] / "data"


def test_version_1_of_a_run_that_learned_gives_its_values():
    evs, stds = np.split(
        np.array(json.loads((DATA / "learned-run-v1.expected.json").read_text())), 2
    )
    (result,) = EDPECJob.load(DATA / "learned-run-v1.stpec").result()
    assert (np.abs(result.data.evs - evs) < stds).all()
    assert result.data.stds == pytest.approx(stds, rel=0.25)


def test_a_learned_noise_file_still_mitigates():
    circuit, observables = gadget(steps=2), ["IIX", "IZZ"]
    device = PauliNoiseSimulator(synthetic_noise(circuit, 8), 1)
    options = {"noise": PhysicalNoise.load(DATA / "learned-noise-v1.json"), "seed": 1}
    job = EDPECEstimator(device, options).run([(circuit, observables)], precision=0.015)
    truth = exact(circuit, observables)
    assert (job.result()[0].metadata["model_stds"] > 0).all()
    assert sigmas(job.result()[0], truth).max() < 4
    assert sigmas(job.reanalyse(order=0, post_select=False), truth).max() > 4


def test_version_2_of_a_saved_run_opens():
    """It has several rounds, twins, and a model that an earlier run began."""
    expected = json.loads((DATA / "run-v2.expected.json").read_text())
    (result,) = EDPECJob.load(DATA / "run-v2.stpec").result()
    assert (np.abs(result.data.evs - expected[:2]) < 0.1 * np.array(expected[2:])).all()
    assert result.data.stds == pytest.approx(expected[2:], rel=0.1)
    assert result.metadata["rounds"] > 1
    assert result.metadata["validation"]["passed"]
    assert sigmas(result, exact(gadget(steps=2), ["IIX", "IZZ"])).max() < 4
