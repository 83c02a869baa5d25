"""python -m tests.benchmarks.symmetries"""

import warnings

import numpy as np

from qiskit_stpec import (
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import load_workload, synthetic_noise
from tests.benchmarks.common import main
from tests.support.common import exact, simulated
from tests.support.symmetric import DATA, ising_chain, maxcut, molecule, xxz_chain

CHECKS = "auto", "symmetries"


def cases(small):
    """Each is a circuit with its observable, the scale of its noise, and the precision."""
    if small:
        return {"Ising chain of 4, 2 steps": (ising_chain(4, 2), 4, 0.05)}
    h4 = molecule(DATA / "h4.json")
    return {
        "Ising chain of 6, 2 steps": (ising_chain(6, 2), 1, 0.005),
        "Ising chain of 6, 40 steps": (ising_chain(6, 40), 1, 0.03),
        "XXZ chain of 6, 2 steps": (xxz_chain(6, 2), 1, 0.005),
        "XXZ chain of 6, 24 steps": (xxz_chain(6, 24), 1, 0.03),
        "MaxCut on 6 nodes, 1 round": (maxcut(6, 1), 1, 0.003),
        "MaxCut on 6 nodes, 16 rounds": (maxcut(6, 16), 1, 0.03),
        "H₄": (h4, 1, 0.02),
        "H₄, 5 times the noise": (h4, 5, 0.08),
    }


def bill(circuit, observable, scale, precision, checks, seeds):
    """The mean shots with learning, scaled to end exactly at the precision, and the errors in σ."""
    isa = generate_edpec_pass_manager(checks=checks).run(circuit)
    noise, (truth,) = synthetic_noise(isa, scale), exact(circuit, [observable])
    rows = []
    for seed in range(seeds):
        estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), {"seed": seed})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EDPECWarning)
            result = estimator.run([(isa, observable)], precision=precision).result()[0]
        shots, std = result.metadata["total_shots"], result.data.stds
        saving = result.metadata["symmetry_savings"]
        rows.append(
            [shots, shots * (std / precision) ** 2, ((result.data.evs - truth) / std) ** 2, saving]
        )
    return np.mean(rows, axis=0)


def measure(small):
    """Simulated total shots with and without symmetries, and the overheads of ising49."""
    workload = load_workload("ising49")
    for steps in [2] if small else [2, 4, 6, 8]:
        circuit, sites = workload.lattice.circuit(steps), workload.lattice.site_observables()
        pubs = [(generate_edpec_pass_manager(checks=c).run(circuit), sites) for c in CHECKS]
        yield (
            f"ising49, {steps} steps, the mean site's Γ",
            " to ".join(
                f"{p.overhead.mean():.4g} (order {p.order}, bias ≤ {p.bias_bounds.max():.2g})"
                for p in simulated(workload.noise).plan(pubs)
            ),
        )
    for name, (task, scale, precision) in cases(small).items():
        # Runs that start from a guess far below the noise are slow to simulate.
        seeds = 1 if small else 10 if scale == 1 else 5
        plain, symmetric = (bill(*task, scale, precision, c, seeds) for c in CHECKS)
        yield (
            name,
            f"{plain[0]:,.0f} to {symmetric[0]:,.0f} shots, {plain[0] / symmetric[0]:.2f} times "
            f"fewer ({plain[1] / symmetric[1]:.2f} at equal error bars, {symmetric[3]:.2f} in Γ); "
            f"errors {np.sqrt(plain[2]):.1f}σ and {np.sqrt(symmetric[2]):.1f}σ",
        )


if __name__ == "__main__":
    main(measure)
