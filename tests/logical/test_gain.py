"""Corrections at a gain, against density matrices under the scaled logical noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import EDPECError, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.execution.devices import as_device
from qiskit_stpec.execution.experiment import Experiment
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.logical.damping import is_mirror
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.checks import Parity
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import to_codes
from qiskit_stpec.statistics.tally import tally_setting
from qiskit_stpec.strategy.candidates import Candidate
from qiskit_stpec.strategy.setting import Setting
from tests.support import small_cases, trotter
from tests.support.common import layered
from tests.support.transfer import Transfer, design_of, index_of

# The faults (location, letters, rate) of two sites and their mediator 2, whose Z is the check.
UNDETECTED = [(8, {1: "X"}, 0.04), (4, {1: "Y"}, 0.06), (4, {0: "Y"}, 0.03), (6, {0: "Z"}, 0.03)]
DETECTED = [(2, {2: "Z"}, 0.3), (8, {0: "X", 2: "Z"}, 0.2)]
# Both of those fire the check, so that together they pass it.
PREPARED = 0.04
TERMS = {0: "Z"}, {1: "Z"}, {0: "Z", 1: "Z"}
CIRCUIT = small_cases.mediated(2, 2, 0.5, 0.35)
CHECK = Parity("Z2", "Z", (2,))


def noise_of(faults):
    """The model with these faults, each at its one location."""
    layers = [{"gate": "cz", "pairs": [(site, 2)], "generators": []} for site in (0, 1)]
    spacetime = [
        {"rate": rate, "parts": [(location - 1, p, [q]) for q, p in letters.items()]}
        for location, letters, rate in faults
    ]
    return PhysicalNoise(layers, spacetime=spacetime, preparation={0: PREPARED}, readout={2: 0})


def setting_of(noise, order, checks, weighed=0, circuit=CIRCUIT):
    letters = np.array([to_codes("".join(t.get(q, "I") for q in range(3))) for t in TERMS])
    frame = build_frame(layered(circuit))
    faults = TermFaults(frame, model_of(noise), "ZZZ", checks, letters, True, weighed)
    if len(checks) > weighed:
        strategy = faults.with_local_checks(order)
    else:
        strategy = faults.with_weights(faults.without_checks(order, True))
    return Setting.of(Candidate(faults, strategy, weighed), order, 0, np.arange(3), False)


def sampled(setting, device_noise, model=None, count=150_000, seed=0):
    """The tally of one shot for each draw, on the simulator."""
    term_faults, events = setting.term_faults, setting.draw(count, np.random.default_rng(seed))
    rows = term_faults.faults.rows[events.faults]
    members, sites, letters = term_faults.table.expand(rows)
    insertions = np.c_[events.randomizations[events.owners[members]], sites, letters]
    insertions = insertions[np.argsort(insertions[:, 0], kind="stable")]
    experiment = Experiment(setting.circuit, setting.basis, count, insertions)
    job = as_device(PauliNoiseSimulator(device_noise, seed)).submit([experiment], 1, False, {})
    weights, weigher = (
        setting.strategy.weigh(events, count),
        setting.weigher(model or setting.noise),
    )
    stored = replace(events, faults=rows)
    return tally_setting(job.result()[0][0], setting, weights, stored, weigher, None, 0)


def exact_values(faults, certain=(), circuit=CIRCUIT):
    state = Transfer(circuit).state([(*fault, 1) for fault in faults], certain)
    return np.array([state[index_of(term, 3)] for term in TERMS])


def times(faults, factor):
    return [(location, letters, rate * factor) for location, letters, rate in faults]


def logical_values(gain, order, checked, factor=1.0):
    """The values under the gain times the logical generator, with a perfect preparation."""
    singles, detected = times(UNDETECTED, factor * gain), times(DETECTED, factor)
    if not checked:
        return exact_values(singles + times(detected, gain))
    # In accepted shots the pair is one fault, with the odds tanh λ tanh λ′.
    first, second = (rate for _, _, rate in detected)
    whole = np.arctanh(np.tanh(first) * np.tanh(second))
    inverted = {1: 0, 2: first * second, "exact": whole}[order]
    chance = -np.expm1(-2 * (whole - (1 - gain) * inverted)) / 2
    with_pair = exact_values(singles, [fault[:2] for fault in detected])
    return (1 - chance) * exact_values(singles) + chance * with_pair


def sigmas(tally, truth):
    return np.abs(tally.means - truth) / np.sqrt(tally.variance(np.eye(3)))


NOISE = noise_of(UNDETECTED + DETECTED)
KINDS = [(1, ()), (1, (CHECK,)), (2, (CHECK,)), ("exact", (CHECK,))]


@pytest.mark.parametrize("gain", [0.5, 1, 2, 3])
@pytest.mark.parametrize(("order", "checks"), KINDS)
def test_a_gain_scales_the_logical_noise_and_keeps_the_acceptance(order, checks, gain):
    cancelling = setting_of(NOISE, order, checks)
    setting = cancelling.at_gain(gain, False)
    tally = sampled(setting, NOISE)
    assert sigmas(tally, logical_values(gain, order, checks)).max() < 4
    assert sigmas(tally, logical_values(0.8 * gain, order, checks)).max() > 4
    passing = (1 + np.exp(-2 * sum(rate for *_, rate in DETECTED))) / 2 if checks else 1
    assert tally.kept / tally.count == pytest.approx(passing, abs=0.005)
    assert setting.prediction.acceptance == cancelling.prediction.acceptance
    # The weights average to 1 only under the right γ.
    _, kept, weighted = tally.folds[0].total + tally.folds[1].total
    assert weighted / kept == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("gain", [0.5, 2.5])
@pytest.mark.parametrize(("order", "checks"), [KINDS[0], *KINDS[2:]])
def test_a_later_model_weighs_the_draws_to_its_own_gain(order, checks, gain):
    device = noise_of(times(UNDETECTED + DETECTED, 1.3))
    setting, truth = (
        setting_of(NOISE, order, checks).at_gain(gain, False),
        (gain, order, checks, 1.3),
    )
    assert sigmas(sampled(setting, device, model_of(device)), logical_values(*truth)).max() < 4
    assert sigmas(sampled(setting, device), logical_values(*truth)).max() > 4


@cache
def uncertain_noise(shift=0.0):
    """Noise after each layer, with one plausible error of 1% that ``shift`` times is added."""
    layers = [
        {
            "gate": "cz",
            "pairs": [(site, 2)],
            "generators": [("X", [site], rate * (1 + shift / 100))],
        }
        for site, rate in ((0, 0.02), (1, 0.03))
    ]
    model = model_of(PhysicalNoise(layers, preparation={0: PREPARED}))
    doubted = tuple(replace(each, deviations=each.rates[:, None] / 100) for each in model.layers)
    return PhysicalNoise(layers, preparation={0: PREPARED}), replace(model, layers=doubted)


@pytest.mark.parametrize("gain", [0.5, 1, 2.5])
def test_the_slopes_give_what_an_error_of_the_model_does_at_a_gain(gain):
    noise, doubted = uncertain_noise()
    tally = sampled(setting_of(noise, 1, ()).at_gain(gain, False), noise, doubted)
    faults = [(k + 1, {k % 2: "X"}, (0.02, 0.03)[k % 2]) for k in range(8)]
    before, after = (exact_values(times(faults, g)) for g in (gain, gain + (gain - 1) / 100))
    assert tally.shifts().mean(axis=0)[:, 0] == pytest.approx(after - before, rel=0.1, abs=1e-4)


def test_syndrome_weights_are_read_and_not_applied():
    setting = setting_of(NOISE, 1, (CHECK,), weighed=1).at_gain(2, False)
    tally = sampled(setting, NOISE)
    assert sigmas(tally, logical_values(2, 1, False)).max() < 4
    firing = tally.checks.total[0, 2] / tally.count
    assert firing == pytest.approx(setting.prediction.firing[0], abs=0.005)


def test_amplifying_a_negative_joint_rate_costs_what_cancelling_a_positive_one_does():
    negated = noise_of([*UNDETECTED, DETECTED[0], *times(DETECTED[1:], -1)])
    at_two = [setting_of(n, 2, (CHECK,)).at_gain(2, False) for n in (NOISE, negated)]
    extra = at_two[1].prediction.log_gamma - at_two[0].prediction.log_gamma
    assert extra[0] == pytest.approx(2 * 0.3 * 0.2)
    events = at_two[1].draw(20_000, np.random.default_rng(0))
    assert events.negative[events.sizes == 2].sum() == pytest.approx(0.06 * 20_000, rel=0.1)


def test_a_shade_stays_at_the_devices_own_noise():
    circuit = small_cases.ising(5, 3, 0.2, 0.2)
    pub = circuit, [small_cases.pauli("Z", [2], 5)]
    options = {"shading": "estimated", "bias_tolerance": 0.01}
    (setting,) = design_of(pub, synthetic_noise(circuit), **options).settings
    amplified = setting.at_gain(3, True)
    drawn = amplified.draw(100_000, np.random.default_rng(0)).faults
    left = setting.strategy.shade.left[:, 0]
    assert left.any() and len(drawn) and not left[drawn].any()
    stored = replace(amplified, chosen=None)
    assert not stored.outdated and stored.renewed(True).gain == 3


@pytest.mark.parametrize(("order", "gain"), [(1, -0.1), (1, np.nan), (1, np.inf), (0, 2)])
def test_a_gain_that_means_nothing_is_refused(order, gain):
    with pytest.raises(EDPECError, match="gain"):
        setting_of(NOISE, order, ()).at_gain(gain, False)


@pytest.mark.parametrize(("order", "checks"), [KINDS[0], KINDS[3]])
def test_the_damping_is_the_rate_of_decay_in_a_clifford_circuit(order, checks):
    circuit = small_cases.mediated(2, 2, 0, 0)
    damping = setting_of(NOISE, order, checks, circuit=circuit).damping(np.zeros(0))
    if checks:
        pair = 2 * np.arctanh(np.tanh(0.3) * np.tanh(0.2)) * np.array([1, 0, 1])
        expected = pair - np.log(exact_values(UNDETECTED, circuit=circuit))
    else:
        expected = -np.log(exact_values(UNDETECTED + DETECTED, circuit=circuit))
    assert damping.typical == pytest.approx(expected, rel=1e-4)


def test_the_damping_weighs_a_fault_by_the_share_of_the_term_that_it_flips():
    # Before the last field, Z is Z cos θ + Y sin θ, and a fault Z flips the second part.
    setting = setting_of(noise_of([(4, {0: "Z"}, 0.1)]), 1, ())
    typical = setting.damping(np.array(setting.circuit.angles)).typical
    assert typical == pytest.approx(0.2 * np.sin(0.35) ** 2 * np.array([1, 0, 1]), abs=1e-6)


def test_a_later_model_moves_the_gains():
    (noise, _), (_, later) = uncertain_noise(), uncertain_noise(10)
    setting = setting_of(noise, 1, ())
    damping = setting.damping(np.array(setting.circuit.angles))
    # The device has 1.1 times the drawn rates, so the gain g leaves g + 0.1 times those.
    assert damping.excess(setting.weigher(later)) / damping.typical == pytest.approx(0.1)


def echo(forward, butterfly):
    circuit = forward.copy()
    circuit.barrier()
    getattr(circuit, butterfly)(2)
    circuit.barrier()
    return circuit.compose(forward.inverse())


ISING = trotter.ising(trotter.chain(8), 5, 0.4, 0.7, 0)[0]


@pytest.mark.parametrize(
    ("circuit", "mirror"),
    [
        (small_cases.mirror(5, 3, 0.4, 0.7), True),
        (echo(ISING, "x"), True),
        (echo(ISING, "t"), True),
        (echo(small_cases.variational(8, 3, 1, np.random.default_rng(0)), "id"), True),
        (ISING, False),
        (small_cases.kicked(6, 8, 0.4), False),
        (small_cases.heisenberg(6, 4, 0.3), False),
        (small_cases.variational(6, 4, 0.3, np.random.default_rng(0)), False),
        (small_cases.kicked(4, 2, 0), False),
    ],
)
def test_a_mirror_is_known_by_its_rotations(circuit: QuantumCircuit, mirror):
    read = layered(circuit)
    assert is_mirror(build_frame(read), np.array(read.angles, float)) == mirror
