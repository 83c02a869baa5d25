"""Provenance may be any JSON, also under the keys that the package writes for itself."""

import json

import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import EDPECError, EDPECJob, EDPECWarning, PhysicalNoise
from tests.support.common import budget, simulated

LAYERS = [{"gate": "cz", "pairs": [[0, 1]], "generators": [["XI", [0, 1], 0.01]]}]
FAILED_FIT = {
    "passed": False,
    "excess": 2.0,
    "layers": ["a layer"],
    "qubits": [0],
    "pairs": [[0, 1]],
    "pair_rates": [0.2],
}
KEYS = "fit", "survival", "leakage_filter", "source", "from"
ODD = ["least squares", 7, -0.5, float("nan"), 10**400, [], [[1], "a"], {"passed": "no"}]


def pubs():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cz(0, 1)
    return [(circuit, "XZ")]


def run(provenance, **options):
    noise = PhysicalNoise(LAYERS, provenance=provenance)
    return simulated(noise, validation=False, **budget(200, 4), **options).run(pubs())


@pytest.fixture(scope="module")
def plain():
    return run(None).result()[0]


@pytest.mark.parametrize(
    "provenance",
    [
        *ODD[:2],
        *(dict.fromkeys(KEYS, value) for value in ODD),
        *({"leakage_filter": False, "survival": value} for value in [None, *ODD]),
        *({"fit": FAILED_FIT | {key: [None]}} for key in FAILED_FIT),
        {"fit": FAILED_FIT | {"pair_rates": []}},
        {"fit": FAILED_FIT | {"excess": 0}},
    ],
    ids=lambda provenance: str(provenance)[-30:],
)
def test_a_users_own_notes_change_nothing(provenance, plain):
    job = run(provenance)
    for result in (
        job.result()[0],
        job.reanalyse(noise=PhysicalNoise(LAYERS, provenance=provenance)),
    ):
        assert result.data.evs == pytest.approx(plain.data.evs)
        assert result.metadata["validation"]["fit"] is None


def test_a_run_with_such_notes_is_saved_and_merged(tmp_path, plain):
    deep = json.loads("[" * 62 + "]" * 62)
    notes = dict.fromkeys(KEYS, ODD) | {"deep": deep, "a": {"__array__": ["<f8", [1], 0]}}
    run(notes).save(tmp_path / "run")
    loaded = EDPECJob.load(tmp_path / "run")
    assert loaded.result()[0].data.evs == plain.data.evs
    assert EDPECJob.merge([loaded, run(notes, seed=2)])[0].data.stds < plain.data.stds


def test_what_a_learning_states_is_still_heeded(tmp_path):
    run({"fit": FAILED_FIT}).save(tmp_path / "run")
    with pytest.warns(EDPECWarning, match="do not fit the noise model"):
        assert (
            EDPECJob.load(tmp_path / "run").result()[0].metadata["validation"]["fit"] == FAILED_FIT
        )
    for rule in True, "node", "edge":
        with pytest.raises(EDPECError, match="was learned with leakage_filter"):
            run({"leakage_filter": rule})
    run({"leakage_filter": "node"}, leakage_filter=True).result()


@pytest.mark.parametrize("provenance", [0, False, "", [], {}], ids=repr)
def test_an_empty_provenance_is_saved_too(provenance, tmp_path):
    PhysicalNoise(LAYERS, provenance=provenance).save(path := tmp_path / "noise.json")
    assert json.dumps(PhysicalNoise.load(path).provenance) == json.dumps(provenance)
