"""A merged result reads like any other."""

import numpy as np
import pytest

from qiskit_stpec import EDPECJob
from qiskit_stpec.library import synthetic_noise
from tests.support.common import budget, gadget, simulated


def test_it_has_the_same_metadata():
    noise, pub = synthetic_noise(gadget(), 3), (gadget(), [["IIX"], ["IZZ"]])
    jobs = [simulated(noise, k, light_cone=False, **budget(100 * k, 8)).run([pub]) for k in (1, 3)]
    first, second = (job.result()[0].metadata for job in jobs)
    merged = EDPECJob.merge(jobs)[0].metadata
    assert merged.keys() == first.keys()
    for key in merged.keys() - {"runs"}:
        assert type(merged[key]) is type(first[key]), key
        assert np.shape(merged[key]) == np.shape(first[key]), key
        assert not isinstance(first[key], dict) or merged[key].keys() == first[key].keys(), key
    assert merged["rounds"] == len(merged["runs"]) == 2
    assert merged["overhead"] == pytest.approx(first["overhead"])
    rates = [each["checks"]["all checks"] for each in (first, second, merged)]
    assert rates[2]["measured"] == pytest.approx(
        (rates[0]["measured"] + 3 * rates[1]["measured"]) / 4
    )
    assert rates[2]["std"] < min(rates[0]["std"], rates[1]["std"])
