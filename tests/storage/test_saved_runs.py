"""Saving, loading and re-analysis."""

import json
import signal
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    learn_noise,
)
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.rounds import reduction
from qiskit_stpec.storage.manifest import VERSION
from tests.run.test_job import LEARNING, ROOT, numbers, python
from tests.support.common import RAW, exact, gadget, quiet, sigmas, simulated
from tests.support.rzz import kicked_chain
from tests.support.service import Service, StandInSession

DATA = ROOT / "tests" / "data"
CHAIN = IsingLattice.from_edges([(k, k + 1) for k in range(5)])
CHAIN_NOISE = synthetic_noise(CHAIN.circuit(1), 8)
SITES, BONDS = CHAIN.site_observables(), CHAIN.bond_observables()


@pytest.mark.parametrize("light_cone", [False, True])
def test_a_saved_run_gives_the_same_result_and_answers_new_questions(tmp_path, light_cone):
    estimator = simulated(CHAIN_NOISE, order="exact", light_cone=light_cone)
    job = estimator.run([(CHAIN.circuit(2), SITES)], precision=0.005)
    job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    loaded.save(tmp_path / "run.stpec")
    assert numbers(loaded.result()) == numbers(job.result())
    assert (loaded.job_ids, loaded.status()) == (job.job_ids, "DONE")
    sites, bonds = CHAIN.exact_values(2)
    assert sigmas(loaded.reanalyse(BONDS), bonds).max() < 4

    raw = (
        simulated(CHAIN_NOISE, 2, **RAW)
        .run([(CHAIN.circuit(2), SITES)], precision=0.005)
        .result()[0]
    )
    again = loaded.reanalyse(**RAW)
    assert (
        np.abs(again.data.evs - raw.data.evs) < 4 * np.hypot(again.data.stds, raw.data.stds)
    ).all()
    assert sigmas(again, sites).min() > 8


def test_what_the_corrections_do_not_cover_is_refused():
    job = simulated(CHAIN_NOISE, order=2).run([(CHAIN.circuit(1), SITES[0])])
    for request, message in [
        ({"observables": "I" * 10 + "Z"}, "did not measure it in that basis"),
        ({"observables": "I" * 5 + "ZIIIII"}, "do not cover"),
        ({"observables": "Z" + "I" * 10}, "checks fix it"),
        ({"observables": "X"}, "apply_layout"),
        ({"order": 3}, "do not cover order 3"),
        ({"pub": 1}, "1 PUB"),
    ]:
        with pytest.raises(EDPECError, match=message):
            job.reanalyse(**request)
    paper = simulated(CHAIN_NOISE, order=2, light_cone=False).run([(CHAIN.circuit(1), SITES[0])])
    with pytest.raises(EDPECError, match="do not cover"):
        paper.reanalyse(post_select=False)
    blind = EDPECEstimator(PauliNoiseSimulator(CHAIN_NOISE), RAW).run(
        [(CHAIN.circuit(1), SITES[0])]
    )
    with pytest.raises(EDPECError, match="no noise model"):
        blind.reanalyse(order=1)
    assert blind.reanalyse(post_select=True).metadata["acceptance"] < 0.7


def test_version_1_of_each_stored_format_opens():
    expected = json.loads((DATA / "run-v1.expected.json").read_text())
    loaded = EDPECJob.load(DATA / "run-v1.stpec")
    recovered = EDPECJob.recover(["job-000"], Service(DATA / "service-v1"))
    for job in loaded, recovered:
        # The estimator of that version had no control variates, so today's differs a little.
        assert sigmas(job.result()[0], expected[:2]).max() < 1
        assert job.result()[0].data.stds == pytest.approx(expected[2:], rel=0.5)
        assert sigmas(job.reanalyse("IZX"), exact(gadget(), ["IZX"])) < 4
    server = Service(DATA / "service-v1")
    options = LEARNING | {"max_shots": 0, "job_ids": ["job-001"], "service": server}
    assert len(learn_noise(StandInSession(server), gadget(), **options).layers) == 2


def rewritten(path, member, change, sample="run-v1.stpec"):
    with zipfile.ZipFile(DATA / sample) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, change(source.read(name)) if name == member else source.read(name)
            )
    return path


def test_a_newer_or_damaged_run_is_named(tmp_path):
    path = tmp_path / "run.stpec"
    with pytest.raises(EDPECError, match=r"run\.stpec: is not a whole saved run"):
        EDPECJob.load(path)
    for member, old, new in (
        ("index.json", b'"version": 1', b'"version": 9'),
        ("manifest", b'"version":1}', b'"version":9}'),
    ):
        with pytest.raises(EDPECError, match=r"format version 9.*Upgrade"):
            EDPECJob.load(rewritten(path, member, lambda raw, a=old, b=new: raw.replace(a, b)))
    path.write_bytes((DATA / "run-v1.stpec").read_bytes()[:-40])
    with pytest.raises(EDPECError, match="not a whole saved run"):
        EDPECJob.load(path)


@given(
    st.sampled_from(["index.json", "manifest", "jobs/0"]),
    st.integers(0, 10**6),
    st.binary(max_size=3),
)
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@pytest.mark.filterwarnings("ignore")
def test_a_mangled_run_raises_only_our_error(tmp_path, member, place, junk):
    def mangle(raw):
        return raw[: place % len(raw)] + junk + raw[place % len(raw) + len(junk) :]

    try:
        result = EDPECJob.load(rewritten(tmp_path / "run.stpec", member, mangle)).result()
    except EDPECError as error:
        assert "run.stpec" in str(error)
    else:
        assert len(result) == 1


