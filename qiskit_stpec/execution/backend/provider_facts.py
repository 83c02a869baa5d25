"""All that is particular to one provider. No provider's package is imported."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import inf
from typing import Any, NamedTuple

from qiskit.providers import BackendV2, JobV1

# For each circuit of a job, its counts, or the reason why it has none.
Answers = list[Mapping[str, int] | str]


def _qiskit_answers(job: JobV1) -> Answers:
    """Return the answers in a job's ``Result``. One that holds none has a single reason."""
    result = job.result()
    return [
        result.get_counts(index)
        if own and own.success
        else str((own and own.status) or result.status)
        for index, own in enumerate(result.results or [None])
    ]


class Facts(NamedTuple):
    """What a backend does beyond what ``BackendV2`` lets it say.

    Attributes:
        local: Whether it is a simulator on this machine.
        recompiles: Whether it changes circuits in a way that cannot be turned off.
        run_options: What ``run`` needs in order to leave the circuits as they are.
        shots: The least and the most shots of one circuit.
        most_circuits: In one job.
        most_job_shots: Of all the circuits of one job together.
        answers: Waits for a job, and returns its answers.
    """

    local: bool = False
    recompiles: bool = False
    run_options: Mapping[str, Any] = {}
    shots: tuple[int, float] = 1, inf
    most_circuits: float = inf
    most_job_shots: float = inf
    answers: Callable[[JobV1], Answers] = _qiskit_answers


def _braket(backend: Any) -> Facts:
    """Return the facts of a device on Amazon's service, from its own description."""
    device = backend._device
    least, most = device.properties.service.shotsRange
    sets = device.properties.action.get("braket.ir.openqasm.program_set")
    return Facts(
        # Otherwise barriers are dropped and qubits are chosen anew. A simulator has no such mode.
        run_options={} if device.type == "SIMULATOR" else {"verbatim": True},
        shots=(least, most),
        most_circuits=sets.maximumExecutables if sets else inf,
        most_job_shots=sets.maximumTotalShots if sets else inf,
        answers=_braket_answers,
    )


def _braket_answers(job: Any) -> Answers:
    """Read a job's tasks themselves, since its own ``result`` trips over one that failed."""
    if isinstance(job._tasks, list) and len(job._tasks) > 1:
        # This downloads them in parallel, and leaves None for each that failed.
        result = job.result()
        return [
            result.get_counts(index) if result.results[index] else _braket_reason(task)
            for index, task in enumerate(job._tasks)
        ]
    # Several circuits may be one task, a program set. A retrieved job has even that in a list.
    (task,) = job._tasks if isinstance(job._tasks, list) else [job._tasks]
    if (found := task.result()) is None:
        return [_braket_reason(task)]
    if hasattr(found, "measurement_counts"):
        return [_reversed(found.measurement_counts)]
    return [
        _reversed(own.counts) if hasattr(own, "counts") else own.failureMetadata.failureReason
        for own in (program[0] for program in found)
    ]


def _braket_reason(task: Any) -> str:
    return f"{task.state()}: {task.metadata().get('failureReason', 'no reason was given')}"


def _reversed(counts: Mapping[str, int]) -> dict[str, int]:
    """Return counts with their first bit last, as Qiskit has them."""
    return {key[::-1]: count for key, count in counts.items()}


# By the name of the backend's class, or of one that it derives from.
_PROVIDERS: dict[str, Callable[[Any], Facts]] = {
    "AerBackend": lambda _: Facts(local=True),
    "BasicSimulator": lambda _: Facts(local=True),
    "BraketLocalBackend": lambda _: Facts(local=True, answers=_braket_answers),
    "BraketAwsBackend": _braket,
    # It optimises all but its native gates, and those include no cz, cx or ecr.
    "IonQBackend": lambda backend: Facts(recompiles=True, shots=(1, backend._max_shots or inf)),
}


def facts_of(backend: BackendV2) -> Facts:
    """Return what is known of a backend. One that is not listed is taken at its word."""
    for kind in type(backend).__mro__:
        if kind.__name__ in _PROVIDERS:
            facts = _PROVIDERS[kind.__name__](backend)
            # A subclass of a simulator with a ``run`` of its own may send its circuits anywhere.
            return facts._replace(local=facts.local and type(backend).run is kind.run)  # type: ignore[attr-defined]
    return Facts()
