"""Write numbers, paragraphs and tables for the displays of plans and results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

ROWS_SHOWN = 12
# No colours, so that the notebook's own theme holds.
_CELL = "padding:0.15em 0.7em;text-align:"


def count(number: float) -> str:
    """Write a number of shots."""
    return f"{number:,}" if number < 1e12 else f"{number:.3g}"


def duration(seconds: float) -> str:
    """Write a time in the unit that suits it."""
    units = ((86400, "days"), (3600, "h"), (60, "min"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    return f"{seconds / size:.3g} {unit}"


def paragraph(text: str, lead: str = "") -> str:
    """Write a paragraph, after an optional lead in bold."""
    return f"<p>{f'<b>{escape(lead)}</b> ' if lead else ''}{escape(text)}</p>"


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Write a table whose first column names its rows."""

    def line(tag: str, cells: Iterable[str]) -> str:
        return "".join(
            f'<{tag} style="{_CELL}{"right" if column else "left"}">{escape(cell)}</{tag}>'
            for column, cell in enumerate(cells)
        )

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    return f"<table><thead><tr>{line('th', header)}</tr></thead><tbody>{body}</tbody></table>"


def value_table(
    corner: str, names: Sequence[str], columns: Mapping[str, np.ndarray], shown: Iterable[int]
) -> str:
    """Tabulate arrays of one shape, at the flat indices ``shown``, which have these ``names``."""
    flat = [np.ravel(column) for column in columns.values()]
    named = zip(names, shown, strict=True)
    rows = [[name, *(f"{part[row]:.4g}" for part in flat)] for name, row in named]
    if hidden := len(flat[0]) - len(names):
        rows.append([f"… {hidden:,} more", *[""] * len(flat)])
    return table([corner, *columns], rows)


def bill_table(
    title: str, total: int, circuit: int, calibration: int, learning: int, seconds: float
) -> str:
    """Tabulate shots by their purpose. The twins take what the other parts leave."""
    parts = circuit, calibration, total - circuit - calibration - learning, learning, total
    return table(
        ["", "circuit", "calibration", "validation", "learning", "total", "QPU time"],
        [[title, *map(count, parts), duration(seconds)]],
    )


def markdown_table(header: Sequence[str], *rows: Iterable[str]) -> str:
    """Return a table as lines of Markdown."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
