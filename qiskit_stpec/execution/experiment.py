"""The one seam to hardware: what a device is asked to run, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from qiskit.transpiler import Target

from ..errors import EDPECError
from ..noise.calibration import readout_errors
from ..noise.layer import PAIR_GATES, LayerKey
from ..spacetime.circuit import LayeredCircuit

Status = Literal["INITIALIZING", "QUEUED", "RUNNING", "DONE", "CANCELLED", "ERROR"]
# Drop a shot if any qubit has leaked ("node" or True), or only if two neighbours have ("edge").
LeakageFilter = bool | Literal["node", "edge"]


class Billing(StrEnum):
    """How a device's jobs are paid for."""

    # It is simulated on this machine.
    FREE = "free"
    # IBM's service charges QPU seconds.
    SECONDS = "seconds"
    # Another provider charges by task, shot or gate, so that seconds mean nothing there.
    SHOTS = "shots"


class JobFailed(EDPECError):
    """A job has ended without shots, so that asking again is of no use."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """Twirled randomizations of a bound circuit, each with its own inserted Paulis.

    Attributes:
        basis: The letter X, Y or Z in which each wire is finally measured.
        insertions: A row (randomization, site, letter) for each inserted Pauli, sorted by
            randomization. Letters at one site multiply.
        sent: The angle that each rzz gate is sent, from 0 to π/2, in time order. Only the sign and
            the half turns come from the circuit's own angle. An echo has one for each of its pairs.
            ``compensate`` fills this in.
        twirl_seed: For a provider's device, whose twirls the client draws.
    """

    circuit: LayeredCircuit
    basis: str
    randomizations: int
    insertions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    sent: np.ndarray = field(default_factory=lambda: np.zeros(0))
    twirl_seed: np.random.SeedSequence | None = None

    def in_blocks(self, size: int) -> Iterator[Experiment]:
        """Yield its randomizations in order, at most ``size`` at a time."""
        starts = range(0, self.randomizations, size)
        cuts = np.searchsorted(self.insertions[:, 0], starts[1:])
        for start, own in zip(starts, np.split(self.insertions, cuts), strict=True):
            count = min(size, self.randomizations - start)
            yield replace(self, randomizations=count, insertions=own - [start, 0, 0])


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The records of an experiment with the twirl undone, eight shots to a byte.

    Attributes:
        bits: Shaped (records, randomizations, bytes). A 1 is the eigenvalue −1.
        valid: Shaped (randomizations, bytes): the shots that exist and passed the leakage filter.
        shots: Shots attempted in each randomization.
    """

    bits: np.ndarray
    valid: np.ndarray
    shots: int

    @classmethod
    def from_bools(cls, bits: np.ndarray, valid: np.ndarray | None = None) -> Outcomes:
        """Pack records shaped (randomizations, shots, records), and the filter's verdicts."""
        if valid is None:
            valid = np.ones(bits.shape[:2], bool)
        as_bytes = bits.view(np.uint8)
        packed = as_bytes[:, ::8].copy()
        # Several times faster than packbits along a middle axis.
        for bit in range(1, min(8, bits.shape[1])):
            part = as_bytes[:, bit::8]
            packed[:, : part.shape[1]] += part * np.uint8(1 << bit)
        by_record = np.ascontiguousarray(packed.transpose(2, 0, 1))
        return cls(by_record, np.packbits(valid, axis=1, bitorder="little"), bits.shape[1])

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Outcomes:
        """Undo :meth:`to_tree`."""
        return cls(tree["bits"], tree["valid"], tree["shots"])

    def to_tree(self) -> dict[str, Any]:
        """Return the outcomes under the keys that the journal stores."""
        return {"bits": self.bits, "valid": self.valid, "shots": self.shots}

    @classmethod
    def join(cls, parts: Sequence[Outcomes]) -> Outcomes:
        """Concatenate the randomizations of one experiment."""
        bits = np.concatenate([part.bits for part in parts], axis=1)
        return cls(bits, np.concatenate([part.valid for part in parts]), parts[0].shots)

    def split(self, counts: Sequence[int]) -> list[Outcomes]:
        """Return the outcomes of so many randomizations each, in order."""
        cuts = np.cumsum(counts)[:-1]
        parts = zip(np.split(self.bits, cuts, axis=1), np.split(self.valid, cuts), strict=True)
        return [Outcomes(bits, valid, self.shots) for bits, valid in parts]

    def parity(self, records: np.ndarray | list[int]) -> np.ndarray:
        """XOR the chosen records, given as indices or as a mask, shot by shot."""
        return np.bitwise_xor.reduce(self.bits[records], axis=0)


