"""The noise of the shots that pass the leakage filter."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

from ..errors import EDPECError, warn
from ..execution.experiment import LeakageFilter
from ..noise.file import read_tree, write_tree
from ..noise.model import NoiseModel, Source
from ..spacetime.circuit import LayeredCircuit


def under_filter(
    noise: NoiseModel,
    circuit: LayeredCircuit,
    leakage_filter: LeakageFilter,
    spectators: Sequence[tuple[int, int]] = (),
) -> tuple[NoiseModel, float]:
    """Return the model that applies to a run, and the share of shots expected to pass."""
    if (learned_with := noise.leakage_filter) is not None:
        if learned_with != leakage_filter:
            raise EDPECError(
                f"The noise was learned with leakage_filter={learned_with!r}, and this run has "
                f"leakage_filter={leakage_filter!r}. The filter changes the rates, so the values "
                "would be biased. Use the same setting for both."
            )
        return noise, max(noise.survival, 1e-3)
    if not leakage_filter:
        return noise, 1.0
    if noise.source is Source.IMPORTED:
        warn(
            "The noise was imported. If it was learned without a leakage filter, its rates include "
            "errors that this run removes, and the values will be over-corrected."
        )
    # The filter reads each qubit twice, so a readout flip passes only if both readings flip.
    readout = noise.readout
    agree = {qubit: p**2 + (1 - p) ** 2 for qubit, p in readout.items()}
    if leakage_filter == "edge":
        # One qubit's flip drops no shot, so the rates stay as they are.
        usual = prod(agree.values()) ** (1 / max(len(agree), 1))
        both = (
            prod(1 - agree.get(q, usual) for q in edge) for edge in [*circuit.edges, *spectators]
        )
        return noise, prod(1 - chance for chance in both)
    tree = write_tree(noise) | {
        "readout": {qubit: p**2 / agree[qubit] for qubit, p in readout.items()},
        "mid_circuit_readout": noise.mid_circuit_readout,
    }
    return read_tree(tree), prod(agree.get(qubit, 1) for qubit in circuit.qubits)
