"""Saved runs of each version, with rounds that count unequally or not at all."""

import json
import zipfile
from dataclasses import fields
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pydantic import Field

from qiskit_stpec import EDPECError, EDPECJob
from qiskit_stpec.execution.codec import decode, encode
from qiskit_stpec.learning.study import Study
from qiskit_stpec.parts.manifest import Manifest
from qiskit_stpec.storage.learning import StoredStudy
from qiskit_stpec.storage.manifest import (
    VERSION,
    StoredManifest,
    StoredPolicy,
    read_manifest,
    write_manifest,
)
from qiskit_stpec.storage.settings import StoredDesign
from qiskit_stpec.storage.stored import Stored
from qiskit_stpec.strategy.design import Design
from qiskit_stpec.strategy.policy import Policy
from tests.support.common import modelled_stds, quiet

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *product(range(2, VERSION + 1), ["learned", "restarted"]),
        *product(range(4, VERSION + 1), ["rzz"]),
        *product(range(6, VERSION + 1), ["copies"]),
    ],
)
def test_a_run_in_rounds_gives_the_values_that_it_gave(version, name):
    path = DATA / f"rounds-v{version}-{name}.stpec"
    expected = json.loads((DATA / f"rounds-v{version}.expected.json").read_text())[name]
    with quiet():
        results = EDPECJob.load(path).result()
    for result, old in zip(results, expected, strict=True):
        # A file without stored results is analysed by today's estimator.
        assert (np.abs(result.data.evs - old["evs"]) < 0.1 * np.array(old["stds"])).all()
        # Version 5 has added the misfit.
        stds = result.data.stds if version >= 5 else modelled_stds(result)
        assert stds == pytest.approx(np.array(old["stds"]), rel=0.1)
        assert all(result.metadata[key] == old[key] for key in ("rounds", "total_shots"))
        assert len(result.metadata["warnings"]) == len(old["warnings"]) == (name == "restarted")

    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("index.json"))["version"] == version
        manifest = read_manifest(archive.read("manifest"))
    weights = {piece.weight for piece in manifest.pieces}
    assert weights - {0, 1} and (0 in weights) == (name in ("restarted", "rzz"))
    assert read_manifest(write_manifest(manifest)).pieces == manifest.pieces


def member(path, name):
    with zipfile.ZipFile(path) as archive:
        raw = archive.read(name)
    return json.loads(raw) if name == "index.json" else decode(raw)


def newest(name="restarted"):
    return member(DATA / f"rounds-v{VERSION}-{name}.stpec", "manifest")


def assert_holds(tree, sample):
    """A tree may have gained keys, but has each of the sample's, with the same value."""
    if isinstance(sample, dict):
        for key, value in sample.items():
            assert_holds(tree[key], value)
    elif isinstance(sample, list):
        for pair in zip(tree, sample, strict=True):
            assert_holds(*pair)
    else:
        np.testing.assert_equal(tree, sample)


@pytest.mark.parametrize("name", ["learned", "restarted", "rzz", "copies"])
def test_a_sample_is_saved_again_under_the_same_keys(tmp_path, name):
    sample = DATA / f"rounds-v{VERSION}-{name}.stpec"
    EDPECJob.load(sample).save(tmp_path / "again")
    with zipfile.ZipFile(sample) as archive:
        for each in archive.namelist():
            assert_holds(member(tmp_path / "again", each), member(sample, each))


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        (Policy, StoredPolicy),
        (Design, StoredDesign),
        (Study, StoredStudy),
        (Manifest, StoredManifest),
    ],
)
def test_no_field_of_a_run_is_left_unstored(kind, model):
    # A stored design is always that of the first copy.
    assert {f.name for f in fields(kind) if f.name[0] != "_"} - {"copy"} <= set(model.model_fields)


def test_a_default_serves_older_trees_and_does_not_hide_a_renamed_attribute():
    class Later(Stored):
        order: int = Field(alias="degree")
        added: int = 7

    assert Later.model_validate({"degree": 2}).build(dict) == {"order": 2, "added": 7}
    assert Later.write(Policy(order=2), added=1) == {"degree": 2, "added": 1}
    with pytest.raises(AttributeError, match="added"):
        Later.write(Policy())


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], VERSION + 1, "format version .* Upgrade qiskit-stpec"),
        (["policy", "later"], 1, r"policy\.later .* Upgrade qiskit-stpec"),
        (["study", "options", "later"], 1, r"study\.options\.later .* Upgrade qiskit-stpec"),
        (["noises", 0, "version"], 99, r"noises\[0\] has .* Upgrade qiskit-stpec\.$"),
        (["version"], 1, "is damaged"),
        (["policy"], {}, r"policy\.order is missing"),
        (["designs", 1, "settings", 0, "used"], "x", r"designs\[1\]\.settings\[0\]\.used is 'x'"),
        (["designs", 1, "settings", 0, "checks"], [{}], r"settings\[0\]\.checks\[0\]"),
        (["designs", 1, "settings", 0, "noise"], 99, r"designs\[1\]: is damaged"),
        (["rounds", 0, 1, 0, 0, 2], -4, r"rounds\[0\]\[1\]\[0\]\[0\]\[2\] is -4"),
    ],
)
def test_a_newer_or_damaged_manifest_is_refused_with_the_place(path, value, message):
    node = tree = newest()
    for step in path[:-1]:
        node = node[step]
    node[path[-1]] = value
    with pytest.raises(EDPECError, match=f"^manifest: .*{message}"):
        read_manifest(encode(tree))
