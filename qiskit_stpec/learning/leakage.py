"""The noise of the shots that pass the leakage filter."""

from __future__ import annotations

from math import prod

from ..errors import warn
from ..noise.physical import PhysicalNoise
from ..spacetime.circuit import LayeredCircuit


def under_filter(
    noise: PhysicalNoise, circuit: LayeredCircuit, leakage_filter: bool
) -> tuple[PhysicalNoise, float]:
    """Return the model that applies to a run, and the share of shots expected to pass its filter."""
    provenance = noise.provenance if isinstance(noise.provenance, dict) else {}
    if provenance.get("leakage_filter"):
        if not leakage_filter:
            warn(
                "The noise was learned with the leakage filter, and this run has none, so the model "
                "lacks the errors that the filter removes. Set leakage_filter=True."
            )
        return noise, max(provenance.get("survival", 1.0), 1e-3) if leakage_filter else 1.0
    if not leakage_filter:
        return noise, 1.0
    # The filter reads each qubit twice, so a readout flip passes only if both readings flip.
    readout = noise.readout
    agree = {qubit: p**2 + (1 - p) ** 2 for qubit, p in readout.items()}
    tree = noise._to_tree() | {
        "readout": {qubit: p**2 / agree[qubit] for qubit, p in readout.items()},
        "mid_circuit_readout": noise.mid_circuit_readout,
    }
    return PhysicalNoise._from_tree(tree), prod(agree.get(qubit, 1) for qubit in circuit.qubits)
