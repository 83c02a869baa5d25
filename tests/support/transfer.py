"""The exact mean of a shaded estimate under dense noise, from Pauli transfer matrices.

The gates come from Qiskit's matrices. Nothing here uses the package's frame, cones or influences.
"""

from functools import cache, reduce
from itertools import product

import numpy as np
from qiskit.circuit import Reset
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM

from qiskit_stpec import PauliNoiseSimulator
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.learning.options import LearningOptions
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.gates import LETTERS
from qiskit_stpec.strategy.models import NoiseSources
from qiskit_stpec.strategy.planner import Planner
from qiskit_stpec.strategy.policy import Policy

ORDER = "IXYZ"
ANTICOMMUTES = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]])
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
CZ = PTM(CZGate()).data.real.reshape(4, 4, 4, 4)
NOT_UNITARY = {"reset": PTM(Reset()).data.real, "measure": np.diag([1.0, 0, 0, 1])}


def design_of(pub, noise, **policy):
    """The design that an Estimator with these options would run."""
    sources = NoiseSources(model_of(noise), lambda *_: None, None, LearningOptions())
    device = as_device(PauliNoiseSimulator(noise))
    return Planner().design_all([pub], 1 / 64, sources, Policy(**policy), device, False).designs[0]


def transfer_matrix(unitary):
    return np.einsum("iab,bc,jcd,ad->ij", PAULIS, unitary, PAULIS, unitary.conj()).real / 2


@cache
def signs_under(letters):
    """The sign that conjugation by a Pauli gives each Pauli on its qubits."""
    return 1 - 2 * (reduce(np.add.outer, [ANTICOMMUTES[ORDER.index(p)] for p in letters]) % 2)


class Transfer:
    """A circuit with a barrier after each layer of CZ gates, of measurements or of resets."""

    def __init__(self, circuit):
        self.width, self.steps = circuit.num_qubits, [({}, [])]
        for gate in circuit.data:
            (singles, pairs), on = self.steps[-1], [circuit.find_bit(q).index for q in gate.qubits]
            if gate.name == "barrier":
                self.steps.append(({}, []))
            elif gate.name == "cz":
                pairs.append(on)
            else:
                known = NOT_UNITARY.get(gate.name)
                matrix = transfer_matrix(gate.matrix) if known is None else known
                singles[on[0]] = matrix @ singles.get(on[0], np.eye(4))

    def state(self, faults=(), certain=()):
        """The value of every Pauli, with an axis for each qubit.

        A fault (location, {qubit: letter}, λ, sign) is the map exp λ(sign × P − I). One that is
        ``certain`` has only the first two, and is P itself.
        """
        factors = [{} for _ in range(len(self.steps) + 1)]
        for location, letters, *map_ in (*faults, *certain):
            on = tuple(sorted(letters))
            signs = signs_under(tuple(letters[qubit] for qubit in on))
            factor = np.exp(map_[0] * (map_[1] * signs - 1)) if map_ else signs
            factors[location][on] = factors[location].get(on, 1) * factor
        state = reduce(np.multiply.outer, [np.array([1.0, 0, 0, 1])] * self.width)
        for (singles, pairs), here in zip([({}, []), *self.steps], factors, strict=True):
            for qubit, matrix in singles.items():
                state = np.moveaxis(np.tensordot(matrix, state, (1, qubit)), 0, qubit)
            for pair in pairs:
                state = np.moveaxis(np.tensordot(CZ, state, ((2, 3), pair)), (0, 1), pair)
            for on, factor in here.items():
                state *= factor.reshape([4 if q in on else 1 for q in range(self.width)])
        return state


def index_of(letters, width):
    return tuple(ORDER.index(letters.get(qubit, "I")) for qubit in range(width))


def placed(table, width):
    """The location and the letters of each row of a fault table."""
    owners, sites, codes = table.expand(np.arange(len(table)))
    rows = [[0, {}] for _ in range(len(table))]
    for owner, site, code in zip(owners.tolist(), sites.tolist(), codes.tolist(), strict=True):
        rows[owner][0], rows[owner][1][site % width] = site // width, LETTERS[code]
    return rows


def term_biases(transfer, setting):
    """The exact bias of each of a setting's terms at first order. Its checks are Z on ancillas."""
    term_faults, strategy = setting.term_faults, setting.strategy
    assert strategy.joint is None and not setting.weighed
    faults, width, ideal = strategy.faults, transfer.width, transfer.state()
    rows = placed(term_faults.table, width)
    device = [(*row, rate, 1) for row, rate in zip(rows, term_faults.table.rates, strict=True)]
    biases = []
    for term, codes in enumerate(setting.letters):
        letters = {qubit: LETTERS[code] for qubit, code in enumerate(codes) if code}
        cancelled = np.flatnonzero(strategy.wanted[:, term])
        own = [(*rows[faults.rows[f]], -faults.rates[f], 1) for f in cancelled]
        # Other terms' corrections are faults to this one, but their flips of checks are undone.
        foreign = np.flatnonzero(strategy.sampled & ~strategy.heeded[:, term])
        sums = np.zeros(2)
        for subset in product(*([0, 1] if used else [0] for used in strategy.used[:, term])):
            signs = 1 - 2 * (faults.syndromes[faults.classes] @ np.array(subset, int) % 2)
            others = [(*rows[faults.rows[f]], abs(faults.rates[f]), signs[f]) for f in foreign]
            state, read = transfer.state(device + own + others), set()
            for check, taken in zip(setting.checks, subset, strict=True):
                read ^= set(check.qubits) if taken else set()
            parity = dict.fromkeys(read, "Z")
            values = state[index_of(parity | letters, width)], state[index_of(parity, width)]
            sums += np.array(values) * ideal[index_of(parity, width)]
        biases.append(sums[0] / sums[1] - ideal[index_of(letters, width)])
    return np.array(biases)
