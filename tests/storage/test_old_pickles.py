"""The pickles of earlier commits open with their values. ``data/make_pickles.py`` made them."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from qiskit_stpec import EDPECError, EDPECOptions
from qiskit_stpec.execution.simulator.public import device_of
from qiskit_stpec.noise.physical import as_physical
from qiskit_stpec.storage import old_pickles
from tests.data.make_pickles import PUBS, noise, values_of
from tests.support import hardware
from tests.support.common import exact, sigmas
from tests.support.pickles import names_in

DATA = Path(__file__).parents[1] / "data"
ARCHIVES = {path.stem.removeprefix("pickles-"): path for path in sorted(DATA.glob("pickles-*.zip"))}


def sample(release, name):
    with zipfile.ZipFile(ARCHIVES[release]) as archive:
        return archive.read(name)


VALUES = {release: json.loads(sample(release, "values.json")) for release in ARCHIVES}
SAMPLES = [(release, name) for release, values in VALUES.items() for name in values]


def assert_alike(now, then, tolerance):
    if isinstance(then, dict):
        assert now.keys() == then.keys()
        now, then = [now[key] for key in then], list(then.values())
    if isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_alike(*pair, tolerance)
    elif isinstance(then, float):
        assert abs(now - then) <= tolerance * max(abs(then), 1)
    else:
        assert now == then


class AfterRenaming(pickle.Unpickler):
    """Loads as if every internal class had been renamed since."""

    def find_class(self, module, name):
        path = f"{module}.{name}".removeprefix("qiskit_stpec.")
        return old_pickles.STAND_INS.get(path) or super().find_class(module, name)


@pytest.mark.parametrize(
    ("release", "name"), [s for s in SAMPLES if s[1] not in ("simulator", "job")]
)
def test_a_sample_has_its_old_values(release, name):
    data, values = sample(release, name), VALUES[release][name]
    # An Estimator fits its readings again, and so depends on the solver's rounding.
    tolerance = 1e-5 if name.startswith("estimator") else 1e-12
    assert_alike(values_of(pickle.loads(data)), values, tolerance)


@pytest.mark.parametrize(("release", "name"), [s for s in SAMPLES if s[0] not in ("v1", "v2")])
def test_a_sample_opens_alike_once_the_internal_classes_are_renamed(release, name):
    data = sample(release, name)
    loaded, renamed = pickle.loads(data), AfterRenaming(io.BytesIO(data)).load()
    if "aer" in name:
        # Qiskit's own objects in these do not pickle to the same bytes twice.
        assert values_of(renamed) == values_of(loaded)
    else:
        assert pickle.dumps(renamed) == pickle.dumps(loaded)


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_an_old_simulator_goes_on_with_its_seeds(release):
    # Its values would change with any change to how a run draws.
    device = device_of(pickle.loads(sample(release, "simulator")))
    assert as_physical(device.given_noise) == noise()
    assert (device.leakage, device.seeds.entropy) == (0.01, 1)
    assert device.seeds.n_children_spawned > 0


def test_every_internal_class_of_the_samples_has_a_stand_in():
    named = {n for r, name in SAMPLES for n in names_in(sample(r, name))}
    assert named - {*old_pickles.PUBLIC, *old_pickles.STAND_INS} == {
        "_pickling.blank",
        "library.ising.IsingLattice",
        "library.workloads.Workload",
        "logical.noise.Estimate",
        "logical.noise.Fault",
        "logical.noise.Term",
        "spacetime.requests.Check",
    }


@pytest.mark.slow
def test_a_fresh_process_needs_no_import():
    # It names packages that are gone, and nothing has imported ours.
    data = sample("18d0e58", "estimator")
    code = "import pickle, sys; print(repr(pickle.load(sys.stdin.buffer)))"
    shown = subprocess.check_output([sys.executable, "-X", "utf8", "-c", code], input=data)
    assert b"EDPECEstimator" in shown


def test_an_old_estimator_reuses_what_it_learned():
    estimator = pickle.loads(sample("18d0e58", "estimator"))
    assert not estimator.plan(PUBS)[0].rough
    (result,) = estimator.run(PUBS).result()
    assert result.metadata["learning_shots"] < estimator.noise.provenance["shots"] / 2
    assert sigmas(result, exact(*PUBS[0])).max() < 4


def test_an_old_estimator_on_the_service_keeps_its_noise_for_that_backend(cloud):
    estimator = pickle.loads(sample("18d0e58", "estimator_on_the_service"))
    assert estimator.mode is None
    estimator.mode = cloud[0]
    assert not estimator.plan([hardware.PUB])[0].rough
    estimator.options.dynamical_decoupling.enable = False
    assert estimator.noise is None


def test_an_old_estimators_options_gain_the_later_fields():
    options = pickle.loads(sample("18d0e58", "estimator")).options
    assert options == EDPECOptions(seed=1, default_precision=0.05)
    options.update(validation=False)


def test_any_other_pickle_without_a_version_is_refused():
    plan = pickle.loads(sample("v2", "plan"))
    with pytest.raises(EDPECError, match="Plan has no version"):
        plan.__setstate__(vars(plan))


@pytest.mark.parametrize("release", [release for release, name in SAMPLES if name == "job"])
def test_a_job_without_stored_results_is_analysed_to_its_old_values(release):
    ((evs, stds, shots),) = VALUES[release]["job"]
    (result,) = pickle.loads(sample(release, "job")).result()
    assert result.data.evs == pytest.approx(evs, abs=0.1 * min(stds))
    # Today's estimator knows which corrections flip the outcome, and may allow less for the others.
    assert (result.data.stds / stds > 0.5).all() and (result.data.stds / stds < 1.1).all()
    assert result.metadata["shots"] == shots
