"""The demo and the reproduction run."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from qiskit_stpec import PhysicalNoise, demo
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.reproduce import __main__ as reproduce
from qiskit_stpec.reproduce import ising_runs

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def off_by(output, method):
    return np.abs(
        [float(s) for s in re.findall(rf"^  {re.escape(method)} .* (\S+)σ", output, re.MULTILINE)]
    )


def test_the_demo(capsys):
    demo.main(["--lattice", "1x1", "--steps", "2", "3", "--shots", "80000"])
    output = capsys.readouterr().out
    assert (
        off_by(output, "ED+PEC").max()
        < 4
        < off_by(output, "ED").min()
        < off_by(output, "raw").min()
    )
    assert "synthetic" in output
    assert Path("stpec_demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_learns_validates_and_stops_at_its_precision(capsys):
    demo.main(["--lattice", "1x1", "--steps", "3", "--precision", "0.01", "--plot", "own"])
    output = capsys.readouterr().out
    assert 0.003 < float(re.search(r"^  ED\+PEC +\S+ +(\S+)", output, re.MULTILINE)[1]) < 0.012
    assert off_by(output, "ED+PEC").max() < 4 < off_by(output, "raw").min()
    assert "the noise model passed" in output
    bill = re.findall(r"^  [a-z ]+ ([\d,]+)", output.partition("The bill")[2], re.MULTILINE)
    *parts, total = (int(shots.replace(",", "")) for shots in bill)
    assert len(parts) == 4
    assert min(parts) > 0
    assert sum(parts) == total
    assert Path("own.png").exists()
    with pytest.raises(SystemExit, match="between 0 and 1"):
        demo.main(["--precision", "0"])


def test_the_pictures_command(monkeypatch):
    names = ["trajectory", "light_cone", "run"]
    monkeypatch.setattr("sys.argv", ["pictures.py", *names, "--folder", "drawn"])
    known = runpy.run_path(str(ROOT / "docs" / "pictures.py"), run_name="__main__")["PICTURES"]
    assert all(Path("drawn", f"{name}.png").stat().st_size > 5000 for name in names)
    kept = list((ROOT / "docs" / "pictures").iterdir())
    assert {path.stem for path in kept} == set(known)
    assert sum(path.stat().st_size for path in kept) < 400_000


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


@pytest.mark.slow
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
