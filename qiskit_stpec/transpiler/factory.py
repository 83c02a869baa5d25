"""The public factory: its arguments, and their validation."""

from __future__ import annotations

from typing import Any

from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from ..errors import EDPECError
from ..noise.layer import RZZ, require_pair_gate
from ..noise.physical import PhysicalNoise, model_of
from ..spacetime.requests import coerce_checks
from .add_mediators import AddMediators
from .choose_checks import ChooseChecks
from .keep_layout import LayoutKeepingManager
from .pipeline import DEVICE_OPTIONS, Pipeline
from .warn_of_dead_parts import WarnOfDeadParts


def generate_edpec_pass_manager(
    backend: BackendV2 | None = None,
    *,
    checks: Any = "auto",
    add_checks: str | None = None,
    check_every: int | None = None,
    optimization_level: int = 1,
    noise: PhysicalNoise | None = None,
    boxes: bool = True,
    fractional: bool = False,
    **preset_options: Any,
) -> PassManager:
    """Make the pass manager that prepares circuits for :class:`EDPECEstimator`.

    With a backend this is the whole pipeline. It merges two-qubit gates, lays the circuit out by
    noise, and orders commuting gates into few distinct layers. Every check survives, and a circuit
    with barriers between its gates keeps its layers. Without a backend it lays nothing out and
    translates nothing, for ``pm.post_scheduling`` or for a circuit to simulate.

    Args:
        backend: The device to transpile for.
        checks: "auto" for every qubit and measured parity whose final value is provably fixed.
            "symmetries" adds the Pauli symmetries that lower the cost. Or a list of qubits,
            registers, Paulis or :class:`Check` objects, on the circuit's own bits.
        add_checks: "mediators" puts each ``rzz``, ``rxx``, ``ryy``, ``rzx``, ``cp``, ``crz``,
            ``xx_plus_yy`` and each term of a ``PauliEvolutionGate`` through an ancilla that serves
            as a check. "auto" compiles with and without them, takes what is cheapest for local
            observables, and implies ``checks="symmetries"``.
        check_every: Measure and reset each mediator after this many of its interactions.
        optimization_level: 0 optimises nothing. 2 and 3 search longer for a layout than 1 does.
        noise: A model whose rates guide the layout, and whose layers are used where they fit.
        boxes: If false, barriers mark the layers, for tools that do not take boxes.
        fractional: Use the device's own ``rzz`` wherever that takes fewer gates, at any angle,
            bound or not. A backend has it if it was opened with ``use_fractional_gates=True``.
        preset_options: Passed on to ``generate_preset_pass_manager``. With mediators, a
            ``routing_method`` allows swaps, and ``initial_layout`` lists the data qubits' places.
    """
    if not isinstance(backend, BackendV2 | None):
        raise EDPECError(
            f"backend must be a backend, not a {type(backend).__name__}. Pass a target or an "
            "optimization_level by keyword."
        )
    checks = coerce_checks(checks)
    _validate(add_checks, check_every, optimization_level, preset_options)
    if add_checks and not isinstance(checks, str):
        raise EDPECError(
            'A list of checks would leave the mediators unused. Pass checks="auto" or '
            '"symmetries", which find your own checks as well.'
        )
    if not isinstance(noise, PhysicalNoise | None):
        raise EDPECError(
            f"noise must be a PhysicalNoise, not a {type(noise).__name__}. PhysicalNoise.load "
            "reads a file, and PhysicalNoise.from_runtime takes a learner's result."
        )
    for name, flag in ("boxes", boxes), ("fractional", fractional):
        if flag not in (True, False):
            raise EDPECError(f"{name} is {flag!r}, but must be True or False.")
    fractional = bool(fractional)
    model = None if noise is None else model_of(noise)
    auto = add_checks == "auto"
    checks = "symmetries" if auto else checks
    pipeline = Pipeline(
        backend, checks, optimization_level, model, boxes, preset_options, fractional
    )
    unused = preset_options.keys() - {"seed_transpiler", *DEVICE_OPTIONS}
    if unused and not pipeline.has_device:
        raise EDPECError(f"{', '.join(sorted(unused))} cannot be used without a backend.")
    gates = preset_options.get("basis_gates") or (
        pipeline.target and pipeline.target.operation_names
    )
    if backend is not None and backend.num_qubits != 1 and gates:
        require_pair_gate(getattr(backend, "name", "the target"), gates)
    if fractional and gates and RZZ not in gates:
        raise EDPECError(
            "fractional=True needs the gate rzz, which this device does not offer. Open a Heron "
            "with service.backend(name, use_fractional_gates=True), or leave out fractional."
        )

    last = [] if pipeline.chip is None else [WarnOfDeadParts(pipeline.chip)]
    if auto:
        choose = ChooseChecks(pipeline.manager, check_every, model, pipeline.target)
        return (PassManager if pipeline.has_device else LayoutKeepingManager)([choose, *last])
    manager = pipeline.manager(AddMediators(check_every) if add_checks else None)
    if not pipeline.has_device:
        return LayoutKeepingManager(manager.to_flow_controller().tasks)
    manager.scheduling.append(last)
    return manager


def _validate(add_checks: Any, check_every: Any, level: Any, options: dict[str, Any]) -> None:
    if add_checks not in (None, "mediators", "auto"):
        raise EDPECError(f'add_checks is {add_checks!r}, but must be None, "mediators" or "auto".')
    if check_every is not None and not (
        add_checks and isinstance(check_every, int) and check_every > 0
    ):
        raise EDPECError(
            f"check_every is {check_every!r}, but must be a positive whole number, and needs "
            'add_checks="mediators" or "auto".'
        )
    if level not in range(4):
        raise EDPECError(f"optimization_level is {level!r}, but must be 0, 1, 2 or 3.")
    if options.pop("scheduling_method", None) not in (None, "stpec"):
        raise EDPECError("Leave out scheduling_method: Runtime schedules the twirled circuits.")
