"""python -m tests.benchmarks.shading, or that with the name of one part, such as `peer`.

The part `peer` needs pip install qiskit-addon-slc==0.2.0.
"""

import resource
import time
from importlib.util import find_spec

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_stpec import (
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from tests.benchmarks import slc
from tests.benchmarks.common import main
from tests.support import trotter
from tests.support.common import exact, quiet
from tests.support.small_cases import mediated, pauli, small_case

BIAS = 1 / 256
KINDS = False, "bounded", "estimated"
PEER_CIRCUITS = {
    "Ising chain of 30, 12 steps": lambda: trotter.ising(trotter.chain(30), 12, 0.2, 0.2, 15),
    "kicked Ising chain of 20, 12 steps": lambda: trotter.ising(
        trotter.chain(20), 12, -np.pi / 2, np.pi / 8, 10
    ),
    "Heisenberg chain of 16, 5 steps": lambda: trotter.heisenberg(16, 5, 0.2, 8),
}


def tiny():
    return trotter.ising(trotter.chain(4), 2, 0.2, 0.2, 2)


def compiled(circuit, observables, backend=None, **options):
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1, **options).run(circuit)
    return isa, [observable.apply_layout(isa.layout) for observable in observables]


def timed_plan(mode, pub, kind, **options):
    estimator = EDPECEstimator(mode, {"shading": kind, "bias_tolerance": BIAS, **options})
    start = time.process_time()
    with quiet():
        (plan,) = estimator.plan([pub])
    return plan, time.process_time() - start


def overheads(small):
    """Γ of one site on FakeBoston's guess, and the CPU time of its plan."""
    if small:
        circuit, site = tiny()
        pub = compiled(circuit, [site])
        cases = [("Ising chain of 4", PauliNoiseSimulator(synthetic_noise(pub[0])), pub)]
    else:
        backend, cases = FakeBoston(), []
        for name, make in trotter.WORKLOADS.items():
            circuit, site = make()
            layout = {"initial_layout": range(circuit.num_qubits)} if "Ising" in name else {}
            cases.append((name, backend, compiled(circuit, [site], backend, **layout)))
        # The first plan also reads the backend's calibration.
        timed_plan(*cases[0][1:], False)
    for name, mode, pub in cases:
        plans = {kind: timed_plan(mode, pub, kind) for kind in KINDS}
        for kind, (plan, seconds) in plans.items():
            yield (
                f"{name}, shading={kind}",
                f"Γ {plan.overhead[0]:.3g}, bias ≤ {plan.bias_bounds[0]:.2g}, {seconds:.2g} s, "
                f"{seconds / plans[False][1]:.2f} times the time without shading",
            )


def sites(small):
    """All sites of the 10-step Ising workload in one plan."""
    if small:
        return
    circuit, backend = trotter.WORKLOADS["Ising, 10 steps"]()[0], FakeBoston()
    width = circuit.num_qubits
    observables = [trotter.z_on(site, width) for site in range(width)]
    pub = compiled(circuit, observables, backend, initial_layout=range(width))
    for kind in KINDS:
        plan, seconds = timed_plan(backend, pub, kind)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        yield (
            f"{width} sites, shading={kind}",
            f"median Γ {np.median(plan.overhead):.3g}, {seconds:.3g} s, peak so far {peak:.2g} GB",
        )


def peer(small):
    """qiskit-addon-slc on the same circuit, noise and bias. It has no faults of preparation."""
    for name, make in {} if small or not find_spec("qiskit_addon_slc") else PEER_CIRCUITS.items():
        circuit, site = make()
        pub = compiled(circuit, [site])
        noise = PhysicalNoise(synthetic_noise(pub[0]).layers)
        (qubits,) = (on for _, on, _ in pub[1][0].to_sparse_list())
        (theirs,) = slc.shade(pub[0], noise, "Z", qubits, BIAS)
        yield (
            f"{name}, qiskit-addon-slc",
            f"Γ {theirs.overhead:.4g}, bias ≤ {theirs.bias:.4f}, {theirs.seconds:.0f} s",
        )
        for kind in KINDS:
            plan, seconds = timed_plan(PauliNoiseSimulator(noise), pub, kind, noise=noise)
            yield (
                f"{name}, shading={kind}",
                f"Γ {plan.overhead[0]:.4g} ({plan.overhead[0] / theirs.overhead:.2f} of theirs), "
                f"{seconds:.2g} s ({seconds / theirs.seconds:.2g} of theirs)",
            )


def biases(small):
    """The exact bias over the bound and over the estimate, for each case's worst observable."""
    seeds, size = (range(2), 3) if small else (range(350), 7)
    for kind in KINDS[1:]:
        cases = [small_case(seed, kind, size) for seed in seeds]
        bounds, estimates = (
            np.array([(np.abs(c.bias) / (getattr(c, name) + 1e-10)).max() for c in cases])
            for name in ("bounds", "estimates")
        )
        counts = np.sum(
            [(c.checked, len(c.bias) > 1, np.abs(c.ideal).max() < 0.1) for c in cases], axis=0
        )
        yield (
            "{} cases on {} qubits ({} with checks, {} on shared shots, {} near 0), {}".format(
                len(cases), size, *counts, kind
            ),
            f"bias over bound at most {bounds.max():.2f}; over estimate, median "
            f"{np.median(estimates):.2f}, above 1 in {np.mean(estimates > 1):.1%}, at most "
            f"{estimates.max():.2f}",
        )


def runs(small):
    """Simulated runs that learn their noise, at the default precision and tolerance."""
    # The rotations span only the nine sites, which keeps the simulation of 17 qubits quick.
    circuit, site = tiny() if small else (mediated(9, 14, 0.2, 0.25), pauli("Z", [4], 17))
    (truth,), pub = exact(circuit, [site]), compiled(circuit, [site])
    noise, precision = synthetic_noise(pub[0]), 0.1 if small else None
    for kind in KINDS:
        results = [
            EDPECEstimator(PauliNoiseSimulator(noise, seed), {"seed": seed, "shading": kind})
            .run([pub], precision=precision)
            .result()[0]
            for seed in range(1 if small else 5)
        ]
        errors, stds, shots = np.transpose(
            [(r.data.evs[0] - truth, r.data.stds[0], r.metadata["total_shots"]) for r in results]
        )
        yield (
            f"Ising chain on {circuit.num_qubits} qubits, exact value {truth:.3f}, shading={kind}",
            f"{shots.mean():,.0f} shots, error bar {stds.mean():.4f}, off by "
            f"{' '.join(f'{z:+.1f}σ' for z in errors / stds)}",
        )


# The peer forks, so it goes before the simulator starts its threads.
PARTS = {part.__name__: part for part in (peer, overheads, sites, biases, runs)}


def measure(small):
    """What shading saves and what it takes to plan, and the bias that it really leaves."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
