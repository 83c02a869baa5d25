"""The worked examples print what their comments say."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "page",
    ["transpiler", "checks", "estimator", "cost", "noise", "validation", "symmetries", "shading"],
)
def test_the_example_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (Path(__file__).parents[1] / "docs" / f"{page}.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()
    assert printed
    assert all(f"# {line}\n" in code for line in printed)
