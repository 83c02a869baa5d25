"""Divide experiments among jobs that stay within the service's limits and the client's memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate
from math import ceil
from typing import NamedTuple

from ..errors import EDPECError
from ..spacetime.circuit import LayeredCircuit
from .experiment import Device, Experiment, LeakageFilter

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
# Sending a circuit's gates with each of this many randomizations takes as long as a template.
OWN_ITEM_FROM = 2000


class Demand(NamedTuple):
    """An experiment whose corrections are not drawn yet."""

    circuit: LayeredCircuit
    randomizations: int
    shots: int
    terms: int = 0


# For each job, the index of each demand in it and its number of randomizations there.
Jobs = list[list[tuple[int, int]]]


def group_items(experiments: Sequence[Experiment | Demand]) -> list[list[int]]:
    """List the experiments of each item of a job on IBM's service.

    There is an item for each skeleton. A circuit with very many randomizations, over all its bases,
    takes an item of its own, so that its gates are sent once.
    """
    circuits: dict[tuple[Hashable, ...], list[int]] = {}
    for index, experiment in enumerate(experiments):
        circuit = experiment.circuit
        key = circuit.skeleton, circuit.cliffords[:-1].tobytes(), circuit.angles
        circuits.setdefault(key, []).append(index)
    items: dict[Hashable, list[int]] = {}
    for found, members in circuits.items():
        many = sum(experiments[index].randomizations for index in members) >= OWN_ITEM_FROM
        items.setdefault(found if many else found[:1], []).extend(members)
    return [sorted(members) for members in items.values()]


def _randomization_load(
    demand: Demand, device: Device, leakage_filter: LeakageFilter, payload_room: float
) -> float:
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
        payload / payload_room,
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
        self,
        members: dict[int, Demand],
        device: Device,
        leakage_filter: LeakageFilter,
        reserved_bytes: int,
    ) -> None:
        room = max(MAX_PAYLOAD_BYTES - reserved_bytes, 1)
        self.members = members
        self.skeletons = {i: demand.circuit.skeleton for i, demand in members.items()}
        kinds = {(self.skeletons[i], demand.terms): demand for i, demand in members.items()}
        loads = {
            kind: _randomization_load(d, device, leakage_filter, room) for kind, d in kinds.items()
        }
        self.loads = {i: loads[self.skeletons[i], demand.terms] for i, demand in members.items()}
        self.templates = {
            skeleton: device.template_bytes(demand.circuit) / room
            for (skeleton, _), demand in kinds.items()
        }
        self.total = sum(self.loads[i] * demand.randomizations for i, demand in members.items())

    def stripes(self) -> int | None:
        """Return how many jobs each take a share of every demand, or ``None`` if none can."""
        free = 1 - sum(self.templates.values())
        return ceil(self.total / (_FILL * free)) if free >= _LEAST_ROOM else None

    def by_skeleton(self) -> list[int]:
        """Return the members skeleton by skeleton, from that with the fewest randomizations."""
        sizes: Counter[Hashable] = Counter()
        for i, demand in self.members.items():
            sizes[self.skeletons[i]] += demand.randomizations
        ranks = {
            skeleton: rank for rank, skeleton in enumerate(sorted(sizes, key=sizes.__getitem__))
        }
        return sorted(self.members, key=lambda i: ranks[self.skeletons[i]])


def _groups(
    demands: Sequence[Demand], device: Device, rule: LeakageFilter, reserved_bytes: int = 0
) -> Iterator[_Group]:
    for shots in dict.fromkeys(demand.shots for demand in demands):
        members = {i: each for i, each in enumerate(demands) if each.shots == shots}
        for alike in _of_like_size(members, device.most_per_loop):
            yield _Group({i: members[i] for i in sorted(alike)}, device, rule, reserved_bytes)


def _of_like_size(members: dict[int, Demand], most_per_loop: float) -> list[list[int]]:
    """Return the indices of some demands, in as few sets as keep each job's loop within a limit.

    IBM's service goes through a job's items in step. So each turn of its loop holds one circuit of
    the smallest item, and ⌊size/smallest⌋ of each other. Cutting a large item in pieces would leave
    that sum as it is, so very unlike items go into separate jobs.
    """
    indices, demands = list(members), list(members.values())
    if sum(demand.randomizations for demand in demands) <= most_per_loop:
        return [indices]
    sized = [(sum(demands[k].randomizations for k in item), item) for item in group_items(demands)]
    sets: list[list[int]] = [[]]
    sizes: list[int] = []
    for size, item in sorted(sized, reverse=True):
        sizes.append(size)
        # Items of one size add 1 each, in any job. Only what their unlikeness adds can be avoided.
        if size and sum(other // size - 1 for other in sizes) > most_per_loop:
            sets.append([])
            sizes = [size]
        sets[-1] += [indices[k] for k in item]
    return sets


def count_jobs(demands: Sequence[Demand], device: Device, leakage_filter: LeakageFilter) -> int:
    """Return about how many jobs a service gets from :func:`split`, however many they are."""
    return sum(
        group.stripes() or ceil(group.total + sum(group.templates.values()))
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
    jobs: Jobs = []
    for group in _groups(demands, device, leakage_filter, reserved_bytes):
        for i, demand in group.members.items():
            if demand.shots < device.min_shots:
                raise EDPECError(
                    f"{device.name} takes at least {device.min_shots:,} shots of a circuit, and a "
                    f"randomization has {demand.shots:,}. Set shots_per_randomization to "
                    f"{device.min_shots} or more."
                )
            if group.loads[i] + group.templates[group.skeletons[i]] > 1:
                raise EDPECError(
                    f"One randomization of {demand.shots:,} shots does not fit in a job, "
                    f"which takes {device.job_overhead:g} s without any. Lower "
                    "shots_per_randomization, shorten the circuit, run fewer PUBs at once, or "
                    "raise max_execution_time."
                )
        stripes = group.stripes()
        order = list(group.members) if stripes else group.by_skeleton()
        for counts in _deal({i: demands[i].randomizations for i in order}, stripes or 1):
            jobs += _pack(group, counts)
    return jobs


def _deal(counts: dict[int, int], stripes: int) -> Iterator[dict[int, int]]:
    """Yield each stripe's randomizations. Dealing goes round, so remainders spread evenly."""
    dealt = dict(zip(counts, accumulate(counts.values(), initial=0), strict=False))
    for stripe in range(stripes):
        yield {
            i: (count + stripes - 1 - (stripe - dealt[i]) % stripes) // stripes
            for i, count in counts.items()
        }


def _pack(group: _Group, counts: dict[int, int]) -> Jobs:
    """Return jobs that are filled in turn."""
    jobs: Jobs = []
    job: list[tuple[int, int]] = []
    held: set[Hashable] = set()
    free = 1.0
    for i, left in counts.items():
        skeleton, load = group.skeletons[i], group.loads[i]
        while left:
            template = group.templates[skeleton] * (skeleton not in held)
            taken = min(left, int((free - template) / load))
            if job and taken < 1:
                jobs.append(job)
                job, held, free = [], set(), 1.0
                continue
            job.append((i, taken := max(taken, 1)))
            held.add(skeleton)
            free -= template + taken * load
            left -= taken
    return [*jobs, job] if job else jobs
