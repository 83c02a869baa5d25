"""Divide experiments among jobs that stay within the service's limits and the client's memory."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from math import ceil
from typing import NamedTuple

from ..errors import EDPECError
from ..spacetime.circuit import LayeredCircuit
from .experiment import Device, LeakageFilter

# From IBM's documentation. The payload limit is the last one that was published.
MAX_EXECUTIONS = 10_000_000
MAX_CONTROL_INSTRUCTIONS = 26_800_000
MAX_PAYLOAD_BYTES = 50_000_000
# Runtime returns a byte for each measured bit, and takes one for each place of a Pauli.
MAX_CLIENT_BYTES = 100_000_000
# The share of a job that randomizations may fill. The rest is for templates.
_FILL = 0.7


class Demand(NamedTuple):
    """An experiment whose corrections are not drawn yet."""

    circuit: LayeredCircuit
    randomizations: int
    shots: int
    terms: int = 0


# For each job, the index of each demand in it and its number of randomizations there.
Jobs = list[list[tuple[int, int]]]


def _randomization_load(demand: Demand, device: Device, leakage_filter: LeakageFilter) -> float:
    """Return the share of a job that one randomization takes, by its scarcest resource."""
    circuit, slots = demand.circuit, demand.circuit.depth + 1
    records = len(circuit.record_wires) + circuit.width
    slow_layers = 2 + sum(len(layer.pairs[0]) == 1 for layer in circuit.layers)
    client_bytes = (
        max(slots * circuit.width, circuit.cliffords.size)
        + 8 * len(circuit.angles)
        + 64 * demand.terms
    )
    payload = device.randomization_bytes(circuit) + 64 + (records + demand.terms) / 2
    return max(
        demand.shots / MAX_EXECUTIONS,
        demand.shots * device.shot_seconds(circuit, leakage_filter) / device.max_job_seconds,
        (12 * slots + 20 * slow_layers) / MAX_CONTROL_INSTRUCTIONS,
        payload / MAX_PAYLOAD_BYTES,
        max(demand.shots * records / 2, client_bytes) / MAX_CLIENT_BYTES,
    )


def split(
    demands: Sequence[Demand],
    device: Device,
    reserved_bytes: int = 0,
    leakage_filter: LeakageFilter = False,
) -> Jobs:
    """Assign randomizations to jobs, each of one ``shots`` value.

    Where the templates leave room, every job takes a share of every experiment. Drift then affects
    all alike, and a failed job costs precision instead of whole observables.
    """
    room = 1 - reserved_bytes / MAX_PAYLOAD_BYTES
    jobs: Jobs = []
    for shots in dict.fromkeys(demand.shots for demand in demands):
        group = {i: demand for i, demand in enumerate(demands) if demand.shots == shots}
        keys = {i: (demand.circuit.skeleton, demand.terms) for i, demand in group.items()}
        kinds = {keys[i]: demand for i, demand in group.items()}
        loads = {k: _randomization_load(d, device, leakage_filter) for k, d in kinds.items()}
        fixed = {
            k[0]: device.template_bytes(d.circuit) / MAX_PAYLOAD_BYTES for k, d in kinds.items()
        }
        if any(load + fixed[key[0]] > room for key, load in loads.items()):
            raise EDPECError(
                f"One randomization of {shots:,} shots does not fit in a Runtime job. Lower "
                "shots_per_randomization, shorten the circuit, run fewer PUBs at once, or raise "
                "max_execution_time."
            )
        stripes = 1
        if sum(fixed.values()) <= (1 - _FILL) * room and not device.one_template_per_job:
            total = sum(loads[keys[i]] * demand.randomizations for i, demand in group.items())
            stripes = ceil(total / (_FILL * room))
        for stripe in range(stripes):
            job: list[tuple[int, int]] = []
            held: set[Hashable] = set()
            free, dealt = room, 0
            for i in (
                sorted(group, key=lambda i: list(fixed).index(keys[i][0]))
                if device.one_template_per_job
                else group
            ):
                # Dealing goes on round the stripes, so that the remainders spread evenly.
                count, skeleton, load = group[i].randomizations, keys[i][0], loads[keys[i]]
                left = (count + stripes - 1 - (stripe - dealt) % stripes) // stripes
                dealt += count
                while left:
                    new = skeleton not in held
                    taken = min(left, int((free - new * fixed[skeleton]) / load))
                    if job and (taken < 1 or (new and device.one_template_per_job)):
                        jobs.append(job)
                        job, held, free = [], set(), room
                        continue
                    job.append((i, taken := max(taken, 1)))
                    held.add(skeleton)
                    free -= new * fixed[skeleton] + taken * load
                    left -= taken
            jobs += [job] if job else []
    return jobs
