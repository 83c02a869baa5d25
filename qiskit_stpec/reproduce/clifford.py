"""The paper's Clifford validation: learn the ring's noise, and predict held-out stabilisers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import pyplot
from qiskit.primitives import PubResult

from .. import EDPECEstimator, LogicalNoise, PauliNoiseSimulator, PhysicalNoise, learn_noise
from ..library import graph_stabilisers, ring_circuit, synthetic_noise
from ..visualization import plot_overhead, plot_predictions
from .report import Report

# Gives about the paper's plain-PEC overhead of 105.
NOISE_SCALE = 1.35
_SCALES = np.geomspace(0.1, 2, 10)


@dataclass(frozen=True, eq=False)
class Validation:
    """A learned model, and its predictions beside the measured values."""

    noise: PhysicalNoise
    estimator: EDPECEstimator
    series: dict[bool, tuple[np.ndarray, PubResult]]
    acceptance: float

    def deviation(self, post_select: bool) -> float:
        """Return the mean of |measured − predicted| / |predicted|."""
        predicted, result = self.series[post_select]
        return float(np.mean(np.abs(result.data.evs / predicted - 1)))


def validate(
    checks: int, randomizations: int = 500, seed: int = 1, scale: float = NOISE_SCALE
) -> Validation:
    """Run the paper's 54 + 1 + 16 learning settings and its target, 100 shots a randomization."""
    circuit, stabilisers = ring_circuit(checks=checks), graph_stabilisers(checks=checks)
    device = PauliNoiseSimulator(synthetic_noise(circuit, scale, seed), seed)
    budget: dict[str, Any] = {
        "num_randomizations": randomizations,
        "shots_per_randomization": 100,
        "seed": seed,
    }
    noise = learn_noise(device, circuit, auxiliary_settings=8, **budget)
    options = {"noise": noise, "order": 0, "light_cone": False, "post_select": checks > 0}
    estimator = EDPECEstimator(device, options | budget)
    job = estimator.run([(circuit, stabilisers)])
    series = {}
    for post_select in {False, checks > 0}:
        model = LogicalNoise(circuit, noise, 2, checks="auto" if post_select else [])
        predicted = np.array([estimate.value for estimate in model.predict(stabilisers)])
        series[post_select] = predicted, job.reanalyse(post_select=post_select)
    return Validation(noise, estimator, series, LogicalNoise(circuit, noise).acceptance.value)


def scaled(noise: PhysicalNoise, factor: float) -> PhysicalNoise:
    """Multiply every rate by a factor."""
    layers = [
        layer
        | {"generators": [[p, qubits, factor * rate] for p, qubits, rate in layer["generators"]]}
        for layer in noise.layers
    ]
    readout, preparation = (
        {qubit: (1 - (1 - 2 * p) ** factor) / 2 for qubit, p in flips.items()}
        for flips in (noise.readout, noise.preparation)
    )
    return PhysicalNoise(layers, readout=readout, preparation=preparation)


def truncation_errors(noise: PhysicalNoise, factors: np.ndarray) -> np.ndarray:
    """Return the stabilisers' mean error at orders 1 and 2, against all orders, at each scale."""
    circuit, stabilisers = ring_circuit(), graph_stabilisers()
    errors = []
    for factor in factors:
        model = scaled(noise, factor)
        first, second, exact = (
            np.array(LogicalNoise(circuit, model, order).predict(stabilisers))[:, 0]
            for order in (1, 2, "exact")
        )
        errors.append([np.abs(first - exact).mean(), np.abs(second - exact).mean()])
    return np.array(errors)


def reproduce(report: Report, randomizations: int) -> None:
    """Make panels b to d of the Clifford figure, and their figures."""
    reference, ring = validate(0, randomizations), validate(4, randomizations)
    figure, (b, c, d) = pyplot.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
    series = {
        "no checks": reference.series[False],
        "checks, not post-selected": ring.series[False],
        "post-selected": ring.series[True],
    }
    plot_predictions(series, b)

    errors = truncation_errors(ring.noise, _SCALES)
    slopes = np.polyfit(np.log(_SCALES), np.log(errors), 1)[0]
    for order, column in enumerate(errors.T, 1):
        c.loglog(_SCALES, column, "o", label=f"order {order}")
        c.loglog(_SCALES, column[0] * (_SCALES / _SCALES[0]) ** (order + 1), "k--", linewidth=0.6)
    band = 2 * ring.series[True][1].data.stds.mean()
    c.axhspan(0, band, color="0.92", zorder=0, label="twice the standard error")
    c.set(xlabel="scale c of the rates (dashed: c² and c³)", ylabel="mean truncation error")
    c.legend(frameon=False)

    ring.estimator.options.update(order=1)
    pub = ring_circuit(), graph_stabilisers()
    paper = ring.estimator.plan([pub])[0]
    ring.estimator.options.update(light_cone=True)
    ours = ring.estimator.plan([pub])[0]
    plot_overhead({"all checks and faults": paper, "with light cones": ours}, d)
    for ax, title in zip((b, c, d), "bcd", strict=True):
        ax.set_title(f"{title})", loc="left")
    report.picture("clifford", figure)

    at_one = truncation_errors(ring.noise, np.ones(1))[0]
    gates = LogicalNoise(pub[0], PhysicalNoise(ring.noise.layers))
    report.table(
        "Clifford validation",
        ["Quantity", "Simulated", "Paper"],
        [
            [
                "Faults, and those detected",
                f"{gates.num_faults}, {gates.num_detected_faults}",
                "6912, 4475",
            ],
            ["Mean deviation, no checks (%)", 100 * reference.deviation(False), 3.4],
            ["Mean deviation, not post-selected (%)", 100 * ring.deviation(False), 7.3],
            ["Mean deviation, post-selected (%)", 100 * ring.deviation(True), 3.5],
            ["Measured acceptance", ring.series[True][1].metadata["acceptance"], 0.2963],
            ["Predicted acceptance", ring.acceptance, "–"],
            [
                "Truncation error at c = 1, orders 1 and 2",
                "{:.2g}, {:.2g}".format(*at_one),
                "0.04, 0.01",
            ],
            ["Its slopes over c = 0.1 to 2", "{:.2f}, {:.2f}".format(*slopes), "2, 3"],
            ["Overhead of plain PEC", paper.pec_overhead.mean(), 105.4],
            ["γ² of ED+PEC", (paper.gamma**2).mean(), 24.4],
            ["Overhead of ED+PEC", paper.overhead.mean(), 82.3],
            ["The same with light cones", ours.overhead.mean(), "–"],
        ],
    )
