"""Assemble the passes."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import (
    CouplingMap,
    PassManager,
    StagedPassManager,
    generate_preset_pass_manager,
)
from qiskit.transpiler.passes import ApplyLayout, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_embed_passmanager

from ..errors import EDPECError
from ..noise.layer import DEVICE_GATES, PAIR_GATES
from ..spacetime.requests import coerce_checks
from .add_mediators import AddMediators
from .annotate_checks import AnnotateChecks
from .fence_layers import FenceLayers
from .find_layers import FindLayers
from .insert_boxes import InsertBoxes
from .place_mediators import PlaceMediators
from .unroll import UnrollEntanglers

_DEVICE_OPTIONS = ("target", "basis_gates", "coupling_map")


class _LayoutKeepingManager(PassManager):
    """Carries on the layout of a circuit that was already transpiled, which Qiskit would drop."""

    def _passmanager_frontend(self, input_program: QuantumCircuit, **kwargs: Any) -> DAGCircuit:
        dag = super()._passmanager_frontend(input_program, **kwargs)
        if input_program.layout is not None:
            input_program.layout.write_into_property_set(self.property_set)
        return dag


def stage(checks: str | Sequence[Any], gates: Collection[str], optimised: bool = False) -> list:
    """List the passes that find the layers, annotate the checks and insert the boxes."""
    return [FindLayers(gates), AnnotateChecks(checks, optimised), InsertBoxes()]


def generate_edpec_pass_manager(
    backend: BackendV2 | None = None,
    *,
    checks: Any = "auto",
    add_checks: str | None = None,
    check_every: int | None = None,
    optimization_level: int = 1,
    **preset_options: Any,
) -> PassManager:
    """Make the pass manager that prepares circuits for :class:`EDPECEstimator`.

    With a backend this is the whole pipeline. It never cancels or merges two-qubit gates, so every
    check survives; the level sets the effort for layout, routing and one-qubit gates. Without a
    backend it is the stage alone, for ``pm.post_scheduling`` or for a circuit to simulate.

    Args:
        backend: The device to transpile for.
        checks: "auto" for every qubit and measured parity whose final value is provably fixed.
            "symmetries" adds the Pauli symmetries that lower the cost. Or a list of qubits,
            registers, Paulis or :class:`Check` objects, on the circuit's own bits.
        add_checks: "mediators" puts each ``rzz``, ``rxx``, ``ryy``, ``rzx`` and each term of a
            ``PauliEvolutionGate`` through an ancilla that serves as a check.
        check_every: Measure and reset each mediator after this many of its interactions.
        optimization_level: 0 to 3.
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
    if backend is None and all(preset_options.get(name) is None for name in _DEVICE_OPTIONS):
        if unused := preset_options.keys() - {"seed_transpiler", *_DEVICE_OPTIONS}:
            raise EDPECError(f"{', '.join(sorted(unused))} cannot be used without a backend.")
        adding = [AddMediators(check_every), PlaceMediators(None, None, None), ApplyLayout()]
        return _LayoutKeepingManager((adding if add_checks else []) + stage(checks, PAIR_GATES))

    placing = add_checks and preset_options.get("routing_method") in (None, "none")
    if placing:
        fixed = preset_options.pop("initial_layout", None)
        preset_options["layout_method"] = "trivial"
    manager: StagedPassManager = generate_preset_pass_manager(
        optimization_level, backend, **preset_options
    )
    manager.pre_init = None
    manager.init = PassManager([AddMediators(check_every) if add_checks else UnrollEntanglers()])
    target = preset_options.get("target") or getattr(backend, "target", None)
    if placing:
        manager.layout = _place(preset_options.get("coupling_map"), target, fixed)
        manager.routing = None
    manager.post_routing = PassManager([FindLayers(DEVICE_GATES), FenceLayers()])
    # The preset's optimiser can resynthesise even a lone gate, and so move a rotation across it.
    merge = Optimize1qGatesDecomposition(preset_options.get("basis_gates"), target)
    manager.optimization = PassManager([merge]) if optimization_level else None
    manager.scheduling = PassManager(stage(checks, DEVICE_GATES))
    return manager


def _place(coupling: Any, target: Any, fixed: Any) -> PassManager:
    if fixed is not None and not isinstance(fixed, Sequence | np.ndarray):
        raise EDPECError("With mediators, give initial_layout as a list of physical qubits.")
    fixed = None if fixed is None else [int(qubit) for qubit in fixed]
    if isinstance(coupling, list):
        coupling = CouplingMap(coupling)
    elif coupling is None and target is not None:
        coupling = target.build_coupling_map()
    embed = (
        PassManager([ApplyLayout()]) if coupling is None else generate_embed_passmanager(coupling)
    )
    return PassManager([PlaceMediators(coupling, target, fixed)]) + embed


def _validate(add_checks: Any, check_every: Any, level: Any, options: dict[str, Any]) -> None:
    if add_checks not in (None, "mediators"):
        raise EDPECError(f'add_checks is {add_checks!r}, but must be None or "mediators".')
    if check_every is not None and not (
        add_checks and isinstance(check_every, int) and check_every > 0
    ):
        raise EDPECError(
            f"check_every is {check_every!r}, but must be a positive whole number, and needs "
            'add_checks="mediators".'
        )
    if level not in range(4):
        raise EDPECError(f"optimization_level is {level!r}, but must be 0, 1, 2 or 3.")
    if options.pop("scheduling_method", None) not in (None, "stpec"):
        raise EDPECError("Leave out scheduling_method: Runtime schedules the twirled circuits.")
