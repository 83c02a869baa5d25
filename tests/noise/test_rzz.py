"""The model of rzz layers, against density matrices and the pulse chip's exact gates."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import PTM, DensityMatrix, Pauli, SparsePauliOp

from qiskit_stpec import EDPECError, PauliNoiseSimulator, PhysicalNoise, generate_edpec_pass_manager
from qiskit_stpec.noise.angle_errors import LARGEST_PULSE, AngleError, AngleErrors
from qiskit_stpec.noise.physical import model_of
from tests.support import rzz
from tests.support.common import RAW, budget, quietly, sigmas, simulated
from tests.support.pulse_chip import PulseChip

DATA = Path(__file__).parents[1] / "data"
PAIRS = [(0, 1), (2, 3)]
# Within a gate, and across two, with each kind of effect on their ZZ.
GENERATORS = [["X", [0], 0.03], ["ZY", [2, 3], 0.02], ["XY", [1, 2], 0.04], ["XX", [0, 1], 0.01]]


def layer(angle=None, scale=1):
    generators = [[letters, qubits, scale * rate] for letters, qubits, rate in GENERATORS]
    return {"gate": "rzz", "angle": angle, "pairs": PAIRS, "generators": generators}


def pauli(letters, qubits):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], 4).paulis[0]


def noisy_layer(state, angles, scale=1):
    """Half of each generator, the gates, and the other half."""
    for gates in zip(angles, PAIRS, strict=True), ():
        for letters, qubits, rate in GENERATORS:
            chance = -np.expm1(-scale * rate) / 2
            state = (1 - chance) * state + chance * state.evolve(pauli(letters, qubits))
        for angle, pair in gates:
            state = state.evolve(RZZGate(angle), pair)
    return state


@pytest.mark.parametrize("angles", [(0.4, 1.2), (-0.9, 2.6)])
def test_the_simulator_puts_half_the_noise_on_each_side_and_turns_too_far(angles):
    kick, circuit = QuantumCircuit(4), QuantumCircuit(4)
    kick.u(0.9, 0.4, 0.2, range(4))
    state, folded = DensityMatrix.from_label("0000"), np.sin(2 * np.array(angles))
    for _ in range(2):
        circuit.compose(kick, inplace=True)
        for angle, pair in zip(angles, PAIRS, strict=True):
            circuit.rzz(angle, *pair)
        circuit.barrier()
        state = noisy_layer(state.evolve(kick), angles + np.sign(folded) * [0.1, 0])
    noise = PhysicalNoise([layer()], angle_errors=[{"qubits": [1, 0], "angle": 1, "error": 0.1}])
    isa, labels = (
        generate_edpec_pass_manager(fractional=True).run(circuit),
        ["IIIX", "IIYZ", "XYII", "IXZI"],
    )
    result = quietly(simulated(noise, **RAW, **budget(64, 4096)), (isa, labels))
    assert sigmas(result, [state.expectation_value(Pauli(p)).real for p in labels]).max() < 4
    assert sigmas(result, rzz.exact(circuit, labels)).max() > 10


@pytest.mark.parametrize("angle", [0.2, 0.9, 1.5])
def test_an_echo_has_the_fidelities_of_the_layer_and_its_inverse(angle):
    scale = 0.01
    echo = model_of(PhysicalNoise([layer(scale=scale)])).find(
        (f"echo({angle})", tuple(PAIRS)), range(4)
    )
    for label in "IIIX", "IIYZ", "IXXI", "YZXI", "ZZIZ":
        term, state = Pauli(label), DensityMatrix(Pauli(label).to_matrix() / 16)
        for sign in 1, -1:
            state = noisy_layer(state, [sign * angle] * 2, scale)
        flips = [term.anticommutes(pauli(*fault)) for fault in echo.generators]
        assert -np.log(state.expectation_value(term).real) == pytest.approx(
            2 * echo.rates @ flips, rel=2e-3
        )


def test_rates_are_interpolated_gate_by_gate():
    noise = model_of(PhysicalNoise([layer(0.2), layer(1.0, 3)]))
    found = noise.find_rzz(tuple(PAIRS), range(4)).at(np.array([0.2, 0.8]))
    assert found.rates == pytest.approx([0.03, 0.02 * 2.5, 0.04 * 1.75, 0.01])


def test_a_model_is_refused_at_angles_that_it_does_not_have():
    pub, _ = rzz.chain_pub(2, 1, 1.0)
    noise = PhysicalNoise([layer(0.2)])
    with pytest.raises(EDPECError, match=r"at the angles \[0.2\], and the circuit needs it at 1\."):
        rzz.EDPECEstimator(PauliNoiseSimulator(noise), {"noise": noise}).run([pub])


@given(
    st.floats(-0.08, 0.08), st.floats(-0.02, 0.02), st.floats(0, 0.1) | st.floats(1.47, np.pi / 2)
)
def test_a_compensated_gate_is_the_wanted_one_with_zz_faults(error, slope, pulse):
    errors = AngleErrors(tuple(AngleError((0, 1), a, error + slope * a, 0) for a in (0, np.pi / 2)))
    (sent,), (chance,), (at_top,), (rate,) = errors.compensate([(0, 1)], np.array([pulse]))
    assert 0 <= np.float32(sent) <= LARGEST_PULSE < np.pi / 2
    turned = sent + error + slope * sent
    own, mirrored, wanted, zz = (
        PTM(RZZGate(a)).data.real for a in (turned, np.pi * at_top - turned, pulse, np.pi)
    )
    faulty = -np.expm1(-2 * rate) / 2
    expected = (1 - faulty) * wanted + faulty * zz @ wanted
    assert (1 - chance) * own + chance * mirrored == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("angle", [0.1, 0.5, 1.05, 1.5])
def test_the_model_leaves_little_of_the_pulse_chips_error(angle):
    for error in 0.003, 0.01:
        assert rzz.share_left(PulseChip(error, 0.02, 0.5), angle) < 0.03


def test_noise_that_is_all_after_the_gate_would_leave_more():
    assert rzz.share_left(PulseChip(0.01, 0.02), 1.4, before=0) > 0.03


def test_version_3_of_a_noise_file_opens_whole(tmp_path):
    stored = json.loads((DATA / "noise-v3.json").read_text())
    assert stored["version"] == 3 and stored["angle_errors"] and "angle" in stored["layers"][0]
    noise = PhysicalNoise.load(DATA / "noise-v3.json")
    noise.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == stored
    assert noise.restrict([0, 1]) == noise and not noise.restrict([0]).angle_errors


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"layers": [layer(2.0)]}, r"layers\[0\].angle is 2.0, but must be .* 0 to 1.571"),
        ({"layers": [layer(0.2), layer(0.2)]}, "Keep one"),
        ({"angle_errors": [{"qubits": [0, 1], "angle": 0.2}]}, "lacks the key 'error'"),
        ({"angle_errors": [{"qubits": [0, 1], "angle": 0.2, "error": 3}]}, "radians from -0.5"),
        ({"angle_errors": [{"qubits": [0, 1], "angle": 0.2, "error": 0}] * 2}, "repeats"),
    ],
)
def test_a_bad_entry_is_named(fields, message):
    with pytest.raises(EDPECError, match=message):
        PhysicalNoise(**fields)
