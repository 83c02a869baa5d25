"""Stand-ins for a noise model that has not been learned."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from qiskit.transpiler import Target

from ..noise.calibration import gate_errors, pulse_errors
from ..noise.file import read_fields
from ..noise.layer import LayerKey, flip_rate, kind_of
from ..noise.model import Hint, NoiseModel, Source
from ..spacetime.circuit import LayeredCircuit
from .unknowns import Sort, Unknowns

# About the device of the paper, whose two-qubit gates have an error near 0.002.
_USUAL = {
    Sort.GATE: 1.5e-4,
    Sort.BUSY_FLIP: 2e-4,
    Sort.BUSY_PHASE: 9e-4,
    Sort.IDLE_FLIP: 1e-4,
    Sort.IDLE_PHASE: 6e-4,
    Sort.CROSSTALK: 1.5e-5,
    Sort.CROSSTALK_ZZ: 4e-5,
    Sort.WAITING_FLIP: 2e-3,
    Sort.WAITING_PHASE: 6e-3,
    Sort.READOUT: 8e-3,
    Sort.PREPARATION: 2e-3,
    Sort.MID_CIRCUIT_READOUT: 1e-2,
    Sort.RESET: 6e-3,
    Sort.JOINT_READOUT: 1e-4,
}
USUAL_RATES = np.array([_USUAL[sort] for sort in Sort])
# The share of the usual rates that is the floor under calibration data, which knows nothing of
# crosstalk and little of dephasing; and the floor under another model's rates.
_UNSEEN_SHARE, _FLOOR_SHARE = 0.5, 0.25


def silent_noise(circuit: LayeredCircuit, readout: Mapping[int, float]) -> NoiseModel:
    """Give each layer no noise, and keep what is known of the readout."""
    keys = dict.fromkeys(circuit.layer_keys)
    layers = [{"gate": gate, "pairs": pairs, "generators": []} for gate, pairs in keys]
    return read_fields({"layers": layers, "readout": readout})


def guess_noise(
    unknowns: Unknowns,
    earlier: NoiseModel | None,
    target: Target | None,
    readout: Mapping[int, float],
) -> NoiseModel:
    """Guess each layer from an earlier model, else from calibration data, else flat.

    Every rate is positive, so that the draws cover whatever is learned.
    """
    usual = USUAL_RATES[unknowns.sorts]
    rates, hint = usual.copy(), Hint.FLAT
    kinds = {kind_of(gate) for (gate, _), _, _ in unknowns.scope.supports}
    by_kind = {kind: {} if target is None else gate_errors(target, kind) for kind in kinds}
    pulses = {} if target is None else pulse_errors(target)
    for key, qubits, _ in unknowns.scope.supports:
        if (index := unknowns.layers.get(key)) is None:
            continue
        rows = list(index.values())
        if earlier is not None and (layer := earlier.composing.find(key, qubits)) is not None:
            rates[rows], hint = _FLOOR_SHARE * usual[rows], Hint.EARLIER_MODEL
            for (letters, on), rate in zip(layer.generators, layer.rates, strict=True):
                step = 1 if list(on) == sorted(on) else -1
                if (row := index.get((letters[::step], on[::step]))) is not None:
                    rates[row] = max(rates[row], rate)
        elif target is not None and (entangling := by_kind[kind_of(key[0])]):
            rates[rows], hint = 0, Hint.CALIBRATION
            _add_calibrated(rates, unknowns, key, target, entangling, pulses)
            rates[rows] = np.maximum(rates[rows], _UNSEEN_SHARE * usual[rows])
    stated = {"readout": readout, "mid_circuit_readout": readout}
    for name, flips in unknowns.flips.items():
        known = {**stated.get(name, {}), **(getattr(earlier, name) if earlier else {})}
        for qubit in flips.keys() & known.keys():
            rates[flips[qubit]] = max(flip_rate(known[qubit]), _FLOOR_SHARE * usual[flips[qubit]])
    return unknowns.to_noise(rates, provenance={"source": Source.GUESS.value, "from": hint.value})


def _add_calibrated(
    rates: np.ndarray,
    unknowns: Unknowns,
    key: LayerKey,
    target: Target,
    entangling: Mapping[tuple[int, ...], float],
    pulses: Mapping[int, float],
) -> None:
    """Spread each gate's error evenly over its Paulis, and add idle decay from T1 and T2."""
    gate, pairs = kind_of(key[0]), key[1]
    properties = target[gate] if gate in target.operation_names else {}
    timed = (properties.get(pair) or properties.get(pair[::-1]) for pair in pairs)
    duration = max((entry.duration or 0 for entry in timed if entry), default=0)
    pair_of = {qubit: pair for pair in pairs for qubit in pair}
    for (letters, on), row in unknowns.layers[key].items():
        if (pair := pair_of.get(on[0])) and pair == pair_of.get(on[-1]):
            # The process infidelity is 5/4 of the average one.
            rates[row] += 5 / 4 * entangling.get(pair, 0) / 15
        if len(on) == 2 or on[0] >= (target.num_qubits or 0):
            continue
        # A layer has two pulses, and their process infidelity is 3/2 of the average one.
        rates[row] += min(pulses.get(on[0], 0), 0.1)
        times = target.qubit_properties[on[0]] if target.qubit_properties else None
        if not pair and times is not None and times.t1 and times.t2:
            relaxation = duration / (4 * times.t1)
            dephasing = max(duration / (2 * times.t2) - relaxation, 0)
            rates[row] += min(dephasing if letters == "Z" else relaxation, 0.1)
