"""The circuit, and the precision that fits in the time."""

from __future__ import annotations

from typing import Any, NamedTuple

from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from .. import EDPECError, EDPECEstimator, generate_edpec_pass_manager
from ..library import IsingLattice

# Three spins and two checks are five qubits in a row, which every device has. The steps give 64
# two-qubit gates, whose noise moves the raw values by several error bars on a Heron.
CHAIN, STEPS = IsingLattice.from_edges([(0, 1), (1, 2)]), 8
# With one job's overhead beyond it, this is still under a minute.
CAP_SECONDS = 55
# The rest of the cap is for a second round, if the device is noisier than its calibration data.
_AIM_SECONDS = 35
_PRECISIONS = (0.01, 0.015, 0.02, 0.03, 0.05, 0.1)


class Experiment(NamedTuple):
    """What is to be run. ``record`` holds, as JSON types, what the report says of the plan."""

    estimator: EDPECEstimator
    pub: tuple[Any, ...]
    record: dict[str, Any]


def prepare(backend: BackendV2) -> Experiment:
    """Return the experiment at the finest precision that fits. Nothing is spent."""
    manager = generate_edpec_pass_manager(backend, add_checks="mediators", seed_transpiler=1)
    isa, spins = manager.run(CHAIN.plain_circuit(STEPS)), len(CHAIN.sites)
    observables = [
        SparsePauliOp.from_sparse_list([("X", [spin], 1)], spins).apply_layout(isa.layout)
        for spin in range(spins)
    ]
    estimator = EDPECEstimator(backend, {"max_qpu_seconds": CAP_SECONDS})
    for precision in _PRECISIONS:
        (plan,) = estimator.plan([pub := (isa, observables, None, precision)])
        if plan.expected_qpu_seconds <= _AIM_SECONDS:
            break
    if plan.expected_qpu_seconds > CAP_SECONDS:
        raise EDPECError(
            f"On {backend.name} even a precision of {precision} is expected to take "
            f"{plan.expected_qpu_seconds:.0f} s, which is over the cap of {CAP_SECONDS} s. Choose "
            "another --backend."
        )
    record = {
        "backend": backend.name,
        "qubits": isa.layout.final_index_layout()[:spins],
        "checks": list(plan.checks),
        "precision": precision,
        "expected_shots": int(plan.expected_shots),
        "expected_seconds": float(plan.expected_qpu_seconds),
        "exact": CHAIN.exact_values(STEPS)[0].tolist(),
    }
    return Experiment(estimator, pub, record)
