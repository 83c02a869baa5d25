"""python -m tests.benchmarks.rzz"""

from itertools import product

import numpy as np

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator, generate_edpec_pass_manager
from qiskit_stpec.library import synthetic_noise
from tests.benchmarks.common import main
from tests.support import rzz, trotter
from tests.support.common import RAW, exact
from tests.support.pulse_chip import PulseChip
from tests.support.symmetric import ising_chain

ANGLES = {"0.2": 0.2, "1.4": 1.4, "−0.7": -0.7, "swept": rzz.SWEEP}


def pulse_chip(small):
    """The largest error in σ on the pulse chip: mitigated, raw, and without compensation."""
    cases = product((0.003, 0.01), (0, 0.5), ANGLES)
    for seed, (error, share, name) in enumerate([(0.01, 0.5, "−0.7")] if small else cases):
        chip = PulseChip(error=error, angle_error=0.03, angle_share=share)
        backend, _ = rzz.pulse_backend(chip, seed)
        pub, truth = rzz.chain_pub(3, 2 if small else 10, ANGLES[name], backend)
        given = backend, pub, truth, 0.05 if small else 0.01 if name == "swept" else 0.007, seed
        result, scores = rzz.scored(*given)
        raw = (rzz.scored(*given, **RAW)[0].data.evs - truth) / result.data.stds
        with rzz.uncompensated():
            _, unaided = rzz.scored(*given)
        worst = [np.abs(each).max() for each in (scores, raw, unaided)]
        yield (
            f"Error {error}, angle_share {share}, angle {name}",
            f"{worst[0]:.1f}σ at worst of {truth.size} values, and "
            f"{len(result.metadata['warnings'])} warnings; raw {worst[1]:.0f}σ; "
            f"uncompensated {worst[2]:.0f}σ",
        )


def remainder(small):
    """What the model leaves of the raw error, by exact calculation on the chip's gates."""
    for angle in [1.05] if small else [0.1, 0.2, 0.5, 0.8, 1.05, 1.3, 1.4, 1.5]:
        cases = product((0.003, 0.01), (0.02, 0), (0, 0.5))
        default = max(rzz.share_left(PulseChip(*case), angle) for case in cases)
        # The share is largest where the gates' own error is least.
        others = [
            rzz.share_left(PulseChip(0.003, 0.02, 0.5, seed=k), angle)
            for k in range(1, 2 if small else 11)
        ]
        yield (
            f"Angle {angle}",
            f"at most {default:.1%} on the default chip. On others a median of "
            f"{np.median(others):.1%}, and at most {max(others):.1%}",
        )


def _mean_shots(circuit, observable, fractional, precision, seeds, checks="auto", scale=1):
    """ln Γ, and the simulated total shots with learning, scaled to end at the precision."""
    isa = generate_edpec_pass_manager(fractional=fractional, checks=checks).run(circuit)
    noise, truth = synthetic_noise(isa, scale), exact(circuit, [observable])
    planner = EDPECEstimator(PauliNoiseSimulator(noise), {"noise": noise})
    (plan,) = planner.plan([(isa, observable)], precision)
    shots = []
    for seed in range(seeds):
        result, _ = rzz.scored(
            PauliNoiseSimulator(noise, seed), (isa, observable), truth, precision, seed
        )
        shots.append(result.metadata["total_shots"] * (result.data.stds / precision) ** 2)
    return np.log(plan.overhead), np.mean(shots)


