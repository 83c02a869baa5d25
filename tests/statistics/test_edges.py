"""Runs that could give a wrong value with a confident error bar."""

import pytest

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
)
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.splitting import MAX_PAYLOAD_BYTES
from qiskit_stpec.library import synthetic_noise
from tests.support.common import budget, exact, gadget, quiet, quietly, sigmas, simulated
from tests.support.devices import altered

CIRCUIT = gadget(steps=2)
PUB, TRUTH = (CIRCUIT, "IIX"), exact(CIRCUIT, ["IIX"])[0]
NOISE = synthetic_noise(CIRCUIT, 2)


def learner(noise, **options):
    return EDPECEstimator(PauliNoiseSimulator(noise, 1), {"seed": 1, **options})


def test_every_round_checks_a_kept_model():
    estimator = learner(NOISE, validation=False, post_select=False)
    estimator.run([PUB], precision=0.002).result()
    # A PUB that has run before would take only one round.
    job = estimator.run([(CIRCUIT, ["IIX", "IIX"])], precision=0.003)
    # The first round has seen the device as it was learned.
    as_device(estimator.mode).submit = as_device(PauliNoiseSimulator(altered(NOISE, 1.5), 2)).submit
    with pytest.warns(EDPECWarning, match="learned it afresh"):
        assert sigmas(job.result()[0], TRUTH).max() < 4


def test_a_symmetric_model_is_not_kept_for_a_run_that_assumes_no_symmetry():
    estimator = learner(NOISE, learning={"auxiliary_settings": 0})
    estimator.run([PUB], precision=0.01).result()
    estimator.options.learning = {}
    assert sigmas(estimator.run([PUB], precision=0.03).result()[0], TRUTH) < 4
    assert not estimator.noise.provenance["assumes_symmetry"]


def test_a_layer_whose_probes_were_lost_widens_the_error_bar():
    layers = [
        {"gate": "cz", "pairs": [(qubit, 2)], "generators": [["Z", (0,), rate]]}
        for qubit, rate in enumerate((0.001, 0.015))
    ]
    estimator = learner(PhysicalNoise(layers), adaptive=False, validation=False)
    device = as_device(estimator.mode)
    # Each template then needs a job of its own.
    device.template_bytes, submit = lambda _: 0.6 * MAX_PAYLOAD_BYTES, device.submit

    def losing(experiments, *rest):
        job = submit(experiments, *rest)
        if {layer.pairs for layer in experiments[0].circuit.layers} == {((1, 2),)}:
            job.status = lambda: "CANCELLED"
        return job

    device.submit = losing
    with quiet():
        result = estimator.run([PUB], precision=0.01).result(partial=True)[0]
    assert sigmas(result, TRUTH) < 4
    assert any("model's uncertainty" in text for text in result.metadata["warnings"])


def test_unreliable_error_bars_stay_so_in_a_merge():
    jobs = [simulated(NOISE, seed, **budget(4, 16)).run([PUB]) for seed in (1, 2)]
    with quiet():
        merged = EDPECJob.merge(jobs)[0]
    assert any("not reliable" in text for text in merged.metadata["warnings"])


def test_a_fixed_budget_above_the_cap_is_not_told_to_set_a_budget():
    with pytest.raises(EDPECError, match=r"raise the limit\. X0 sets the bill"):
        quietly(simulated(NOISE, max_shots=1000, **budget(100, 32)), PUB)


@pytest.mark.parametrize("seed", [11, 13])
def test_corrections_that_were_drawn_too_seldom_widen_the_error_bar(seed):
    noise = synthetic_noise(CIRCUIT, 8)
    options = {"seed": seed, "adaptive": False, "validation": False}
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed), options)
    with quiet():
        job = estimator.run([(CIRCUIT, ["IIX", "IXX"])], precision=0.025)
        assert sigmas(job.reanalyse(noise=noise), TRUTH)[0] < 3