@pytest.mark.parametrize("kind", ["run", "noise"])
def test_a_kill_during_a_save_leaves_the_old_file_whole(tmp_path, kind):
    path = tmp_path / "old"
    path.write_bytes(b"the old file")
    source = "EDPECJob.load('tests/data/run-v1.stpec')" if kind == "run" else "PhysicalNoise()"
    killed = python(f"""
import os, signal
from qiskit_stpec import *
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
{source}.save({str(path)!r})
""")
    assert killed.returncode == -signal.SIGKILL
    assert path.read_bytes() == b"the old file"


def test_version_1_of_the_circuit_annotation_opens():
    circuit, noise = gadget(), synthetic_noise(gadget())
    circuit.metadata = json.loads((DATA / "annotation-v1.json").read_text())
    assert simulated(noise, light_cone=False).plan([(circuit, "IIX")])[0].checks == ["Z on qubit 2"]
    circuit.metadata["stpec"]["version"] = 3
    with pytest.raises(EDPECError, match="newer release"):
        simulated(noise).plan([(circuit, "IIX")])


def test_version_2_of_the_circuit_annotation_keeps_rzz_native():
    circuit = kicked_chain(2, 1, 0.4)
    assert synthetic_noise(circuit).layers[0]["gate"] == "cz"
    circuit.metadata = json.loads((DATA / "annotation-v2.json").read_text())
    assert synthetic_noise(circuit).layers[0]["gate"] == "rzz"


@pytest.mark.parametrize("change", ["moved", "overwritten"])
def test_a_loaded_run_does_not_need_its_file(tmp_path, change):
    estimator, path = simulated(CHAIN_NOISE), tmp_path / "run.stpec"
    (job := estimator.run([(CHAIN.circuit(1), SITES[:2])], precision=0.05)).save(path)
    loaded = EDPECJob.load(path)
    if change == "moved":
        path.rename(tmp_path / "elsewhere")
    else:
        path.write_bytes(b"something else")
    loaded.save(tmp_path / "copy.stpec")
    for each in loaded, EDPECJob.load(tmp_path / "copy.stpec"):
        assert each.reanalyse(SITES[1]).data.evs == job.reanalyse(SITES[1]).data.evs


def test_a_loaded_run_gives_its_results_as_they_were_whatever_the_estimator_does_now(
    tmp_path, monkeypatch
):
    circuit = CHAIN.circuit(1)
    circuit.metadata = {"label": "Ω", "sizes": [1, 2]}
    pubs = [(circuit, SITES[0]), (circuit, [SITES[:2], BONDS[:2]])]
    job = EDPECEstimator(PauliNoiseSimulator(CHAIN_NOISE, 1), {"seed": 1}).run(pubs, precision=0.1)
    job.save(tmp_path / "run.stpec")
    monkeypatch.setattr(reduction, "estimate", None)
    for now, then in zip(EDPECJob.load(tmp_path / "run.stpec").result(), job.result(), strict=True):
        assert_same_result(now, then)


def assert_same(now, then):
    assert type(now) is type(then)
    if isinstance(then, dict):
        assert_same(list(now.items()), list(then.items()))
    elif isinstance(then, list | tuple):
        for pair in zip(now, then, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(now, then, strict=True)


def assert_same_result(now, then):
    assert now.data.shape == then.data.shape and type(now) is type(then)
    assert_same([dict(now.data.items()), now.metadata], [dict(then.data.items()), then.metadata])


@pytest.mark.parametrize("name", ["stalled-fit", "rounds-v4-restarted", "rounds-v4-rzz", "empty"])
def test_every_kind_of_result_is_stored_exactly(tmp_path, monkeypatch, name):
    with quiet():
        if name == "empty":
            pubs = [(CHAIN.circuit(1), each) for each in ([], "I" * 11)]
            job = simulated(CHAIN_NOISE).run(pubs)
        else:
            job = EDPECJob.load(DATA / f"{name}.stpec")
        job.result()[0].metadata["later"] = {
            (0, 1): [np.array(np.nan), np.float32(0.1), np.True_, -np.inf, np.nan, 2**70],
            3: (np.array([["é", ""]]), np.zeros((0, 2), complex), np.eye(3)[:, ::2].T, None),
            "dict": {"__array__": ["<f8", [], 0]},
        }
        assert "later" in job.result()[0].metadata
        job.save(tmp_path / "run.stpec")
        monkeypatch.setattr(reduction, "estimate", None)
        for pair in zip(EDPECJob.load(tmp_path / "run.stpec").result(), job.result(), strict=True):
            assert_same_result(*pair)


LEARNED = f"rounds-v{VERSION}-learned.stpec"


def assert_analysed_again(job):
    for now, then in zip(job.result(), EDPECJob.load(DATA / LEARNED).result(), strict=True):
        assert (np.abs(now.data.evs - then.data.evs) < 0.1 * then.data.stds).all()


@pytest.mark.parametrize("damage", ["cut", "key", "checksum"])
def test_damaged_results_are_worked_out_again_from_the_bits(tmp_path, damage):
    change = {"cut": lambda raw: raw[:-9], "key": lambda raw: raw.replace(b"shape", b"shap_")}
    path = rewritten(tmp_path / "run.stpec", "results", change.get(damage, bytes), LEARNED)
    if damage == "checksum":
        path.write_bytes(path.read_bytes().replace(b'"evs"', b'"evz"'))
    with pytest.warns(EDPECWarning, match="saved results cannot be read"):
        job = EDPECJob.load(path)
    assert_analysed_again(job)


def test_a_result_that_cannot_be_stored_does_not_stop_the_bits_from_being_saved(tmp_path):
    job = EDPECJob.load(DATA / LEARNED)
    job.result()[0].metadata["note"] = object()
    with pytest.warns(EDPECWarning, match="without its results"):
        job.save(tmp_path / "run.stpec")
    assert_analysed_again(EDPECJob.load(tmp_path / "run.stpec"))
