# %% [markdown]
# # The paper's Ising experiment
# From the `rzz` circuit to the plot, with learning. The paper's lattice has 2 × 3 hexagons, which
# needs clifft and hours to simulate.

# %%
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.visualization import plot_methods, plot_noise, plot_overhead

HEXAGONS = (1, 2)
PRECISION = 0.015

lattice, depths = IsingLattice.hexagonal(*HEXAGONS), [2, 4, 6]
n = len(lattice.sites)
magnetisation = SparsePauliOp.from_sparse_list([("X", [i], 1 / n) for i in range(n)], n)
manager = generate_edpec_pass_manager(add_checks="mediators")
circuits = [manager.run(lattice.plain_circuit(steps)) for steps in depths]
pubs = [(circuit, magnetisation.apply_layout(circuit.layout)) for circuit in circuits]

# %% [markdown]
# The Estimator is given no model. It learns the device's three layers once, for all the runs.

# %%
device = PauliNoiseSimulator(synthetic_noise(circuits[0]), seed=1)
estimator = EDPECEstimator(device, {"default_precision": PRECISION, "seed": 1})
methods = {"raw": (False, 0), "ED": (True, 0), "PEC": (False, 1), "ED+PEC": (True, "auto")}
results = {}
for name, (post_select, order) in methods.items():
    estimator.options.update(post_select=post_select, order=order)
    results[name] = estimator.run(pubs).result()

# %%
exact = [lattice.exact_values(steps)[0].mean() for steps in depths]
plot_methods(results, exact, depths).savefig("magnetisation.png")
plans = estimator.plan(pubs)
plot_overhead(dict(zip(depths, plans, strict=True))).savefig("overhead.png")
plot_noise(plans[-1].logical_noise).savefig("noise.png")
