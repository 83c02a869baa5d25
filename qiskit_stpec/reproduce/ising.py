"""The paper's Ising figures and tables."""

from __future__ import annotations

import numpy as np
from matplotlib import pyplot
from qiskit.primitives import DataBin, PubResult

from .. import EDPECEstimator, PauliNoiseSimulator
from ..library import Workload
from ..visualization import plot_methods
from .ising_runs import DEPTHS, collect
from .report import Report

# From the paper's tables, at 2, 4 and 6 steps.
_PAPER = {
    "Overhead of plain PEC": (44.1, 1941, 85545),
    "Overhead of ED+PEC": (12.1, 122, 1359),
    "Predicted acceptance": (0.547, 0.339, 0.208),
    "Cancelling pairs": (126_300, 956_521, 2_459_257),
    "Second-order bias figure": (0.0014, 0.0130, 0.0355),
    "Overhead with light cones": ("–",) * 3,
    "Bias bound to all orders": ("–",) * 3,
}
_PAPER_ACCEPTANCE = 0.534, 0.339, 0.197


def tables(report: Report, workload: Workload) -> None:
    """Tabulate the overhead, the acceptance and the bias bound, which need no shots."""
    lattice = workload.lattice
    pubs = [(lattice.circuit(steps), lattice.site_observables()) for steps in DEPTHS]
    estimator = EDPECEstimator(
        PauliNoiseSimulator(workload.noise), {"noise": workload.noise, "order": 1}
    )
    coned = estimator.plan(pubs)
    estimator.options.light_cone = False
    columns = [
        [
            plan.pec_overhead.mean(),
            plan.overhead.mean(),
            plan.acceptance.mean(),
            plan.logical_noise.num_cancelling_pairs,
            plan.second_order_bounds.mean(),
            ours.overhead.mean(),
            plan.bias_bounds.mean(),
        ]
        for plan, ours in zip(estimator.plan(pubs), coned, strict=True)
    ]
    report.table(
        "Ising overhead, acceptance and bias at first order, for one site",
        ["Quantity", *(text for steps in DEPTHS for text in (f"{steps} steps", "paper"))],
        [
            [
                name,
                *(
                    cell
                    for column, theirs in zip(columns, paper, strict=True)
                    for cell in (column[row], theirs)
                ),
            ]
            for row, (name, paper) in enumerate(_PAPER.items())
        ],
    )


def _part(result: PubResult, part: slice) -> PubResult:
    return PubResult(DataBin(evs=result.data.evs[part], stds=result.data.stds[part]))


def figures(report: Report, workload: Workload) -> None:
    """Plot and tabulate the saved rounds against the exact values."""
    lattice = workload.lattice
    results = [collect(report.folder / "ising", steps) for steps in DEPTHS]
    exact = [lattice.exact_values(steps) for steps in DEPTHS]
    sites, bonds = slice(1, 1 + len(lattice.sites)), slice(1 + len(lattice.sites), None)

    figure, (c, d) = pyplot.subplots(
        1, 2, figsize=(14, 4.4), width_ratios=(1, 2), layout="constrained"
    )
    means = {name: [_part(found[name], slice(1)) for found in results] for name in results[0]}
    plot_methods(means, [values.mean() for values, _ in exact], DEPTHS, c)
    c.set(xlabel="c) Trotter steps", ylabel="mean magnetisation", ylim=(0.2, 0.8))
    plot_methods({name: _part(r, sites) for name, r in results[1].items()}, exact[1][0], ax=d)
    d.set(xlabel="d) site, at four steps", ylabel="⟨X⟩", ylim=(0, 1))
    report.picture("ising", figure)

    figure, axes = pyplot.subplots(len(DEPTHS), figsize=(13, 9), layout="constrained")
    for ax, steps, found, (_, truth) in zip(axes, DEPTHS, results, exact, strict=True):
        plot_methods({name: _part(r, bonds) for name, r in found.items()}, truth, ax=ax)
        ax.set(xlabel="bond", ylabel=f"⟨XX⟩ at {steps} steps", ylim=(-0.5, 1.2))
    report.picture("ising_two_body", figure)

    report.table(
        f"Mean magnetisation on {len(lattice.sites)} + {len(lattice.bonds)} qubits",
        ["Steps", "Exact", "Method", "Simulated", "Off by", "Shots"],
        [
            [
                steps,
                f"{truth.mean():.4f}",
                name,
                f"{result.data.evs[0]:.3f} ± {result.data.stds[0]:.3f}",
                f"{(result.data.evs[0] - truth.mean()) / result.data.stds[0]:.1f}σ",
                result.metadata["shots"],
            ]
            for steps, found, (truth, _) in zip(DEPTHS, results, exact, strict=True)
            for name, result in found.items()
        ],
    )
    report.table(
        "Measured acceptance",
        ["Steps", "Simulated", "Paper"],
        zip(
            DEPTHS,
            np.array([r["ED+PEC"].metadata["acceptance"] for r in results]),
            _PAPER_ACCEPTANCE,
            strict=True,
        ),
    )
