"""The public factory: its arguments, and their validation."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Literal

from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target

from ..errors import EDPECError
from ..noise.layer import PAIR_GATES, RZZ, kind_of, require_pair_gate
from ..noise.model import NoiseModel
from ..noise.physical import PhysicalNoise, model_of
from ..spacetime.requests import coerce_checks
from .choose_checks import ChooseChecks
from .error_rates import known_layers
from .keep_layout import LayoutKeepingManager
from .note_input import NoteInput
from .pipeline import DEVICE_OPTIONS, Pipeline
from .share_layout import LayoutSharingManager
from .warn_of_dead_parts import WarnOfDeadParts


class _Default(str):
    """The "auto" of ``add_checks`` that the user did not write, and that needs a device."""


_AUTO_ON_A_DEVICE = _Default("auto")


def generate_edpec_pass_manager(
    backend: BackendV2 | None = None,
    *,
    checks: Any = "auto",
    add_checks: str | None = _AUTO_ON_A_DEVICE,
    check_every: int | None = None,
    optimization_level: int = 1,
    noise: PhysicalNoise | None = None,
    boxes: bool = True,
    fractional: bool | Literal["auto"] = "auto",
    **preset_options: Any,
) -> PassManager:
    """Make the pass manager that prepares circuits for :class:`EDPECEstimator`.

    With a backend this is the whole pipeline. It merges two-qubit gates, lays the circuit out by
    noise, and orders commuting gates into few distinct layers. Every check survives, and no gate
    moves across a barrier. The circuits of a list share one layout where that costs little.
    Without a backend it lays nothing out and translates nothing, for ``pm.post_scheduling`` or for
    a circuit to simulate.

    Args:
        backend: The device to transpile for.
        checks: "auto" for every qubit and measured parity whose final value is provably fixed.
            "symmetries" adds the Pauli symmetries that lower the cost. Or a list of qubits,
            registers, Paulis or :class:`Check` objects, on the circuit's own bits.
        add_checks: "mediators" puts each ``rzz``, ``rxx``, ``ryy``, ``rzx``, ``cp``, ``crz``,
            ``xx_plus_yy`` and each term of a ``PauliEvolutionGate`` through an ancilla that serves
            as a check. "auto" adds them where they are cheaper for local observables, and implies
            ``checks="symmetries"``. ``None`` adds nothing. The default is "auto" if there is a
            backend or a target, and otherwise ``None``.
        check_every: Measure and reset each mediator after this many of its interactions.
        optimization_level: 0 optimises nothing. 2 and 3 search longer for a layout than 1 does.
        noise: A model whose rates guide the layout, and whose layers are used where they fit.
        boxes: If false, barriers mark the layers, for tools that do not take boxes.
        fractional: Use the device's own ``rzz`` wherever that takes fewer gates, at any angle,
            bound or not. A backend has it if it was opened with ``use_fractional_gates=True``.
            "auto" is true if the backend or target has it, unless ``noise`` is a model of other
            gates.
        preset_options: Passed on to ``generate_preset_pass_manager``. With mediators, a
            ``routing_method`` allows swaps, and ``initial_layout`` lists the data qubits' places.
    """
    if not isinstance(backend, BackendV2 | None):
        raise EDPECError(
            f"backend must be a backend, not a {type(backend).__name__}. Pass a target or an "
            "optimization_level by keyword."
        )
    checks = coerce_checks(checks)
    target = preset_options.get("target") or getattr(backend, "target", None)
    if isinstance(add_checks, _Default):
        add_checks = None if target is None else "auto"
    _validate(add_checks, check_every, optimization_level, preset_options)
    if add_checks == "auto" and not (isinstance(checks, str) or check_every):
        add_checks = None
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
    if boxes not in (True, False):
        raise EDPECError(f"boxes is {boxes!r}, but must be True or False.")
    model = None if noise is None else model_of(noise)
    gates = preset_options.get("basis_gates") or (target and target.operation_names)
    if backend is not None and backend.num_qubits != 1 and gates:
        require_pair_gate(getattr(backend, "name", "the target"), gates)
    pipeline = Pipeline(
        backend=backend,
        checks="symmetries" if add_checks == "auto" else checks,
        level=optimization_level,
        noise=model,
        boxes=boxes,
        options=preset_options,
        fractional=_uses_rzz(fractional, target, gates, model),
    )
    unused = preset_options.keys() - {"seed_transpiler", *DEVICE_OPTIONS}
    if unused and not pipeline.has_device:
        raise EDPECError(f"{', '.join(sorted(unused))} cannot be used without a backend.")

    # Mediators have their own layout, which must not override the user's method.
    if add_checks == "auto" and preset_options.get("layout_method") not in (None, "default"):
        add_checks = None
    # Qiskit is to refuse a bad option of its own now, and not at the first circuit.
    pipeline.manager(None)
    passes = [NoteInput(), ChooseChecks(pipeline, add_checks, check_every)]
    if not pipeline.has_device:
        return LayoutKeepingManager(passes)
    if pipeline.chip is None:
        return LayoutSharingManager(passes, share=False)
    # A model of layers has settled the qubits already.
    share = not known_layers(model)
    return LayoutSharingManager([*passes, WarnOfDeadParts(pipeline.chip)], share)


def _uses_rzz(
    fractional: Any, target: Target | None, gates: Collection[str] | None, model: NoiseModel | None
) -> bool:
    """Return whether rzz is to run natively on a device with these ``gates``."""
    if fractional not in (True, False, "auto"):
        raise EDPECError(f'fractional is {fractional!r}, but must be True, False or "auto".')
    if fractional == "auto":
        modelled = {kind_of(layer.gate) for layer in model.layers} if model else set()
        objects = RZZ not in modelled and not modelled.isdisjoint(PAIR_GATES)
        return target is not None and RZZ in (gates or ()) and not objects
    if fractional and gates and RZZ not in gates:
        raise EDPECError(
            "fractional=True needs the gate rzz, which this device does not offer. Open a Heron "
            "with service.backend(name, use_fractional_gates=True), or leave out fractional."
        )
    return bool(fractional)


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
