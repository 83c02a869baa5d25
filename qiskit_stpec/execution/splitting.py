"""Divide experiments among jobs that stay within the service's limits and the client's memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate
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
# Every job takes all the templates only if they leave it this share for randomizations.
_LEAST_ROOM = 0.7
# The share of that room that is filled. A stripe may be dealt a few randomizations too many.
_FILL = 0.95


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
    circuit = demand.circuit
    records = len(circuit.record_wires) + circuit.width
    places = max((circuit.depth + 1) * circuit.width, circuit.cliffords.size)
    client_bytes = places + 8 * len(circuit.angles) + 64 * demand.terms
    payload = device.randomization_bytes(circuit) + 64 + (records + demand.terms) / 2
    seconds = max(device.max_job_seconds / device.time_room - device.job_overhead, 1e-9)
    return max(
        demand.shots / MAX_EXECUTIONS,
        1 / max(device.most_randomizations(circuit, demand.shots), 1e-9),
        demand.shots * device.shot_seconds(circuit, leakage_filter) / seconds,
        device.control_instructions(circuit) / MAX_CONTROL_INSTRUCTIONS,
        payload / MAX_PAYLOAD_BYTES,
        max(demand.shots * records / 2, client_bytes) / MAX_CLIENT_BYTES,
    )


class _Group:
    """The demands that have one ``shots`` value, and so can share jobs. Loads are shares of a job.

    Attributes:
        members: The demands, by their indices.
        skeletons: The skeleton of each.
        loads: The load of one randomization of each.
        templates: The load of each skeleton's template.
        total: The load of all the randomizations.
    """

    def __init__(
        self, members: dict[int, Demand], device: Device, leakage_filter: LeakageFilter
    ) -> None:
        self.members = members
        self.skeletons = {i: demand.circuit.skeleton for i, demand in members.items()}
        kinds = {(self.skeletons[i], demand.terms): demand for i, demand in members.items()}
        loads = {kind: _randomization_load(d, device, leakage_filter) for kind, d in kinds.items()}
        self.loads = {i: loads[self.skeletons[i], demand.terms] for i, demand in members.items()}
        self.templates = {
            skeleton: device.template_bytes(demand.circuit) / MAX_PAYLOAD_BYTES
            for (skeleton, _), demand in kinds.items()
        }
        self.total = sum(self.loads[i] * demand.randomizations for i, demand in members.items())

    def stripes(self, room: float) -> int | None:
        """Return how many jobs each take a share of every demand, or ``None`` if none can."""
        free = room - sum(self.templates.values())
        return ceil(self.total / (_FILL * free)) if free >= _LEAST_ROOM * room else None

    def by_skeleton(self) -> list[int]:
        """Return the members skeleton by skeleton, from that with the fewest randomizations."""
        sizes: Counter[Hashable] = Counter()
        for i, demand in self.members.items():
            sizes[self.skeletons[i]] += demand.randomizations
        ranks = {
            skeleton: rank for rank, skeleton in enumerate(sorted(sizes, key=sizes.__getitem__))
        }
        return sorted(self.members, key=lambda i: ranks[self.skeletons[i]])


def _groups(demands: Sequence[Demand], device: Device, rule: LeakageFilter) -> Iterator[_Group]:
    for shots in dict.fromkeys(demand.shots for demand in demands):
        yield _Group(
            {i: each for i, each in enumerate(demands) if each.shots == shots}, device, rule
        )


def count_jobs(demands: Sequence[Demand], device: Device, leakage_filter: LeakageFilter) -> int:
    """Return about how many jobs a service gets from :func:`split`, however many they are."""
    return sum(
        group.stripes(1) or ceil(group.total + sum(group.templates.values()))
        for group in _groups(demands, device, leakage_filter)
    )


def split(
    demands: Sequence[Demand],
    device: Device,
    reserved_bytes: int = 0,
    leakage_filter: LeakageFilter = False,
) -> Jobs:
    """Assign randomizations to jobs, each of one ``shots`` value.

    Where the templates leave room, every job takes a share of every experiment. Drift then affects
    all alike, and a failed job costs precision instead of whole observables. Otherwise a job takes
    items of like size, since very unlike ones may exceed limits that are not published.
    """
    room = 1 - reserved_bytes / MAX_PAYLOAD_BYTES
    jobs: Jobs = []
    for group in _groups(demands, device, leakage_filter):
        for i, demand in group.members.items():
            if group.loads[i] + group.templates[group.skeletons[i]] > room:
                raise EDPECError(
                    f"One randomization of {demand.shots:,} shots does not fit in a job, "
                    f"which takes {device.job_overhead:g} s without any. Lower "
                    "shots_per_randomization, shorten the circuit, run fewer PUBs at once, or "
                    "raise max_execution_time."
                )
        stripes = group.stripes(room)
        order = list(group.members) if stripes else group.by_skeleton()
        for counts in _deal({i: demands[i].randomizations for i in order}, stripes or 1):
            jobs += _pack(group, counts, room)
    return jobs


def _deal(counts: dict[int, int], stripes: int) -> Iterator[dict[int, int]]:
    """Yield each stripe's randomizations. Dealing goes round, so remainders spread evenly."""
    dealt = dict(zip(counts, accumulate(counts.values(), initial=0), strict=False))
    for stripe in range(stripes):
        yield {
            i: (count + stripes - 1 - (stripe - dealt[i]) % stripes) // stripes
            for i, count in counts.items()
        }


def _pack(group: _Group, counts: dict[int, int], room: float) -> Jobs:
    """Return jobs that are filled in turn."""
    jobs: Jobs = []
    job: list[tuple[int, int]] = []
    held: set[Hashable] = set()
    free = room
    for i, left in counts.items():
        skeleton, load = group.skeletons[i], group.loads[i]
        while left:
            template = group.templates[skeleton] * (skeleton not in held)
            taken = min(left, int((free - template) / load))
            if job and taken < 1:
                jobs.append(job)
                job, held, free = [], set(), room
                continue
            job.append((i, taken := max(taken, 1)))
            held.add(skeleton)
            free -= template + taken * load
            left -= taken
    return [*jobs, job] if job else jobs
