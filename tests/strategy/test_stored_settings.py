"""A setting that another release stored, from which this one derives another γ."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from qiskit_stpec import EDPECError, EDPECJob, PauliNoiseSimulator
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical.pool import CheckedFaults
from qiskit_stpec.strategy.policy import Policy
from qiskit_stpec.strategy.redrawing import redraw
from tests.support.common import exact, quiet, sigmas, simulated
from tests.support.small_cases import ising, pauli
from tests.support.transfer import design_of

CIRCUIT, SITE = ising(4, 2, 0.3, 0.3), pauli("Z", [0], 4)
NOISE, (TRUTH,) = synthetic_noise(CIRCUIT, 8), exact(CIRCUIT, [SITE])


@contextmanager
def another_release():
    """One whose cones hold every fault, so that it draws more corrections than we do."""
    cones = CheckedFaults.cones
    with mock.patch.object(CheckedFaults, "cones", lambda *given: np.ones_like(cones(*given))):
        yield


def stored(design):
    return replace(
        design, settings=[replace(s, chosen=None, drawn=s.rows) for s in design.settings]
    )


def test_its_shots_are_weighed_by_the_gamma_that_they_were_drawn_under(tmp_path):
    with another_release():
        job = simulated(NOISE, shading=False).run([(CIRCUIT, SITE)], precision=0.01)
        result = job.result()[0]
        job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    assert loaded.result()[0].data.evs == pytest.approx(result.data.evs, abs=result.data.stds / 10)
    again = loaded.reanalyse(SITE)
    assert again.metadata["gamma"] < result.metadata["gamma"] / 1.1
    assert sigmas(result, TRUTH) < 4 and sigmas(again, TRUTH) < 4


def test_a_loaded_run_stays_unbiased_in_further_rounds(tmp_path):
    with another_release(), quiet():
        options = {"shading": False, "validation": False, "adaptive": True, "max_shots": 20_000}
        job = simulated(NOISE, **options).run([(CIRCUIT, SITE)], precision=0.005)
        job.result()
        job.save(tmp_path / "run.stpec")
    loaded = EDPECJob.load(tmp_path / "run.stpec")
    loaded.resubmit(PauliNoiseSimulator(NOISE, 2), max_shots=1_000_000)
    result = loaded.result()[0]
    assert result.data.stds < 0.006 and sigmas(result, TRUTH) < 4


def test_further_rounds_get_a_setting_whose_gamma_fits_our_draws():
    with another_release():
        design = stored(design_of((CIRCUIT, SITE), NOISE, shading=False))
    rng, count = np.random.default_rng(0), 100_000
    old, new = redraw(design, design.current[0].noise, Policy()).settings
    with pytest.raises(EDPECError, match=r"partial=True"):
        old.draw(count, rng)
    # An inverse preserves the trace, so γ times the mean sign is 1.
    sign = 1 - 2 * new.strategy.weigh(new.draw(count, rng), count).negative.mean()
    assert np.exp(new.prediction.log_gamma) * sign == pytest.approx(1, abs=0.02)
    assert np.exp(old.prediction.log_gamma) * sign > 1.1


def test_a_gamma_that_differs_by_rounding_changes_nothing():
    design = stored(design_of((CIRCUIT, SITE), NOISE))
    (setting,) = design.settings
    rounded = replace(setting.prediction, log_gamma=setting.prediction.log_gamma + 1e-8)
    design = replace(design, settings=[setting := replace(setting, prediction=rounded)])
    assert redraw(design, setting.noise, Policy()) is design
    assert len(setting.draw(100, np.random.default_rng(0)).sizes)
