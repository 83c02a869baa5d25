"""A run meets its precision or says why not, and the remedy that it names works."""

import numpy as np
import pytest
from pydantic import ValidationError
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.budget import tuning
from qiskit_stpec.library import synthetic_noise
from tests.support.cloud import Chip
from tests.support.common import (
    exact,
    modelled_stds,
    overspends,
    quiet,
    quietly,
    quietly_all,
    sigmas,
    simulated,
)
from tests.support.hardware import GIVEN, PUB, estimator_on, right
from tests.support.runs import shots_so_far


def pair(qubits, depth):
    circuit = QuantumCircuit(4)
    for _ in range(depth):
        circuit.rx(0.3, qubits)
        circuit.cz(*qubits)
    return circuit


def layer(qubits, rate):
    generators = [[pauli, qubits, rate] for pauli in ("XI", "IX", "YY")]
    return {"gate": "cz", "pairs": [qubits], "generators": generators}


NOISE = PhysicalNoise([layer([0, 1], 0.003), layer([2, 3], 0.08)])
GOOD = pair([0, 1], 4), "IIIZ"


def test_a_hopeless_pub_stops_alone():
    pubs = [(*GOOD, None, 0.002), (pair([2, 3], 30), "IZII", None, 0.02)]
    good, bad = quietly_all(EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1}), pubs)
    assert good.data.stds <= 0.0022 and sigmas(good, exact(GOOD[0], GOOD[1:])) < 4
    assert not good.metadata["warnings"]
    assert any("miss the precision" in text for text in bad.metadata["warnings"])
    assert bad.metadata["total_shots"] < 1_000_000


def test_error_bars_that_rest_on_rare_events_reach_the_precision():
    circuit = QuantumCircuit(3)
    circuit.x([0, 1])
    circuit.cswap(0, 1, 2)
    isa = generate_edpec_pass_manager().run(circuit)
    sites = [SparsePauliOp.from_sparse_list([(p, [q], 1)], 3) for p in "XZ" for q in range(3)]
    estimator = simulated(synthetic_noise(isa))
    results = [quietly(estimator, (isa, sites), 0.015) for _ in range(8)]
    assert np.max([modelled_stds(result) for result in results]) < 1.2 * 0.015


def test_a_plan_with_too_little_left_for_a_round_does_not_end_the_run(monkeypatch):
    # The first round leaves a few shots of the plan, and the noise is far above the guess.
    monkeypatch.setattr(tuning, "SPENT", 1)
    device = PauliNoiseSimulator(PhysicalNoise([layer([0, 1], 0.04)]), 1)
    job = EDPECEstimator(device, {"seed": 1}).run([GOOD], precision=0.02)
    manifest = job._run.manifest
    manifest.plans[:] = shots_so_far(job) + 10
    assert job.result()[0].data.stds <= 0.022


def missed(job, reason):
    with pytest.warns(EDPECWarning) as caught:
        result = job.result()[0]
    (text,) = (str(w.message) for w in caught if "miss the precision" in str(w.message))
    assert reason in text
    return result


@pytest.mark.parametrize("cap", [{"max_shots": 9000}, {"max_qpu_seconds": 3}])
def test_a_cap_holds_until_resubmit_is_given_a_higher_one(cap):
    job = simulated(NOISE, adaptive=True, **cap).run([GOOD], precision=0.003)
    missed(job, "pass a higher cap to resubmit")
    ids = job.job_ids
    job.resubmit()
    assert job.job_ids == ids
    with pytest.raises(ValidationError):
        job.resubmit(max_shots=-1)
    job.resubmit(**{name: 100 * value for name, value in cap.items()})
    assert job.result()[0].data.stds <= 0.0033


def test_resubmit_goes_on_after_the_most_rounds(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_ROUNDS", 1)
    job = simulated(NOISE).run([GOOD], precision=0.003)
    missed(job, "its most rounds. resubmit() tops it up")
    monkeypatch.undo()
    job.resubmit()
    assert job.result()[0].data.stds <= 0.0033


@pytest.mark.filterwarnings("ignore:.*disagree")
@pytest.mark.parametrize("adaptive", ["auto", False])
@overspends
def test_a_run_in_job_mode_is_topped_up_only_if_asked_and_allowed(cloud, adaptive):
    backend, api = cloud
    # The model is right for the shots that the filter keeps, and the plan does not know how few.
    api.chip = Chip(scale=3, leakage={2: 0.97})
    options = {**GIVEN, "leakage_filter": "node", "adaptive": adaptive, "validation": False}
    with quiet():
        job = estimator_on(backend, **options).run([PUB])
    if not adaptive:
        missed(job, "adaptive=False allows no further")
        job.resubmit()
        assert len(api.jobs) == 1
        return
    # Another process has only the ids, and spends nothing until it is asked to.
    recovered = EDPECJob.recover(job.job_ids, backend.service)
    missed(recovered, "resubmit(mode) tops it up")
    assert len(api.jobs) == 1
    recovered.resubmit(backend)
    for each in recovered, job:
        assert right(result := each.result()) and np.max(result[0].data.stds) <= 0.033
        assert result[0].metadata["rounds"] > 1


@pytest.mark.parametrize("cap", [{"max_shots": 9000}, {"max_qpu_seconds": 4}])
def test_a_run_that_learns_names_the_cap_that_stopped_it_also_once_it_is_loaded(cap, tmp_path):
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1, "adaptive": True} | cap)
    (job := estimator.run([GOOD], precision=0.003)).save(tmp_path / "run.stpec")
    for each in job, EDPECJob.load(tmp_path / "run.stpec"):
        missed(each, "under {}={}".format(*cap, *cap.values()))
