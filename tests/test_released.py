"""What release 0.1.0 promised: its names and signatures, and the files that it wrote."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

from qiskit_stpec import EDPECEstimator, EDPECJob, EDPECOptions, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.library import synthetic_noise
from tests.support.common import exact, gadget, sigmas, simulated

DATA = Path(__file__).parent / "data"
RELEASED = json.loads((DATA / "interface-0.1.0.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(("path", "released"), RELEASED["names"].items(), ids=RELEASED["names"])
def test_a_released_call_still_binds(path, released):
    found = resolve_name(path)
    if released is None:
        return
    now = inspect.signature(found).parameters
    for place, (name, kind, default) in enumerate(released):
        assert now[name].kind.name == kind
        assert default is None or repr(now[name].default) == default
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == name
    added = now.keys() - {name for name, _, _ in released}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


def test_released_options_and_fields_stay():
    options = EDPECOptions()
    assert {name: repr(getattr(options, name)) for name in RELEASED["options"]} == RELEASED[
        "options"
    ]
    assert set(RELEASED["learning"]) <= set(dict(options.learning))
    estimator, pubs = simulated(synthetic_noise(gadget())), [(gadget(), "IIX")]
    (plan,), (result,) = estimator.plan(pubs), estimator.run(pubs).result()
    assert all(hasattr(plan, name) for name in RELEASED["plan"])
    assert set(RELEASED["metadata"]) <= set(result.metadata)
    assert set(RELEASED["data"]) <= set(result.data)


def test_a_run_that_learned_gives_the_same_result():
    expected = json.loads((DATA / "learned-run-v1.expected.json").read_text())
    (result,) = EDPECJob.load(DATA / "learned-run-v1.stpec").result()
    assert np.r_[result.data.evs, result.data.stds] == pytest.approx(expected, rel=1e-9)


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
    # The fit is made again, and its resampling may differ between versions of NumPy.
    assert result.data.evs == pytest.approx(expected[:2], abs=5e-4)
    assert result.data.stds == pytest.approx(expected[2:], rel=0.1)
    assert result.metadata["rounds"] > 1
    assert result.metadata["validation"]["passed"]
    assert sigmas(result, exact(gadget(steps=2), ["IIX", "IZZ"])).max() < 4


def test_version_2_of_a_noise_file_opens_whole(tmp_path):
    stored = json.loads((DATA / "noise-v2.json").read_text())
    assert (stored["version"], stored["model"], len(stored["joint_readout"])) == (2, "gates", 2)
    PhysicalNoise.load(DATA / "noise-v2.json").save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == stored
