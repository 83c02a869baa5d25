# %% [markdown]
# # Quick start
# Two spins interact through an ancilla that returns to 0. That ancilla is a check.

# %%
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.visualization import plot_checks

circuit = QuantumCircuit(3)
circuit.h([0, 1])
for _ in range(2):
    circuit.cx([0, 1], 2)
    circuit.rz(0.6, 2)
    circuit.cx([0, 1], 2)
    circuit.rx(0.9, [0, 1])
observable = SparsePauliOp("IIX")

# %% [markdown]
# The stage finds the layers and the check. The device here is simulated, with synthetic noise.

# %%
boxed = generate_edpec_pass_manager().run(circuit)
noise = synthetic_noise(boxed, scale=8)
estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed=1), {"noise": noise, "seed": 1})

# %% [markdown]
# The plan says what a precision costs, before any shot. The picture shows what the check sees.

# %%
(plan,) = estimator.plan([(boxed, observable)], precision=0.005)
print(plan)
plot_checks(plan.logical_noise).savefig("checks.png")

# %% [markdown]
# The same shots also give the value without any mitigation.

# %%
job = estimator.run([(boxed, observable)], precision=0.005)
mitigated, raw = job.result()[0].data, job.reanalyse(order=0, post_select=False).data
exact = Statevector(circuit).expectation_value(observable).real
print(f"exact {exact:.4f}, raw {raw.evs:.4f}, ED+PEC {mitigated.evs:.4f} ± {mitigated.stds:.4f}")
