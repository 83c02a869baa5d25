"""Every run gives its raw values, and a reanalysis answers what its corrections allow."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import EDPECError, EDPECJob, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.noise.physical import PhysicalNoise
from qiskit_stpec.parts import raw as raw_parts
from tests.support.common import budget, exact, gate_noise, quiet, sigmas, simulated
from tests.support.small_cases import ising, pauli
from tests.support.symmetric import bonds, xxz_chain

RAW = {"order": 0, "post_select": False}


def apart(first, second):
    return np.abs(first.data.evs - second.data.evs) / np.hypot(first.data.stds, second.data.stds)


def random_run(seed):
    """A circuit that conserves ∏Z and may have an ancilla, with bad readout and random options."""
    rng = np.random.default_rng(seed)
    size, ancilla = int(rng.integers(3, 5)), bool(rng.integers(2))
    circuit = QuantumCircuit(size + ancilla)
    circuit.x(rng.choice(size, 2, replace=False).tolist())
    for _ in range(rng.integers(2, 7)):
        for bond in bonds(size):
            circuit.rxx(rng.uniform(0.05, 0.3), *bond)
        if ancilla:
            circuit.cx(size - 1, size)
            circuit.rz(rng.uniform(0.2, 1), size)
            circuit.cx(size - 1, size)
    checks = ["symmetries", ["I" * ancilla + "Z" * size], "auto"][seed % 3]
    isa = generate_edpec_pass_manager(checks=checks).run(circuit)
    flips = dict(enumerate(rng.uniform(0.02, 0.05, isa.num_qubits).tolist()))
    noise = PhysicalNoise(synthetic_noise(isa, rng.uniform(1, 4), seed).layers, readout=flips)
    options = {"order": [1, 2, "exact", "auto"][rng.integers(4)], "light_cone": rng.random() < 0.8}
    options["shading"] = [False, "bounded", "estimated"][rng.integers(3) * options["light_cone"]]
    return (isa, [pauli("Z", [q], isa.num_qubits) for q in range(2)]), noise, options


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 60))]
)
def test_a_saved_run_gives_the_raw_values_of_a_run_at_order_0(seed, tmp_path):
    pub, noise, options = random_run(seed)
    with quiet():
        simulated(noise, seed, **options, **budget(600, 16)).run([pub]).save(tmp_path / "run")
        job = EDPECJob.load(tmp_path / "run")
        raw, selected = job.reanalyse(**RAW), job.reanalyse(order=0)
        direct = simulated(noise, seed + 100, **RAW, **budget(600, 16)).run([pub]).result()[0]
        assert np.array_equal(job.reanalyse().data.evs, job.result()[0].data.evs)
    # An uncorrected readout would be 4 to 10% off.
    assert apart(raw, direct).max() < 4 and raw.data.stds.max() < 0.025
    assert np.isfinite(selected.data.stds).all()


@pytest.mark.parametrize("checks", [["ZZZZ"], "symmetries"])
def test_the_readout_of_a_symmetrys_qubits_is_corrected_in_raw_values(checks):
    circuit, observable = xxz_chain(4, 10, 0.03)
    isa = generate_edpec_pass_manager(checks=checks).run(circuit)
    noise = PhysicalNoise(synthetic_noise(isa, 3).layers, readout=dict.fromkeys(range(4), 0.04))
    with quiet():
        job = simulated(noise, **budget(2000, 16)).run([(isa, observable)])
        direct, uncorrected = (
            simulated(noise, 2, **RAW, **budget(2000, 16), measure_mitigation=trex)
            .run([(isa, observable)])
            .result()[0]
            for trex in (True, False)
        )
    assert len(job.result()[0].metadata["checks"]) == 2
    raw = job.reanalyse(**RAW)
    assert apart(raw, direct) < 3.5 < apart(raw, uncorrected)


def test_a_run_whose_every_randomization_has_corrections_buys_some_without(monkeypatch):
    circuit = ising(8, 10, 0.3, 0.2)
    noise, pub = gate_noise(bonds(8), {"XI": 0.004, "IX": 0.004, "ZZ": 0.05}), (circuit, "IIIZIIII")

    def run(**options):
        with quiet():
            job = simulated(noise, shading=False, **budget(100, 32), **options).run([pub])
            return job.result()[0], job.reanalyse(**RAW)

    (mitigated, raw), (direct, _) = run(), run(**RAW)
    assert apart(raw, direct) < 4 and raw.data.stds < 0.07
    monkeypatch.setattr(raw_parts, "_ENOUGH", 0)
    without, poor = run()
    assert not poor.data.stds < 0.1
    assert mitigated.metadata["shots"] == without.metadata["shots"]


def test_the_runs_own_question_gets_the_runs_own_answer():
    chain = IsingLattice.from_edges([(q, q + 1) for q in range(5)])
    circuit, sites = chain.circuit(1), chain.site_observables()[:2]
    with quiet():
        job = simulated(synthetic_noise(circuit, scale=8)).run([(circuit, sites)], precision=0.05)
        own = job.result()[0].data
        for again in job.reanalyse(), job.reanalyse(sites), job.reanalyse(pub="all")[0]:
            assert again.data.evs == pytest.approx(own.evs, abs=1e-12)
            assert again.data.stds == pytest.approx(own.stds, abs=1e-12)


def test_a_refusal_names_terms_that_are_answered():
    circuit = ising(6, 1, 0.5, 0.4)
    job = simulated(synthetic_noise(circuit, 3), shading=False).run([(circuit, "IIIIZZ")])
    with pytest.raises(EDPECError, match=r"The term Z5 .* do give") as refusal:
        job.reanalyse("ZIIIII")
    for name in re.search(r"do give (.*?)\.", str(refusal.value))[1].split(", "):
        qubits = [int(word[1:]) for word in name.split()]
        term = pauli("Z" * len(qubits), qubits, 6)
        assert sigmas(job.reanalyse(term), exact(circuit, [term])) < 4
    assert np.isfinite(job.reanalyse("ZIIIII", **RAW).data.stds)
    with pytest.raises(EDPECError, match="Its bases are Z0 Z1 Z2 Z3 Z4 Z5"):
        job.reanalyse("IIIIIX")


def test_a_term_in_the_shade_is_answered_at_the_tolerance_that_its_refusal_names():
    circuit, far = ising(4, 4, 0.3, 0.3), "ZIII"
    job = simulated(synthetic_noise(circuit, 4)).run([(circuit, "IIIZ")], precision=0.02)
    with pytest.raises(EDPECError, match="bias_tolerance=") as refusal:
        job.reanalyse(far)
    tolerance = float(re.search(r"bias_tolerance=(\S+)", str(refusal.value))[1])
    with pytest.raises(EDPECError, match="do not cover"):
        job.reanalyse(far, bias_tolerance=0.8 * tolerance)
    with quiet():
        result = job.reanalyse(far, bias_tolerance=tolerance)
    bias = result.metadata["bias_estimates"]
    assert 0.8 * tolerance < bias <= tolerance
    assert abs(result.data.evs - exact(circuit, [far])) < bias + 3 * result.data.stds
