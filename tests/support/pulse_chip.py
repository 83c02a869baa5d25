"""A chip for ``cloud.connect`` that takes any angle, and a native ``rzz``, on up to seven qubits.

A two-qubit gate is the solution of a master equation: the ZZ drive, with stray terms, dephasing and
decay acting all through it. So its noise is neither Pauli nor "after the gate". The state is a
density matrix in the Pauli basis, and each qubit is measured once, at the end.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, hadamard

_ONE = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
PAULIS = {a + b: np.kron(_ONE[a], _ONE[b]) for a, b in itertools.product("IXYZ", repeat=2)}
LOWER = np.array([[0, 1], [0, 0]])


def _transfer(action):
    return np.array(
        [[np.trace(a @ action(b)).real / 4 for b in PAULIS.values()] for a in PAULIS.values()]
    )


def _drive(hamiltonian):
    return _transfer(lambda rho: -1j * (hamiltonian @ rho - rho @ hamiltonian))


def _jump(operator):
    loss = operator.conj().T @ operator
    return _transfer(lambda rho: operator @ rho @ operator.conj().T - (loss @ rho + rho @ loss) / 2)


ZZ = _drive(PAULIS["ZZ"] / 2)
JUMPS = np.array([_jump(p) for p in PAULIS.values()])
DECAYS = np.array([_jump(np.kron(LOWER, np.eye(2))), _jump(np.kron(np.eye(2), LOWER))])
CZ_PHASES = expm(_drive(-np.pi / 4 * (PAULIS["IZ"] + PAULIS["ZI"])))


def _steps(circuit):
    return [(s.name, [circuit.find_bit(q).index for q in s.qubits], s) for s in circuit.data]


def _islands(circuit, measured):
    """All the active qubits, or if they are too many, each measured set that no gate joins."""
    acting = [qubits for name, qubits, _ in _steps(circuit) if name not in ("barrier", "delay")]
    active = sorted({qubit for qubits in acting for qubit in qubits})
    if len(active) <= 7:
        return [active]
    islands = {qubit: {qubit} for qubit in active}
    for first, *others in filter(lambda qubits: qubits[1:], acting):
        joined = islands[first].union(*(islands[qubit] for qubit in others))
        islands |= dict.fromkeys(joined, joined)
    return sorted(map(list, {tuple(sorted(islands[qubit])) for qubit in measured}))


@dataclass(frozen=True)
class PulseChip:
    error: float = 0.003  # about the total error rate of a cz or an rzz
    angle_error: float = 0.01  # by about how much an rzz turns too far, in radians
    angle_share: float = 0  # the part of an rzz's error that grows with its angle
    idle: float = 5e-4  # about the dephasing of each qubit in each layer
    seed: int = 0

    @functools.cache  # noqa: B019 (a chip is a few numbers)
    def gate(self, name, pair, angle):
        rng = np.random.default_rng([self.seed, 1, *pair])
        rates = 0.15 * rng.exponential(size=16) * (np.arange(16) > 0)
        rates[[3, 12]] += 1.5 * rng.exponential(size=2)
        noise = np.tensordot(0.7 * rates / rates.sum(), JUMPS, 1) + np.tensordot(
            0.3 * rng.exponential(size=2), DECAYS, 1
        )
        first, second, exchange = rng.normal(size=3) * (0.008, 0.008, 0.005)
        stray = _drive(
            first * PAULIS["ZI"] + second * PAULIS["IZ"] + exchange * (PAULIS["XX"] + PAULIS["YY"])
        )
        too_far = self.angle_error * (1 + 0.5 * rng.normal())
        if name == "cz":
            return CZ_PHASES @ expm(np.pi / 2 * ZZ + stray + self.error * noise)
        assert 0 <= angle <= 1.001 * np.pi / 2, f"the service refuses rzz({angle})"
        size = self.error * (1 - self.angle_share * (1 - angle / (np.pi / 2)))
        return expm((angle + too_far) * ZZ + stray + size * noise)

    def wait(self, qubit):
        rng = np.random.default_rng([self.seed, 2, qubit])
        dephasing, decay = self.idle * rng.lognormal(0, 0.4, 2) * (1, 0.5)
        channel = np.diag(
            np.exp([0, -2 * dephasing - decay / 2, -2 * dephasing - decay / 2, -decay])
        )
        channel[3, 0] = -np.expm1(-decay)
        return channel @ _turn(2, np.array([0.01 * rng.normal()]))[0]

    def misreads(self, qubit):
        """The chances that a 0 is read as 1, and a 1 as 0."""
        return np.array([0.004, 0.009]) * np.random.default_rng([self.seed, 3, qubit]).lognormal(
            0, 0.3
        )

    def run(self, circuit, values, shots, rng):
        """Return each register's bits, shaped (randomizations, shots, size)."""
        measured = [
            (circuit.find_bit(s.qubits[0]).index, s.clbits[0])
            for s in circuit.data
            if s.name == "measure"
        ]
        qubits = [qubit for qubit, _ in measured]
        assert len(set(qubits)) == len(qubits), "this chip measures each qubit once"
        bits = np.zeros((len(values), shots, len(qubits)), bool)
        for island in _islands(circuit, qubits):
            own = [qubit for qubit in qubits if qubit in island]
            blocks = (values[i : i + 256] for i in range(0, len(values), 256))
            chances = np.concatenate([self._chances(circuit, each, own, island) for each in blocks])
            drawn = np.array(
                [np.searchsorted(row[:-1], rng.random(shots)) for row in chances.cumsum(1)]
            )
            bits[..., np.isin(qubits, own)] = drawn[..., None] >> np.arange(len(own))[::-1] & 1
        zero, one = np.array([self.misreads(qubit) for qubit in qubits]).T
        bits ^= rng.random(bits.shape) < np.where(bits, one, zero)
        order = {clbit: index for index, (_, clbit) in enumerate(measured)}
        return {
            register.name: bits[..., [order[c] for c in register]] for register in circuit.cregs
        }

    def _chances(self, circuit, values, measured, active):
        column = {p: i for i, p in enumerate(circuit.parameters)}
        steps = _steps(circuit)
        assert len(active) <= 7, "this chip entangles seven qubits at most"
        axis, pending, entangled = {q: i + 1 for i, q in enumerate(active)}, {}, False
        state = functools.reduce(
            np.multiply.outer, [np.array([1.0, 0, 0, 1])] * len(active), np.ones(len(values))
        )

        def apply(matrices, qubits):
            axes, front = [axis[q] for q in qubits], range(1, len(qubits) + 1)
            moved = np.moveaxis(state, axes, front)
            return np.moveaxis(
                (matrices @ moved.reshape(len(values), 4 ** len(qubits), -1)).reshape(moved.shape),
                front,
                axes,
            )

        def angles(step):
            angle = {"sx": np.pi / 2, "x": np.pi}.get(step.name) or step.params[0]
            if angle in column:
                return values[:, column[angle]].astype(float)
            if not getattr(angle, "parameters", ()):
                return np.full(len(values), float(angle))
            return np.array(
                [float(angle.bind({p: row[column[p]] for p in angle.parameters})) for row in values]
            )

        for name, qubits, step in steps:
            if name != "barrier" and qubits[0] not in active:
                # Its qubits wait while another island has gates.
                entangled |= len(qubits) == 2
            elif name in ("cz", "rzz"):
                pair = tuple(sorted(qubits))
                each, index = np.unique(
                    angles(step) if name == "rzz" else np.zeros(len(values)), return_inverse=True
                )
                before = np.einsum(
                    "...ab,...cd->...acbd", *(pending.pop(q, np.eye(4)) for q in pair)
                ).reshape(-1, 16, 16)
                state, entangled = (
                    apply(np.array([self.gate(name, pair, a) for a in each])[index] @ before, pair),
                    True,
                )
            elif name == "barrier" and entangled:
                pending, entangled = (
                    {q: self.wait(q) @ pending.get(q, np.eye(4)) for q in active},
                    False,
                )
            elif name not in ("barrier", "delay", "measure", "id"):
                assert name in ("rz", "sx", "x", "rx"), f"this chip has no {name}"
                pending[qubits[0]] = _turn(2 * (name == "rz"), angles(step)) @ pending.get(
                    qubits[0], np.eye(4)
                )
        for qubit, matrices in pending.items():
            state = apply(matrices, [qubit])
        state = np.moveaxis(state, [axis[q] for q in measured], range(1, len(measured) + 1))
        parities = state[
            (slice(None), *[slice(0, 4, 3)] * len(measured), *[0] * (len(active) - len(measured)))
        ]
        return (
            parities.reshape(len(values), -1) @ hadamard(2 ** len(measured)) / 2 ** len(measured)
        ).clip(0)


def _turn(axis, angles):
    i, j = (axis + 1) % 3 + 1, (axis + 2) % 3 + 1
    matrix = np.tile(np.eye(4), (len(angles), 1, 1))
    matrix[:, i, i] = matrix[:, j, j] = np.cos(angles)
    matrix[:, j, i], matrix[:, i, j] = np.sin(angles), -np.sin(angles)
    return matrix
