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
    EDPECWarning,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.execution.waiting import Progress
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical import pool
from qiskit_stpec.logical.pool import FaultPool, term_images
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.run.rounds import next_round
from qiskit_stpec.spacetime.cones import signatures
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.statistics import standings
from qiskit_stpec.strategy import menu, progress
from qiskit_stpec.strategy.grouping import group_terms
from tests.support.common import exact, layered, quiet, sigmas, simulated
from tests.support.small_cases import ising
from tests.support.symmetric import DATA, bonds, ising_chain, molecule, operator

H4, ENERGY = molecule(DATA / "h4.json")
WITH_SYMMETRIES = generate_edpec_pass_manager(checks="symmetries")


@pytest.mark.parametrize("width", [5, 70])
def test_each_term_is_in_one_group_that_one_basis_can_read(width):
    rng = np.random.default_rng(width)
    terms = (rng.integers(1, 4, (300, width)) * (rng.random((300, width)) < 3 / width)).astype("u1")
    groups = group_terms(terms, rng.random(300), np.ones((1, width), np.uint8), 0.8)
    assert sorted(np.concatenate(groups)) == list(range(300))
    assert len(groups) < 150
    assert all(len(set(letters) - {0}) < 2 for group in groups for letters in terms[group].T)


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
    assert result.metadata["total_shots"] < 755_000 / 5
    assert sigmas(result, truth) < 4
    raw = simulated(synthetic_noise(isa), order=0).run([(H4, ENERGY)], precision=0.02).result()[0]
    assert sigmas(raw, truth) > 4


def test_a_small_term_does_not_keep_a_large_one_from_its_symmetry():
    circuit = WITH_SYMMETRIES.run(ising_chain(4, 6)[0])
    noise = synthetic_noise(circuit, 6)
    lopsided, even = simulated(noise).plan(
        [(circuit, operator([("X", [1], 1), ("Z", [3], size)], 4)) for size in (0.02, 1)]
    )
    assert "weighs the shots in 1 of 2 bases" in repr(lopsided)
    assert "of 1 bases" in repr(even)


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


def test_a_hopeless_plan_says_why_before_its_bases_are_costed(monkeypatch):
    stages = []
    monkeypatch.setattr(progress, "tqdm", lambda bases, label, **_: stages.append(label) or bases)
    noise, pub = synthetic_noise(H4, 20), (H4, ENERGY)
    with pytest.raises(EDPECError, match=r"hopeless.*two-qubit gates.*total rate"):
        simulated(noise).run([pub], precision=1e-3)
    assert not stages
    with pytest.warns(EDPECWarning, match="hopeless") as caught:
        plan = simulated(noise).plan([pub], 1e-3)[0]
    assert stages
    assert "above max_shots" in repr(plan)
    assert 1e8 < float(str(caught[0].message).split("need over ")[1].split()[0]) < plan.shots


def many_terms(width, count):
    """Random terms on four neighbouring qubits, which need many bases."""
    rng = np.random.default_rng(1)
    terms = [("".join(rng.choice(list("XYZ"), 4)), range(2, 6), 1 / count) for _ in range(count)]
    return SparsePauliOp.from_sparse_list(terms, width).simplify()


def test_many_bases_are_not_refused_for_what_their_shading_would_save():
    circuit = ising(8, 12, 0.02, 0.02)
    pub, noise = (circuit, many_terms(8, 60)), synthetic_noise(circuit, 2)
    with quiet():
        unshaded, shaded = (
            simulated(noise, shading=kind, max_shots=None).plan([pub], 0.1)[0]
            for kind in (False, "bounded")
        )
    assert shaded.overhead < unshaded.overhead / 2
    with pytest.warns(EDPECWarning, match="hopeless") as caught:
        simulated(noise, shading=False, max_shots=1).plan([pub], 0.1)
    # Unshaded, this cap would still be hopeless.
    cap = int(float(str(caught[0].message).split("need over ")[1].split()[0]) / 2.5)
    assert simulated(noise, max_shots=cap).plan([pub], 0.1)[0].overhead == shaded.overhead


def test_bases_share_their_tables_and_skip_a_check_that_does_not_pay(monkeypatch):
    circuit = ising(8, 2, 0.8, 0.8)
    circuit.add_bits([Qubit()])
    circuit.cz(7, 8)
    tables, made = [], pool.CheckedFaults
    monkeypatch.setattr(pool, "CheckedFaults", lambda *given: tables.append(given) or made(*given))
    searched, mixture = [], menu.cheaper_mixture
    monkeypatch.setattr(
        menu, "cheaper_mixture", lambda *given: searched.append(1) or mixture(*given)
    )
    # The guess has joint readout flips, which make a table depend on the letters beside a check.
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit)))
    (plan,) = estimator.plan([(circuit, many_terms(9, 60))], 0.1)
    assert re.search(r"No check is used in ([34]\d) of \1 bases", str(plan))
    assert len(tables) < 10 and len(searched) == 16


def test_an_allowance_for_rare_signs_does_not_buy_a_large_round(monkeypatch):
    isa = WITH_SYMMETRIES.run(H4)

    def second_round():
        job = simulated(synthetic_noise(isa), 1).run([(isa, ENERGY)], precision=0.02)
        job._run.download(Progress(""))
        return next_round(job._run.reduction, job._run.device).shots_by_pub[0]

    usual = second_round()
    monkeypatch.setattr(standings, "_lasting_variances", lambda found, _: found.cell_variances)
    assert usual < 45_000 < 90_000 < second_round()
