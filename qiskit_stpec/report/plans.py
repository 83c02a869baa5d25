"""The plans of all of a run's PUBs, with their totals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._pickling import Pickled
from .plan import Plan
from .tables import ROWS_SHOWN, count, duration, paragraph, table

_HEADER = "PUB", "expected QPU time", "expected_stds"


class Plans(Pickled, list[Plan]):
    """A list with the :class:`Plan` of each PUB. It prints as one table."""

    __slots__ = ()

    @property
    def expected_qpu_seconds(self) -> float:
        """The QPU time that the whole run will probably take."""
        return sum(plan.expected_qpu_seconds for plan in self)

    @property
    def expected_shots(self) -> int:
        """The shots that it will probably take."""
        return sum(plan.expected_shots for plan in self)

    @property
    def qpu_seconds(self) -> float:
        """The QPU time that it takes for the worst state."""
        return sum(plan.qpu_seconds for plan in self)

    @property
    def total_shots(self) -> int:
        """The shots that it takes for the worst state."""
        return sum(plan.total_shots for plan in self)

    def _rows(self) -> list[tuple[str, str, str]]:
        return bill_rows([p.expected_qpu_seconds for p in self], [p.expected_stds for p in self])

    def _summary(self) -> str:
        fitted = [pub for pub, plan in enumerate(self) if plan.method == "extrapolation"]
        lead = "ROUGH, as the noise is not known yet. " * any(plan.rough for plan in self)
        lead += f"Extrapolated: PUBs {fitted}. " * bool(fitted)
        return (
            f"{lead}Expected: {count(self.expected_shots)} shots. Worst case: "
            f"{count(self.total_shots)} shots, or {duration(self.qpu_seconds)}. Print one PUB's "
            "plan for its details."
        )

    def __repr__(self) -> str:
        return f"{as_text(self._rows())}\n{self._summary()}"

    def _repr_html_(self) -> str:
        return f"<div>{table(_HEADER, self._rows())}{paragraph(self._summary())}</div>"


def bill_rows(seconds: Sequence[float], stds: Sequence[np.ndarray]) -> list[tuple[str, str, str]]:
    """Return a row for each PUB, with its time and its error bars, and a last one for the total.

    Of very many PUBs, only the costliest are listed.
    """
    shown = np.sort(np.argsort(-np.array(seconds, float), kind="stable")[: 4 * ROWS_SHOWN])
    rows = [(str(pub), duration(seconds[pub]), _span(stds[pub])) for pub in shown]
    if hidden := len(seconds) - len(rows):
        rows.append((f"… {hidden:,} more", "", ""))
    return [*rows, ("total", duration(sum(seconds)), "")]


def as_text(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows of :func:`bill_rows` as aligned lines, under their header."""
    widths = [max(map(len, column)) for column in zip(_HEADER, *rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in [_HEADER, *rows])


def _span(stds: np.ndarray) -> str:
    """Return the narrowest and the widest of some error bars, or one figure if they look alike."""
    if not np.isfinite(stds).any():
        return "no shots" if np.size(stds) else ""
    return " to ".join(dict.fromkeys(f"{std:.2g}" for std in (np.nanmin(stds), np.nanmax(stds))))
