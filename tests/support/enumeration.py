"""Random small circuits with every fault configuration enumerated, on plain matrices.

Nothing here uses the package's frame, syndromes or series.
"""

from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Pauli
from scipy.linalg import hadamard

from qiskit_stpec import PhysicalNoise


def walsh(values):
    """The Walsh-Hadamard transform along the first axis."""
    side = 1 << (len(values).bit_length() - 1) // 2
    grid = values.reshape(side, len(values) // side, -1)
    grid = np.einsum("ab,bck->ack", hadamard(side, float), grid, optimize=True)
    return (hadamard(grid.shape[1], float) @ grid).reshape(values.shape)


class Toy:
    """A chain of three sites with two mediating ancillas, and a few faults with signed rates.

    Configuration c holds fault f if its bit f is set.
    """

    sites, ancillas, width = (0, 1, 2), (3, 4), 5

    def __init__(self, seed, faults=11, scale=0.06, signed=True, clifford=False, angles=(0.3, 2.8)):
        self.angles = angles
        rng = np.random.default_rng(seed)
        self.steps = self._random_steps(rng, clifford)
        self.circuit = QuantumCircuit(self.width)
        for step in self.steps:
            self.circuit.compose(step, inplace=True)
            self.circuit.barrier()
        depth = len(self.steps) - 1
        # Each fault is a set of (location, qubit, letter); the last three are SPAM and two-part.
        self.faults = []
        while len(self.faults) < faults - 2:
            qubits = rng.choice([0, 1, 2, 3, 3, 4, 4], rng.integers(1, 3))
            spread = len(self.faults) == faults - 3 and seed % 3 == 0
            start = int(rng.integers(1, depth + 1 - spread))
            parts = tuple(
                (start + i * spread, q, "XYZ"[rng.integers(3)])
                for i, q in enumerate(dict.fromkeys(qubits.tolist()))
            )
            self.faults += [parts] * (sorted(parts) not in map(sorted, self.faults))
        prepared = int(rng.integers(self.width))
        self.faults += [((0, prepared, "X"),), ((depth + 1, 3, "X"),)]
        self.rates = scale * rng.uniform(0.3, 1, faults)
        if signed:
            self.rates[:-2] *= rng.choice([1, 1, -1], faults - 2)
        chances = (1 - np.exp(-2 * self.rates)) / 2
        layers = {
            tuple(sorted(tuple(sorted(step.find_bit(q).index for q in i.qubits)) for i in cz))
            for step in self.steps
            if (cz := step.get_instructions("cz"))
        }
        self.noise = PhysicalNoise(
            [{"gate": "cz", "pairs": pairs, "generators": []} for pairs in layers],
            spacetime=[
                {"rate": rate, "parts": [[at - 1, letter, [q]] for at, q, letter in parts]}
                for rate, parts in zip(self.rates[:-2], self.faults, strict=False)
            ],
            preparation={prepared: chances[-2]},
            readout={3: chances[-1]},
        )
        self.members = np.arange(1 << faults)[:, None] >> np.arange(faults) & 1
        self.weights = np.where(self.members, chances, 1 - chances).prod(axis=1)

    def _random_steps(self, rng, clifford):
        def angle():
            return np.pi / 2 * rng.integers(1, 4) if clifford else rng.uniform(*self.angles)

        steps = [QuantumCircuit(self.width)]
        steps[0].h(self.sites)
        for _ in range(2):
            steps[-1].h(self.ancillas)
            for half in range(2):
                for controls in (0, 1), (1, 2):
                    steps[-1].cz(controls, self.ancillas)
                    steps.append(QuantumCircuit(self.width))
                for ancilla in self.ancillas if half == 0 else ():
                    steps[-1].rx(angle(), ancilla)
            steps[-1].h(self.ancillas)
            for site in self.sites:
                getattr(steps[-1], rng.choice(["rx", "rx", "ry", "rz"]))(angle(), site)
        return steps

    def pauli(self, letters):
        return Pauli("".join(letters.get(q, "I") for q in reversed(range(self.width))))

    @cached_property
    def states(self):
        states = np.zeros((len(self.members), 1 << self.width), complex)
        states[:, 0] = 1
        for location in range(len(self.steps) + 1):
            if location:
                states = states @ Operator(self.steps[location - 1]).data.T
            for fault, parts in enumerate(self.faults):
                if here := {q: letter for at, q, letter in parts if at == location}:
                    hit = self.members[:, fault] == 1
                    states[hit] = states[hit] @ self.pauli(here).to_matrix().T
        return states

    def values(self, pauli):
        """The observable's value in each configuration."""
        return np.einsum("ci,ci->c", self.states.conj() @ pauli.to_matrix(), self.states).real

    @cached_property
    def fired(self):
        return np.transpose([self.values(self.pauli({a: "Z"})) < 0 for a in self.ancillas])

    def accepted(self, used=(True, True)):
        """The unnormalised post-selected channel."""
        return self.weights * ~(self.fired & used).any(axis=1)

    def corrected(self, pauli, used=(True, True)):
        """The post-selected value when each configuration is inserted as a correction."""
        accepted = self.accepted(used)
        return walsh(walsh(accepted) * walsh(self.values(pauli))) / len(accepted) / accepted.sum()

    def taylor(self, order):
        """The coefficients, by configuration, of ln(post-selected channel) through an order."""
        points = 0.5 * np.exp(2j * np.pi * np.arange(16) / 16)
        chances = (1 - np.exp(-2 * self.rates[:, None] * points)) / 2
        channel = np.ones((len(self.members), len(points)), complex)
        for fault, chance in enumerate(chances):
            channel *= np.where(self.members[:, fault, None], chance, 1 - chance)
        channel *= ~self.fired.any(axis=1)[:, None]
        logs = walsh(np.log(walsh(channel / channel.sum(axis=0)))) / len(channel)
        return sum((logs / points**power).mean(axis=1).real for power in range(1, order + 1))

    def configuration(self, parts):
        """Find the one fault with these letters."""
        return 1 << list(map(sorted, self.faults)).index(sorted(parts))

    def product(self, configuration):
        """The spacetime Pauli of a configuration."""
        return spacetime_pauli(
            part for f, parts in enumerate(self.faults) if configuration >> f & 1 for part in parts
        )


def spacetime_pauli(parts):
    codes = {}
    for location, qubit, letter in parts:
        codes[location, qubit] = codes.get((location, qubit), 0) ^ "IZXY".index(letter)
    return frozenset(item for item in codes.items() if item[1])


def inverse(size, terms):
    """The quasi-distribution exp(−Σ κ(P − I)) over configurations."""
    generator = np.zeros(size)
    for rate, configuration in terms:
        generator[configuration] += rate
        generator[0] -= rate
    return walsh(np.exp(-walsh(generator))) / size