def count(packed: np.ndarray) -> np.ndarray:
    """Count the marked shots of each randomization."""
    return np.einsum("...i->...", np.bitwise_count(packed), dtype=np.int32)


@dataclass
class Submitted:
    """The planned QPU seconds of jobs ``inside`` a session, and in job mode ``after`` its block."""

    inside: float = 0.0
    after: float = 0.0


class SessionState(NamedTuple):
    """What is known of a session or a batch.

    Attributes:
        kind: "session" or "batch".
        max_seconds: Its ``max_time``, or infinity if that is not known.
        used: The seconds that it has been charged.
        seconds_left: Until it expires. Its clock also runs while it is not charged.
        closed_here: Whether this process has closed it, as by leaving its ``with`` block.
        ending: Why nothing more may be bought for it, as in "its session was cancelled", or "".
        submitted: What all the runs of this process have submitted for it. They add to it.
    """

    kind: str
    max_seconds: float
    used: float
    seconds_left: float
    closed_here: bool
    ending: str
    submitted: Submitted


class Allowance(NamedTuple):
    """The QPU seconds that an account has left. Beyond one that is not ``firm``, jobs only wait."""

    seconds: float
    firm: bool


class DeviceJob(Protocol):
    """Experiments that were submitted together."""

    def job_id(self) -> str:
        """Return the identifier by which the service knows the job."""

    def status(self) -> Status:
        """Return the state of the job."""

    def cancel(self) -> None:
        """Stop the job, if it has not ended."""

    def usage(self, resource_units: bool = False) -> float:
        """Return the QPU seconds or the resource units charged, or NaN until that is stated."""

    def timed_out(self) -> bool:
        """Return whether the job was stopped at its time limit."""

    def metrics(self) -> dict[str, Any]:
        """Return the service's timestamps and usage figures."""

    def error_message(self) -> str | None:
        """Return why the job failed, or ``None`` if it has not."""

    def progress(self) -> float:
        """Return the fraction of the job that is known to be done."""

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        """Wait, and return the outcomes of each experiment and the payload.

        Raises:
            JobFailed: If the job failed, was cancelled or returned nothing.
        """


@runtime_checkable
class FetchedJob(DeviceJob, Protocol):
    """A job that another process can look up by its id."""

    @property
    def private(self) -> bool:
        """Whether the service keeps no inputs, and returns the result only once."""

    def submitted_payload(self) -> Mapping[str, Any]:
        """Return the payload without the result, so also for a job that waits or has failed."""

    def hand_on(self) -> None:
        """Leave a result that cannot be downloaded again to whoever next looks this job up."""


