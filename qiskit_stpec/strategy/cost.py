"""The cost of a compiled circuit, for the transpiler to compare its candidates by."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import Target

from .._cache import Cache
from ..learning.guess import guess_noise
from ..learning.knots import choose_knots
from ..learning.scope import MOST_LAYERS, count_pair_layers, scope_of
from ..learning.unknowns import Unknowns
from ..logical.influence import Influences
from ..noise.calibration import readout_errors
from ..noise.layer import PAIR_GATES
from ..noise.model import NoiseModel
from ..spacetime.centring import unknown_angles
from ..spacetime.frame import build_frame
from .bases import Survey
from .policy import Policy
from .search import Search
from .task import read_pub

# A quarter of the default precision, as a run would allow.
_TOLERANCE = 1 / 256
# Keeps the mean of e^x within floating point.
_MAX_LOG = 600


def local_overhead(
    circuit: QuantumCircuit, qubits: Sequence[int], noise: NoiseModel | None, target: Target | None
) -> float:
    """Return the mean shaded Γ of X and of Z on each of ``qubits``, at the default tolerance.

    The noise is guessed from ``target`` unless the model has the circuit's gates.
    """
    listed = [(letter, [qubit], 1) for letter in "XZ" for qubit in qubits]
    observables = [SparsePauliOp.from_sparse_list([term], circuit.num_qubits) for term in listed]
    pub = circuit, observables, np.zeros(circuit.num_parameters)
    task = read_pub(pub, 1.0, PAIR_GATES, Cache(1))
    layered = task.circuit
    noise = noise.composing if noise else None
    if noise is None or not noise.covers(layered.layer_keys, layered.wires):
        scope = scope_of(
            [layered],
            (),
            count_pair_layers([layered]) > MOST_LAYERS,
            knots=choose_knots([(layered, task.angles)]),
        )
        readout = {} if target is None else readout_errors(target)
        noise = guess_noise(
            Unknowns(scope), noise, target, {q: min(p, 0.49) for q, p in readout.items()}
        )
    survey = Survey(build_frame(layered), task.observables, task.request)
    search = Search(survey.frame, noise, task.observables, survey.bases, True, True)
    policy, influences = Policy(bias_tolerance=_TOLERANCE), Influences(unknown_angles(layered))
    taken = search.decide(task, policy, influences).candidates
    logs = np.concatenate([candidate.strategy.log_overhead for candidate in taken])
    return float(np.exp(np.minimum(logs, _MAX_LOG)).mean())
