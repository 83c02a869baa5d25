"""Write experiments as a Runtime program, and read its result with nothing else at hand."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit_ibm_runtime import QuantumProgram
from samplomatic.virtual_registers import C1Register, VirtualType

from ..._cache import Cache
from ...errors import EDPECError
from ...noise.schema import check_version
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.gates import CLIFFORDS, TO_Z, bloch_rotation, clifford_index, to_codes
from ..backend.leakage import FINAL, MIDDLE, Filter, passing
from ..backend.template import Templates
from ..codec import from_text, to_text
from ..experiment import Experiment, Outcomes
from ..lowering import lower, record_flips
from ..splitting import group_items
from .samplex import ANGLES, BODY, LAST, PAULIS, PAULIS_PER_BYTE, Samplexes

PASSTHROUGH_KEY = "qiskit_stpec"
PASSTHROUGH_VERSION = 2


def write_program(
    experiments: Sequence[Experiment],
    shots: int,
    templates: Templates,
    samplexes: Samplexes,
    filter_for: Callable[[LayeredCircuit], Filter | None],
    attached: Mapping[str, Any],
) -> QuantumProgram:
    """Build the program, with passthrough data that says how to read each experiment's bits."""
    program = QuantumProgram(shots)
    spans: list[Any] = [None] * len(experiments)
    items = []
    for item, members in enumerate(group_items(experiments)):
        start = 0
        for index in members:
            flips = np.packbits(record_flips(experiments[index]), axis=1)
            spans[index] = {"item": item, "start": start, "flips": flips}
            start += len(flips)
        circuit = experiments[members[0]].circuit
        arguments = samplex_arguments([experiments[index] for index in members])
        leakage, samplex = filter_for(circuit), samplexes.get(circuit, PAULIS in arguments)
        template = templates.get(circuit, leakage)
        program.append_samplex_item(template, samplex, arguments, shape=(start,))
        items.append({"qubits": circuit.qubits, "edges": leakage.edges if leakage else ()})
    data = to_text({"spans": spans, "items": items, **attached})
    program.passthrough_data = {PASSTHROUGH_KEY: {"version": PASSTHROUGH_VERSION, "data": data}}
    return program


# A table of 96 constants, which takes 40 ms to make and is read for every item.
@cache
def _clifford_codes() -> np.ndarray:
    """Tabulate samplomatic's number for each Clifford, with a letter then carried to +Z."""
    theirs = C1Register(np.arange(24, dtype=np.uint8)[:, None]).convert_to(VirtualType.U2)
    codes = np.argsort([clifford_index(bloch_rotation(u)) for u in theirs.virtual_gates[:, 0]])
    return codes[[[clifford_index(turn @ c) for c in CLIFFORDS] for turn in TO_Z]].astype(np.uint8)


def samplex_arguments(experiments: Sequence[Experiment]) -> dict[str, np.ndarray]:
    """Return a row of each input for each randomization, or just one where they all agree."""
    codes, counts = _clifford_codes(), [experiment.randomizations for experiment in experiments]
    listed: dict[str, list[np.ndarray]] = {BODY: [], LAST: [], ANGLES: []}
    packed = []
    for experiment in experiments:
        circuit, sent, paulis = lower(experiment)
        listed[BODY].append(codes[0, circuit.cliffords[:-1].ravel()])
        listed[LAST].append(codes[to_codes(experiment.basis), circuit.cliffords[-1]])
        listed[ANGLES].append(np.r_[np.array(circuit.angles, float), sent])
        packed.append(_pack(paulis))
    arguments = {
        name: rows[0] if (rows == rows[0]).all() else np.repeat(rows, counts, axis=0)
        for name, rows in zip(listed, map(np.array, listed.values()), strict=True)
        if rows.size
    }
    if (paulis := np.concatenate(packed)).any():
        arguments[PAULIS] = paulis[0] if (paulis == paulis[0]).all() else paulis
    return arguments


def _pack(letters: np.ndarray) -> np.ndarray:
    """Return letter codes, shaped (randomizations, places), with four places to a byte."""
    packed = letters[:, ::PAULIS_PER_BYTE].copy()
    for part in range(1, PAULIS_PER_BYTE):
        own = letters[:, part::PAULIS_PER_BYTE]
        packed[:, : own.shape[1]] |= own << 2 * part
    return packed


def read_passthrough(carrier: Any, job_id: str) -> Mapping[str, Any]:
    """Return what :func:`write_program` attached, from a program or from its result."""
    passthrough = getattr(carrier, "passthrough_data", None)
    if not isinstance(passthrough, Mapping) or PASSTHROUGH_KEY not in passthrough:
        raise EDPECError(f"Job {job_id} was not submitted by qiskit-stpec. Check the id.")
    try:
        check_version(passthrough[PASSTHROUGH_KEY].get("version"), PASSTHROUGH_VERSION)
        return from_text(passthrough[PASSTHROUGH_KEY]["data"])
    except EDPECError as error:
        raise EDPECError(f"Job {job_id} {error}") from None


def read_outcomes(result: Any, passthrough: Mapping[str, Any]) -> list[Outcomes]:
    """Cut a result into its experiments, and undo the twirl."""
    # Version 1 describes no items, and has the "node" rule alone.
    items = passthrough.get("items") or [{"qubits": None, "edges": ()}] * len(result)
    selectors: Cache[Any] = Cache(len(items))
    valid = [
        passing(result[i], item["qubits"], item["edges"], selectors) for i, item in enumerate(items)
    ]
    spans = passthrough["spans"]
    return [_read_span(result[span["item"]], span, valid[span["item"]]) for span in spans]


def _read_span(item: Any, span: Mapping[str, Any], passed: np.ndarray | None) -> Outcomes:
    rows = slice(span["start"], span["start"] + len(span["flips"]))
    names = [name for name in (FINAL, MIDDLE) if name in item]
    valid = None if passed is None else passed[rows]
    packed = [Outcomes.from_bools(item[name][rows], valid) for name in names]
    bits = np.concatenate([part.bits for part in packed])
    twirl = np.concatenate([item[f"measurement_flips.{name}"][rows, 0] for name in names], axis=1)
    flips = np.unpackbits(span["flips"], axis=1, count=len(bits)) ^ twirl
    bits ^= (flips.T * np.uint8(255))[:, :, None]
    return Outcomes(bits, packed[0].valid, packed[0].shots)
