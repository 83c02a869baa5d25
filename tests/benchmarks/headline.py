"""python -m tests.benchmarks.headline

Every figure is a plan's expected QPU time on a backend in job mode, for a run that has to learn its
noise. Each circuit has its own angles. docs/comparison.md gives the method.
"""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import rustworkx as rx
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, Workload, load_workload, synthetic_noise
from qiskit_stpec.report.tables import duration
from tests.benchmarks.common import main
from tests.support import cloud, trotter
from tests.support.common import quiet, simulated
from tests.support.devices import altered

PLAIN_PEC = {"post_select": False, "light_cone": False}
ESTIMATED = {"shading": "estimated"}
# The gate noise of ising49 over that which IBM's tutorial for the paper measured on ibm_boston.
ABOVE_BOSTON = 1.64
# For each number of cycles, QESEM's QPU seconds on ibm_boston (arXiv:2607.24937). They are
# published for this error bar, to which its authors scaled them.
QESEM, QESEM_ERROR_BAR = {4: 12, 8: 30, 16: 81 * 60}, 0.02


def bill(backend, pub, options, precision=None, guess=None):
    """The overhead and the expected time. A ``guess`` takes the place of the calibration data."""
    estimator = EDPECEstimator(backend, options | {"noise": guess, "max_shots": None})
    as_guess = mock.patch("qiskit_stpec.strategy.planner.given_model", lambda *_: None)
    with quiet(), as_guess if guess else nullcontext():
        (plan,) = estimator.plan([pub], precision)
    assert plan.learning_shots
    return f"{duration(plan.expected_qpu_seconds)} (Γ {float(plan.overhead):.3g})"


def centre(lattice):
    """The index of the site that is nearest to all others."""
    graph = rx.PyGraph()
    graph.extend_from_edge_list([tuple(map(lattice.sites.index, b[:2])) for b in lattice.bonds])
    return int(rx.distance_matrix(graph).sum(axis=1).argmin())


def workload_and_depths(small):
    if small:
        chain = IsingLattice.from_edges([(0, 1), (1, 2)])
        return Workload(chain, synthetic_noise(chain.circuit(1))), [2]
    return load_workload("ising49"), [2, 4, 6]


def lattice(small):
    """X on the central site of the paper's lattice, to the default precision."""
    backend, (workload, depths) = cloud.connect()[0], workload_and_depths(small)
    site = workload.lattice.site_observables()[centre(workload.lattice)]
    noises = {"the paper's": workload.noise, "Boston's": altered(workload.noise, 1 / ABOVE_BOSTON)}
    for name, noise in noises.items():
        for steps in depths:
            # A method that ignores the checks is told of none, and does not pay for their readout.
            unchecked, checked = (
                (generate_edpec_pass_manager(checks=c).run(workload.lattice.circuit(steps)), site)
                for c in ([], "auto")
            )
            methods = {
                "plain PEC": (unchecked, PLAIN_PEC),
                "the paper's estimator": (checked, {"light_cone": False}),
                "no checks": (unchecked, {"post_select": False}),
                "defaults": (checked, {}),
                "estimated": (checked, ESTIMATED),
            }
            bills = (f"{k} {bill(backend, *own, guess=noise)}" for k, own in methods.items())
            yield f"Lattice at {name} noise, {steps} steps", "; ".join(bills)


def _on_boston(circuit, observable, precision, **layout):
    bills = {}
    for fractional in False, True:
        backend, _ = cloud.connect(fractional=fractional)
        isa = generate_edpec_pass_manager(backend, seed_transpiler=1, **layout).run(circuit)
        pub = isa, observable.apply_layout(isa.layout)
        methods = {"defaults": {}, "estimated": ESTIMATED}
        for name, options in (
            methods if fractional else {"plain PEC": PLAIN_PEC, "without rzz": {}}
        ).items():
            bills[name] = bill(backend, pub, options, precision)
    return "; ".join(f"{name} {text}" for name, text in bills.items())


def small_angles(small):
    """Z on one site of an Ising model on 136 qubits at angles of 0.2, to the default precision."""
    width, site = (8, 3) if small else (136, 71)
    for steps in [2] if small else [10, 20]:
        circuit, observable = trotter.ising(trotter.heavy_hex(width), steps, 0.2, 0.2, site)
        yield (
            f"Ising, {steps} steps",
            _on_boston(circuit, observable, None, initial_layout=range(width)),
        )


def floquet(small):
    """The Floquet circuit's magnetisation, to the error bar of QESEM's published times."""
    for cycles, theirs in ({1: 0} if small else QESEM).items():
        ours = _on_boston(*trotter.floquet(cycles), QESEM_ERROR_BAR)
        yield f"Floquet, {cycles} cycles, ±{QESEM_ERROR_BAR}", f"{ours}; QESEM published {theirs} s"


def checks(small):
    """What the checks save on each site of the lattice, and what their ancillas cost."""
    workload, depths = workload_and_depths(small)
    sites, count = workload.lattice, len(workload.lattice.sites)
    for steps in depths:
        pub = sites.circuit(steps), sites.site_observables()
        plan = simulated(workload.noise).plan([pub])[0]
        ratios = plan.unchecked_overhead / plan.overhead
        direct = generate_edpec_pass_manager().run(sites.plain_circuit(steps))
        on_sites = [SparsePauliOp.from_sparse_list([("X", [k], 1)], count) for k in range(count)]
        mediated, coupled = (
            simulated(synthetic_noise(own[0])).plan([own])[0].overhead.mean()
            for own in (pub, (direct, [o.apply_layout(direct.layout) for o in on_sites]))
        )
        yield (
            f"{steps} steps",
            f"checks divide Γ by {ratios.min():.2f} to {ratios.max():.2f}, and by "
            f"{np.median(ratios):.2f} on the median site. Under synthetic_noise the mean Γ is "
            f"{mediated:.3g} with ancillas and checks, and {coupled:.3g} if the sites are coupled",
        )


PARTS = {part.__name__: part for part in (lattice, small_angles, floquet, checks)}


def measure(small):
    """The QPU time of three workloads on a backend, learning included."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
