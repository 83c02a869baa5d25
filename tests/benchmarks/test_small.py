"""Each benchmark runs at a small size. No time is asserted."""

import pytest

from tests.benchmarks import (
    analysis,
    backend,
    bill,
    budget,
    client,
    compiling,
    copies,
    curves,
    devices,
    error_bars,
    extrapolation,
    false_alarms,
    gains,
    hamiltonians,
    headline,
    learning,
    precision,
    rehearsal,
    rzz,
    savings,
    shading,
    simulation,
    symmetries,
)


@pytest.mark.parametrize(
    ("module", "rows"),
    [
        (analysis, 9),
        (simulation, 2),
        (client, 1),
        (savings, 6),
        (compiling, 6),
        (bill, 1),
        (copies, 8),
        (budget, 9),
        (backend, 3),
        (learning, 1),
        (precision, 3),
        (error_bars, 6),
        (devices, 7),
        (false_alarms, 2),
        (headline, 5),
        (symmetries, 2),
        (hamiltonians, 2),
        (shading, 8),
        pytest.param(rzz, 8, marks=pytest.mark.slow),
        (extrapolation, 3),
        (rehearsal, 2),
        (curves, 6),
    ],
)
def test_it_reports_a_figure_in_each_row(module, rows):
    figures = [figure for _, figure in module.measure(small=True)]
    assert len(figures) >= rows
    assert all(any(map(str.isdigit, figure)) and "nan" not in figure for figure in figures)


@pytest.mark.parametrize("part", gains.PARTS.values())
def test_each_part_on_extrapolation_reports_its_figures(part):
    figures = [figure for _, figure in part(small=True)]
    assert figures and all(any(map(str.isdigit, each)) and "nan" not in each for each in figures)


@pytest.mark.parametrize("part", ["remainder", "cost"])
def test_the_quick_parts_on_rzz_report_their_figures(part):
    figures = [figure for _, figure in rzz.PARTS[part](small=True)]
    assert figures and all("nan" not in figure for figure in figures)
