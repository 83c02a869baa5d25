"""The leakage filter: read each qubit, flip it slowly, and read it again (Appendix D.2).

A leaked qubit does not flip. The "node" rule drops a shot if any qubit failed to. The "edge" rule
drops it only if two neighbours both did, and reads the circuit's idle neighbours for that too.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.transpiler import PassManager
from qiskit_mitigation.postselection import PostSelector
from qiskit_mitigation.postselection.passes import (
    AddPostCircuitNonMarkovianErrorChecks,
    AddSpectatorPostCircuitNonMarkovianErrorChecks,
)

from ..._cache import Cache

# A template's classical registers.
FINAL, MIDDLE, SPECTATORS = "final", "middle", "spec"
_AGAIN = "_ps"
_REGISTERS = FINAL, FINAL + _AGAIN, SPECTATORS, SPECTATORS + _AGAIN

Edges = tuple[tuple[int, int], ...]


class Filter(NamedTuple):
    """The filter for a set of qubits. It has edges under the "edge" rule, and none under "node"."""

    pulse: str
    edges: Edges = ()


def edges_at(qubits: Sequence[int], coupling: Iterable[tuple[int, int]]) -> Edges:
    """List once each coupler that touches some qubits, with one of those first."""
    inside = set(qubits)
    ends = (sorted(edge, key=lambda qubit: (qubit not in inside, qubit)) for edge in coupling)
    return tuple(sorted({(a, b) for a, b in ends if a in inside}))


def filtered_readout(qubits: tuple[int, ...], leakage: Filter) -> QuantumCircuit:
    """Return the final measurement with the filter, by qiskit-mitigation's own passes."""
    spectators = [b for _, b in leakage.edges if b not in qubits]
    readout = QuantumCircuit(max([*qubits, *spectators]) + 1)
    readout.add_register(final := ClassicalRegister(len(qubits), FINAL))
    readout.measure(qubits, final)
    passes = [AddPostCircuitNonMarkovianErrorChecks(leakage.pulse, post_check_suffix=_AGAIN)]
    if spectators:
        passes.append(
            AddSpectatorPostCircuitNonMarkovianErrorChecks(
                list(leakage.edges),
                leakage.pulse,
                spectator_creg_name=SPECTATORS,
                post_check_suffix=_AGAIN,
            )
        )
    return PassManager(passes).run(readout)


def passing(
    item: Mapping[str, np.ndarray],
    qubits: Sequence[int] | None,
    edges: Iterable[Sequence[int]],
    selectors: Cache[PostSelector],
) -> np.ndarray | None:
    """Mark the shots of an item's result that pass, or return ``None`` if it has no filter.

    The items of a result share ``selectors``, since one takes 25 ms to make on 49 qubits.
    """
    if FINAL + _AGAIN not in item:
        return None
    # The filter compares raw bits, before the twirl is undone.
    raw = {name: item[name] for name in _REGISTERS if name in item}
    pairs = tuple((a, b) for a, b in edges)
    measured = tuple(qubits or range(raw[FINAL].shape[-1]))
    selector = selectors.get((measured, pairs), lambda: _selector(measured, pairs))
    return selector.compute_mask(raw, "edge" if pairs else "node")


def _selector(qubits: tuple[int, ...], edges: Edges) -> PostSelector:
    """Make the selector from the readout alone, since a recovered job has no template."""
    readout = filtered_readout(qubits, Filter("rx", edges))
    return PostSelector.from_circuit(
        readout, list(edges), post_check_suffix=_AGAIN, spectator_cregs=[SPECTATORS]
    )
