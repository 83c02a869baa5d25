# %% [markdown]
# # The paper's Clifford validation
# A 20-vertex graph state is prepared on a ring with four checks. A model that is learned from other
# circuits must predict its stabilisers, with and without post-selection.

# %%
import numpy as np

from qiskit_stpec import EDPECEstimator, LogicalNoise, PauliNoiseSimulator, learn_noise
from qiskit_stpec.library import graph_stabilisers, ring_circuit, synthetic_noise
from qiskit_stpec.visualization import plot_predictions

RANDOMIZATIONS = 500

circuit, stabilisers = ring_circuit(), graph_stabilisers()
device = PauliNoiseSimulator(synthetic_noise(circuit, scale=1.35), seed=1)
budget = {"num_randomizations": RANDOMIZATIONS, "shots_per_randomization": 100, "seed": 1}

# %% [markdown]
# The paper's budget is 54 repeated-layer settings, one for SPAM, and 16 auxiliary ones.

# %%
noise = learn_noise(device, circuit, auxiliary_settings=8, **budget)
estimator = EDPECEstimator(device, {"noise": noise, "order": 0, "light_cone": False, **budget})
job = estimator.run([(circuit, stabilisers)])

# %%
series = {}
for name, checks in ("not post-selected", []), ("post-selected", "auto"):
    model = LogicalNoise(circuit, noise, order=2, checks=checks)
    predicted = np.array([estimate.value for estimate in model.predict(stabilisers)])
    measured = job.reanalyse(post_select=bool(checks))
    deviation = np.mean(np.abs(measured.data.evs / predicted - 1))
    print(f"{name}: mean deviation {deviation:.1%}")
    series[name] = predicted, measured
print(f"acceptance: {model.acceptance.value:.3f} against {measured.metadata['acceptance']:.3f}")
plot_predictions(series).savefig("predictions.png")
