"""python -m tests.benchmarks.devices

Devices that leave the model, each at three strengths. A run is *silent* if a value is over 4σ off
and its result has no warning.
"""

from functools import partial

import numpy as np
from qiskit.circuit.library import RZZGate
from qiskit_aer.noise import coherent_unitary_error
from qiskit_ibm_runtime import Session

from qiskit_stpec import (
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.benchmarks.common import main
from tests.support.cloud import Chip, connect
from tests.support.common import aer, aer_seed, budget, exact, gadget, gate_noise, layered, quietly
from tests.support.devices import Drifting, altered, with_crosstalk, with_joint_readout

RING = IsingLattice.hexagonal(1, 1)
OBSERVABLES = [*RING.site_observables()[:2], RING.bond_observables()[0], RING.magnetisation()]
STRENGTHS = 0.5, 1, 2
FAR_PAIRS = (0, 9), (1, 10)


def on_the_simulator():
    """The plaquette at the paper's angles, which no exact value can vouch for."""
    circuit, (sites, bonds) = RING.circuit(4), RING.exact_values(4)
    noise, neighbours = synthetic_noise(circuit), [(site, check) for site, _, check in RING.bonds]

    def dephased(x):
        return altered(noise, extra=[("Z", [site], 0.001 * x) for site in RING.sites])

    devices = {
        "joint readout": lambda x, k: with_joint_readout(noise, neighbours, 0.01 * x, k),
        "all rates off": lambda x, k: PauliNoiseSimulator(altered(noise, 1 + 0.8 * x), k),
        "undetected rates off": lambda x, k: PauliNoiseSimulator(dephased(x), k),
        "distant ZZ": lambda x, k: with_crosstalk(noise, FAR_PAIRS, 0.003 * x, k),
        "drift within a run": lambda x, k: Drifting(noise, (1, 1 + x, 1 + x / 2), k),
        "leakage": lambda x, k: PauliNoiseSimulator(noise, k, leakage=0.0012 * x),
    }
    return (
        devices,
        noise,
        (circuit, OBSERVABLES),
        [*sites[:2], bonds[0], sites.mean()],
        {"default_precision": 0.005},
    )


def on_the_service():
    """The plaquette at Clifford angles, through Runtime's client and the twirled templates."""
    circuit = RING.circuit(4, -np.pi / 2, 0.0)
    isa = generate_edpec_pass_manager(connect()[0], seed_transpiler=1).run(circuit)
    form, place = layered(isa), isa.layout.final_index_layout()
    model = Chip().model([pairs for _, pairs in dict.fromkeys(form.layer_keys)], form.qubits)
    noise = PhysicalNoise(model["layers"], readout=model["readout"])
    chips = {
        "joint readout": lambda x: Chip(
            joint_readout={(place[s], place[c]): 0.01 * x for s, _, c in RING.bonds}
        ),
        "all rates off": lambda x: Chip(scale=1 + 0.5 * x),
        "undetected rates off": lambda x: Chip(dephasing={place[s]: 0.001 * x for s in RING.sites}),
        "distant ZZ": lambda x: Chip(
            crosstalk={(place[a], place[b]): 0.003 * x for a, b in FAR_PAIRS}
        ),
        "decaying readout": lambda x: Chip(decay=0.03 * x),
        "drift within a run": lambda x: Chip(by_job=(1 + x, 1, 1 + x / 2)),
        "leakage": lambda x: Chip(leakage={place[q]: 0.03 * x for q in (0, 1, 6)}),
    }

    def session(chip, x, seed):
        return Session(connect(chip=chip(x), seed=seed)[0])

    pub = isa, [o.apply_layout(isa.layout) for o in OBSERVABLES]
    truth = exact(circuit, OBSERVABLES)
    return (
        {name: partial(session, chip) for name, chip in chips.items()},
        noise,
        pub,
        truth,
        {"default_precision": 0.005, "shots_per_randomization": 128},
    )


def on_aer():
    """Every CZ also turns about ZZ. The given model knows nothing of it."""

    def device(x, _):
        return aer({"cz": coherent_unitary_error(RZZGate(0.4 * x**0.5).to_matrix())})

    pub, options = (gadget(steps=2), ["IIX", "IXI"]), budget(160, 128)
    noise = gate_noise([(0, 2), (1, 2)], {"ZZ": 1e-4})
    return {"coherent over-rotation": device}, noise, pub, exact(*pub), options


def trial(mode, noise, pub, truth, options, seed):
    options = {"noise": noise, "seed": seed, **options}
    result = quietly(
        EDPECEstimator(mode, options | aer_seed(seed) if hasattr(mode, "target") else options), pub
    )
    errors = result.data.evs - truth
    beyond = np.sign(errors) * np.maximum(np.abs(errors) - result.data.bias_bounds, 0)
    return beyond / result.data.stds, bool(result.metadata["warnings"])


def measure(small):
    """The share of runs that are wrong and say nothing, with a given and with a learned model."""
    places = [
        ("simulator", on_the_simulator, (20, 5)),
        ("service", on_the_service, (5, 3)),
        ("Aer", on_aer, (3, 3)),
    ]
    totals = np.zeros((2, 2), int)
    for place, setup, counts in [("simulator", on_the_simulator, (1, 0))] if small else places:
        devices, noise, *rest = setup()
        for name, device in devices.items():
            for model, runs in zip((noise, None), counts, strict=True):
                cells = []
                for x in (STRENGTHS[-1:] if small else STRENGTHS) if runs else ():
                    scores, warned = map(
                        np.array,
                        zip(
                            *(trial(device(x, k), model, *rest, k) for k in range(runs)),
                            strict=True,
                        ),
                    )
                    bias = np.abs(scores.mean(axis=0)).max()
                    silent = int(((np.abs(scores).max(axis=1) > 4) & ~warned).sum())
                    totals[int(bias >= 6)] += silent, runs
                    cells.append(f"{bias:.1f}σ, {warned.sum()} warned, {silent} silent")
                if cells:
                    yield (
                        f"{name}, {place}, {'given' if model else 'learned'}, {runs} runs",
                        " | ".join(cells),
                    )
    for label, (silent, runs) in zip(("below 6σ", "6σ or more"), totals, strict=True):
        yield f"Silent where the bias is {label}", f"{silent} of {runs}"


if __name__ == "__main__":
    main(measure)
