"""python -m tests.benchmarks.hamiltonians, or that with the path of a molecule to plan."""

import resource
import sys
import time
import warnings

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_stpec import (
    EDPECEstimator,
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from tests.benchmarks.common import compare, main
from tests.support.common import exact, quiet, simulated
from tests.support.symmetric import DATA, molecule


def planning(path, checks, given=True):
    """The CPU time of a plan, and that until its first warning."""
    circuit, hamiltonian = molecule(path)
    isa = generate_edpec_pass_manager(checks=checks).run(circuit)
    noise, warned = synthetic_noise(isa), []
    estimator = EDPECEstimator(PauliNoiseSimulator(noise), {"noise": noise if given else None})
    with warnings.catch_warnings():
        warnings.simplefilter("always", EDPECWarning)
        warnings.showwarning = lambda *_: warned.append(time.process_time())
        start = time.process_time()
        estimator.plan([(isa, hamiltonian)])
    return time.process_time() - start, [moment - start for moment in warned[:1]]


def measure(small):
    """The CPU time of planning molecules, and the simulated shots of H₄ with the model given."""
    path = DATA / ("h4.json" if small else "n2-small.json")
    hamiltonian, start = molecule(path)[1], time.process_time()
    hamiltonian.group_commuting(qubit_wise=True)
    theirs = time.process_time() - start
    yield compare(f"Planning {path.stem}, and Qiskit's grouping", planning(path, "auto")[0], theirs)

    circuit, energy = molecule(DATA / "h4.json")
    (truth,), precision = exact(circuit, [energy]), 0.2 if small else 0.02
    for checks in ["auto"] if small else ["auto", "symmetries"]:
        isa = generate_edpec_pass_manager(checks=checks).run(circuit)
        runs = (simulated(synthetic_noise(isa), seed) for seed in range(1 if small else 10))
        results = [run.run([(isa, energy)], precision=precision).result()[0] for run in runs]
        shots, stds, errors = np.transpose(
            [(r.metadata["total_shots"], r.data.stds, r.data.evs - truth) for r in results]
        )
        yield (
            f"H₄ at precision {precision}, checks={checks}",
            f"{shots.mean():,.0f} shots, at most {shots.max():,.0f}; error bar {stds.mean():.3g}, "
            f"true error {np.sqrt(np.mean(errors**2)):.3g}, mean error {errors.mean():+.2g}",
        )


def measure_file(path):
    """Qiskit groups only the first 3,000 terms, since it takes 16 GB for 13,000."""
    (circuit, hamiltonian), backend = molecule(path), FakeKingston()
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit)
    start = time.process_time()
    with quiet():
        EDPECEstimator(backend).plan([(isa, hamiltonian.apply_layout(isa.layout))])
    ours, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    hamiltonian[:3000].group_commuting(qubit_wise=True)
    label = f"For FakeKingston, in {peak / 1e6:.2g} GB, and Qiskit's grouping"
    print(*compare(label, ours, time.process_time() - start), sep=": ")
    for checks, given in ("auto", True), ("auto", False), ("symmetries", True):
        spent, warned = planning(path, checks, given)
        print(
            f"Not routed, checks={checks}, {'model given' if given else 'no model'}: {spent:.3g} s"
            f"{''.join(f', warned after {t:.2g} s' for t in warned)}"
        )


if __name__ == "__main__":
    if sys.argv[-1].endswith(".json"):
        measure_file(sys.argv[-1])
    else:
        main(measure)
