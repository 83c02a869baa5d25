"""Noise files as users save them, and noise from IBM's tools."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, PauliList, QubitSparsePauliList
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.results.noise_learner import (
    LayerError,
    NoiseLearnerResult,
    PauliLindbladError,
)
from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results
from samplomatic import Twirl

from qiskit_stpec import EDPECError, EDPECWarning, LogicalNoise, PhysicalNoise, _files

SAMPLE = Path(__file__).parents[1] / "data" / "noise-v1.json"
TEXT = SAMPLE.read_text()
NOISE = PhysicalNoise.load(SAMPLE)
reusing_tmp_path = settings(
    max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def load(tmp_path, content):
    path = tmp_path / "noise.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return PhysicalNoise.load(path)


def test_version_1_opens_whole_and_saves_unchanged(tmp_path):
    assert NOISE.layers[0]["generators"][1] == ["Y", [7], -0.0002]
    assert (NOISE.readout, NOISE.mid_circuit_readout) == ({5: 0.004, 2: 0.02}, {5: 0.004, 2: 0.03})
    assert NOISE.reset == {5: 0.001, 2: 0.005}
    NOISE.save(tmp_path / "copy.json")
    assert json.loads((tmp_path / "copy.json").read_text()) == json.loads(TEXT)
    assert [path.name for path in tmp_path.iterdir()] == ["copy.json"]
    with pytest.raises(EDPECError, match="Cannot write"):
        NOISE.save(tmp_path / "absent" / "copy.json")


def test_version_2_of_a_noise_file_opens_whole(tmp_path):
    stored = json.loads((SAMPLE.parent / "noise-v2.json").read_text())
    assert (stored["version"], stored["model"], len(stored["joint_readout"])) == (2, "gates", 2)
    PhysicalNoise.load(SAMPLE.parent / "noise-v2.json").save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == stored


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_line_ends_and_case_do_not_matter(tmp_path, encoding, ending):
    text = (
        TEXT.replace("\n", ending)
        .replace('"XZ"', '"xz"')
        .replace('"cz"', '"CZ"')
        .replace("[7]", "[7.0]")
    )
    assert load(tmp_path, text.encode(encoding)) == NOISE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.001]", "NaN]", r"layers\[0\].generators\[0\]\[2\] is nan.*finite"),
        ("0.003", "1e999", r"layers\[1\].generators\[0\]\[2\] is inf"),
        ("0.003", '"0.003"', r"layers\[1\].generators\[0\]\[2\] is '0.003'"),
        ("0.003", "9" * 5000, "thousands of digits"),
        ('"XZ", [5, 2]', '"XZ", [5, 5]', r"generators\[0\].*repeated qubits"),
        ('"XZ", [5, 2]', '"XZ", [5]', r"generators\[0\].*list of 2 qubit"),
        ('"XZ"', '"XQ"', r"layers\[0\].generators\[0\]\[0\] is 'XQ', but must be a Pauli"),
        ("[[5, 2]]", "[[5, 2], [2, 7]]", r"layers\[0\].pairs\[1\] overlaps.*qubit 2"),
        ("[[5, 2]]", "[[5, -2]]", r"layers\[0\].pairs\[0\]\[1\] is -2"),
        (
            '"ecr", "pairs": [[7, 2]]',
            '"cz", "pairs": [[2, 5]]',
            r"layers\[1\] repeats the gate and pairs of entry 0",
        ),
        ('"ecr"', '"rxx"', r"layers\[1\].gate is 'rxx'"),
        ("0.004", "0.6", r"readout\[5\] is 0.6.*below 0.5"),
        ("0.004", "-0.1", r"readout\[5\] is -0.1"),
        ('"2": 0.02', '"5": 0.02', "'5' occurs twice"),
        ('"readout"', '"redout"', "unknown key 'redout'.*'readout'"),
        ('"version": 1', '"version": 4', "format version 4.*Upgrade"),
        ("qiskit-stpec-noise", "other", "not a noise file"),
        ('"synthetic"', "[" * 300 + "]" * 300, "nests too deeply"),
        ('"synthetic"', "[" * 10**6, "nests too deeply"),
        ("[[5, 2]]", "[[5, true]]", r"pairs\[0\]\[1\] is True"),
        ("[[5, 2]]", "[[5, 2.5]]", r"pairs\[0\]\[1\] is 2.5.*whole number"),
        ("[[5, 2]]", "[[5]]", r"layers\[0\].pairs\[0\] is \[5\].*list of 2"),
        ("[[5, 2]]", '"5, 2"', r"layers\[0\].pairs is '5, 2', but must be a valid list"),
        ('"pairs"', '"couples"', r"layers\[0\] lacks the key 'pairs'"),
        (", 0.001]", "]", r"generators\[0\] is \['XZ', \[5, 2\]\].*\[Pauli, qubits, rate\]"),
        ('"2": 0.02', '"05": 0.02', "readout names qubit 5 twice"),
        ('"2": 0.02', '"q2": 0.02', "a key of readout is 'q2'"),
        (TEXT[200:], "", "line 5.*truncated"),
        (TEXT, "", "truncated"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_names_the_place_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(EDPECError, match=rf"noise\.json: .*{message}"):
        load(tmp_path, TEXT.replace(old, new, 1))


def test_limits_and_missing_files(tmp_path, monkeypatch):
    with pytest.raises(EDPECError, match="cannot be read"):
        PhysicalNoise.load(tmp_path / "absent.json")
    with pytest.raises(EDPECError, match="Save the file as UTF-8"):
        load(tmp_path, TEXT.encode("utf-16") + b"!")
    assert load(tmp_path, TEXT.replace("synthetic", "[" * 100)).provenance == {"source": "[" * 100}
    monkeypatch.setattr(_files, "MAX_JSON_BYTES", 100)
    with pytest.raises(EDPECError, match="above the limit"):
        load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("page", "note"), [("cp1252", "Zürich"), ("cp1251", "шум"), ("cp932", "表")]
)
def test_free_text_is_never_garbled(tmp_path, page, note):
    text = TEXT.replace("synthetic", note)
    assert load(tmp_path, text).provenance == {"source": note}
    with pytest.raises(EDPECError, match="Save the file as UTF-8"):
        load(tmp_path, text.encode(page))


def test_notes_at_the_limit_of_nesting_are_kept(tmp_path):
    noise = load(tmp_path, TEXT.replace('"synthetic"', deep := "[" * 200 + "]" * 200))
    assert pickle.loads(pickle.dumps(noise)).provenance == {"source": json.loads(deep)}


def test_the_arguments_may_be_arrays_tuples_and_generators():
    rows = (("xiz", np.array([5, 7, 2]), rate) for rate in np.float32([0.25]))
    layer = {"gate": "cz", "pairs": np.array([[5, 2]]), "generators": rows, "angle": "a note"}
    noise = PhysicalNoise(
        iter([layer | {"deviations": np.ones((1, 2))}]),
        readout={np.int64(5): np.float64(0.125)},
        provenance={1: (2,)},
    )
    plain = {"gate": "cz", "pairs": [[5, 2]], "generators": [["XZ", [5, 2], 0.25]]}
    assert json.loads(json.dumps(noise.layers)) == [plain | {"deviations": [[1, 1]]}]
    assert (noise.readout, noise.provenance) == ({5: 0.125}, {"1": [2]})


def test_unknown_keys_are_kept(tmp_path):
    noise = load(tmp_path, TEXT.replace('"version"', '"backend": "mine", "version"'))
    assert noise.provenance == {"backend": "mine", "source": "synthetic"}


def old_learner_result():
    layer = QuantumCircuit(3)
    layer.ecr(2, 0)
    error = PauliLindbladError(PauliList(["IIX", "ZYI"]), [0.01, 0.02])
    return NoiseLearnerResult([LayerError(layer, [4, 9, 6], error)], {"backend": "synthetic"})


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=6,
)
SAVED = json.dumps({"data": old_learner_result().data}, cls=RuntimeEncoder)


def places(node):
    for key in (
        range(len(node)) if isinstance(node, list) else node if isinstance(node, dict) else ()
    ):
        yield node, key
        yield from places(node[key])


@pytest.mark.filterwarnings("ignore::qiskit_stpec.EDPECWarning")
@given(st.sampled_from([TEXT, SAVED]), st.integers(0, 1000), JSON_VALUES, st.binary(max_size=4))
@reusing_tmp_path
def test_the_loader_raises_only_our_error(tmp_path, text, place, value, junk):
    tree = json.loads(text)
    listed = list(places(tree))
    parent, key = listed[place % len(listed)]
    parent[key] = value
    raw = text.encode()
    for content in json.dumps(tree), raw[:place] + junk + raw[place + 1 :]:
        try:
            noise = load(tmp_path, content)
        except EDPECError as error:
            assert "noise.json" in str(error)
        else:
            noise.save(tmp_path / "copy.json")
            assert PhysicalNoise.load(tmp_path / "copy.json") == noise


def test_loading_runs_no_code(tmp_path):
    marker = tmp_path / "marker"
    tree = json.loads(SAVED)
    tree["metadata"] = {
        "__type__": "settings",
        "__module__": "logging",
        "__class__": "FileHandler",
        "__value__": {"filename": str(marker)},
    }
    assert load(tmp_path, json.dumps(tree)).layers
    assert not marker.exists()


def test_an_older_learner_result_in_memory_and_as_json(tmp_path):
    expected = [
        {"gate": "ecr", "pairs": [[6, 4]], "generators": [["X", [4], 0.01], ["YZ", [9, 6], 0.02]]}
    ]
    result = old_learner_result()
    assert PhysicalNoise.from_runtime(result).layers == expected
    for saved in result, result.data, {"data": result.data}:
        assert load(tmp_path, json.dumps(saved, cls=RuntimeEncoder)).layers == expected


def test_boxes_are_indexed_in_ascending_physical_order():
    circuit = QuantumCircuit(10, 1)
    with circuit.box([Twirl()]):
        circuit.cx(8, 3)
        circuit.noop(5)
    with circuit.box([Twirl()]):
        circuit.measure(5, 0)
    gates = PauliLindbladMap.from_sparse_list([("XZ", [0, 2], 0.01), ("Y", [1], 0.02)], 3)
    readout = PauliLindbladMap.from_list([("X", 0.05)])
    noise = PhysicalNoise.from_runtime([(circuit[0], gates), (circuit[1], readout)])
    expected = [
        {"gate": "cx", "pairs": [[8, 3]], "generators": [["XZ", [3, 8], 0.01], ["Y", [5], 0.02]]}
    ]
    assert noise.layers == expected
    assert noise.readout == pytest.approx({5: (1 - np.exp(-0.1)) / 2})

    generators = [QubitSparsePauliList.from_list([label]) for label in ("ZIX", "IYI")]
    results = NoiseLearnerV3Results(
        [NoiseLearnerV3Result.from_generators(generators, [0.01, 0.02])]
    )
    assert PhysicalNoise.from_runtime(results, [circuit[0]]).layers == expected
    with pytest.raises(EDPECError, match="instructions as boxes"):
        PhysicalNoise.from_runtime(results)
    with pytest.raises(EDPECError, match="does not fit its box"):
        PhysicalNoise.from_runtime([(circuit[0], readout)])
    with pytest.raises(EDPECError, match=r"PhysicalNoise\.load"):
        PhysicalNoise.from_runtime("noise.json")


def test_a_failed_fit_names_the_layer_and_the_qubits(tmp_path):
    with pytest.warns(EDPECWarning, match=r"ecr layer on 7-2.*12\.4 on qubits \[2\].*failed fit"):
        load(tmp_path, TEXT.replace("0.003", "12.4"))


def test_a_generator_acts_through_its_part_on_the_active_qubits():
    generators = [["ZX", [0, 2], 0.01], ["ZY", [0, 3], 0.02], ["X", [3], 0.5]]
    noise = PhysicalNoise([{"gate": "cz", "pairs": [[1, 0], [2, 3]], "generators": generators}])
    expected = {"gate": "cz", "pairs": [[1, 0]], "generators": [["Z", [0], 0.03]]}
    assert noise.restrict([0, 1]).layers == [expected]
    circuit = QuantumCircuit(4)
    circuit.cz(0, 1)
    assert LogicalNoise(circuit, noise).gamma == pytest.approx(np.exp(0.06))
    directed = PhysicalNoise([{"gate": "cx", "pairs": [[1, 0]], "generators": []}])
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    with pytest.raises(EDPECError, match="no entry for the cx layer on 0-1"):
        LogicalNoise(circuit, directed)
