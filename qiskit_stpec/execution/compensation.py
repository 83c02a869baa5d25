"""Take the errors of the rzz gates off the angles that an experiment sends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..noise.angle_errors import AngleErrors, Compensation, Pair
from ..noise.layer import ECHO, angle_of, kind_of
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.gates import X, Z
from ..spacetime.pulses import fold_gates
from .experiment import Experiment


def compensate(experiment: Experiment, errors: AngleErrors, rng: np.random.Generator) -> Experiment:
    """Return an experiment with the angles to send, and with the mirroring that those need."""
    circuit = experiment.circuit
    if circuit.has_rzz:
        plan = errors.compensate(circuit.rzz_gates.pairs, fold_gates(circuit).pulses)
        mirrors = _draw_mirrors(circuit, plan, experiment.randomizations, rng)
        insertions = np.r_[experiment.insertions, mirrors]
        insertions = insertions[np.argsort(insertions[:, 0], kind="stable")]
        return replace(experiment, insertions=insertions, sent=plan.sent)
    # An echo is the identity at any angle, so it need not reach its own exactly.
    pairs: list[Pair] = []
    pulses: list[float] = []
    for gate, own in circuit.layer_keys:
        if kind_of(gate) == ECHO:
            pairs += own
            pulses += [angle_of(gate)] * len(own)
    return replace(experiment, sent=errors.compensate(pairs, np.array(pulses)).sent)


def _draw_mirrors(
    circuit: LayeredCircuit, plan: Compensation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the insertions that mirror gates at random, in each of ``count`` randomizations.

    An X on a gate's second wire, before its rotation and after its layer, mirrors it about 0. A
    further Z before the rotation is ZZ on the pair, and mirrors it about π/2.
    """
    missed = np.flatnonzero(plan.mirror_chances)
    rows, which = np.nonzero(rng.random((count, len(missed))) < plan.mirror_chances[missed])
    slots, wires, _ = circuit.rotations[circuit.rzz_gates.rotations[missed[which]]].T
    inside, letters = slots * circuit.width + wires, X ^ Z * plan.at_top[missed[which]]
    after = inside + circuit.width
    return np.r_[np.c_[rows, inside, letters], np.c_[rows, after, np.full(len(rows), X)]]
