"""Programs from qiskit-algorithms and qiskit-machine-learning, with our Estimator swapped in."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE, gradients
from qiskit_algorithms.optimizers import NFT
from qiskit_machine_learning.algorithms import NeuralNetworkRegressor
from qiskit_machine_learning.neural_networks import EstimatorQNN
from qiskit_machine_learning.optimizers import COBYLA

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, PhysicalNoise
from tests.support.common import gate_noise

ANGLES = ParameterVector("t", 3)
ANSATZ = QuantumCircuit(2)
ANSATZ.ry(ANGLES[0], 0)
ANSATZ.cx(0, 1)
ANSATZ.ry(ANGLES[1], 0)
ANSATZ.ry(ANGLES[2], 1)
HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [-1, -0.5, -0.5])
RATES = {"XI": 0.012, "IZ": 0.01, "YY": 0.004}
# The third qubit is the ancilla of the linear-combination gradient.
NOISE = PhysicalNoise(
    gate_noise([(0, 1)], RATES, "cx").layers + gate_noise([(2, 0), (2, 1)], RATES, "cy").layers,
    readout={0: 0.02, 1: 0.02},
)


class Billed(EDPECEstimator):
    """Keeps its jobs, which the algorithms do not hand back."""

    def __init__(self, precision):
        super().__init__(PauliNoiseSimulator(NOISE, 1), {"seed": 1, "default_precision": precision})
        self.jobs = []

    def run(self, pubs, *, precision=None):
        self.jobs.append(super().run(pubs, precision=precision))
        return self.jobs[-1]

    def shots(self, part):
        return sum(pub.metadata[part] for job in self.jobs for pub in job.result())


def energy(angles):
    return Statevector(ANSATZ.assign_parameters(angles)).expectation_value(HAMILTONIAN).real


def test_vqe_finds_the_ground_state_and_spends_little_on_learning():
    estimator = Billed(1 / 64)
    vqe = VQE(estimator, ANSATZ, NFT(maxiter=25, maxfev=50), initial_point=[1.0, 0.5, 0.5])
    found = vqe.compute_minimum_eigenvalue(HAMILTONIAN)
    share = estimator.shots("learning_shots") / estimator.shots("total_shots")
    print(f"Learning took {share:.1%} of the shots of {len(estimator.jobs)} runs.")
    assert len(estimator.jobs) >= 50 and 0 < share < 0.2
    assert energy(found.optimal_point) == pytest.approx(-(2**0.5), abs=0.03)
    assert found.eigenvalue == pytest.approx(energy(found.optimal_point), abs=0.06)


@pytest.mark.parametrize("method", ["ParamShiftEstimatorGradient", "LinCombEstimatorGradient"])
def test_gradients_are_right(method):
    point, steps = np.array([0.8, 0.4, -0.9]), 1e-6 * np.eye(3)
    truth = [(energy(point + step) - energy(point - step)) / 2e-6 for step in steps]
    job = getattr(gradients, method)(Billed(0.015)).run([ANSATZ], [HAMILTONIAN], [point])
    assert job.result().gradients[0] == pytest.approx(truth, abs=0.06)


def test_a_network_is_fitted_saved_and_loaded(tmp_path):
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1})
    network = EstimatorQNN(
        circuit=ANSATZ,
        estimator=estimator,
        observables=SparsePauliOp("ZI"),
        input_params=ANGLES[:1],
        weight_params=ANGLES[1:],
        default_precision=0.03,
    )
    inputs = np.array([[0.0], [0.7], [2.6]])
    targets = np.cos(inputs[:, 0])
    model = NeuralNetworkRegressor(network, optimizer=COBYLA(8), initial_point=np.array([0, -1.2]))
    model.fit(inputs, targets)
    model.to_dill(str(tmp_path / "model"))
    loaded = NeuralNetworkRegressor.from_dill(str(tmp_path / "model"))
    assert loaded.neural_network.estimator.noise == estimator.noise is not None
    assert loaded.predict(inputs).ravel() == pytest.approx(targets, abs=0.15)
