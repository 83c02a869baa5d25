"""Saved runs of each version, with rounds that count unequally or not at all."""

import json
import zipfile
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from qiskit_stpec import EDPECJob
from qiskit_stpec.storage.manifest import VERSION, read_manifest, write_manifest
from tests.support.common import quiet

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *product(range(2, VERSION + 1), ["learned", "restarted"]),
        *product(range(4, VERSION + 1), ["rzz"]),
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
        assert result.data.stds == pytest.approx(np.array(old["stds"]), rel=0.1)
        assert all(result.metadata[key] == old[key] for key in ("rounds", "total_shots"))
        assert len(result.metadata["warnings"]) == len(old["warnings"]) == (name == "restarted")

    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("index.json"))["version"] == version
        manifest = read_manifest(archive.read("manifest"))
    weights = {piece.weight for piece in manifest.pieces}
    assert weights - {0, 1} and (0 in weights) == (name != "learned")
    assert read_manifest(write_manifest(manifest)).pieces == manifest.pieces
