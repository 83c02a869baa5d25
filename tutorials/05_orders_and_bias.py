# %% [markdown]
# # Orders and bias
# In the paper's amplitude-damping example the check sees every single fault. So first order cancels
# nothing, and all the remaining dephasing comes from a pair whose syndromes cancel.

# %%
import warnings

from qiskit_stpec import EDPECEstimator, EDPECWarning, LogicalNoise, PauliNoiseSimulator
from qiskit_stpec.library import damping_circuit, damping_noise

circuit, noise, exact = damping_circuit(), damping_noise(0.6), 3**0.5 / 2
for order in 1, 2:
    print(f"order {order}:", list(LogicalNoise(circuit, noise, order).terms()))

# %% [markdown]
# Each order comes with a bound on its bias, and a result warns when that exceeds its error bar.

# %%
options = {"noise": noise, "light_cone": False, "seed": 1}
estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed=1), options)
for order in 1, 2, 4, "exact", "auto":
    estimator.options.order = order
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EDPECWarning)
        (result,) = estimator.run([(circuit, "IX")], precision=0.002).result()
    mitigated = result.data
    print(
        f"order {order!s:>5}: off by {mitigated.evs - exact:+.4f} ± {mitigated.stds:.4f}, "
        f"bound {mitigated.bias_bounds:.4f}, overhead {result.metadata['overhead']:.3f}",
        "(warns)" * bool(result.metadata["warnings"]),
    )
