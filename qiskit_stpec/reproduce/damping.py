"""The paper's amplitude-damping figure, with real amplitude damping on Aer."""

from __future__ import annotations

import numpy as np
from matplotlib import pyplot
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error

from .. import EDPECEstimator, EDPECJob
from ..estimator.job import finished_jobs
from ..library import damping_circuit, damping_noise
from .report import Report

DAMPING = 0.6
_H = DAMPING / (2 - DAMPING)


def _separately_normalised(job: EDPECJob) -> np.ndarray:
    """Average ⟨Z⟩ as the paper warns against: each randomization divided by its own survivors."""
    means = []
    for device_job in finished_jobs(job):
        for outcomes in device_job.result()[0]:
            data, check = np.unpackbits(outcomes.bits, 2, outcomes.shots, "little")
            means.append(
                np.mean(1 - 2 * (data * (1 - check)).sum(axis=1) / (1 - check).sum(axis=1))
            )
    return np.array(means)


def reproduce(report: Report, randomizations: int) -> None:
    """Make the figure's panels b and c."""
    model = NoiseModel()
    error = pauli_error([("I", 1)]).tensor(amplitude_damping_error(DAMPING))
    model.add_all_qubit_quantum_error(error, "cx")
    options = {
        "noise": damping_noise(DAMPING),
        "light_cone": False,
        "measure_mitigation": False,
        "num_randomizations": randomizations,
        "shots_per_randomization": 100,
        "seed": 1,
        "executor": {"simulator": {"seed_simulator": 1}},
    }
    estimator = EDPECEstimator(AerSimulator(method="statevector", noise_model=model), options)
    figure, (b, c) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")

    heights, z = np.linspace(-0.9, 0.9, 7), np.linspace(-1, 1, 101)
    estimator.options.order = 0
    job = estimator.run([(damping_circuit(Parameter("angle")), "IZ", np.arccos(heights)[:, None])])
    pooled = job.result()[0].data
    b.plot(z, 0 * z, "k", linewidth=0.6, label="paper: pooled")
    b.plot(
        z,
        -z * _H**2 * (1 - z**2) / (1 - _H**2 * z**2),
        "k--",
        linewidth=0.6,
        label="paper: separate",
    )
    b.errorbar(heights, pooled.evs - heights, pooled.stds, fmt="o", label="pooled")
    b.plot(heights, _separately_normalised(job) - heights, "s", label="normalised separately")
    b.set(xlabel="input ⟨Z⟩", ylabel="output ⟨Z⟩ − input ⟨Z⟩")

    estimator.options.update(order="exact", num_randomizations=4 * randomizations)
    pub = damping_circuit(), ["IX", "IZ"]
    job = estimator.run([pub])
    mitigated, detected = job.result()[0].data, job.reanalyse(order=0).data
    x, height = np.sqrt(3) / 2, 0.5
    shift = _H**2 / (1 - _H**2 * height**2)
    c.plot(np.sqrt(1 - z**2), z, "0.7", linewidth=0.6)
    c.plot(x, height, "k*", markersize=12, label="input")
    for data, label in (detected, "ED"), (mitigated, "ED+PEC, exact order"):
        c.errorbar(*data.evs, *data.stds[::-1], fmt="o", label=label, markersize=4)
    separate = x * (1 + shift * height**2), height * (1 - shift * (1 - height**2))
    c.plot(*separate, "x", label="paper: normalised separately")
    c.set(xlabel="⟨X⟩", ylabel="⟨Z⟩", xlim=(0.7, 1), ylim=(0.38, 0.68), aspect="equal")
    for ax, title in (b, "b)"), (c, "c)"):
        ax.set_title(title, loc="left")
        ax.legend(frameon=False, fontsize=8)
    report.picture("damping", figure)
    found = [
        f"{value:.4f} ± {std:.4f}" for value, std in zip(mitigated.evs, mitigated.stds, strict=True)
    ]
    report.table(
        f"Amplitude damping at p = {DAMPING}",
        ["Quantity", "Simulated", "Paper"],
        [
            ["⟨X⟩", found[0], f"{x:.4f}"],
            ["⟨Z⟩", found[1], f"{height:.4f}"],
            ["Acceptance", job.result()[0].metadata["acceptance"], 1 - DAMPING / 2],
            ["Overhead", estimator.plan([pub])[0].overhead[0], 1.75],
        ],
    )
