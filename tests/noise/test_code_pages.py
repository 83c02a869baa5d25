"""A noise file's free text may have been saved by an editor on Windows."""

import json

import pytest

from qiskit_stpec import EDPECError, PhysicalNoise
from tests.support.common import gate_noise

NOISE = gate_noise([(0, 1)], {"XZ": 0.01}, readout={0: 0.02})


def saved(path, note, page, spoil=lambda text: text):
    NOISE.save(path)
    tree = json.loads(path.read_text()) | {"provenance": {"note": note}}
    path.write_bytes(spoil(json.dumps(tree, ensure_ascii=False)).encode(page))
    return path


# The last three end in a byte that is a backslash in ASCII.
@pytest.mark.parametrize(
    ("page", "note"),
    [("cp1252", "Zürich – 250 µs"), ("cp1250", "Šťastný"), ("cp1251", "шум"),
     ("cp932", "ノイズ表"), ("cp936", "噪声乗"), ("cp950", "成功")],
)  # fmt: skip
def test_the_rates_load_from_any_code_page(tmp_path, page, note):
    loaded = PhysicalNoise.load(saved(tmp_path / "noise.json", note, page))
    assert (loaded.layers, loaded.readout) == (NOISE.layers, NOISE.readout)
    assert page != "cp1252" or loaded.provenance == {"note": note}


def test_a_code_page_hides_no_other_fault(tmp_path):
    path = saved(tmp_path / "noise.json", "é", "cp1252", lambda text: text.replace("0.01", "–0.01"))
    with pytest.raises(EDPECError, match=r"line 1, column .* not valid JSON"):
        PhysicalNoise.load(path)
