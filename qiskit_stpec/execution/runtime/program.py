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
from ..lowering import lower, lower_circuit, record_flips
from ..splitting import group_items
from .samplex import ANGLES, CLIFFORD_GATES, PAULIS, PAULIS_PER_BYTE, build_samplex

PASSTHROUGH_KEY = "qiskit_stpec"
PASSTHROUGH_VERSION = 2


def write_program(
    experiments: Sequence[Experiment],
    shots: int,
    templates: Templates,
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
        arguments, columns = _samplex_inputs([experiments[index] for index in members])
        leakage, samplex = filter_for(circuit), build_samplex(lower_circuit(circuit), columns)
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


def _samplex_inputs(
    experiments: Sequence[Experiment],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the arguments of an item's samplex, and the ``columns`` from which it is built.

    An argument has a row for each randomization, or just one where they all agree.
    """
    codes, counts = _clifford_codes(), [experiment.randomizations for experiment in experiments]
    gates, angles, letters = [], [], []
    for experiment in experiments:
        circuit, sent, paulis = lower(experiment)
        last = codes[to_codes(experiment.basis), circuit.cliffords[-1]]
        gates.append(np.r_[codes[0, circuit.cliffords[:-1].ravel()], last])
        angles.append(np.r_[np.array(circuit.angles, float), sent])
        letters.append(paulis)
    tables = {CLIFFORD_GATES: np.array(gates), ANGLES: np.array(angles)}
    if any(paulis.any() for paulis in letters):
        tables[PAULIS] = np.concatenate(letters)
    arguments, columns = {}, {}
    for name, table in tables.items():
        if table.size:
            rows, columns[name] = _distinct_columns(table)
            rows, repeats = (_pack(rows), 1) if name == PAULIS else (rows, counts)
            arguments[name] = rows[0] if (rows == rows[0]).all() else rows.repeat(repeats, axis=0)
    return arguments, columns


def _distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's distinct columns as they first appear, and each column's index in those."""
    seen: dict[bytes, int] = {}
    indices = np.array([seen.setdefault(column.tobytes(), len(seen)) for column in table.T])
    return table.take(np.unique(indices, return_index=True)[1], axis=1), indices


def _pack(letters: np.ndarray) -> np.ndarray:
    """Return letter codes, shaped (randomizations, columns), with four columns to a byte."""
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
