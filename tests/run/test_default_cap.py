"""Without a word from the user, no run spends much on a device that bills."""

import re

import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Session

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    learn_noise,
)
from qiskit_stpec.library import synthetic_noise
from tests.execution.test_provider import pub_for
from tests.support.common import gadget, simulated
from tests.support.hardware import GIVEN, PUB, estimator_on, right
from tests.support.vendor import Vendor

LARGE = PUB[0], 100 * SparsePauliOp(PUB[1][0])


@pytest.mark.parametrize(
    "options", [{}, {"adaptive": True}, {"max_shots": None}, {"default_shots": 10**7}]
)
def test_a_run_that_expects_over_ten_minutes_is_refused_with_its_price(cloud, options):
    backend, api = cloud
    with pytest.raises(
        EDPECError, match=r"expected to need \S+ s .* default cap of 600 s"
    ) as caught:
        EDPECEstimator(backend, options).run([LARGE])
    assert not api.jobs and "max_qpu_seconds" in str(caught.value)
    assert re.search(r"expected_stds\n +0 .*\ntotal", str(caught.value))
    assert ("budget_qpu_seconds" in str(caught.value)) == ("default_shots" not in options)


@pytest.mark.parametrize("lifted", [{"max_qpu_seconds": None}, {"budget_qpu_seconds": 700}])
def test_either_option_allows_it(cloud, lifted):
    backend, api = cloud
    api.hold = True
    EDPECEstimator(Session(backend), lifted).run([LARGE])
    assert api.jobs


def test_a_simulator_has_no_default_cap():
    (plan,) = simulated(synthetic_noise(gadget())).plan([(gadget(), "IIX")], 3e-4)
    assert plan.expected_qpu_seconds > 600 and not any("cap" in note for note in plan.notes)


def test_a_run_that_has_started_stops_at_a_minute_or_four_times_its_bill(cloud):
    backend, api = cloud
    estimator = estimator_on(Session(backend), **GIVEN, default_precision=0.006)
    api.hold = True
    job = estimator.run([PUB])
    assert estimator.plan([PUB]).expected_qpu_seconds < 15
    assert sum(each["options"]["max_execution_time"] for each in api.jobs.values()) <= 60
    api.charge, api.hold = lambda job: 55 / len(api.jobs), False
    with pytest.warns(EDPECWarning, match="default cap of 60 s"):
        assert right(job.result()) and api.charged <= 60
    api.charge = lambda job: 2
    recovered = EDPECJob.recover(job.job_ids, backend.service)
    recovered.resubmit(backend)
    assert recovered.job_ids == job.job_ids
    recovered.resubmit(backend, max_qpu_seconds=200)
    assert recovered.result()[0].data.stds.max() < 0.0066


def test_a_result_says_that_it_spent_over_twice_its_expected_bill():
    circuit = gadget(steps=2)
    estimator = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit), 1), {"seed": 1})
    estimator.run([(circuit, "IIX")], precision=0.05).result()
    # The plan goes by the kept model, and the device has since become far noisier.
    estimator.mode = PauliNoiseSimulator(synthetic_noise(circuit, 6), 1)
    with pytest.warns(EDPECWarning) as caught:
        found = estimator.run([(circuit, "IIX")], precision=0.03).result()[0].metadata
    assert found["qpu_seconds"] > 2 * found["expected_qpu_seconds"]
    assert any("over twice its expected bill" in str(each.message) for each in caught)


def test_another_provider_is_capped_in_shots_and_its_plan_counts_them():
    vendor = Vendor()
    pub, _ = pub_for(vendor, 1)
    estimator = EDPECEstimator(vendor, {"default_precision": 0.002})
    assert re.search(r"job\(s\) with [\d,]+ circuits", " ".join(estimator.plan([pub])[0].notes))
    with pytest.raises(EDPECError, match="default cap of 100,000 shots, which max_shots replaces"):
        estimator.run([pub])
    with pytest.raises(EDPECError, match="default cap of 100,000 shots"):
        learn_noise(vendor, pub[0])
    assert not vendor.shots
    estimator.options.max_shots = 10**7
    assert not any("above" in note for note in estimator.plan([pub])[0].notes)


def test_learning_by_itself_has_the_default_cap_too(cloud):
    backend, api = cloud
    with pytest.raises(EDPECError, match=r"Learning the noise takes .* default cap of 600 s"):
        learn_noise(backend, PUB[0], num_randomizations=1000)
    assert not api.jobs
