"""Each fault's influence, against the exact change that it makes to a term."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical.pool import term_images
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime import influence, propagation
from qiskit_stpec.spacetime.centring import centre, unknown_angles
from qiskit_stpec.spacetime.faults import list_faults
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import to_codes
from tests.support.common import layered
from tests.support.small_cases import heisenberg, ising, mediated, mirror, variational
from tests.support.transfer import Transfer, placed

TERMS = ["".join(letters) for letters in product("IXYZ", repeat=3)][1:]
CIRCUITS = {
    "ising": lambda: ising(3, 3, 0.25, 0.2),
    "tilted": lambda: ising(3, 2, 0.3, 1.4, 0.6),
    "heisenberg": lambda: heisenberg(3, 1, 0.3),
    "variational": lambda: variational(3, 2, 0.25, np.random.default_rng(1)),
    "mirror": lambda: mirror(3, 1, 0.5, 0.3),
    "reset": lambda: mediated(2, 2, 0.3, 0.3, reset_every=1),
}


def tabulate(circuit, angles=None):
    own = layered(circuit)
    table = list_faults(own, model_of(synthetic_noise(circuit)), "ZZZ", ())
    return centre(build_frame(own), unknown_angles(own) if angles is None else angles), table


def bounds_of(centred, table):
    bound = influence.InfluenceBound(centred, table)
    images = term_images(centred.frame, np.array([to_codes(term) for term in TERMS]))
    return bound.of_operator(images) * bound.of_state(np.ones(len(table), bool))[:, None]


def changes(circuit, table, rows, others=()):
    """Half of what each of some faults does to every term, beside some other faults."""
    transfer, faults = Transfer(circuit), placed(table, 3)
    base = [faults[row] for row in others]
    values = [transfer.state(certain=[*base, faults[row]]) for row in rows]
    return (transfer.state(certain=base) - values).reshape(len(rows), -1)[:, 1:] / 2


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_bound_holds_whatever_else_occurs_and_is_nearly_met(name, monkeypatch):
    circuit, rng = CIRCUITS[name](), np.random.default_rng(0)
    centred, table = tabulate(circuit)
    bounds, rows = bounds_of(centred, table), rng.permutation(len(table))[:30]
    exact = np.abs([changes(circuit, table, rows, rng.choice(len(table), k)) for k in (0, 3)])
    assert (exact <= bounds[rows] + 1e-7).all()
    partial = (bounds[rows] > 1e-3) & (bounds[rows] < 0.6)
    assert (exact.max(axis=0)[partial] / bounds[rows][partial]).max() > 0.7
    # Paths that turn straight back are allowed where axes have many neighbours.
    monkeypatch.setattr(influence, "_MOST_NEIGHBOURS", 0)
    assert (bounds <= bounds_of(centred, table) + 1e-6).all()


def test_one_envelope_covers_every_point_of_a_sweep_and_sees_small_angles_as_small():
    field = Parameter("field")
    circuit, values = ising(3, 2, 0.2, field + np.pi / 2), [-0.1, 0.05, 0.2]
    angles = np.array(
        [
            [
                a if isinstance(a, float) else a.bind_all({field: value})
                for a in layered(circuit).angles
            ]
            for value in values
        ]
    )
    centred, table = tabulate(circuit, angles)
    assert centred.sizes == pytest.approx(0.2)
    bounds, rows = bounds_of(centred, table), np.arange(0, len(table), 5)
    anywhere = bounds_of(*tabulate(circuit))
    for value in *values, 0.9:
        exact = np.abs(changes(circuit.assign_parameters([value]), table, rows))
        assert (exact <= bounds[rows] + 1e-7).all() == (value in values)
        assert (exact <= anywhere[rows] + 1e-7).all()


@pytest.mark.parametrize("name", ["tilted", "variational", "reset"])
def test_a_propagation_that_keeps_every_pauli_gives_each_faults_exact_shift(name):
    circuit = CIRCUITS[name]()
    centred, table = tabulate(circuit)
    rows = np.arange(0, len(table), 5)
    exact, propagator = changes(circuit, table, rows), propagation.Propagator(centred.frame, 1000)
    images, locations = table.combine(centred.frame.images), table.locations(centred.frame.circuit)
    for term in "ZII", "XYI", "IZZ":
        given = to_codes(term), centred.angles[0], images[rows], locations[rows]
        shifts = propagator.estimate(*given).shifts
        assert shifts == pytest.approx(exact[:, TERMS.index(term)], abs=1e-6)


def test_the_share_is_the_mean_shift_of_a_mirror_circuit():
    circuit = mirror(3, 2, 0.5, 0.4)
    centred, table = tabulate(circuit)
    images, locations = table.combine(centred.frame.images), table.locations(centred.frame.circuit)
    shares, *_ = propagation.Propagator(centred.frame, 1000).estimate(
        to_codes("ZII"), centred.angles[0], images, locations
    )
    # Averaged over the term's eigenstates as inputs, with the sign of each, the shift is the share.
    rows, exact = np.arange(0, len(table), 23), []
    for flipped in product([0, 1], repeat=3):
        start = QuantumCircuit(3)
        start.rx(np.pi, [q for q in range(3) if flipped[q]] or [0, 0])
        shifts = changes(start.compose(circuit), table, rows)[:, TERMS.index("ZII")]
        exact.append(shifts * (-1) ** flipped[0])
    assert shares[rows] == pytest.approx(np.mean(exact, axis=0), abs=1e-6)


def test_resampling_keeps_the_shares_of_a_sum_that_outgrows_it():
    circuit = ising(8, 8, 0.7, 0.6)
    centred, table = tabulate(circuit)
    images, locations = table.combine(centred.frame.images), table.locations(centred.frame.circuit)
    full, few = (
        propagation.Propagator(centred.frame, size)
        .estimate(to_codes("IIIXIIII"), centred.angles[0], images[::7], locations[::7])
        .shares
        for size in (1000, 20)
    )
    assert (few != full).any()
    assert few.sum() == pytest.approx(full.sum(), rel=0.15)


def test_a_fault_that_cuts_a_path_is_not_charged_for_what_lies_beyond(monkeypatch):
    centred, table = tabulate(ising(3, 4, 0.2, 0.2))
    bounds, both = bounds_of(centred, table), influence.InfluenceBound._for_rotations
    monkeypatch.setattr(influence.InfluenceBound, "_for_rotations", lambda *a: both(*a)[:1])
    assert (bounds < 0.8 * bounds_of(centred, table)).any()
