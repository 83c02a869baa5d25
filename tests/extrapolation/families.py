"""Exact values against the gain, for families of circuits. Nothing here uses the package.

The prior's constants were chosen on the families in `TUNED`. Those in `HELD_OUT` set none.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.stats import unitary_group

# Chebyshev's nodes on 0 to 4. A polynomial through them gives a curve at any gain between.
NODES = 2 - 2 * np.cos(np.linspace(0, np.pi, 12))
SINGLE = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]
PAIRS = np.array([np.kron(a, b) for a in SINGLE for b in SINGLE])
ANTICOMMUTE = np.array([[not np.allclose(a @ b, b @ a) for b in PAIRS] for a in PAIRS], float)
CZ = np.diag([1, 1, 1, -1])
# The imperfect echo returns by other angles, so the package would not know it as a mirror.
MIRRORS = "mirror", "scrambled echo"
FERMIONS = "critical chain", "ordered chain", "field chain", "disordered chain", "hopping chain"
HELD_OUT = (
    "random gates", "localised", "all to all", "scrambled echo", "imperfect echo",
    "hopping chain", "clifford",
)  # fmt: skip
TUNED = (
    "ising", "kicked", "floquet", "heisenberg", "wall", "ansatz", "small ansatz", "qaoa",
    "time crystal", "mirror", "near clifford", "hubbard", *FERMIONS[:4],
)  # fmt: skip


class Curve(NamedTuple):
    """A sum of terms, whose values are shaped (terms, nodes). Its Σ|c| is 1."""

    family: str
    coefficients: np.ndarray
    values: np.ndarray
    typical: np.ndarray


def turn(letters, angle):
    return expm(-0.5j * angle * reduce(np.kron, [SINGLE["IXYZ".index(c)] for c in letters]))


def circuit_of(family, width, rng):
    """The input bits, and the blocks (pair, unitary), each of which noise follows."""
    half, draw, steps = width // 2, rng.uniform, int(rng.integers(6, 18))
    chain = [(q, q + 1) for start in (0, 1) for q in range(start, width - 1, 2)]
    ring = [*chain, (width - 1, 0)]
    ladder = [(i, j) for i, j in chain if j != half] + [(q, q + half) for q in range(half)]
    zero, neel, wall = [0] * width, [0, 1] * half, [0] * half + [1] * half
    a, b, kick, flip = draw(0.1, 0.4), draw(0.1, 0.5), draw(0.1, 1), draw(0.9, 1.8)
    fields, bonds = draw(-3, 3, width), draw(0.8, 2.4, (width, width))

    def brick(edges, count, gates, before=lambda *_: np.eye(2)):
        blocks, waiting = [], [np.eye(2)] * width
        for step in range(count):
            waiting = [before(step, q) @ w for q, w in enumerate(waiting)]
            for i, j in edges:
                for gate in gates(step, i, j):
                    blocks.append(((i, j), gate @ np.kron(waiting[i], waiting[j])))
                    waiting[i] = waiting[j] = np.eye(2)
        return blocks

    def ising(edges, count, coupling, field):
        return brick(edges, count, lambda *_: [turn("ZZ", coupling)], lambda *_: field)

    def exchange(letters, angle):
        return lambda *_: [turn(2 * letter, angle) for letter in letters]

    def ansatz(count, before):
        return brick(chain, count, lambda *_: [CZ], before)

    def undone(blocks):
        return [(pair, gate.conj().T) for pair, gate in blocks[::-1]]

    def echo(blocks, butterfly):
        return [*blocks, ((half - 1, half), butterfly), *undone(blocks)]

    def qaoa(edges, count):
        def mixer(step, _):
            return turn("X", -2 * b * (1 - step / count)) if step else turn("Y", np.pi / 2)

        return brick(edges, count, lambda s, *_: [turn("ZZ", 2.5 * a * (s + 1) / count)], mixer)

    def hubbard(_, i, j):
        return [turn("ZZ", 2 * b)] if j - i == half else exchange("XY", a)()

    def nearly_clifford(*_):
        return turn("XYZ"[rng.integers(3)], np.pi / 2 * rng.integers(4) + rng.normal(0, 0.15))

    short, medium = steps // 3 + 1, steps // 2 + 2
    every_pair = [(i, j) for i in range(width) for j in range(i)]
    bits, make = {
        "ising": (zero, lambda: ising(ladder, steps, a, turn("X", b))),
        "kicked": (zero, lambda: ising(ring, steps, np.pi / 2, turn("X", kick))),
        "floquet": (
            zero,
            lambda: ising(ladder, steps, np.pi / 3, turn("Z", 0.3) @ turn("X", flip)),
        ),
        "heisenberg": (neel, lambda: brick(chain, medium, exchange("XYZ", a))),
        "wall": (wall, lambda: brick(chain, steps, exchange("XY", 2 * a))),
        "ansatz": (
            zero,
            lambda: ansatz(short, lambda *_: turn("Z", draw(0, 6)) @ turn("Y", draw(0, 6))),
        ),
        "small ansatz": (neel, lambda: ansatz(steps, lambda *_: turn("Y", rng.normal(0, b)))),
        "qaoa": (zero, lambda: qaoa(ladder, 5)),
        "time crystal": (
            rng.integers(0, 2, width),
            lambda: brick(
                chain,
                steps,
                lambda _, i, j: [turn("ZZ", bonds[i, j])],
                lambda _, q: turn("Z", fields[q]) @ turn("X", np.pi - b),
            ),
        ),
        "mirror": (
            zero,
            lambda: echo(ising(ring, short, 2 * a + 0.4, turn("X", kick)), turn("ZI", 0.5)),
        ),
        "near clifford": (zero, lambda: ansatz(medium, nearly_clifford)),
        "hubbard": (neel[:half] + neel[1 : half + 1], lambda: brick(ladder, medium, hubbard)),
        "random gates": (
            zero,
            lambda: brick(chain, short - 1, lambda *_: [unitary_group.rvs(4, random_state=rng)]),
        ),
        "localised": (
            neel,
            lambda: brick(
                ring, short + 1, exchange("XYZ", 1.5 * a), lambda _, q: turn("Z", fields[q] / 2)
            ),
        ),
        "all to all": (zero, lambda: ising(every_pair, short, a / 2, turn("X", b + 0.2))),
        "scrambled echo": (
            zero,
            lambda: echo(
                ansatz(short, lambda *_: turn("Y", rng.normal(0, 0.8))), turn("XI", np.pi)
            ),
        ),
        "imperfect echo": (
            neel,
            lambda: (
                brick(chain, short, exchange("XY", 2 * a))
                + undone(brick(chain, short, exchange("XY", 1.8 * a)))
            ),
        ),
    }[family]
    return bits, make()


def damping_scale(typical, rng):
    """The factor on the noise that gives a term a typical damping from 0.3 to 3."""
    return np.exp(rng.uniform(np.log(0.3), np.log(3))) / typical


def dense_terms(family, width, rng):
    """Values and dampings from all Paulis, the terms to take alone, and how many are alike."""
    bits, blocks = circuit_of(family, width, rng)
    dephasing = np.where(np.isin(range(16), (3, 12, 15)), 4, 1)
    rates = {pair: rng.lognormal(0, 0.4) * rng.lognormal(0, 0.7, 16) for pair, _ in blocks}
    steps = []
    for pair, gate in blocks:
        matrix = np.einsum("aij,bji->ab", PAIRS, gate @ PAIRS @ gate.conj().T).real / 4
        decay = 2 * ANTICOMMUTE @ (rates[pair] * dephasing)
        steps.append(([1 + q for q in pair], matrix.astype("f"), decay.astype("f")))

    def by_pair(states, axes):
        return np.moveaxis(states, axes, [1, 2]).reshape(len(states), 16, -1)

    def restored(states, axes):
        return np.moveaxis(states.reshape(-1, *[4] * width), [1, 2], axes)

    def forward(gains):
        start = reduce(np.multiply.outer, [np.array([1, 0, 0, 1 - 2 * bit], "f") for bit in bits])
        states = np.repeat(start[None], len(gains), axis=0)
        for axes, matrix, decay in steps:
            noisy = np.exp(-np.outer(gains, decay)).astype("f")[:, :, None] * matrix
            states = restored(noisy @ by_pair(states, axes), axes)
        return states

    def term(letter, *sites):
        return tuple(letter * (q in sites) for q in range(width))

    ideal, mid = forward([0])[0], width // 2
    joint = np.abs(ideal) * (np.count_nonzero(np.indices(ideal.shape), axis=0) > 1)
    terms = [term(3, q) for q in range(mid + 1)] + [term(3, q, q + 1) for q in range(mid)]
    terms += [term(1, mid), term(2, 2), term(1, mid, mid + 1)]
    terms.append(np.unravel_index(joint.argmax(), ideal.shape))
    places = tuple(np.transpose(terms))
    back, typical = np.zeros((len(terms), *ideal.shape), "f"), 0
    back[(np.arange(len(terms)), *places)] = 1
    for axes, matrix, decay in steps[::-1]:
        back = by_pair(back, axes)
        typical = typical + np.einsum("tpr,tpr->tp", back, back) @ decay
        back = restored(matrix.T @ back, axes)
    scale = damping_scale(typical[mid - 1], rng)
    values = forward(NODES * scale)[(slice(None), *places)].T.astype(float)
    return values, typical * scale, [mid - 1, 0, mid + 2, 2 * mid, -4, -3, -2, -1], mid + 1


def fermion_terms(family, width, rng):
    """The same for free fermions. Each bilinear is one Pauli, so Pauli noise is exact."""
    count, size, modes = int(rng.integers(8, 26)), 2 * width, np.arange(2 * width)
    field = rng.uniform(0.2, 1.2) * (1 + ("disordered" in family) * rng.uniform(-0.8, 0.8, width))
    bond = field.mean() * {"critical chain": 1, "ordered chain": 1.5}.get(family, 0.6)
    layers = [[(2 * q, 2 * q + 1, field[q]) for q in range(width)]]
    layers.append([(2 * q + 1, 2 * q + 2, bond) for q in range(width - 1)])
    filled = np.ones(width)
    if family == "hopping chain":
        bonds = [range(start, size - 2, 4) for start in (0, 2)]
        layers = [[t for k in ks for t in ((k + 1, k + 2, bond), (k + 3, k, bond))] for ks in bonds]
        filled = np.resize([1, 1, -1], width)
    step = np.eye(size)
    for i, j, angle in (each for layer in layers for each in layer):
        cos, sin = np.cos(angle), np.sin(angle)
        step[[i, j]] = np.array([[cos, sin], [-sin, cos]]) @ step[[i, j]]
    before = np.r_[0, np.cumsum(rng.lognormal(0, 0.4, width))]
    first, last = np.minimum.outer(modes, modes) // 2, np.maximum.outer(modes, modes) // 2
    decay = before[last + 1] - before[first] + 0.5
    terms = [(k, k + 1) for k in range(0, size, 6)]
    sites, mid = len(terms), width // 2 * 2
    terms += [(mid + 1, mid + 2), (mid, mid + 3), (mid + 1, mid + 4)]
    left, right = np.transpose(terms)
    u, v, typical = np.eye(size)[left], np.eye(size)[right], 0
    for _ in range(count):
        typical = typical + ((u**2 @ decay) * v**2 - ((u * v) @ decay) * u * v).sum(axis=1)
        u, v = u @ step, v @ step
    scale = damping_scale(typical[sites // 2], rng)
    state = np.kron(np.diag(filled), [[0, 1], [-1, 0]])
    losses = np.exp(-scale * NODES[:, None, None] * decay)
    for _ in range(count):
        state = step @ state @ step.T * losses
    return state[:, left, right].T, typical * scale, [sites // 2, 1, -3, -2, -1], sites


def clifford_terms(width, rng):
    """The same for the stabilisers of a random Clifford circuit, each of which is one path."""
    letters, typical = 3 * np.eye(width, dtype=int), 0
    for layer in range(int(rng.integers(4, 14))):
        for site in range(width):
            letters[:, site] = np.r_[0, rng.permutation(3) + 1][letters[:, site]]
        # A letter's two bits are its X part and its Z part.
        left = np.arange(layer % 2, width - 1, 2)
        letters[:, left] ^= 2 * (letters[:, left + 1] & 1)
        letters[:, left + 1] ^= 2 * (letters[:, left] & 1)
        typical = typical + (letters > 0) @ rng.lognormal(0, 0.6, width)
    typical = typical * damping_scale(np.median(typical), rng)
    return np.exp(-np.outer(typical, NODES)), typical, [0, 7, 20, 33, 46], width


def curves_of(family, seed, width=8):
    """Some single terms, the mean of like terms, two unlike ones, and all with random weights."""
    rng = np.random.default_rng([seed, *family.encode()])
    if family == "clifford":
        values, typical, alone, alike = clifford_terms(60, rng)
    elif family in FERMIONS:
        values, typical, alone, alike = fermion_terms(family, 60, rng)
    else:
        values, typical, alone, alike = dense_terms(family, width, rng)
    each = np.eye(len(values))
    unlike = each[typical.argmin()] + each[typical.argmax()]
    aligned = np.copysign(1, values[:alike, 0]) @ each[:alike]
    for row in *each[alone], aligned, unlike, rng.normal(size=len(each)):
        held = row != 0
        yield Curve(family, row[held] / np.abs(row).sum(), values[held], typical[held])
