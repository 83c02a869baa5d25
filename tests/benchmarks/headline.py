"""python -m tests.benchmarks.headline (after pip install qiskit-addon-slc==0.2.0)

The task is ⟨X⟩ on one site of ising49, to the default precision and with a bias of at most a
quarter of it. docs/comparison.md gives the method.
"""

import warnings
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECEstimator,
    EDPECOptions,
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, Workload, load_workload, synthetic_noise
from tests.benchmarks.common import main
from tests.benchmarks.slc import shade
from tests.benchmarks.tasks import STAND_IN, clifford_mean, without_clifford_gain
from tests.support.common import simulated

PRECISION = EDPECOptions().default_precision
BIAS = PRECISION / 4
CONES, OURS, PEER = "light cones without checks", "qiskit-stpec", "qiskit-addon-slc"
METHODS = {
    "plain PEC": {"post_select": False, "light_cone": False},
    "the paper's estimator": {"light_cone": False},
    CONES: {"post_select": False},
    OURS: {},
}
# The runs of a method up to each overhead. Above the last, its bill is computed.
RUNS = {5: 5, 120: 3, 1500: 1}


class Bill(NamedTuple):
    """The shots of a run by their purpose, and the QPU time of one."""

    circuit: float
    learning: float
    calibration: float
    validation: float
    shot_seconds: float

    @classmethod
    def of(cls, found):
        parts = found["shots"], found["learning_shots"], found["calibration_shots"]
        total = found["total_shots"]
        return cls(*parts, total - sum(parts), found["qpu_seconds"] / total)

    @property
    def total(self):
        return self.circuit + self.learning + self.calibration + self.validation

    def scaled(self, ratio):
        """Change the overhead. Only the circuit's shots follow, though the rest would grow too."""
        return self._replace(circuit=self.circuit * ratio)

    def __str__(self):
        parts = ", ".join(f"{getattr(self, name):,.0f} {name}" for name in self._fields[:-1])
        return f"{self.total:,.0f} shots, {self.total * self.shot_seconds / 60:.3g} min ({parts})"


def centre_and_edge(lattice):
    """The indices of the sites that are nearest to all others, and farthest from them."""
    graph = rx.PyGraph()
    graph.extend_from_edge_list([tuple(map(lattice.sites.index, b[:2])) for b in lattice.bonds])
    distances = rx.distance_matrix(graph).sum(axis=1)
    return {"centre": int(distances.argmin()), "edge": int(distances.argmax())}


def prepared(circuit, options):
    """A method that ignores the checks is told of none, so it does not pay for their readout."""
    checks = "auto" if options.get("post_select", True) else []
    return generate_edpec_pass_manager(checks=checks).run(circuit)


def overhead(workload, steps, site, options):
    """Γ at the paper's angles, under the true noise. It is unshaded, as the runs are."""
    lattice = workload.lattice
    pub = prepared(lattice.circuit(steps), options), lattice.site_observables()[site]
    return float(simulated(workload.noise, **options, **STAND_IN).plan([pub])[0].overhead)


def spend(workload, steps, site, options, seeds):
    """Learn and estimate from nothing, at Clifford angles with the cones of any angle."""
    circuit, mean, angles = clifford_mean(workload.lattice, steps)
    pub = prepared(circuit, options), workload.lattice.site_observables()[site], angles
    exact = np.sign(mean.coeffs[site].real)
    results = []
    for seed in range(1, seeds + 1):
        estimator = EDPECEstimator(
            PauliNoiseSimulator(workload.noise, seed), options | STAND_IN | {"seed": seed}
        )
        with warnings.catch_warnings(), without_clifford_gain():
            warnings.simplefilter("ignore", EDPECWarning)
            results.append(estimator.run([pub]).result()[0])
    bills = [Bill.of(result.metadata) for result in results]
    evs, stds, bounds = (
        np.array([result.data[name] for result in results])
        for name in ("evs", "stds", "bias_bounds")
    )
    return Bill(*np.mean(bills, axis=0)), (
        f"simulated, totals {' '.join(f'{bill.total:,}' for bill in bills)}, "
        f"off by {' '.join(f'{z:+.1f}σ' for z in (evs - exact) / stds)}, stds ≤ {stds.max():.4f}, "
        f"bias ≤ {bounds.max():.4f}, {sum(bool(r.metadata['warnings']) for r in results)} warned"
    )


