"""Whether a backend has what a circuit needs."""

from __future__ import annotations

from itertools import product

from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from ...errors import EDPECError
from ...noise.layer import ONE_QUBIT_LAYERS, RZZ, SYMMETRIC_GATES, require_pair_gate
from ...spacetime.circuit import RZZ_OPENING, LayeredCircuit
from .forms import Form, find_form


def leakage_pulse(backend: BackendV2, target: Target) -> str:
    """Name the instruction from which the leakage filter makes its slow π pulse."""
    for name in ("xslow", "rx"):
        if name in target.operation_names:
            return name
    if isinstance(backend, AerSimulator):
        return "rx"
    raise EDPECError(
        f"The leakage filter needs a slow π pulse, and {backend.name} has neither xslow "
        "nor rx. Use a backend with one (use_fractional_gates=True gives rx), or set "
        "leakage_filter=False."
    )


def require_form(name: str, target: Target) -> Form:
    """Return how a backend makes an arbitrary one-qubit gate, or refuse one that cannot."""
    if (form := find_form(target)) is None:
        raise EDPECError(
            f"Twirling needs every one-qubit gate, and the gates of {name} "
            f"({', '.join(sorted(target.operation_names))}) cannot make them all. Use a backend "
            "with rotations by any angle, such as rz and sx, or r."
        )
    return form


def check_gates(backend: BackendV2, target: Target, circuit: LayeredCircuit, form: Form) -> None:
    """Refuse a circuit with a qubit or a gate that the backend lacks."""
    for layer in dict.fromkeys(circuit.layers):
        for (wire, *_), name in zip(layer.pairs, layer.instructions, strict=False):
            qubit = circuit.qubits[wire]
            if name != layer.gate and not target.instruction_supported(name, (qubit,)):
                raise EDPECError(
                    f"The circuit has {name} on qubit {qubit}, which {backend.name} does not "
                    f"support. Use {layer.gate}, or a backend that has {name}."
                )
    # Aer runs any gate on any qubits, whatever its noise model makes its target say.
    if isinstance(backend, AerSimulator) and backend.coupling_map is None:
        return
    if circuit.has_rzz and RZZ not in target.operation_names:
        raise EDPECError(
            f"The circuit was transpiled with fractional=True, and {backend.name} offers no rzz. "
            "Open it with service.backend(name, use_fractional_gates=True), or transpile without "
            "fractional."
        )
    remedy = "Transpile it with generate_edpec_pass_manager(backend)."
    if target.num_qubits and circuit.qubits[-1] >= target.num_qubits:
        raise EDPECError(
            f"The circuit uses qubit {circuit.qubits[-1]}, and {backend.name} has "
            f"{target.num_qubits} qubits. {remedy}"
        )
    for qubit, name in product(circuit.qubits, ("measure", *form.gates)):
        if name in target.operation_names and not target.instruction_supported(name, (qubit,)):
            raise EDPECError(
                f"Qubit {qubit} of {backend.name} is out of order: it has no {name}. {remedy}"
            )
    for layer in dict.fromkeys(circuit.layers):
        for pair in layer.pairs if layer.gate != RZZ_OPENING else ():
            qubits = tuple(circuit.qubits[wire] for wire in pair)
            if not target.instruction_supported(layer.gate, oriented(target, layer.gate, qubits)):
                _require_kind(backend.name, target, layer.gate)
                raise EDPECError(
                    f"The circuit has {layer.gate} on qubits {list(qubits)}, which "
                    f"{backend.name} does not support. {remedy}"
                )


def oriented(target: Target, gate: str, qubits: tuple[int, ...]) -> tuple[int, ...]:
    """Return a gate's qubits, reversed if it is symmetric and the target lists only that order."""
    stated = target.get(gate, {}) if gate in SYMMETRIC_GATES else {}
    return qubits[::-1] if qubits not in stated and qubits[::-1] in stated else qubits


def _require_kind(name: str, target: Target, gate: str) -> None:
    """Refuse a layer of a kind that no transpiler could give this backend."""
    if gate not in ONE_QUBIT_LAYERS:
        require_pair_gate(name, target.operation_names)
    elif gate not in target.operation_names:
        raise EDPECError(
            f"The circuit has {gate} between its gates, which {name} does not offer. Leave it out, "
            "or use a backend that does."
        )


def check_durations(backend: BackendV2, target: Target, circuit: LayeredCircuit) -> None:
    """Refuse to decouple a circuit that cannot be scheduled."""
    needed = [(name, [(q,) for q in circuit.qubits]) for name in ("x", "sx", "rz", "measure")]
    for name, places in [*needed, *dict.fromkeys(circuit.layer_keys)]:
        stated = target.get(name, {})
        for place in places:
            if getattr(stated.get(place) or stated.get(place[::-1]), "duration", None) is None:
                raise EDPECError(
                    f"Dynamical decoupling needs the duration of {name} on qubits {list(place)}, "
                    f"which {backend.name} does not state. Use a backend or a fake backend that "
                    "does, or turn dynamical_decoupling off."
                )
