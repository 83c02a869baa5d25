"""python -m tests.benchmarks.devices

Devices that leave the model, each at five strengths. The strongest is set so that it moves some
value by about 15 error bars, if the model is given and trusted.
"""

from functools import partial
from itertools import count, islice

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
STRENGTHS = 1 / 8, 1 / 4, 1 / 2, 1
FAR_PAIRS = (0, 9), (1, 10)


def on_the_simulator():
    """The plaquette at the paper's angles, which no exact value can vouch for."""
    circuit, (sites, bonds) = RING.circuit(4), RING.exact_values(4)
    noise, neighbours = synthetic_noise(circuit), [(site, check) for site, _, check in RING.bonds]

    def dephased(x):
        return altered(noise, extra=[("Z", [site], 0.0029 * x) for site in RING.sites])

    devices = {
        "joint readout": lambda x, k: with_joint_readout(noise, neighbours, 0.022 * x, k),
        "all rates off": lambda x, k: PauliNoiseSimulator(altered(noise, 1 + 2.6 * x), k),
        "undetected rates off": lambda x, k: PauliNoiseSimulator(dephased(x), k),
        "distant ZZ": lambda x, k: with_crosstalk(noise, FAR_PAIRS, 0.026 * x, k),
        "drift within a run": lambda x, k: Drifting(noise, (1, 1 + 2.6 * x, 1 + 1.3 * x), k),
        "leakage": lambda x, k: PauliNoiseSimulator(noise, k, leakage=0.0035 * x),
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
            joint_readout={(place[s], place[c]): 0.06 * x for s, _, c in RING.bonds}
        ),
        "all rates off": lambda x: Chip(scale=1 + 0.5 * x),
        "undetected rates off": lambda x: Chip(
            dephasing={place[s]: 0.0012 * x for s in RING.sites}
        ),
        "distant ZZ": lambda x: Chip(
            crosstalk={(place[a], place[b]): 0.0016 * x for a, b in FAR_PAIRS}
        ),
        "decaying readout": lambda x: Chip(decay=0.09 * x),
        "drift within a run": lambda x: Chip(by_job=(1 + x / 2, 1, 1 + x / 4)),
        "leakage": lambda x: Chip(leakage={place[q]: 0.06 * x for q in (0, 1, 6)}),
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
        return aer({"cz": coherent_unitary_error(RZZGate(0.55 * x**0.5).to_matrix())})

    pub, options = (gadget(steps=2), ["IIX", "IXI"]), budget(160, 128)
    noise = gate_noise([(0, 2), (1, 2)], {"ZZ": 1e-4})
    return {"coherent over-rotation": device}, noise, pub, exact(*pub), options


def trial(mode, noise, pub, truth, options, seed):
    """Each value's error over its error bar, and that error bar over the one without the misfit."""
    options = {"noise": noise, "seed": seed, **options}
    options |= aer_seed(seed) if hasattr(mode, "target") else {}
    result = quietly(EDPECEstimator(mode, options), pub)
    found, stds = result.metadata, result.data.stds
    return (result.data.evs - truth) / stds, stds / np.hypot(
        found["statistical_stds"], found["model_stds"]
    )


def rows(place, setup, counts, strengths=STRENGTHS):
    """Error over `stds`, as a root mean square over the values and the runs of each strength."""
    devices, noise, *rest = setup()
    seeds = count(1)

    def cell(device, x, model, runs):
        found = [trial(device(x, seed), model, *rest, seed) for seed in islice(seeds, runs)]
        scores, growths = np.transpose(found, (1, 0, 2))
        return f"{np.sqrt(np.mean(scores**2)):.1f} (×{growths.mean():.2f})"

    for model, runs in zip((noise, None), counts, strict=True):
        label = f"{place}, {'given' if model else 'learned'}"
        if runs:
            # At the strength 0 all the devices are the same.
            healthy = next(iter(devices.values()))
            yield f"no departure, {label}, {3 * runs} runs", cell(healthy, 0, model, 3 * runs)
        for name, device in devices.items() if runs else ():
            cells = (cell(device, x, model, runs) for x in strengths)
            yield f"{name}, {label}, {runs} runs", " | ".join(cells)


def simulator(small):
    """Each cell is error over `stds`, and how many times wider the misfit has made `stds`."""
    yield from rows("simulator", on_the_simulator, *([(1, 0), [1]] if small else [(10, 3)]))


def service(small):
    """The same through Runtime's client, over the stand-in service."""
    yield from () if small else rows("service", on_the_service, (2, 1))


def coherent(small):
    """The same on Aer."""
    yield from () if small else rows("Aer", on_aer, (2, 2))


PARTS = {part.__name__: part for part in (simulator, service, coherent)}


def measure(small):
    """Whether the error bars cover what the devices do, with a given and with a learned model."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
