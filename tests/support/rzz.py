"""Circuits with native rzz gates, their runs on the pulse chip, and that chip's exact gates."""

import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.execution.compensation import compensate
from qiskit_stpec.learning.scope import Scope, Support
from qiskit_stpec.learning.turns import layer_probes
from qiskit_stpec.learning.unknowns import Unknowns
from qiskit_stpec.noise.angle_errors import AngleErrors
from qiskit_stpec.noise.layer import at_angle
from qiskit_stpec.parts import probes, pub_part
from tests.support import cloud
from tests.support.common import exact, modelled_stds
from tests.support.pulse_chip import PAULIS, ZZ, _turn, expm

ANGLE = Parameter("angle")
FIELD, PHASE = 0.52, 0.11
SWEEP = [0, 0.3, -1.2, np.pi / 2, 2.5]


def kicked_chain(width, cycles, angle):
    """A chain with a kick before each of its two layers."""
    circuit = QuantumCircuit(width)
    for start in (0, 1) * cycles:
        circuit.rx(FIELD, range(width))
        circuit.rz(PHASE, range(width))
        for qubit in range(start, width - 1, 2):
            circuit.rzz(angle, qubit, qubit + 1)
        # All the gates of a lone pair would merge into three.
        if width == 2:
            circuit.barrier()
    return circuit


def local_terms(width):
    terms = [(letter, [qubit]) for letter in "YZ" for qubit in range(width)] + [("ZZ", [0, 1])]
    return [SparsePauliOp.from_sparse_list([(*term, 1)], width) for term in terms]


def chain_pub(width, cycles, angle, backend=None, fractional=True):
    """A PUB and its exact values. A list of angles is swept."""
    swept = isinstance(angle, list)
    circuit, terms = kicked_chain(width, cycles, ANGLE if swept else angle), local_terms(width)
    placed = {"initial_layout": range(width), "add_checks": None} if backend else {}
    isa = generate_edpec_pass_manager(backend, fractional=fractional, **placed).run(circuit)
    observables = [term.apply_layout(isa.layout) for term in terms]
    if not swept:
        return (isa, observables), exact(circuit, terms)
    values = [exact(circuit.assign_parameters([each]), terms) for each in angle]
    return (isa, [[each] for each in observables], np.c_[angle]), np.transpose(values)


class Drifting:
    """A pulse chip whose angle error grows by `change` once its first job is over."""

    def __init__(self, chip, change):
        self.chips, self.api = (chip, replace(chip, angle_error=chip.angle_error + change)), None

    def run(self, *given):
        return self.chips[len(self.api.jobs) > 1].run(*given)


def pulse_backend(chip, seed=0):
    backend, api = cloud.connect(chip=chip, seed=seed, fractional=True)
    if isinstance(chip, Drifting):
        chip.api = api
    return backend, api


@contextmanager
def uncompensated():
    """While this holds, every angle is sent as the circuit has it."""

    def as_it_is(experiment, _, rng):
        return compensate(experiment, AngleErrors(), rng)

    with (
        mock.patch.object(pub_part, "compensate", as_it_is),
        mock.patch.object(probes, "compensate", as_it_is),
    ):
        yield


def scored(mode, pub, truth, precision, seed=0, **options):
    """A result, and its errors in σ. Its warnings are left in its metadata."""
    with warnings.catch_warnings(action="ignore"):
        # Copies would take qubits whose calibration data are far better than the pulse chip.
        estimator = EDPECEstimator(
            mode, {"seed": seed, "copies": 1, "max_qpu_seconds": None, **options}
        )
        result = estimator.run([pub], precision=precision).result()[0]
    return result, (result.data.evs - truth) / modelled_stds(result)


# Exact calculation, with transfer matrices in the chip's order of Paulis.

