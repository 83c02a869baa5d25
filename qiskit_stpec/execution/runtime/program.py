"""Write experiments as a Runtime program, and read its result with nothing else at hand."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit_ibm_runtime import QuantumProgram
from qiskit_mitigation.postselection import PostSelector
from samplomatic.samplex import Samplex

from ..._cache import Cache
from ...errors import EDPECError
from ...noise.schema import check_version
from ...spacetime.circuit import LayeredCircuit
from ..codec import from_text, to_text
from ..experiment import Experiment, Outcomes
from .arguments import record_flips, samplex_arguments
from .samplex import FINAL, MIDDLE, PAULIS, build_samplex
from .template import build_template

PASSTHROUGH_KEY = "qiskit_stpec"
PASSTHROUGH_VERSION = 1
# Sending a circuit's gates with each of this many randomizations takes as long as a template.
OWN_ITEM_FROM = 2000

_SAMPLEXES: Cache[Samplex] = Cache(64)
_TEMPLATES: Cache[QuantumCircuit] = Cache(64)


def group_items(experiments: Sequence[Experiment], single: bool) -> list[list[int]]:
    """List the experiments of each item.

    There is an item for each skeleton. Unless ``single``, a circuit with very many randomizations,
    over all its bases, takes an item of its own, so that its gates are sent once.
    """
    circuits: dict[tuple[Hashable, ...], list[int]] = {}
    for index, experiment in enumerate(experiments):
        circuit = experiment.circuit
        key = circuit.skeleton, circuit.cliffords[:-1].tobytes(), circuit.angles
        circuits.setdefault(key, []).append(index)
    items: dict[Hashable, list[int]] = {}
    for found, members in circuits.items():
        many = sum(experiments[index].randomizations for index in members) >= OWN_ITEM_FROM
        items.setdefault(found if many and not single else found[:1], []).extend(members)
    return [sorted(members) for members in items.values()]


def write_program(
    experiments: Sequence[Experiment],
    shots: int,
    pulse: str | None,
    attached: Mapping[str, Any],
    single: bool,
) -> QuantumProgram:
    """Build the program, with passthrough data that says where each experiment's bits are."""
    program = QuantumProgram(shots)
    spans: list[Any] = [None] * len(experiments)
    for item, members in enumerate(group_items(experiments, single)):
        start = 0
        for index in members:
            flips = np.packbits(record_flips(experiments[index]), axis=1)
            spans[index] = {"item": item, "start": start, "flips": flips}
            start += len(flips)
        arguments = samplex_arguments([experiments[index] for index in members])
        template, samplex = _build(experiments[members[0]].circuit, PAULIS in arguments, pulse)
        program.append_samplex_item(template, samplex, arguments, shape=(start,))
    data = to_text({"spans": spans, **attached})
    program.passthrough_data = {PASSTHROUGH_KEY: {"version": PASSTHROUGH_VERSION, "data": data}}
    return program


def _build(
    circuit: LayeredCircuit, insertions: bool, pulse: str | None
) -> tuple[QuantumCircuit, Samplex]:
    key = circuit.skeleton
    return (
        _TEMPLATES.get((key, pulse), lambda: build_template(circuit, pulse)),
        _SAMPLEXES.get((key, insertions), lambda: build_samplex(circuit, insertions)),
    )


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
    return [_read_span(result[span["item"]], span) for span in passthrough["spans"]]


def _read_span(item: Any, span: Mapping[str, Any]) -> Outcomes:
    rows = slice(span["start"], span["start"] + len(span["flips"]))
    names = [name for name in (FINAL, MIDDLE) if name in item]
    valid = None
    if f"{FINAL}_ps" in item:
        # The filter compares raw bits, before the twirl is undone.
        raw = {name: item[name][rows] for name in (FINAL, f"{FINAL}_ps")}
        valid = _selector(raw[FINAL].shape[-1]).compute_mask(raw)
    packed = [Outcomes.from_bools(item[name][rows], valid) for name in names]
    bits = np.concatenate([part.bits for part in packed])
    twirl = np.concatenate([item[f"measurement_flips.{name}"][rows, 0] for name in names], axis=1)
    flips = np.unpackbits(span["flips"], axis=1, count=len(bits)) ^ twirl
    bits ^= (flips.T * np.uint8(255))[:, :, None]
    return Outcomes(bits, packed[0].valid, packed[0].shots)


@cache
def _selector(width: int) -> PostSelector:
    """Make the selector from a bare measurement, since a recovered job has no template."""
    bare = LayeredCircuit.idle(tuple(range(width)))
    return PostSelector.from_circuit(build_template(bare, "rx"), [])
