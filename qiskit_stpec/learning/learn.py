"""Learn a device's noise for some circuits."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from typing import Any, Literal

from qiskit.circuit import QuantumCircuit

from ..errors import EDPECError
from ..execution.devices import as_device
from ..execution.runtime.device import fetch_jobs
from ..noise.physical import PhysicalNoise, as_physical
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.discovery import checks_without_observables
from ..spacetime.frame import build_frame
from ..spacetime.layering import find_layers
from ..spacetime.reader import read_slices
from ..spacetime.requests import annotated_request, requested_qubits
from .design import LearningOptions
from .learner import Learner

_DEFAULTS = LearningOptions()


def learn_noise(
    mode: Any,
    circuits: QuantumCircuit | Iterable[QuantumCircuit],
    *,
    num_randomizations: int = _DEFAULTS.num_randomizations,
    shots_per_randomization: int = _DEFAULTS.shots_per_randomization,
    depths: Sequence[int] = _DEFAULTS.depths,
    auxiliary_settings: int = _DEFAULTS.auxiliary_settings,
    rates: Literal["auto", "signed", "nonnegative"] = _DEFAULTS.rates,
    leakage_filter: bool = False,
    max_shots: int | None = None,
    seed: int | None = None,
    executor: Any = None,
    job_ids: Iterable[str] = (),
    service: Any = None,
) -> PhysicalNoise:
    """Learn each distinct layer of some circuits, with preparation and readout, in one gauge.

    The number of shots is written to standard error before anything is submitted. To see it without
    running, pass ``max_shots=0``: the refusal states it.

    Args:
        mode: A backend, ``Session``, ``Batch`` or :class:`PauliNoiseSimulator`.
        circuits: The circuits that will be run, transpiled for that device.
        num_randomizations: For each setting.
        shots_per_randomization: For each setting.
        depths: The even numbers of times that a layer is repeated, in each of nine bases.
        auxiliary_settings: Further Clifford circuits for each layer, which tell a Pauli from its
            conjugate. With 0 the two are assumed equal, and preparation is counted as readout.
        rates: "auto" keeps the rates non-negative unless the data reject that.
        leakage_filter: Learn the noise of the shots that pass the filter.
        max_shots: Refuse to spend more.
        seed: Fixes the auxiliary circuits and the resampling.
        executor: Options for Runtime's ``Executor``.
        job_ids: Jobs of an interrupted learning. What they measured is not run again.
        service: The ``QiskitRuntimeService`` for those jobs. The default is the saved account's.
    """
    options = LearningOptions(
        num_randomizations=num_randomizations,
        shots_per_randomization=shots_per_randomization,
        depths=tuple(depths),
        auxiliary_settings=auxiliary_settings,
        rates=rates,
    )
    device = as_device(mode, executor)
    layered, checks = [], []
    for circuit in [circuits] if isinstance(circuits, QuantumCircuit) else circuits:
        slices, request = find_layers(circuit, device.gates), annotated_request(circuit)
        if (found := read_slices(slices, requested_qubits(request))).qubits:
            # Only the layers are run, so the rotations' cost on a simulator does not count.
            layers = LayeredCircuit.of_cliffords(found.qubits, found.layers, found.cliffords)
            device.validate(layers, leakage_filter)
            layered.append(found)
            checks.append(checks_without_observables(build_frame(found), request)[1])
    if not layered:
        raise EDPECError("There is nothing to learn. Pass at least one circuit with a gate.")
    learner = Learner(leakage_filter)
    if ids := [job_ids] if isinstance(job_ids, str) else list(job_ids):
        learner.absorb(fetch_jobs(ids, service))
    learner.require_budget(device, layered, options, max_shots)
    return as_physical(learner.learn(device, layered, checks, options, seed, [], threading.Event()))