def bills(workload, depths, sites, shadings, runs):
    """A row for each method. Without light cones the cost is the same on every site."""
    last = {}
    for steps in depths:
        for where, site in sites.items():
            label = f"{steps} steps, {where} site"
            for name, options in METHODS.items():
                if where != "centre" and name not in (CONES, OURS):
                    continue
                cost = overhead(workload, steps, site, options)
                if seeds := next((n for most, n in runs.items() if cost <= most), 0):
                    bill, how = spend(workload, steps, site, options, seeds)
                    last[name, where] = bill, cost
                else:
                    bill, known = last[name, where]
                    bill, how = bill.scaled(cost / known), f"computed from its run at Γ {known:.4g}"
                yield f"{label}, {name}", f"Γ {cost:.4g}, {bill}; {how}"
            if shading := shadings.get((steps, where)):
                # The peer only bounds faults. It gets our learning and rounds, and has no twins.
                bill, known = last[CONES, where]
                bill = bill.scaled(min(shading.overhead / known, 1))._replace(validation=0)
                yield f"{label}, {PEER}", f"Γ {shading.overhead:.4g}, {bill}; computed"


def gains(workload, depths):
    """What the checks save on each site, and what their ancillas cost. Nothing is run."""
    lattice = workload.lattice
    for steps in depths:
        pub = lattice.circuit(steps), lattice.site_observables()
        plan = simulated(workload.noise).plan([pub])[0]
        ratios = plan.unchecked_overhead / plan.overhead
        yield (
            f"{steps} steps, Γ without checks over Γ with them",
            f"{ratios.min():.2f} to {ratios.max():.2f} over the sites, median "
            f"{np.median(ratios):.2f}",
        )
        direct = generate_edpec_pass_manager().run(lattice.plain_circuit(steps))
        on_sites = [o.apply_layout(direct.layout) for o in plain_observables(lattice)]
        means = (
            simulated(synthetic_noise(pub[0])).plan([pub])[0].overhead.mean()
            for pub in (pub, (direct, on_sites))
        )
        yield (
            f"{steps} steps, mean Γ under one recipe of synthetic noise",
            "{:.3g} with ancillas and checks, {:.3g} if the sites are coupled".format(*means),
        )


def plain_observables(lattice):
    count = len(lattice.sites)
    return [SparsePauliOp.from_sparse_list([("X", [k], 1)], count) for k in range(count)]


def measure(small):
    """All QPU shots and minutes of five methods, for one task at the same precision and bias."""
    if small:
        lattice = IsingLattice.from_edges([(0, 1), (1, 2)])
        workload, depths = Workload(lattice, synthetic_noise(lattice.circuit(1))), [2]
    elif find_spec("qiskit_addon_slc"):
        workload, depths = load_workload("ising49"), [2, 4, 6]
    else:
        raise SystemExit("This needs the peer: pip install qiskit-addon-slc==0.2.0")
    sites, shadings = centre_and_edge(workload.lattice), {}
    qubits = [workload.lattice.sites[site] for site in sites.values()]
    # The peer forks, so it goes before the simulator starts its threads.
    for steps in depths if find_spec("qiskit_addon_slc") else []:
        found = shade(workload.lattice.circuit(steps), workload.noise, "X", qubits, BIAS)
        for where, qubit, shading in zip(sites, qubits, found, strict=True):
            shadings[steps, where] = shading
            yield (
                f"{steps} steps, {where} site (qubit {qubit}), the bounds of {PEER}",
                f"Γ {shading.overhead:.4g}, bias ≤ {shading.bias:.4f}, backward bounds in "
                f"{shading.backward_layers} layers, {shading.seconds:.0f} s",
            )
    yield from bills(workload, depths, sites, shadings, {np.inf: 1} if small else RUNS)
    yield from gains(workload, depths)


if __name__ == "__main__":
    main(measure)
