"""Tables and pictures of the reproduction."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from ..report.tables import markdown_table


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


class Report:
    """Prints each table, and keeps it in ``report.md`` beside the pictures."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._lines = ["# The paper, simulated", "", "All noise is synthetic.", ""]

    def _write(self, *lines: str) -> None:
        print(*lines, "", sep="\n")
        self._lines += [*lines, ""]
        (self.folder / "report.md").write_text("\n".join(self._lines), encoding="utf-8")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Add a table."""
        self._write(f"## {title}", "", markdown_table(header, *(map(_cell, row) for row in rows)))

    def picture(self, name: str, figure: Figure) -> None:
        """Save and close a figure."""
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        pyplot.close(figure)
        self._write(f"![{name}]({name}.png)")
