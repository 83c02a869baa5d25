"""Stand-ins for a noise model that has not been learned."""

from __future__ import annotations

from collections.abc import Mapping

from qiskit.transpiler import Target

from ..errors import EDPECError
from ..noise.calibration import gate_errors, pulse_errors, readout_errors
from ..noise.file import read_fields
from ..noise.layer import local_generators
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit


def silent_noise(circuit: LayeredCircuit, readout: Mapping[int, float]) -> NoiseModel:
    """Give each layer no noise, and keep what is known of the readout."""
    keys = dict.fromkeys(circuit.layer_keys)
    layers = [{"gate": gate, "pairs": pairs, "generators": []} for gate, pairs in keys]
    return read_fields({"layers": layers, "readout": readout})


def rough_noise(target: Target | None, circuit: LayeredCircuit) -> NoiseModel:
    """Spread each calibrated gate error evenly over its Paulis, and add idle decay from T1 and T2.

    This knows nothing of crosstalk, so it is fit for planning only.
    """
    if target is None or not (entangling := gate_errors(target)):
        raise EDPECError(
            "This device has no calibration data for a rough plan. Set the noise option instead."
        )
    pulses, layers = pulse_errors(target), []
    for gate, pairs in dict.fromkeys(circuit.layer_keys):
        properties = target[gate] if gate in target.operation_names else {}
        timed = (properties.get(pair) or properties.get(pair[::-1]) for pair in pairs)
        duration = max((entry.duration or 0 for entry in timed if entry), default=0)
        busy = {qubit for pair in pairs for qubit in pair}
        generators = []
        for qubit in circuit.qubits:
            # Two pulses in each layer; the process infidelity is 3/2 of the average one.
            rates = dict.fromkeys("XYZ", pulses.get(qubit, 0))
            times = target.qubit_properties[qubit] if target.qubit_properties else None
            if qubit not in busy and times is not None and times.t1 and times.t2:
                relaxation = duration / (4 * times.t1)
                rates["X"] += relaxation
                rates["Y"] += relaxation
                rates["Z"] += max(duration / (2 * times.t2) - relaxation, 0)
            generators += [[letter, [qubit], rate] for letter, rate in rates.items()]
        for pair in pairs:
            rate = 5 / 4 * entangling.get(pair, 0) / 15
            generators += [[*g, rate] for g in local_generators(pair, [pair]) if len(pair) == 2]
        layers.append({"gate": gate, "pairs": pairs, "generators": generators})
    return read_fields(
        {
            "layers": layers,
            "readout": {q: min(p, 0.49) for q, p in readout_errors(target).items()},
            "provenance": {"source": "rough"},
        }
    )
