"""The notebooks run at a small size, outside the checkout, and show what their text says."""

import ast
import hashlib
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def cells(path, kind):
    listed = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in listed if cell["cell_type"] == kind]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a notebook's cells with some of its constants changed, and return its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name, figures, **constants):
        (path,) = (path for path in NOTEBOOKS if path.stem[3:] == name)
        found, drawn = {}, 0
        for cell in cells(path, "code"):
            tree = ast.parse("".join(cell["source"]))
            last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
            for statement in tree.body:
                exec(compile(ast.Module([statement], []), path.name, "exec"), found)
                found |= {key: constants.pop(key) for key in constants.keys() & found.keys()}
            shown = last and eval(ast.unparse(last), found)
            if type(shown).__module__.startswith("qiskit_stpec"):
                assert "<table>" in shown._repr_html_()
            for number in pyplot.get_fignums():
                pyplot.figure(number).draw_without_rendering()
                drawn += 1
            pyplot.close("all")
        assert not constants
        assert drawn == figures
        return SimpleNamespace(**found)

    pyplot.close("all")
    return run


def off_by(result, exact):
    return abs(result.data.evs - exact) / result.data.stds


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_tested_listed_and_stored_with_fresh_outputs(path):
    assert f"test_{path.stem[3:]}" in globals()
    assert path.name in (path.parents[1] / "docs" / "index.md").read_text(encoding="utf-8")
    code = "".join("".join(cell["source"]) for cell in cells(path, "code"))
    stored = json.loads(path.read_text(encoding="utf-8"))["metadata"]["code_sha256"]
    assert stored == hashlib.sha256(code.encode()).hexdigest(), "Run python docs/notebooks.py."
    assert any(cell["outputs"] for cell in cells(path, "code")) and path.stat().st_size < 200_000
    opening = " ".join("".join(cells(path, "markdown")[0]["source"]).split())
    assert re.search("(Nothing here has|has not) run on quantum hardware", opening)


def test_quick_start(run):
    found = run("quick_start", 2)
    raw, detected, ours = (off_by(result, found.exact) for result in found.methods.values())
    assert ours < 4 < min(detected, raw)
    assert len(found.plan.checks) == 1


def test_from_runtime_estimator(run):
    found = run("from_runtime_estimator", 0, PRECISION=0.1)
    assert off_by(found.result, found.exact) < 4
    assert found.result.metadata["learning_shots"] > 0


def test_plan_and_budget(run):
    found = run("plan_and_budget", 4)
    assert "max_qpu_seconds=600" in found.refusal
    assert min(found.seconds[6]) < 600 < max(found.seconds[6])
    assert found.result.metadata["qpu_seconds"] <= found.plan.qpu_seconds <= 10
    assert off_by(found.result, found.exact) < 4


def test_symmetry(run):
    found = run("symmetry", 3, SPINS=4, STEPS=24, PRECISION=0.03)
    assert max(off_by(result, found.exact) for result in found.results.values()) < 4
    assert off_by(found.raw, found.exact) > 4
    plain, symmetric = found.overheads.values()
    assert plain[-1] / symmetric[-1] > plain[1] / symmetric[1] > 1


def test_validation(run):
    found = run("validation", 2, PRECISION=0.005)
    assert max(map(off_by, found.results, found.exact)) < 4
    assert all(result.metadata["validation"]["passed"] for result in found.results)
    assert found.stale.metadata["validation"]["passed"] is False
    assert found.stale.metadata["warnings"]
    assert found.again.data.evs == pytest.approx(found.results[-1].data.evs)


def test_paper_experiments(run):
    found = run("paper_experiments", 4, RANDOMIZATIONS=32, HEXAGONS=(1, 1), PRECISION=0.02)
    assert max(found.deviations.values()) < 0.1
    assert max(map(off_by, found.results["ED+PEC"], found.exact)) < 4
    assert off_by(found.results["raw"][-1], found.exact[-1]) > 4
    assert found.plans[-1].overhead < found.plans[-1].unchecked_overhead


def test_orders_and_bias(run):
    found = run("orders_and_bias", 1)
    first, auto = found.results["order 1"], found.results["order auto"]
    assert off_by(auto, found.exact) < 4 < off_by(first, found.exact)
    assert first.metadata["warnings"]


def test_your_own_checks_and_noise(run):
    found = run("your_own_checks_and_noise", 1)
    assert off_by(found.result, found.exact) < 4
    assert found.result.metadata["acceptance"] < 0.99


def test_deep_time_evolution(run):
    found = run("deep_time_evolution", 2, WIDE=8, DEPTHS=[12], SPINS=4, STEPS=[16], PRECISION=0.015)
    unshaded, bounded, estimated, native = (times[-1] for times in found.seconds.values())
    assert unshaded > bounded > estimated > native
    assert off_by(found.results[-1], found.exact[-1]) < 4 < off_by(found.raw[-1], found.exact[-1])


def test_the_day_after(run):
    found = run("the_day_after", 1)
    exact, raw = np.ravel(found.exact), found.job.table(found.doubles, order=0, post_select=False)
    assert max(abs(found.table["evs"] - exact) / found.table["stds"]) < 4
    assert max(abs(raw["evs"] - exact) / raw["stds"]) > 4
