"""python -m tests.benchmarks.savings"""

import numpy as np
from qiskit import ClassicalRegister

from qiskit_stpec import PhysicalNoise, generate_edpec_pass_manager
from qiskit_stpec.library import load_workload
from qiskit_stpec.reproduce.clifford import truncation_errors, validate
from tests.benchmarks.common import main
from tests.support.common import simulated


def plan(workload, circuit, noise=None, **options):
    pub = circuit, workload.lattice.site_observables()
    return simulated(noise or workload.noise, **options).plan([pub])[0]


def with_mid_circuit_checks(lattice, steps, every):
    circuit = lattice.circuit(0)
    ancillas = [bond[2] for bond in lattice.bonds]
    circuit.add_register(ClassicalRegister(len(ancillas)))
    for step in range(1, steps + 1):
        for instruction in lattice.circuit(1).data[len(lattice.sites) :]:
            circuit.append(instruction)
        if step % every == 0 and step < steps:
            circuit.measure(ancillas, circuit.clbits)
            circuit.reset(ancillas)
    return circuit


def measure(small):
    """Overheads of the workloads, and the learning of the paper's ring. None is a time."""
    depths = [2] if small else [2, 4, 6]
    for name in ["ising49"] if small else ["ising49", "ising144"]:
        workload = load_workload(name)
        for steps in depths:
            first, auto = (
                plan(workload, workload.lattice.circuit(steps), order=o) for o in (1, "auto")
            )
            yield (
                f"{name}, {steps} steps, one site",
                f"{first.overhead.mean():.4g} at order 1, {auto.overhead.mean():.4g} at order "
                f"{auto.order} (auto), {first.paper_overhead.mean():.4g} in the paper's estimator",
            )

    workload = load_workload("ising49")
    for steps in depths:
        circuits = (
            generate_edpec_pass_manager(checks=c).run(workload.lattice.circuit(steps))
            for c in ("auto", "symmetries")
        )
        plans = [plan(workload, circuit, order="exact", light_cone=False) for circuit in circuits]
        yield (
            f"The parity symmetry at {steps} steps",
            " to ".join(f"{p.overhead.mean():.4g} ({len(p.checks)} checks)" for p in plans),
        )

    noise = PhysicalNoise(
        workload.noise.layers, readout=workload.noise.readout, reset=workload.noise.readout
    )
    for every in [1] if small else [6, 3, 2, 1]:
        circuit = with_mid_circuit_checks(workload.lattice, depths[-1], every)
        paper, ours = (plan(workload, circuit, noise, order=1, light_cone=c) for c in (False, True))
        yield (
            f"Checks measured every {every} of {depths[-1]} steps",
            f"B₂ {paper.logical_noise.pair_weight:.4f}, Γ {paper.overhead.mean():.4g}, "
            f"and {ours.overhead.mean():.4g} with light cones",
        )

    ring = validate(4, 16 if small else 500)
    measured = ring.series[True][1].metadata["acceptance"]
    yield (
        "The learned ring's mean deviation",
        f"{ring.deviation(True):.2%} post-selected, {ring.deviation(False):.2%} not",
    )
    yield "Its acceptance", f"{ring.acceptance:.4f} predicted, {measured:.4f} measured"
    scales = np.geomspace(0.1, 2, 2 if small else 10)
    slopes = np.polyfit(np.log(scales), np.log(truncation_errors(ring.noise, scales)), 1)[0]
    yield "Its truncation error's slopes at orders 1 and 2", "{:.2f}, {:.2f}".format(*slopes)


if __name__ == "__main__":
    main(measure)
