# %% [markdown]
# # Your own checks and noise
# A GHZ state has its parity measured in mid-circuit, and is then rotated about X.

# %%
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from qiskit_stpec import (
    Check,
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)

circuit = QuantumCircuit(4, 1)
circuit.h(0)
circuit.cx([0, 1], [1, 2])
circuit.cx([0, 2], 3)
circuit.measure(3, 0)
circuit.reset(3)
circuit.rx(1.0, 0)
exact = 0.5403  # ⟨Z₀Z₂⟩ = cos 1

# %% [markdown]
# A check is a qubit, a register, a Pauli or a parity of classical bits. Each is verified.

# %%
boxed = generate_edpec_pass_manager(checks=[Check([0], value=0)]).run(circuit)

# %% [markdown]
# Noise from IBM's learners comes as a map for each box. These maps are synthetic.

# %%
boxes = [box for box in boxed.data if "cx" in box.operation.body.count_ops()]
terms = [("X", [0], 0.02), ("Z", [1], 0.01), ("XX", [0, 2], 0.01), ("Y", [3], 0.01)]
layer_noise_model = [(box, PauliLindbladMap.from_sparse_list(terms, 4)) for box in boxes]
imported = PhysicalNoise.from_runtime(layer_noise_model)

# %% [markdown]
# Add what the learner did not measure, and keep the model in a file.

# %%
PhysicalNoise(imported.layers, readout=dict.fromkeys(range(4), 0.01)).save("noise.json")
noise = PhysicalNoise.load("noise.json")
estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed=1), {"noise": noise, "seed": 1})
(result,) = estimator.run([(boxed, "IZIZ")], precision=0.005).result()
mitigated = result.data
print(f"exact {exact}, ED+PEC {mitigated.evs:.4f} ± {mitigated.stds:.4f}")
print(result.metadata["checks"])
