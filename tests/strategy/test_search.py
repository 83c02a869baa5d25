"""The decision is the cheapest that fits, held against every candidate of every order."""

from contextlib import suppress

import numpy as np
import pytest

from qiskit_stpec import EDPECError
from qiskit_stpec.library import synthetic_noise
from tests.support.small_cases import mediated, pauli
from tests.support.transfer import design_of


def random_case(seed):
    rng = np.random.default_rng(seed)
    circuit = mediated(3, int(rng.integers(2, 7)), *rng.uniform(0.2, 1.2, 2))
    pub = circuit, pauli("Z", [int(rng.integers(3))], circuit.num_qubits)
    return pub, synthetic_noise(circuit, rng.uniform(1, 5)), 10 ** rng.uniform(-5, -1)


def test_auto_fits_the_tolerance_and_no_order_that_fits_is_cheaper():
    orders = set()
    for seed in range(10):
        pub, noise, tolerance = random_case(seed)
        options = {"bias_tolerance": tolerance, "shading": False}
        (setting,) = design_of(pub, noise, **options).settings
        faults, taken = setting.term_faults, setting.prediction
        assert taken.bias_bounds <= tolerance
        rivals = [faults.without_checks(1, True)]
        for order in 1, 2, "exact":
            with suppress(EDPECError):
                rival = faults.with_local_checks(order)
                rivals += [rival] * bool(rival.bias_bounds <= tolerance)
        assert taken.log_overhead <= min(rival.log_overhead[0] for rival in rivals) + 1e-9
        orders.add(setting.order)
    assert orders == {1, 2, "exact"}


@pytest.mark.parametrize("order", [1, 2, 3, 4, "exact"])
def test_an_order_that_is_asked_for_is_used_whatever_its_bias(order):
    pub, noise, _ = random_case(0)
    (setting,) = design_of(pub, noise, order=order, bias_tolerance=0).settings
    assert setting.order == setting.strategy.order == order and setting.used.any()
    assert (setting.prediction.bias_bounds > 0) == (order != "exact")
