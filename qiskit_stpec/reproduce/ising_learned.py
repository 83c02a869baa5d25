"""The Ising experiment with learned noise, at Clifford angles, where shots are cheap."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import PubResult
from qiskit.quantum_info import Pauli, SparsePauliOp, StabilizerState

from .. import EDPECEstimator, PauliNoiseSimulator
from ..library import IsingLattice, Workload
from .report import Report

STEPS, PRECISION = 6, 0.005
_ANGLES = {"phi": -np.pi / 2, "theta": 0.0}


def _signed_magnetisation(lattice: IsingLattice) -> tuple[SparsePauliOp, float]:
    """Return the mean of ±X over the sites, each signed as its ideal value, and the ideal mean."""
    state = StabilizerState(lattice.plain_circuit(STEPS, **_ANGLES))
    ideal = np.real([state.expectation_value(Pauli("X"), [k]) for k in range(state.num_qubits)])
    terms = zip(ideal.tolist(), lattice.site_observables(), strict=True)
    mean = SparsePauliOp.sum([sign * term for sign, term in terms]) / len(ideal)
    return mean, float(np.mean(ideal**2))


def compare(workload: Workload, seed: int) -> tuple[PubResult, PubResult, float]:
    """Return ED+PEC from no knowledge of the noise, ED alone, and the exact value."""
    observable, exact = _signed_magnetisation(workload.lattice)
    # As parameters, the angles keep the light cones and the overhead of the paper's circuit.
    circuit = workload.lattice.circuit(STEPS, *map(Parameter, _ANGLES))
    pub = circuit, observable, _ANGLES, PRECISION
    # Shading would read the Clifford values, and make the circuit cheaper than the paper's.
    options = {"seed": seed, "shading": False}
    estimator = EDPECEstimator(PauliNoiseSimulator(workload.noise, seed), options)
    mitigated = estimator.run([pub]).result()[0]
    estimator.options.order = 0
    return mitigated, estimator.run([pub]).result()[0], exact


def reproduce(report: Report, workload: Workload, seeds: Iterable[int]) -> None:
    """Tabulate independent runs, since any one misses its error bar a third of the time."""
    rows = []
    for seed in seeds:
        mitigated, detected, exact = compare(workload, seed)
        ours, alone = mitigated.data, detected.data
        rows.append(
            [
                seed,
                exact,
                f"{ours.evs:.4f} ± {ours.stds:.4f}",
                f"{(ours.evs - exact) / ours.stds:.1f}σ",
                f"{alone.evs:.4f} ± {alone.stds:.4f}",
                f"{(ours.evs - alone.evs) / np.hypot(ours.stds, alone.stds):.1f}σ",
                mitigated.metadata["total_shots"],
                mitigated.metadata["learning_shots"],
            ]
        )
    lattice = workload.lattice
    report.table(
        f"Learned noise on {len(lattice.sites)} + {len(lattice.bonds)} qubits, {STEPS} steps at "
        "Clifford angles",
        ["Seed", "Exact", "ED+PEC", "Off by", "ED", "Apart by", "ED+PEC's shots", "Learning"],
        rows,
    )
