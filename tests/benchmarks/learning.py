"""python -m tests.benchmarks.learning, or that with `terms` for the first part alone."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from qiskit_stpec.logical.prediction import prepared
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.propagation import Propagator
from tests.benchmarks import tasks
from tests.benchmarks.backend import RING, chain, compiled
from tests.benchmarks.common import main
from tests.support import trotter
from tests.support.common import budget, quiet
from tests.support.small_cases import pauli


def learned(noise, pub, seed, randomizations, shots, **options):
    """The tallies of a run that learns on a fixed budget, beside a few shots of the circuit."""
    learning = {"num_randomizations": randomizations, "shots_per_randomization": shots}
    options |= {"seed": seed, "learning": learning, "validation": False, "shading": False}
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), options | budget(16, shots))
    with quiet():
        (job := estimator.run([pub])).result()
    return job._run.reduction.tallies[0], job.result()[0].metadata["learning_shots"]


def slopes(tallies):
    """Each term's ideal value, and its derivative by each rate that it cancels: (terms, faults)."""
    (setting,), angles = tallies.design.settings, tallies.design.task.angles[0]
    term_faults, strategy = setting.term_faults, setting.strategy
    table, rows, frame = term_faults.table, strategy.faults.rows, term_faults.frame
    faults = table.combine(frame.images)[rows], table.locations(frame.circuit)[rows]
    found = [Propagator(frame, 3000).estimate(term, angles, *faults) for term in setting.letters]
    return np.array([e.value for e in found]), np.array(
        [2 * e.shifts for e in found]
    ) * strategy.wanted.T


def model_error(tallies):
    """The standard error of a run's one term from its model, free of the circuit's shot noise."""
    (value,), (slope,) = slopes(tallies)
    weigher = tallies.design.settings[0].weigher(tallies.model)
    shifts = slope @ (weigher.sources @ weigher.table.deviations)
    return np.sqrt(np.mean((shifts + value * tallies.prepared.log_errors[0]) ** 2))


def two_qubit_terms(small):
    ghz, line = QuantumCircuit(6), IsingLattice.from_edges(trotter.chain(4))
    ghz.h(0)
    ghz.cx(range(5), range(1, 6))
    cases = {
        "plaquette, a bond": (RING.circuit(4), RING.bond_observables()[0]),
        "mediated chain, a bond": (line.circuit(3), line.bond_observables()[1]),
        "kicked Ising, a bond": (chain(6, 10, -np.pi / 2, 0.5), pauli("ZZ", [2, 3], 6)),
        "Heisenberg, a bond": (trotter.heisenberg(6, 3, 0.2, 0)[0], pauli("ZZ", [2, 3], 6)),
        "GHZ state, its ends": (ghz, pauli("ZZ", [0, 5], 6)),
    }
    for name, (circuit, observable) in list(cases.items())[: 1 if small else None]:
        pub = compiled(circuit, [observable])
        noise, errors = synthetic_noise(pub[0], 1.5), []
        for count in (8, 16) if small else (8, 128, 32, 512):
            runs = [
                learned(noise, pub, seed, count, 32, order=1) for seed in range(1 if small else 6)
            ]
            errors.append((np.sqrt(np.mean([model_error(t) ** 2 for t, _ in runs])), runs[0][1]))
        for (wide, few), (sharp, many) in zip(errors[::2], errors[1::2], strict=True):
            ratio = f"{wide / sharp:.2f} times less"
            yield name, f"{wide:.4f} at {few:,} shots, {sharp:.4f} at {many:,}: {ratio}"


def shift_of_the_mean():
    """What the learned rates do to the mean that `bill` estimates, to first order."""
    workload = load_workload("ising49")
    pub, shifts = tasks.clifford_mean(workload.lattice, 6), []
    for seed in range(100):
        tallies, shots = learned(workload.noise, pub, seed, 8, 64, order=2)
        (setting,) = tallies.design.settings
        if not seed:
            values, by_fault = slopes(tallies)
            coefficients = tallies.design.task.observables.coefficients.toarray()[0]
        fitted, true = (setting.weigher(m) for m in (tallies.model, model_of(workload.noise)))
        errors = fitted.aligned(fitted.table.rates) - true.aligned(true.table.rates)
        ratio = tallies.prepared.factors / prepared(setting.term_faults, true.table, True).factors
        shifts.append(coefficients @ (by_fault @ errors + values * np.log(ratio)) / 0.005)
    yield (
        f"the mean of ising49 after {shots:,} learning shots",
        f"shifted by {np.mean(shifts):+.2f} ± {np.std(shifts) / len(shifts) ** 0.5:.2f} of an "
        f"error bar of 0.005, with a spread of {np.std(shifts):.2f}",
    )


PARTS = {"terms": two_qubit_terms}


def measure(small):
    """How the model's error falls with the learning shots, and whether it is biased."""
    yield from two_qubit_terms(small)
    yield from () if small else shift_of_the_mean()


if __name__ == "__main__":
    main(measure, PARTS)
