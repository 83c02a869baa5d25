"""python -m tests.benchmarks.false_alarms"""

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.benchmarks.common import main
from tests.benchmarks.tasks import STAND_IN, clifford_mean
from tests.support.common import quietly

# A learned model is kept for this many runs, as in a variational loop.
RUNS_FOR_A_MODEL = 10


def measure(small):
    """How often a device that obeys the model gets any warning, at the default precision."""
    ring, workload = IsingLattice.hexagonal(1, 1), load_workload("ising49")
    circuit, mean, angles = clifford_mean(workload.lattice, 2)
    cases = {
        "12 qubits": (
            synthetic_noise(ring.circuit(4)),
            (ring.circuit(4), [*ring.site_observables(), ring.magnetisation()]),
        ),
        "49 qubits": (
            workload.noise,
            (circuit, [*workload.lattice.site_observables(), mean], angles),
        ),
    }
    runs = 1 if small else 400
    for name, (noise, pub) in list(cases.items())[: 1 if small else 2]:
        device = PauliNoiseSimulator(noise, 1)
        options = STAND_IN if len(pub) > 2 else {}
        for model in noise, None:
            warnings = []
            for number in range(runs):
                if number % RUNS_FOR_A_MODEL == 0:
                    estimator = EDPECEstimator(device, {"noise": model, "seed": number} | options)
                warnings += quietly(estimator, pub).metadata["warnings"][:1]
            causes = "".join(f"\n    {text[:110]}" for text in warnings)
            yield (
                f"{name}, model {'given' if model else 'learned'}",
                f"{len(warnings)} of {runs} runs warned{causes}",
            )


if __name__ == "__main__":
    main(measure)
