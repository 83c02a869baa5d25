"""python -m tests.benchmarks.extrapolation

Runtime's own Estimator with ZNE and with PEA, beside ours, over the stand-in service. Its chip has
gates from a master equation, which no method's model describes exactly.
"""

from functools import partial

import numpy as np
from qiskit import generate_preset_pass_manager
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import Estimator

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager, learn_noise
from tests.benchmarks.common import main
from tests.support import cloud, trotter
from tests.support.common import exact, quietly
from tests.support.pulse_chip import PulseChip

WIDTH, REPEATS = 4, 20
# The chip's first qubits alone, since Runtime measures every qubit that a circuit has.
LINE = {
    "basis_gates": ["cz", "rz", "sx", "x"],
    "coupling_map": CouplingMap.from_line(WIDTH),
    "initial_layout": range(WIDTH),
}
# Each has its Trotter steps, its gate error and our precision.
CASES = {
    "rough": (1, 0.003, 0.1),
    "shallow": (3, 0.003, 0.02),
    "deep_and_rough": (10, 0.003, 0.05),
    "quiet_and_rough": (16, 0.001, 0.05),
    "deep": (16, 0.003, 0.02),
    "deepest": (32, 0.003, 0.1),
    "noisy": (5, 0.01, 0.008),
    "deep_and_noisy": (14, 0.01, 0.05),
}
# Runtime's defaults: three noise factors, and this many shots in each twirl at the least.
FACTORS, SHOTS = 3, 64


def task(steps):
    """A chain whose bonds alternate, and Z on each site."""
    circuit, _ = trotter.ising(trotter.chain(WIDTH), steps, 0.9, 0.5, 0)
    return circuit, [trotter.z_on(site, WIDTH) for site in range(WIDTH)]


def placed(isa, observables):
    return isa, [SparsePauliOp(observable).apply_layout(isa.layout) for observable in observables]


def layer_model(estimator, pub, noise):
    """Give each of Runtime's boxes the learned rates of the layer with the same gates."""
    for box in estimator.find_unique_layers([pub]):
        qubits = [pub[0].find_bit(qubit).index for qubit in box.qubits]
        body, order = box.operation.body, sorted(qubits)
        gates = (step.qubits for step in body.data if step.name == "cz")
        pairs = sorted(sorted(qubits[body.find_bit(q).index] for q in on) for on in gates)
        (layer,) = (each for each in noise.layers if sorted(map(sorted, each["pairs"])) == pairs)
        terms = [
            (letters, [order.index(q) for q in on], max(rate, 0))
            for letters, on, rate in layer["generators"]
            if set(on) <= set(order)
        ]
        yield box, PauliLindbladMap.from_sparse_list(terms, len(order))


def extrapolated(backend, pub, shots, noise=None):
    """Runtime's result at resilience level 2, with PEA if there is a model."""
    estimator = Estimator(backend, {"resilience_level": 2})
    if noise is not None:
        estimator.options.resilience.zne.amplifier = "pea"
        estimator.options.resilience.layer_noise_model = list(layer_model(estimator, pub, noise))
    estimator.options.default_shots = shots
    return estimator.run([pub]).result()[0]


def describe(results, truth, shots):
    evs, stds = (np.array([result.data[name] for result in results]) for name in ("evs", "stds"))
    errors = evs - truth
    return (
        f"{shots / len(results):,.0f} shots, true error {np.sqrt(np.mean(errors**2)):.4f}, "
        f"bias {np.sqrt(np.mean(errors.mean(axis=0) ** 2)):.4f}, median error bar "
        f"{np.median(stds):.4f}, {np.mean(np.abs(errors) <= 2 * stds):.0%} within two"
    )


def compare(steps, error, precision, repeats):
    circuit, observables = task(steps)
    backend, api = cloud.connect(chip=PulseChip(error=error))
    truth = exact(circuit, observables)
    ours = placed(generate_edpec_pass_manager(**LINE).run(circuit), observables)
    results = [
        quietly(EDPECEstimator(Session(backend), {"seed": k}), ours, precision)
        for k in range(repeats)
    ]
    budget = api.shots / repeats
    yield "qiskit-stpec", describe(results, truth, api.shots)

    # Our layers suit PEA as well, and Runtime's own boxing keeps them.
    fenced = generate_edpec_pass_manager(boxes=False, **LINE).run(circuit)
    preset = generate_preset_pass_manager(seed_transpiler=1, **LINE)
    noise = learn_noise(backend, fenced, num_randomizations=8, shots_per_randomization=1024)
    for name, isa, model in ("ZNE", preset.run(circuit), None), ("PEA", fenced, noise):
        # A trial says how many shots Runtime spends for each one that it is asked for.
        pub, before = placed(isa, observables), api.shots
        extrapolated(backend, pub, trial := int(budget / FACTORS), model)
        shots, before = max(int(trial * budget / (api.shots - before)), SHOTS), api.shots
        results = [extrapolated(backend, pub, shots, model) for _ in range(repeats)]
        yield name, describe(results, truth, api.shots - before)


def rows(case, small):
    for name, text in compare(*CASES[case], 2 if small else REPEATS):
        yield f"{case} {CASES[case]}, {name}", text


def measure(small):
    """The true error at equal shots, and how often twice the error bar covers it."""
    for case in list(CASES)[: 1 if small else None]:
        yield from rows(case, small)


if __name__ == "__main__":
    main(measure, {case: partial(rows, case) for case in CASES})
