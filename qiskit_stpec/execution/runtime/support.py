"""Whether a backend has what a circuit needs."""

from __future__ import annotations

from itertools import product

from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from ...errors import EDPECError
from ...noise.layer import RZZ
from ...spacetime.circuit import RZZ_OPENING, LayeredCircuit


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


def check_gates(backend: BackendV2, target: Target, circuit: LayeredCircuit) -> None:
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
    for qubit, name in product(circuit.qubits, ("measure", "sx")):
        if name in target.operation_names and not target.instruction_supported(name, (qubit,)):
            raise EDPECError(
                f"Qubit {qubit} of {backend.name} is out of order: it has no {name}. {remedy}"
            )
    for layer in dict.fromkeys(circuit.layers):
        for pair in layer.pairs if layer.gate != RZZ_OPENING else ():
            qubits = tuple(circuit.qubits[wire] for wire in pair)
            if not target.instruction_supported(layer.gate, qubits):
                raise EDPECError(
                    f"The circuit has {layer.gate} on qubits {list(qubits)}, which "
                    f"{backend.name} does not support. {remedy}"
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
