"""Refuse to run values that depend on a part of the device which its calibration gives as dead."""

from __future__ import annotations

from qiskit.transpiler import Target

from ..errors import EDPECError, warn
from ..noise.calibration import DEAD, gate_errors, name_part, pulse_errors, readout_errors
from ..noise.model import Source
from .design import Design


def check_dead_parts(design: Design, target: Target | None) -> None:
    """Refuse a PUB whose values feel a dead part, and warn of any other that uses one.

    A model that was measured knows better than the calibration data, and is judged by its rates.
    """
    circuit, settings = design.task.circuit, design.current
    if target is None or not settings:
        return
    if design.modelled and circuit.layers and settings[0].noise.source is not Source.GUESS:
        return
    readout, pulses, keys = readout_errors(target), pulse_errors(target), set(circuit.layer_keys)
    errors = {gate: gate_errors(target, gate) for gate, _ in keys}
    used = {(gate, tuple(sorted(pair))) for gate, pairs in keys for pair in pairs}
    dead = sorted({pair for gate, pair in used if errors[gate].get(pair, 0) >= DEAD})
    dead += [(q,) for q in circuit.qubits if max(readout.get(q, 0), pulses.get(q, 0)) >= DEAD]
    if not dead:
        return

    def is_felt(part: tuple[int, ...]) -> bool:
        wires = [circuit.wires[qubit] for qubit in part]
        # A qubit that only cannot be read spoils only the terms that read it.
        unread = len(part) == 1 and pulses.get(part[0], 0) < DEAD
        return any((s.letters if unread else s.felt)[:, wires].all(axis=1).any() for s in settings)

    remedy = "Transpile with generate_edpec_pass_manager(backend), which avoids dead parts."
    if design.order != 0 and (felt := list(filter(is_felt, dead))):
        raise EDPECError(
            f"The values depend on parts that the device's calibration gives as dead: "
            f"{', '.join(map(name_part, felt))}. They could not be mitigated. {remedy} If you "
            "know that they work, pass a model from learn_noise."
        )
    warn(
        f"The circuit uses parts that the device's calibration gives as dead: "
        f"{', '.join(map(name_part, dead))}. {remedy}"
    )
