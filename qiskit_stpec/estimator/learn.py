"""Learn a device's noise for some circuits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..budget.limits import with_default_cap
from ..errors import EDPECError, warn
from ..execution.devices import as_device
from ..execution.experiment import Device, LeakageFilter
from ..execution.instructions import own_instructions
from ..execution.runtime.job import fetch_jobs
from ..learning.angles import measure_angles
from ..learning.goodness import describe_misfit
from ..learning.guess import guess_noise
from ..learning.knots import any_angles
from ..learning.options import LearningOptions
from ..learning.probes import Probe
from ..learning.readings import Readings
from ..learning.standalone import fit_readings, missing_probes, wanted_angle_probes, wanted_probes
from ..learning.study import Study
from ..learning.unknowns import unknowns_of
from ..noise.angle_errors import AngleErrors
from ..noise.physical import PhysicalNoise, as_physical
from ..run.learning import ProbeRuns, salvage
from ..spacetime.checks import Parity
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.discovery import checks_without_observables
from ..spacetime.frame import build_frame
from ..spacetime.layering import find_layers
from ..spacetime.reader import read_slices
from ..spacetime.requests import annotated_request, native_gates, requested_qubits
from ..strategy.models import learning_scope
from ..strategy.policy import Policy
from .options import EDPECOptions, filter_rule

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
    model: Literal["auto", "layers", "gates"] = _DEFAULTS.model,
    pairs: Iterable[tuple[int, int]] = (),
    leakage_filter: bool | Literal["node", "edge"] = False,
    max_shots: int | None = None,
    max_qpu_seconds: float | Literal["auto"] | None = "auto",
    seed: int | None = None,
    executor: Any = None,
    dynamical_decoupling: Any = None,
    job_ids: Iterable[str] = (),
    service: Any = None,
    run_options: Mapping[str, Any] | None = None,
) -> PhysicalNoise:
    """Learn each distinct layer of some circuits, with preparation and readout, in one gauge.

    The number of shots is written to standard error before anything is submitted. To see it without
    running, pass ``max_shots=0``: the refusal states it. Native rzz gates have their angles'
    errors measured first. An unbound one is learned over its whole range.

    Args:
        mode: A backend, ``Session``, ``Batch`` or :class:`PauliNoiseSimulator`.
        circuits: The circuits that will be run, transpiled for that device.
        num_randomizations: For each setting.
        shots_per_randomization: For each setting.
        depths: The even numbers of times that a layer is repeated, in each of nine bases.
        auxiliary_settings: Further Clifford circuits for each layer, which tell a Pauli from its
            conjugate. With 0 the two are assumed equal, and preparation is counted as readout.
        rates: "auto" keeps the rates non-negative unless the data reject that.
        model: "layers" learns each distinct layer. "gates" learns a few layers that hold every
            gate, and composes the others. "auto" takes gates above six distinct layers.
        pairs: Qubits without a coupler between which crosstalk is learned too.
        leakage_filter: Learn the noise of the shots that pass the filter.
        max_shots: Refuse to spend more.
        max_qpu_seconds: Likewise. "auto" is 600 s on IBM's service, and 100,000 shots on another
            provider unless ``max_shots`` is given. ``None`` is no cap.
        seed: Fixes the auxiliary circuits, the resampling, and the twirls for another provider.
        executor: Options for Runtime's ``Executor``.
        dynamical_decoupling: As for the Estimator that will use the model.
        job_ids: Jobs of an interrupted learning, or of a run. What they measured is not run again.
            Unless ``depths`` or ``num_randomizations`` is changed, a run's own learning suffices.
        service: The ``QiskitRuntimeService`` for those jobs, or the backend that ran them. The
            default is the saved account's service.
        run_options: Keyword arguments for the ``run`` of another provider's backend.
    """
    checked = EDPECOptions(
        leakage_filter=leakage_filter, max_shots=max_shots or None, max_qpu_seconds=max_qpu_seconds
    )
    options = LearningOptions(
        num_randomizations=num_randomizations,
        shots_per_randomization=shots_per_randomization,
        depths=tuple(depths),
        auxiliary_settings=auxiliary_settings,
        rates=rates,
        model=model,
        pairs=tuple(pairs),
    )
    device = as_device(mode, executor, dynamical_decoupling).with_run_options(run_options or {})
    leakage_filter = filter_rule(checked.leakage_filter)
    targets = _read_circuits(circuits, device, leakage_filter)
    layered = [circuit for circuit, _ in targets]
    scope, _ = learning_scope([(each, any_angles(each)) for each in layered], options, device)
    ids = [job_ids] if isinstance(job_ids, str) else list(job_ids)
    earlier = salvage(fetch_jobs(ids, service) if ids else (), leakage_filter)
    readings, planned = earlier.readings, earlier.planned
    if (options.depths, num_randomizations) != (_DEFAULTS.depths, _DEFAULTS.num_randomizations):
        planned = []
    guess = partial(guess_noise, unknowns_of(scope), None, device.target(), device.readout())
    for_angles = missing_probes(wanted_angle_probes(scope, guess), readings)
    for_rates = missing_probes(wanted_probes(scope, options, seed, planned), readings)
    if for_angles or for_rates:
        earlier.require_same_noise(device)
    policy = Policy(leakage_filter=leakage_filter, max_shots=max_shots)
    if (cap := checked.max_qpu_seconds) == "auto":
        policy = with_default_cap(policy, device.billing, shots_capped=max_shots is not None)
    else:
        policy = replace(policy, max_qpu_seconds=cap)
    runs = ProbeRuns(policy, device, ids)
    runs.require_budget([for_angles, for_rates], options)
    seeds, instructions = np.random.default_rng(seed), own_instructions(layered)

    def run(probes: Sequence[Probe], errors: AngleErrors) -> list[Readings]:
        study = Study(scope, options, probes=tuple(probes), angle_errors=errors)
        entropy = int(seeds.integers(1 << 63))
        return runs.run(study, instructions, entropy) if probes else []

    readings += run(for_angles, AngleErrors())
    errors = AngleErrors().updated(measure_angles(readings))
    readings += run(for_rates, errors)
    fit = fit_readings(scope, readings, leakage_filter, rates, errors)
    fit = replace(fit, instructions=instructions)
    if lost := fit.solution.lost:
        raise EDPECError(
            f"The signal on qubits {lost} is lost in the noise even at the least depth, so "
            "their rates cannot be learned. Avoid those qubits, or spend more shots. The "
            f"learning's jobs are {runs.job_ids}."
        )
    learned = fit.stored(targets)
    learned.warn_of_failed_fits()
    if not fit.goodness["passed"]:
        warn(f"T{describe_misfit(fit.goodness)[1:]}")
    return as_physical(learned)


def _read_circuits(
    circuits: QuantumCircuit | Iterable[QuantumCircuit], device: Device, rule: LeakageFilter
) -> list[tuple[LayeredCircuit, list[Parity]]]:
    """Return each circuit that has a gate, with its checks. Refuse any that a device cannot run."""
    found = []
    for circuit in [circuits] if isinstance(circuits, QuantumCircuit) else circuits:
        slices = find_layers(circuit, native_gates(circuit, device.gates))
        request = annotated_request(circuit)
        if (layered := read_slices(slices, requested_qubits(request))).qubits:
            # Only the layers are run, so the rotations' cost on a simulator does not count.
            layers = LayeredCircuit.of_cliffords(layered.qubits, layered.layers, layered.cliffords)
            device.validate(layers, rule)
            found.append((layered, checks_without_observables(build_frame(layered), request)[1]))
    if not found:
        raise EDPECError("There is nothing to learn. Pass at least one circuit with a gate.")
    return found
