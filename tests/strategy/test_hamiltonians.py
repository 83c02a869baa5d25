"""Grouping many terms into bases, and planning them."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical import pool
from qiskit_stpec.logical.pool import FaultPool, term_images
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.parts import circuit as circuit_part
from qiskit_stpec.spacetime.cones import signatures
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import to_codes
from qiskit_stpec.strategy import candidates
from qiskit_stpec.strategy.bases import group_terms
from tests.support.common import exact, layered, sigmas, simulated
from tests.support.runs import shots_so_far
from tests.support.small_cases import ising
from tests.support.symmetric import DATA, bonds, molecule, operator

H4, ENERGY = molecule(DATA / "h4.json")
WITH_SYMMETRIES = generate_edpec_pass_manager(checks="symmetries")


@pytest.mark.parametrize("width", [5, 70])
def test_each_term_is_in_one_group_that_one_basis_can_read(width):
    rng = np.random.default_rng(width)
    terms = (rng.integers(1, 4, (300, width)) * (rng.random((300, width)) < 3 / width)).astype("u1")
    groups = group_terms(terms, rng.random(300))
    assert sorted(np.concatenate(groups)) == list(range(300))
    assert len(groups) < 150
    assert all(len(set(letters) - {0}) < 2 for group in groups for letters in terms[group].T)


def test_a_term_joins_the_heaviest_group_that_can_read_it():
    terms = np.array([to_codes(letters) for letters in ("XI", "ZI", "IZ")])
    for squares, expected in ([4, 9, 1], [[1, 2], [0]]), ([9, 4, 1], [[0, 2], [1]]):
        assert [group.tolist() for group in group_terms(terms, np.array(squares))] == expected


def test_shared_cones_are_those_of_a_sweep_for_each_term(monkeypatch):
    monkeypatch.setattr("qiskit_stpec.logical.pool._TERMS_AT_ONCE", 70)
    circuit, rng = WITH_SYMMETRIES.run(H4), np.random.default_rng(0)
    frame, noise = build_frame(layered(circuit)), model_of(synthetic_noise(circuit))
    terms = (rng.integers(1, 4, (150, 8)) * (rng.random((150, 8)) < 0.2)).astype(np.uint8)
    picked = terms[rng.permutation(150)[:40]]
    found = TermFaults.of(FaultPool(frame, noise, terms, False), "Z" * 8, (), picked, 0)
    expected = signatures(frame, found.table, term_images(frame, picked))[found.faults.rows] != 0
    assert 0.1 < expected.mean() < 0.9
    assert (found.cones == expected).all()


def test_the_energy_of_h4_uses_both_spin_parities():
    isa = WITH_SYMMETRIES.run(H4)
    estimator, truth = simulated(synthetic_noise(isa)), exact(H4, [ENERGY])
    job = estimator.run([(isa, ENERGY)], precision=0.02)
    result = job.result()[0]
    assert result.metadata["symmetries"] == "Z0 Z1 Z2 Z3; Z4 Z5 Z6 Z7"
    assert result.metadata["symmetry_savings"] > 1.1
    assert sigmas(result, truth) < 4
    raw = simulated(synthetic_noise(isa), order=0).run([(H4, ENERGY)], precision=0.02).result()[0]
    assert sigmas(raw, truth) > 4


@pytest.mark.parametrize("letter", "XYZ")
def test_free_qubits_are_measured_for_the_parity_that_the_term_allows(letter):
    circuit = QuantumCircuit(4)
    circuit.h([0, 2])
    circuit.cx([0, 2], [1, 3])
    for pair in bonds(4) * 4:
        circuit.rxx(0.3, *pair)
        circuit.ryy(0.2, *pair)
        circuit.rzz(0.5, *pair)
    isa, term = WITH_SYMMETRIES.run(circuit), operator([(2 * letter, [0, 1], 1)], 4)
    plan = simulated(synthetic_noise(isa, 5)).plan([(isa, term)])[0]
    assert plan.symmetries == " ".join(f"{letter}{qubit}" for qubit in range(4))


def test_a_run_that_is_far_too_costly_is_refused_with_its_cause():
    with pytest.raises(EDPECError, match=r"(?s)max_shots.*two-qubit gates.*total rate"):
        simulated(synthetic_noise(H4)).run([(H4, ENERGY)], precision=1e-4)


def many_terms(width, count):
    """Random terms on four neighbouring qubits, which need many bases."""
    rng = np.random.default_rng(1)
    terms = [("".join(rng.choice(list("XYZ"), 4)), range(2, 6), 1 / count) for _ in range(count)]
    return SparsePauliOp.from_sparse_list(terms, width).simplify()


def test_many_bases_are_shaded_only_if_that_saves_on_their_largest_terms():
    def overheads(angle):
        circuit = ising(8, 6, angle, angle)
        pub, noise = (circuit, many_terms(8, 60)), synthetic_noise(circuit, 4)
        estimators = (simulated(noise, shading=s, validation=False) for s in (False, "bounded"))
        return [estimator.plan([pub], 0.05)[0].overhead for estimator in estimators]

    unshaded, shaded = overheads(0.02)
    assert shaded < unshaded / 1.5
    unshaded, shaded = overheads(0.8)
    assert shaded == unshaded


def test_bases_share_their_tables_and_skip_a_check_that_does_not_pay(monkeypatch):
    circuit = ising(8, 2, 0.8, 0.8)
    circuit.add_bits([Qubit()])
    circuit.cz(7, 8)
    tables, made = [], pool.CheckedFaults
    monkeypatch.setattr(pool, "CheckedFaults", lambda *given: tables.append(given) or made(*given))
    searched, mixture = [], candidates.cheaper_mixture
    monkeypatch.setattr(
        candidates, "cheaper_mixture", lambda *given: searched.append(1) or mixture(*given)
    )
    # The guess has joint readout flips, which make a table depend on the letters beside a check.
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit)))
    (plan,) = estimator.plan([(circuit, many_terms(9, 60))], 0.1)
    bases = re.search(r"No check is used in (\d+) of \1 bases", str(plan))
    assert len(tables) < len(searched) < int(bases[1]) / 2


def test_an_allowance_for_rare_signs_does_not_buy_a_large_round(monkeypatch):
    isa = WITH_SYMMETRIES.run(H4)

    def second_round():
        job = simulated(synthetic_noise(isa), 1).run([(isa, ENERGY)], precision=0.02)
        job._run.collect(until=lambda: len(job._run.manifest.rounds) > 1)
        return shots_so_far(job)[0]

    usual = second_round()
    monkeypatch.setattr(circuit_part, "lasting_variances", lambda found, _: found.cell_variances)
    assert 2 * usual < second_round()