NAMES = list(PAULIS)
# The sign that each Pauli takes under each other one.
SIGNS = np.array(
    [[np.trace(p @ q @ p @ q).real / 4 for q in PAULIS.values()] for p in PAULIS.values()]
)
_COMMUTING = SIGNS[SIGNS[NAMES.index("ZZ")] > 0]
_FLIP = SIGNS[NAMES.index("IX")]


def twirled_gate(chip, pair, sent):
    return chip.gate("rzz", pair, sent) * (_COMMUTING.T @ _COMMUTING) / len(_COMMUTING)


def exact_angle_error(chip, pair, angle, depth=64):
    """What the probes of the angle would give with endless shots."""
    start = np.kron([1, 1, 0, 0], [1, 0, 0, 1])
    end = np.linalg.matrix_power(twirled_gate(chip, pair, angle), depth) @ start
    x, y = (end[NAMES.index(f"{p}I")] + end[NAMES.index(f"{p}Z")] for p in "XY")
    return np.angle((x + 1j * y) * np.exp(-1j * depth * angle)) / depth


def _exact_rates(gate, angle):
    """The rates that our own counts give from the exact values of the echoes, by Pauli."""
    echo = np.diag(_FLIP[:, None] * gate * _FLIP @ gate)
    support = Support((at_angle("rzz", angle), ((0, 1),)), (0, 1), ((0, 1),))
    unknowns = Unknowns(Scope((support,), (0, 1)))
    index, rows, decays = unknowns.layers[support.layer], [], []
    for probe in layer_probes(support, [2], 0, np.random.default_rng(0), False):
        rows.append(unknowns.rows(probe).toarray()[:, list(index.values())])
        for read in probe.stabilisers.records:
            name = "".join(probe.basis[wire] if wire in read else "I" for wire in (0, 1))
            decays.append(-np.log(echo[NAMES.index(name)]) / 2)
    fitted, rates = np.linalg.lstsq(np.vstack(rows), decays)[0], np.zeros(16)
    for (letters, qubits), rate in zip(index, fitted, strict=True):
        on = dict(zip(qubits, letters, strict=True))
        rates[NAMES.index(on.get(0, "I") + on.get(1, "I"))] = rate
    return rates


def mitigated_gate(chip, pair, angle, before=0.5):
    """A gate with its angle compensated, and its noise inverted, `before` of it before the gate."""
    gate = twirled_gate(chip, pair, angle - exact_angle_error(chip, pair, angle))
    decay = _exact_rates(gate, angle) @ (1 - SIGNS)
    return np.exp((1 - before) * decay)[:, None] * gate * np.exp(before * decay)


def chain_values(gate_on, width=6, cycles=range(4, 13)):
    """Every one-qubit Pauli of the kicked chain after each of some cycles, for any pair's gate."""
    kick = _turn(2, np.array([PHASE]))[0] @ _turn(0, np.array([FIELD]))[0]
    gates = [gate_on((qubit, qubit + 1)) for qubit in range(width - 1)]
    state, values = reduce(np.kron, [np.array([1.0, 0, 0, 1])] * width), []
    for cycle in range(1, max(cycles) + 1):
        for start in 0, 1:
            for qubit in range(width):
                state = (kick @ state.reshape(4**qubit, 4, -1)).ravel()
            for qubit in range(start, width - 1, 2):
                state = (gates[qubit] @ state.reshape(4**qubit, 16, -1)).ravel()
        if cycle in cycles:
            values += [state[letter * 4**qubit] for qubit in range(width) for letter in (1, 2, 3)]
    return np.array(values)


def share_left(chip, angle, before=0.5):
    """The RMS error of those values under the model's inverse, over that of the twirled gates."""
    ideal = chain_values(lambda _: expm(angle * ZZ))
    raw = chain_values(lambda pair: twirled_gate(chip, pair, angle))
    mitigated = chain_values(lambda pair: mitigated_gate(chip, pair, angle, before))
    return np.linalg.norm(mitigated - ideal) / np.linalg.norm(raw - ideal)
