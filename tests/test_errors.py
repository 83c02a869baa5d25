"""A warning points at the user's line, by whichever route it comes."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import (
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
    learn_noise,
)
from tests.support.common import budget, quiet, simulated

PAIR = QuantumCircuit(2)
PAIR.h(0)
PAIR.cz(0, 1)
PUBS = [(PAIR, "XZ")]


def noise(rate=0.01, **fields):
    layer = {"gate": "cz", "pairs": [[0, 1]], "generators": [["ZI", [0, 1], rate]]}
    return PhysicalNoise([layer], **fields)


def filtered():
    return simulated(noise(provenance={"source": "imported"}), leakage_filter=True)


def too_short(seed=1):
    with quiet():
        return simulated(noise(), seed, **budget(4, 4)).run(PUBS)


def load(folder):
    noise(0.9).save(folder / "noise.json")
    return PhysicalNoise.load(folder / "noise.json")


LEAKY = PauliNoiseSimulator(noise(), 1, leakage=0.1)
ROUTES = {
    "plan": lambda _: filtered().plan(PUBS),
    "run": lambda _: filtered().run(PUBS, precision=0.2),
    "result": lambda _: too_short().result(),
    "merge": lambda _: EDPECJob.merge([too_short(1), too_short(2)]),
    "reanalyse": lambda _: too_short().reanalyse(order=0),
    "learn_noise": lambda _: learn_noise(LEAKY, [PAIR], seed=1),
    "pass manager": lambda _: generate_edpec_pass_manager(add_checks="mediators").run(PAIR),
    "load": load,
}


def caught(action):
    with warnings.catch_warnings(record=True, action="always") as issued:
        action()
    return [warning for warning in issued if warning.category is EDPECWarning]


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_a_warning_names_the_line_that_called_the_package(route, tmp_path):
    *_, (_, _, last_line) = route.__code__.co_lines()
    places = {(warning.filename, warning.lineno) for warning in caught(lambda: route(tmp_path))}
    assert places == {(__file__, last_line)}


def test_a_thread_without_a_users_line_still_warns():
    with ThreadPoolExecutor(1) as pool:
        (warning,) = caught(lambda: pool.submit(filtered().plan, PUBS).result())
    assert "qiskit_stpec" in warning.filename