class Device(ABC):
    """Something that runs experiments."""

    # The backend's name, if there is a backend.
    name = ""
    gates = PAIR_GATES
    billing = Billing.FREE
    # The fewest shots that it takes for a randomization. ``least_shots`` is only a preference.
    min_shots = 1
    # The most circuits that a job may have in one loop over its items. See ``splitting.py``.
    most_per_loop = np.inf
    # Whether it is reached through Runtime's service.
    remote = False
    # Whether a further job has to wait in a queue again.
    queues = False
    max_job_seconds = 3 * 3600.0
    # The seconds that each job is charged beside its shots.
    job_overhead = 0.0
    # A job with a time limit is planned this many times shorter, so that it is not cut off.
    time_room = 1.0
    # The most seconds between two questions about a job.
    longest_pause = 5.0

    @property
    def is_simulator(self) -> bool:
        """Whether this is the package's own simulator, which has no backend and costs nothing."""
        return not self.name

    @property
    def conditions(self) -> dict[str, Any]:
        """The settings that change the noise, as JSON types. A model holds under these alone."""
        return {}

    @property
    def settings(self) -> dict[str, Any]:
        """The options under which jobs are submitted, as JSON types."""
        return {}

    def with_settings(self, tree: Mapping[str, Any]) -> Device:
        """Return this device under the :attr:`settings` of another."""
        return self

    def shot_seconds(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> float:
        """Return the QPU time of a shot. Without a backend, this is for a typical device."""
        slow_layers = 1 + bool(leakage_filter)
        slow_layers += sum(len(layer.pairs[0]) == 1 for layer in circuit.layers)
        return 250e-6 + (circuit.depth + 1) * 0.15e-6 + slow_layers * 2e-6

    def least_shots(self, circuit: LayeredCircuit) -> float:
        """Return the fewest shots that a randomization gets by default."""
        return 1

    def most_randomizations(self, circuit: LayeredCircuit, shots: int) -> float:
        """Return how many randomizations a job takes, by a provider's limit on its circuits."""
        return np.inf

    def template_bytes(self, circuit: LayeredCircuit) -> float:
        """Return what a circuit's template adds to a job's payload."""
        return 0

    def randomization_bytes(self, circuit: LayeredCircuit) -> float:
        """Return what each randomization of a circuit adds to a job's payload."""
        return 0

    def control_instructions(self, circuit: LayeredCircuit) -> float:
        """Return the most control instructions that a randomization gives one qubit."""
        return 0

    def session_state(self) -> SessionState | None:
        """Return the state of its session or batch on the service, if it has or had one."""
        return None

    def allowance(self) -> Allowance | None:
        """Return what the account has left, if the service says so."""
        return None

    def reopened(self) -> Device:
        """Return this device, or its backend in job mode if this process has closed its session.

        That one still has the session's state, so the session's limit still holds.
        """
        return self

    def in_job_mode(self) -> Device:
        """Return this device's backend, free of any session."""
        return self

    def with_options(self, options: Any, dynamical_decoupling: Any = None) -> Device:
        """Return this device under Runtime's options for the ``Executor`` and for decoupling."""
        return self

    def with_run_options(self, run_options: Mapping[str, Any]) -> Device:
        """Return this device with further keyword arguments for another provider's ``run``."""
        if run_options:
            raise EDPECError(
                "run_options is for the run method of another provider's backend, and would have "
                f"no effect on {self.name or 'the simulator'}. Leave it out. IBM's service and its "
                "fake backends take the option executor."
            )
        return self

    def target(self) -> Target | None:
        """Return the backend's description, if there is a backend."""
        return None

    def readout(self) -> dict[int, float]:
        """Return the readout errors that the device states, for a budget without a model."""
        errors = {} if (target := self.target()) is None else readout_errors(target)
        return {qubit: min(error, 0.49) for qubit, error in errors.items()}

    def composes_layers(self) -> bool:
        """Say whether, for all that is known, a gate's noise is the same in every layer."""
        return True

    def coupling(self) -> list[tuple[int, int]]:
        """List the pairs of neighbouring qubits, if the device has a coupling map."""
        return []

    def couplers(self, key: LayerKey) -> set[tuple[int, ...]]:
        """Return the pairs on which the device can run a layer's gate in that same layer.

        A symmetric gate's pairs may have either order.
        """
        return set()

    def spectators(self, circuit: LayeredCircuit) -> list[tuple[int, int]]:
        """List the (circuit qubit, spectator) edges that the "edge" rule adds to the circuit's."""
        return []

    def jobs_of(self, run_id: str) -> list[DeviceJob]:
        """List the jobs that the service holds for a run, whoever submitted them."""
        return []

    def dry_run(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
    ) -> DeviceJob:
        """Start a job that the service validates and costs, and answers with random bits."""
        raise EDPECError(
            "A dry run asks Runtime's service, and this device has none. Use a backend, or "
            "estimator.plan for the cost."
        )

    @abstractmethod
    def validate(self, circuit: LayeredCircuit, leakage_filter: LeakageFilter) -> None:
        """Raise ``EDPECError`` if the circuit, whose angles may be unbound, cannot run here."""

    @abstractmethod
    def submit(
        self,
        experiments: Sequence[Experiment],
        shots: int,
        leakage_filter: LeakageFilter,
        payload: Mapping[str, Any],
        time_limit: int | None = None,
    ) -> DeviceJob:
        """Start one job without waiting for it. ``payload`` comes back with its result.

        Jobs whose payloads have the same string as "run_id" can be found from one another. A
        service stops the job after ``time_limit`` seconds, or at the user's limit if that is less.
        """
