"""Providers as they are: their limits, their options, and tasks that fail."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECJobError,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
)
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import Billing, JobFailed
from tests.execution.cases import flipped
from tests.execution.test_provider import SMALL, pub_for
from tests.support.common import RAW, budget, overspends, sigmas
from tests.support.vendor import BraketAwsBackend, IonQQPUBackend, Vendor, own_noise

BARE = {**RAW, "measure_mitigation": False, "seed": 1}


def run(backend, randomizations, shots):
    pub, truth = pub_for(backend, 1, ["IXI"])
    return EDPECEstimator(backend, BARE | budget(randomizations, shots)).run([pub]), truth


def test_each_device_says_how_it_bills(cloud):
    class Forwarding(BasicSimulator):
        def run(self, run_input, **options):
            return Vendor().run(run_input, **options)

    modes = {
        Billing.FREE: [PauliNoiseSimulator(PhysicalNoise()), AerSimulator(), BasicSimulator()],
        Billing.SECONDS: [cloud[0]],
        Billing.SHOTS: [Vendor(), BraketAwsBackend(), Forwarding()],
    }
    for billing, listed in modes.items():
        assert {as_device(mode).billing for mode in listed} == {billing}


@pytest.mark.parametrize(("randomizations", "shots"), [(250, 8), (30, 1500), (16, 2500)])
def test_braket_runs_verbatim_and_within_its_limits(randomizations, shots):
    job, truth = run(braket := BraketAwsBackend(), randomizations, shots)
    assert sigmas(job.result()[0], truth).max() < 4
    assert braket.shots == randomizations * shots and len(braket.jobs) > 1
    assert braket.given == [{"verbatim": True}] * len(braket.jobs)


def test_brakets_simulators_have_no_verbatim_mode():
    run(simulator := BraketAwsBackend(kind="SIMULATOR"), 2, 8)
    assert simulator.given == [{}]


@pytest.mark.parametrize("sets", [True, False])
def test_a_failed_braket_task_costs_only_its_own_shots(sets):
    (braket := BraketAwsBackend(sets)).failing_circuits = {3, 17}
    job, truth = run(braket, 40, 64)
    for finish in lambda: EDPECJob.recover(job.job_ids, braket).result(), job.result:
        with pytest.warns(EDPECWarning, match=r"2 of the 40 circuits.*the fridge warmed up"):
            (result,) = finish()
        assert sigmas(result, truth).max() < 4 and result.data.stds < 0.03


@pytest.mark.parametrize("sets", [True, False])
def test_a_braket_job_whose_tasks_all_fail_gives_their_reason(sets):
    (braket := BraketAwsBackend(sets)).failing_circuits = {0, 1}
    with pytest.raises(EDPECJobError, match="the fridge warmed up"):
        run(braket, 2, 8)[0].result()


@overspends
def test_circuits_that_fail_at_random_leave_a_mitigated_value_right():
    vendor = Vendor(noise=own_noise(), circuits=2000)
    vendor.failing_circuits = set(np.flatnonzero(np.random.default_rng(1).random(2000) < 0.3))
    pub, truth = pub_for(vendor, 1)
    with pytest.warns(EDPECWarning, match=r"circuits of job vendor-. failed .*no ions"):
        (result,) = EDPECEstimator(vendor, SMALL).run([pub], precision=0.02).result()
    assert sigmas(result, truth).max() < 4 and result.data.stds.max() < 0.03


def test_a_result_that_lacks_a_circuit_is_not_read():
    job = as_device(vendor := Vendor()).submit([flipped(3)], 4, False, {})
    del vendor.jobs[0].result().results[0]
    with pytest.raises(JobFailed, match="2 results for 3 circuits"):
        job.result()


def test_a_provider_that_recompiles_is_refused_before_any_shot():
    with pytest.raises(EDPECError, match="recompiles every circuit"):
        run(ionq := IonQQPUBackend(), 2, 8)
    assert not ionq.jobs


def test_a_failure_that_the_status_raises_is_the_jobs_reason():
    job = as_device(vendor := Vendor()).submit([flipped()], 1, False, {})
    vendor.jobs[0].status = mock.Mock(
        side_effect=[OSError(), OSError(), ValueError("no credit"), "ERROR"]
    )
    with pytest.raises(OSError):
        job.status()
    assert (job.status(), job.error_message()) == ("ERROR", "ValueError: no credit")


@pytest.mark.parametrize("stated", ["validator", "attribute", "configuration"])
def test_a_least_number_of_shots_is_kept(stated):
    vendor = Vendor()
    if stated == "validator":
        vendor.options.update_options(shots=100)
        vendor.options.set_validator("shots", (100, 10_000))
    elif stated == "attribute":
        vendor.min_shots = 100
    else:
        vendor.configuration = lambda: SimpleNamespace(min_shots=100)
    with pytest.raises(EDPECError, match=r"at least 100 shots.*shots_per_randomization"):
        run(vendor, 4, 99)
    assert not vendor.jobs
    job = EDPECEstimator(vendor, BARE).run([pub_for(vendor, 1)[0]], precision=0.1)
    assert job.result()[0].metadata["total_shots"] == vendor.shots >= 100 * sum(vendor.sizes)


@pytest.mark.parametrize("circuits", [1, 2])
def test_a_provider_may_take_very_few_circuits_in_a_job(circuits):
    job, truth = run(vendor := Vendor(circuits=circuits), 14, 64)
    assert sigmas(job.result()[0], truth).max() < 4 and sum(vendor.sizes) == 14


def test_run_options_reach_run_and_go_with_the_run():
    braket, ticket = BraketAwsBackend(), object()
    plain = as_device(braket)
    began = plain.with_run_options({"tags": {"a": "b"}})
    for device in began, plain.with_settings(began.settings):
        device.submit([flipped()], 1, False, {})
    assert braket.given == [{"verbatim": True, "tags": {"a": "b"}}] * 2
    assert plain.conditions == began.with_run_options({}).conditions != began.conditions

    began = plain.with_run_options({"ticket": ticket})
    began.with_settings(began.settings).submit([flipped()], 1, False, {})
    assert braket.given[-1]["ticket"] is ticket
    with pytest.raises(EDPECError, match=r"\['ticket'\], which are not made of JSON"):
        plain.with_settings(began.settings)


@pytest.mark.parametrize(
    ("mode", "options", "message"),
    [
        (BraketAwsBackend, {"verbatim": False}, "recompiles the circuits"),
        (Vendor, {"shots": 5}, "shots_per_randomization"),
        (AerSimulator, {"method": "stabilizer"}, "would have no effect"),
    ],
)
def test_run_options_that_would_mislead_are_refused(mode, options, message):
    with pytest.raises(EDPECError, match=message):
        as_device(mode()).with_run_options(options)


def test_the_option_reaches_every_job_also_after_a_recovery():
    braket, given = BraketAwsBackend(), {"run_options": {"tags": {"a": "b"}}}
    braket.failing_circuits = {0, 1}
    job = EDPECEstimator(braket, BARE | budget(2, 8) | given).run([pub_for(braket, 1, ["IXI"])[0]])
    EDPECJob.recover(job.job_ids, braket).resubmit(braket, max_execution_time=5)
    assert braket.given == [{"verbatim": True, "tags": {"a": "b"}}] * 2


def test_a_least_number_above_the_usual_shots_is_kept_by_default():
    (vendor := Vendor()).min_shots = 500
    job = EDPECEstimator(vendor, BARE).run([pub_for(vendor, 1)[0]], precision=0.1)
    assert job.result()[0].metadata["total_shots"] == vendor.shots == 500 * sum(vendor.sizes)
