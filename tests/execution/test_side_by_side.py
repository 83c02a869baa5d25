"""Joining copies and dividing a circuit keep every copy's exact distribution."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_stpec.execution.experiment import Outcomes
from qiskit_stpec.execution.side_by_side import Islands, divide, islands_of, join
from qiskit_stpec.noise.layer import RZZ
from qiskit_stpec.spacetime.circuit import RZZ_OPENING, Layer
from qiskit_stpec.spacetime.places import Places
from tests.execution.cases import exact_distribution, random_experiment, random_skeleton, unpacked


def with_rzz(rng, experiment, slot):
    """The experiment with nothing but a Z rotation on each second wire in a slot."""
    circuit = experiment.circuit
    seconds = circuit.layers[slot].wires[1]
    kept = circuit.rotations[:, 0] != slot
    rotations = np.r_[circuit.rotations[kept], [[slot, wire, 1] for wire in seconds]]
    angles = np.r_[np.array(circuit.angles)[kept], rng.uniform(-3, 3, len(seconds))]
    order, cliffords = np.argsort(rotations[:, 0], kind="stable"), circuit.cliffords.copy()
    cliffords[slot] = 0
    circuit = replace(
        circuit, cliffords=cliffords, rotations=rotations[order], angles=tuple(angles[order])
    )
    return replace(experiment, circuit=circuit)


def distribution(experiment):
    """With an axis for each record. An rzz gate is the two CX that it is held as."""
    layers = tuple(replace(each, gate=each.action) for each in experiment.circuit.layers)
    plain = replace(experiment, circuit=replace(experiment.circuit, layers=layers))
    return exact_distribution(plain, 0).reshape([2] * len(plain.circuit.record_wires)).T


def copies_of(seed):
    rng = np.random.default_rng(seed)
    pair = ((0, 1),) if seed % 2 else ((1, 2),)
    layers = [Layer("cx", ((2, 0),)), Layer(RZZ_OPENING, pair), Layer(RZZ, pair)]
    layers += [Layer(("measure", "reset")[seed % 3 == 0], ((seed % 3,),)), Layer("cz", ((0, 2),))]
    first = with_rzz(rng, random_experiment(rng, random_skeleton(rng, (2, 3, 5), layers, 8), 1), 2)
    drawn = (random_experiment(rng, first.circuit, 1, 0.5).insertions for _ in range(2))
    copies = [replace(first, insertions=own, sent=rng.random(1)) for own in drawn]
    return copies, Places(((2, 3, 5), tuple(rng.permutation([0, 4, 7]).tolist())))


@pytest.mark.parametrize("seed", range(8))
def test_each_copy_of_a_wide_experiment_does_what_it_would_do_alone(seed):
    copies, places = copies_of(seed)
    wide, records = join(copies, places), places.lay_out(copies[0].circuit).records
    alone = np.multiply.outer(*map(distribution, copies))
    np.testing.assert_allclose(distribution(wide).transpose(records.ravel()), alone, atol=1e-12)
    on = [[places.rows[k][w] for w in copies[0].circuit.layers[2].pairs[0]] for k in range(2)]
    sent = {tuple(sorted(pair)): copy.sent[0] for pair, copy in zip(on, copies, strict=True)}
    assert dict(zip(wide.circuit.rzz_gates.pairs, wide.sent, strict=True)) == sent


@pytest.mark.parametrize("seed", range(4))
def test_the_islands_of_an_experiment_give_its_distribution(seed):
    wide = join(*copies_of(seed))
    islands = divide(wide, islands_of(wide.circuit, ()))
    records = np.concatenate([island.records for island in islands])
    apart = np.multiply.outer(*(distribution(island.experiment) for island in islands))
    np.testing.assert_allclose(distribution(wide).transpose(records), apart, atol=1e-12)
    assert sorted(island.experiment.sent[0] for island in islands) == sorted(wide.sent)

    bits = np.random.default_rng(seed).random((1, 5, len(records))) < 0.5
    parts = [Outcomes.from_bools(bits[..., island.records]) for island in islands]
    (together,) = Islands([islands]).together(parts)
    np.testing.assert_array_equal(unpacked(together), bits.transpose(2, 0, 1))


def test_a_tie_keeps_two_parts_together():
    wide = join(*copies_of(0)).circuit
    assert [len(islands_of(wide, ties)) for ties in ([], [(0, 7), (5, 6)], [(0, 2)])] == [2, 2, 1]
