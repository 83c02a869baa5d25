"""Divide experiments among jobs that stay within the service's limits and the client's memory."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from math import ceil
from typing import NamedTuple

from ..errors import EDPECError
from ..spacetime.circuit import LayeredCircuit
from .experiment import Device

# From IBM's documentation. The payload limit is the last one that was published.
MAX_EXECUTIONS = 10_000_000
MAX_QPU_SECONDS = 3 * 3600
MAX_CONTROL_INSTRUCTIONS = 26_800_000
MAX_PAYLOAD_BYTES = 50_000_000
# Runtime returns a byte for each measured bit, and takes one for each place of a Pauli.
MAX_CLIENT_BYTES = 100_000_000
# The share of a job that randomizations may fill. The rest is for templates.
_FILL = 0.7


class Demand(NamedTuple):
    """An experiment whose corrections are not drawn yet."""

    circuit: LayeredCircuit
    basis: str
    randomizations: int
    shots: int
    terms: int = 0


# For each job, the index of each demand in it and its number of randomizations there.
Jobs = list[list[tuple[int, int]]]


def _randomization_load(demand: Demand, device: Device) -> float:
    """Return the share of a job that one randomization takes, by its scarcest resource."""
    circuit, slots = demand.circuit, len(demand.circuit.layers) + 1
    records = len(circuit.record_wires) + circuit.width
    slow_layers = 2 + sum(len(layer.pairs[0]) == 1 for layer in circuit.layers)
    seconds = device.shot_seconds(circuit, True)
    client_bytes = slots * circuit.width + 8 * len(circuit.angles) + 16 * demand.terms
    return max(
        demand.shots / MAX_EXECUTIONS,
        demand.shots * seconds / MAX_QPU_SECONDS,
        (12 * slots + 20 * slow_layers) / MAX_CONTROL_INSTRUCTIONS,
        (64 + (slots * circuit.width) / 16 + (records + demand.terms) / 2) / MAX_PAYLOAD_BYTES,
        max(demand.shots * records / 2, client_bytes) / MAX_CLIENT_BYTES,
    )


def _template_load(circuit: LayeredCircuit) -> float:
    return 500 * (len(circuit.layers) + 1) * circuit.width / MAX_PAYLOAD_BYTES


def split(demands: Sequence[Demand], device: Device, reserved_bytes: int = 0) -> Jobs:
    """Assign randomizations to jobs, each of one ``shots`` value.

    Where the templates leave room, every job takes a share of every experiment. Drift then affects
    all alike, and a failed job costs precision instead of whole observables.
    """
    room = 1 - reserved_bytes / MAX_PAYLOAD_BYTES
    jobs: Jobs = []
    for shots in dict.fromkeys(demand.shots for demand in demands):
        group = {i: demand for i, demand in enumerate(demands) if demand.shots == shots}
        loads = {i: _randomization_load(demand, device) for i, demand in group.items()}
        keys = {i: (demand.circuit.structure, demand.basis) for i, demand in group.items()}
        fixed = {keys[i]: _template_load(demand.circuit) for i, demand in group.items()}
        if any(loads[i] + fixed[keys[i]] > room for i in group):
            raise EDPECError(
                f"One randomization of {shots:,} shots does not fit in a Runtime job. Lower "
                "shots_per_randomization, shorten the circuit, or run fewer PUBs at once."
            )
        stripes = 1
        if sum(fixed.values()) <= (1 - _FILL) * room and not device.one_template_per_job:
            total = sum(loads[i] * demand.randomizations for i, demand in group.items())
            stripes = ceil(total / (_FILL * room))
        for stripe in range(stripes):
            job: list[tuple[int, int]] = []
            held: set[Hashable] = set()
            free = room
            for i, demand in group.items():
                left = (demand.randomizations + stripes - 1 - stripe) // stripes
                while left:
                    overhead = 0 if keys[i] in held else fixed[keys[i]]
                    taken = min(left, int((free - overhead) / loads[i]))
                    if job and (taken < 1 or (overhead and device.one_template_per_job)):
                        jobs.append(job)
                        job, held, free = [], set(), room
                        continue
                    job.append((i, taken := max(taken, 1)))
                    held.add(keys[i])
                    free -= overhead + taken * loads[i]
                    left -= taken
            jobs += [job] if job else []
    return jobs
