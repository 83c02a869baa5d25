# %% [markdown]
# # From an `rzz` circuit to a Runtime session
# The pass manager adds the checks, and the Estimator learns the noise in the same session.
# On Aer this takes a few minutes.

# %%
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager

LEARNING = {"num_randomizations": 32}
PRECISION = 0.02

circuit = QuantumCircuit(2)
circuit.h([0, 1])
for _ in range(2):
    circuit.rzz(0.6, 0, 1)
    circuit.rx(0.9, [0, 1])
observable = SparsePauliOp(["XI", "IX"], 0.5)

# %% [markdown]
# For hardware, change only this line, to `backend = QiskitRuntimeService().least_busy()`.

# %%
backend = AerSimulator.from_backend(FakeManilaV2(), method="statevector")

# %%
isa = generate_edpec_pass_manager(backend, add_checks="mediators").run(circuit)
pub = isa, observable.apply_layout(isa.layout)
print(EDPECEstimator(backend).plan([pub], PRECISION, rough=True)[0])

# %% [markdown]
# Keep the session open until the jobs are submitted, which is after the learning. With the job ids,
# `EDPECJob.recover` gets the result of a hardware run back in any process.

# %%
with Session(backend) as session:
    estimator = EDPECEstimator(session, {"learning": LEARNING})
    job = estimator.run([pub], precision=PRECISION)
    job.wait_for_submission()
    print("Job ids:", job.job_ids)

mitigated = job.result()[0].data
exact = Statevector(circuit).expectation_value(observable).real
print(f"exact {exact:.3f}, ED+PEC {mitigated.evs:.3f} ± {mitigated.stds:.3f}")
estimator.noise.save("noise.json")
job.save("run.stpec")
