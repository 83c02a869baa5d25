"""The README's code, the tutorials, the demo and the reproduction all run."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

from qiskit_stpec import PhysicalNoise, demo
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.reproduce import __main__ as reproduce
from qiskit_stpec.reproduce import ising_runs

ROOT = Path(__file__).parents[1]
SMALL = {
    "RANDOMIZATIONS": 16,
    "LEARNING": {"num_randomizations": 8, "depths": (4,), "shots_per_randomization": 32},
    "PRECISION": 0.1,
    "HEXAGONS": (1, 1),
}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(source):
    for name, value in SMALL.items():
        source = re.sub(rf"^{name} = .*", f"{name} = {value}", source, flags=re.MULTILINE)
    exec(compile(source, "example", "exec"), found := {})
    return found


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda p: p.stem)
@pytest.mark.filterwarnings("ignore:.*acceptance disagrees")
def test_a_tutorial_gives_the_right_values(path):
    found = run(path.read_text(encoding="utf-8"))
    if "mitigated" in found:
        assert abs(found["mitigated"].evs - found["exact"]) < 5 * found["mitigated"].stds
    elif "results" in found:
        for result, exact in zip(found["results"]["ED+PEC"], found["exact"], strict=True):
            assert abs(result.data.evs - exact) < 4 * result.data.stds
    else:
        assert found["deviation"] < 0.1
    for name in re.findall(r'savefig\("(.*?)"', path.read_text(encoding="utf-8")):
        assert Path(name).stat().st_size > 5000


def test_the_ising_tutorial_is_short():
    source = (ROOT / "tutorials" / "04_ising_experiment.py").read_text(encoding="utf-8")
    assert sum(node.end_lineno - node.lineno + 1 for node in ast.parse(source).body) <= 30


def test_the_readmes_usage():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    assert len([line for line in code.splitlines() if line]) <= 10
    found = run(code)
    data = found["result"].data
    assert abs(data.evs - IsingLattice.hexagonal(1, 1).exact_values(4)[0][0]) < 4 * data.stds


def off_by(output, method):
    return np.abs(
        [float(s) for s in re.findall(rf"^  {re.escape(method)} .* (\S+)σ", output, re.MULTILINE)]
    )


def test_the_demo(capsys):
    demo.main(["--lattice", "1x1", "--steps", "2", "3", "--shots", "40000"])
    output = capsys.readouterr().out
    assert (
        off_by(output, "ED+PEC").max()
        < 4
        < off_by(output, "ED").min()
        < off_by(output, "raw").min()
    )
    assert "synthetic" in output
    assert Path("stpec_demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_on_a_file_of_ecr_layers(capsys):
    layers = synthetic_noise(IsingLattice.hexagonal(1, 2).circuit(1), 4).layers
    for layer in layers:
        layer |= {"gate": "ecr", "pairs": [p[:: (-1) ** i] for i, p in enumerate(layer["pairs"])]}
    PhysicalNoise(layers).save("noise.json")
    demo.main(["--noise", "noise.json", "--shots", "40000"])
    output = capsys.readouterr().out
    assert off_by(output, "ED+PEC").max() < 4 < off_by(output, "raw").min()
    for flags, message in (
        (["--lattice", "2x2"], "do not contain this lattice"),
        (["--qubits", "0"], "do not contain"),
    ):
        with pytest.raises(SystemExit, match=message):
            demo.main(["--noise", "noise.json", *flags])
    with pytest.raises(SystemExit, match="cannot be read"):
        demo.main(["--noise", "absent.json"])


def test_the_reproduction_resumes(monkeypatch):
    reproduce.main(["--small"])
    folder = Path("reproduction/small")
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "| Overhead of plain PEC | 44.1 | 44.1 |" in report
    assert len(list(folder.glob("*.png"))) == 4
    off, apart = re.search(r"^\| 1 \| 1 \|.* (\S+)σ .* (\S+)σ", report, re.MULTILINE).groups()
    assert abs(float(off)) < 4 and float(apart) > 5

    rounds = sorted((folder / "ising").glob("*.stpec"))
    before = ising_runs.collect(folder / "ising", 2)["ED+PEC"].data.evs
    rounds[0].unlink()
    times = [path.stat().st_mtime_ns for path in rounds[1:]]
    for part in reproduce.clifford, reproduce.damping, reproduce.ising_learned:
        monkeypatch.setattr(part, "reproduce", lambda *_: None)
    monkeypatch.setattr(reproduce.ising, "figures", lambda *_: None)
    reproduce.main(["--small"])
    assert [path.stat().st_mtime_ns for path in rounds[1:]] == times
    assert (ising_runs.collect(folder / "ising", 2)["ED+PEC"].data.evs == before).all()