def cost(small):
    """ln Γ and simulated total shots, with rzz against CZ at the same synthetic gate error."""
    cases = (
        [(4, 3, 0.6, 0.05)]
        if small
        else [(8, 6, 0.6, 0.01), (8, 12, 0.6, 0.02), (6, 40, 0.6, 0.04)]
    )
    for width, steps, angle, precision in cases:
        circuit, site = trotter.ising(trotter.chain(width), steps, angle, angle, width // 2)
        (log, shots), (cz_log, cz_shots) = (
            _mean_shots(circuit, site, fractional, precision, 1 if small else 6)
            for fractional in (True, False)
        )
        yield (
            f"Ising chain of {width}, {steps} steps at {angle}",
            f"ln Γ {log:.2f} against {cz_log:.2f} ({log / cz_log:.2f}); "
            f"{shots:,.0f} shots against {cz_shots:,.0f}",
        )
    circuit, observable = ising_chain(4, 2) if small else ising_chain(6, 40)
    plain, checked = (
        _mean_shots(circuit, observable, True, 0.03, 1 if small else 6, checks, 2)[1]
        for checks in ("auto", "symmetries")
    )
    yield "With a conserved parity", f"{checked:,.0f} shots against {plain:,.0f} without it"


def error_bars(small):
    """The mean error bar over the true spread, in simulated runs that learn."""
    runs = 3 if small else 200
    cases = {
        "4 qubits at 0.8": (4, 6, 0.8, 0.02),
        "3 qubits at 0 and −1.3": (3, 8, [0, -1.3], 0.025),
    }
    for name, (width, cycles, angle, precision) in cases.items():
        pub, truth = rzz.chain_pub(width, cycles, angle)
        noise = synthetic_noise(pub[0], 2)
        results = [
            rzz.scored(
                PauliNoiseSimulator(noise, seed), pub, truth, 0.1 if small else precision, seed
            )[0]
            for seed in range(runs)
        ]
        yield name, _describe_runs(results, truth)


def chip_error_bars(small):
    """The same on the pulse chip, whose noise is not the model's."""
    results = []
    for seed in range(2 if small else 200):
        backend, _ = rzz.pulse_backend(PulseChip(0.01, 0.03, 0.5), seed)
        pub, truth = rzz.chain_pub(3, 2 if small else 6, 1.05, backend)
        results.append(rzz.scored(backend, pub, truth, 0.1 if small else 0.025, seed)[0])
    yield "3 qubits at 1.05 on the pulse chip", _describe_runs(results, truth)


def _describe_runs(results, truth):
    evs, stds = (np.array([result.data[name] for result in results]) for name in ("evs", "stds"))
    ratios = np.sqrt((stds**2).mean(axis=0) / ((evs - truth) ** 2).mean(axis=0))
    bias = np.abs(((evs - truth) / stds).mean(axis=0)).max()
    beyond = np.mean(np.abs(evs - truth) > 3 * stds)
    warned = sum(bool(result.metadata["validation"]["warnings"]) for result in results)
    return (
        f"{np.sqrt(np.mean(ratios**2)):.2f} over all values, and {ratios.min():.2f} to "
        f"{ratios.max():.2f} for each; the largest mean error is {bias:.2f}σ; "
        f"{beyond:.2%} lie beyond 3σ; {warned} of {len(results)} runs warn"
    )


def drift(small):
    """A chip whose angle error changes after it was measured: the worst error without a warning."""
    for change in [0.02] if small else [0.001, 0.002, 0.003, 0.005, 0.01, -0.02]:
        rows = []
        for seed in range(1 if small else 8):
            backend, _ = rzz.pulse_backend(rzz.Drifting(PulseChip(seed=seed), change), seed)
            pub, truth = rzz.chain_pub(3, 8, 0.7, backend)
            result, scores = rzz.scored(backend, pub, truth, 0.05 if small else 0.015, seed)
            rows.append((bool(result.metadata["warnings"]), np.abs(scores).max()))
        silent = max((worst for warned, worst in rows if not warned), default=0)
        yield (
            f"A change of {change}",
            f"{sum(warned for warned, _ in rows)} of {len(rows)} warn; up to "
            f"{max(worst for _, worst in rows):.1f}σ off, and {silent:.1f}σ without a warning",
        )


PARTS = {
    part.__name__: part
    for part in (
        pulse_chip,
        remainder,
        cost,
        error_bars,
        chip_error_bars,
        drift,
    )
}


def measure(small):
    """Native rzz gates: whether values are right, what the model leaves, and what they cost."""
    for part in PARTS.values():
        yield from part(small)


if __name__ == "__main__":
    main(measure, PARTS)
