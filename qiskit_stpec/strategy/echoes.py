"""Make a Clifford circuit of one with rzz gates, without changing their pulses."""

from __future__ import annotations

from statistics import median_low

import numpy as np

from ..noise.layer import ECHO, RZZ, at_angle
from ..spacetime.circuit import RZZ_OPENING, Layer, LayeredCircuit
from ..spacetime.gates import PRODUCTS


def without_rzz(circuit: LayeredCircuit, pulses: np.ndarray | None) -> LayeredCircuit:
    """Return a circuit without rotations, with its rzz layers as echoes, or left out.

    Every other use of a layer becomes an echo, and the next is left out. So the layer is run as
    often as in the circuit, or once more. An echo has the median of its gates' ``pulses``, which
    are shaped (gates,). If they are ``None``, every use is left out.
    """
    if not circuit.has_rzz:
        return circuit
    layers: list[Layer] = []
    echoed: set[Layer] = set()
    cliffords, done = [circuit.cliffords[0]], 0
    for layer, following in zip(circuit.layers, circuit.cliffords[1:], strict=True):
        if layer.gate == RZZ_OPENING:
            continue
        if layer.gate == RZZ:
            own = slice(done, done := done + len(layer.pairs))
            echoed ^= {layer}
            if pulses is None or layer not in echoed:
                cliffords[-1] = PRODUCTS[following, cliffords[-1]]
                continue
            layer = Layer(at_angle(ECHO, median_low(pulses[own])), layer.pairs)
        layers.append(layer)
        cliffords.append(following)
    return LayeredCircuit.of_cliffords(circuit.qubits, tuple(layers), np.array(cliffords))
