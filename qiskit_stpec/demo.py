"""The main job: the paper's Ising dynamics by four methods, on a simulated device."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import PubResult
from qiskit.quantum_info import SparsePauliOp

from . import (
    EDPECError,
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from .execution.waiting import tqdm
from .library import IsingLattice, synthetic_noise
from .report.display import describe_twins
from .report.plan import Plan
from .report.tables import duration
from .visualization.values import plot_curve

Pub = tuple[QuantumCircuit, SparsePauliOp]
Results = dict[str, list[PubResult]]

OURS = "ED+PEC"
OTHERS: dict[str, dict[str, Any]] = {
    "raw": {"post_select": False, "order": 0},
    "ED": {"post_select": True, "order": 0},
    "PEC": {"post_select": False, "order": 1},
}
_SHOTS_PER_RANDOMIZATION = 4


def _parser() -> argparse.ArgumentParser:
    def lattice(text: str) -> tuple[int, int]:
        if not (match := re.fullmatch(r"([1-9]\d?)[x×]([1-9]\d?)", text.lower())):
            raise argparse.ArgumentTypeError(f"{text!r} is not ROWSxCOLUMNS of hexagons, like 1x2")
        return int(match[1]), int(match[2])

    def positive(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
        return int(text)

    parser = argparse.ArgumentParser("python -m qiskit_stpec.demo", description=__doc__)
    add = parser.add_argument
    add("--lattice", type=lattice, help="hexagons, as ROWSxCOLUMNS (1x2, or 1x1 with --noise)")
    add("--steps", type=positive, nargs="+", help="Trotter steps (2 4 6, or 1 2 with --noise)")
    add("--noise", metavar="FILE", help="a noise file for the simulated device (synthetic noise)")
    add("--qubits", type=int, nargs="+", help="the qubits of that file to use (the quietest)")
    add("--precision", type=float, default=0.005, help="the error bar to reach (%(default)s)")
    add("--shots", type=positive, help="for each method and depth, in place of --precision")
    add("--seed", type=int, default=1, help="(%(default)s)")
    add("--plot", default="stpec_demo.png", metavar="FILE", help="the picture (%(default)s)")
    return parser


def _transpile(circuit: QuantumCircuit, noise: PhysicalNoise) -> QuantumCircuit:
    """Write the circuit in the model's own gate, on the same qubits."""
    gates = {layer["gate"] for layer in noise.layers}
    if gates == {"cz"}:
        return generate_edpec_pass_manager().run(circuit)
    return generate_edpec_pass_manager(
        basis_gates=[*gates, "rz", "sx", "x"],
        coupling_map=[pair for layer in noise.layers for pair in layer["pairs"]],
        initial_layout=list(range(circuit.num_qubits)),
        routing_method="none",
    ).run(circuit)


def _prepare(
    args: argparse.Namespace, depths: Sequence[int]
) -> tuple[IsingLattice, PhysicalNoise, list[Pub]]:
    """Return the lattice, the device's true noise, and a PUB for each depth."""
    lattice = IsingLattice.hexagonal(*(args.lattice or ((1, 1) if args.noise else (1, 2))))
    if args.noise is None:
        if args.qubits:
            raise EDPECError("--qubits chooses among the qubits of a noise file. Add --noise.")
        manager = generate_edpec_pass_manager(add_checks="mediators")
        circuits = [manager.run(lattice.plain_circuit(steps)) for steps in depths]
        noise, size = synthetic_noise(circuits[0], scale=1.5), len(lattice.sites)
        mean = SparsePauliOp.from_sparse_list([("X", [k], 1 / size) for k in range(size)], size)
    else:
        # A file knows only its own layers, so the circuit is written in those.
        noise = PhysicalNoise.load(args.noise)
        lattice = lattice.embed(noise.restrict(args.qubits) if args.qubits else noise)
        noise = noise.restrict(qubit for bond in lattice.bonds for qubit in bond)
        circuits = [_transpile(lattice.circuit(steps), noise) for steps in depths]
        mean = lattice.magnetisation()
    return lattice, noise, [(circuit, mean.apply_layout(circuit.layout)) for circuit in circuits]


def _simulate(
    args: argparse.Namespace, noise: PhysicalNoise, pubs: list[Pub]
) -> tuple[Results, list[Plan]]:
    """Run ED+PEC with learning, and then the other methods with its model and as many shots."""
    options = {"seed": args.seed, "default_precision": args.precision}
    if args.shots:
        options["num_randomizations"] = max(args.shots // _SHOTS_PER_RANDOMIZATION, 2)
        options["shots_per_randomization"] = _SHOTS_PER_RANDOMIZATION
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, seed=args.seed), options)
    planned = estimator.plan(pubs)
    print(
        f"The Estimator is not told the noise. From a guess, ED+PEC plans for up to "
        f"{sum(plan.total_shots for plan in planned):,} shots "
        f"({duration(sum(plan.qpu_seconds for plan in planned))} of QPU time).",
        flush=True,
    )
    results: Results = {name: [] for name in OTHERS}
    results[OURS] = list(estimator.run(pubs).result())
    estimator.options.update(noise=estimator.noise, validation=False)
    plans = estimator.plan(pubs)
    work = [(name, index) for index in range(len(pubs)) for name in OTHERS]
    for name, index in tqdm(work, "Other methods", unit="run", leave=False, disable=None):
        spent = results[OURS][index].metadata
        budget = {key: spent[key] for key in ("num_randomizations", "shots_per_randomization")}
        estimator.options.update(**OTHERS[name], **budget)
        results[name] += estimator.run([pubs[index]]).result()
    return results, plans


def _print_depth(steps: int, exact: float, found: dict[str, PubResult], plan: Plan) -> None:
    ours = found[OURS].metadata
    print(f"\n{steps} step(s), {ours['shots']:,} shots for each method")
    print(f"  {'method':<8}{'value':>9}{'error':>9}{'off by':>9}{'overhead':>11}{'order':>7}")
    print(f"  {'exact':<8}{exact:>9.4f}")
    for name, result in found.items():
        data, metadata = result.data, result.metadata
        sigmas = (data.evs - exact) / max(data.stds, 1e-12)
        print(
            f"  {name:<8}{data.evs:>9.4f}{data.stds:>9.4f}{sigmas:>8.1f}σ"
            f"{metadata['overhead']:>11.4g}{metadata['order']:>7}"
        )
    print(
        f"  Without light cones, PEC's overhead is {plan.pec_overhead:.4g} and the paper's "
        f"ED+PEC's is {plan.paper_overhead:.4g}."
    )
    print(f"  Validation: {describe_twins(ours['validation'])}")


def _print_bill(results: Sequence[PubResult]) -> None:
    def total(name: str) -> Any:
        return sum(result.metadata[name] for result in results)

    parts = {
        "circuits": total("shots"),
        "readout calibration": total("calibration_shots"),
        "validation": sum(result.metadata["validation"]["shots"] for result in results),
        "learning the noise": total("learning_shots"),
    }
    print("\nThe bill of ED+PEC, in shots")
    for name, shots in parts.items():
        print(f"  {name:<20}{shots:>12,}")
    time = duration(total("qpu_seconds"))
    print(f"  {'total':<20}{total('total_shots'):>12,}  (an estimated {time} of QPU time)")


def _run(args: argparse.Namespace) -> None:
    plot = Path(args.plot) if Path(args.plot).suffix else Path(f"{args.plot}.png")
    if not plot.parent.is_dir():
        raise EDPECError(f"The folder {plot.parent} does not exist. Choose another --plot.")
    if args.seed < 0:
        raise EDPECError("--seed cannot be negative.")
    if not 0 < args.precision < 1:
        raise EDPECError(f"--precision is {args.precision}, but must be between 0 and 1.")
    depths = args.steps or ([1, 2] if args.noise else [2, 4, 6])
    lattice, noise, pubs = _prepare(args, depths)
    span = range(min(depths), max(depths) + 1)
    exact = {steps: float(lattice.exact_values(steps)[0].mean()) for steps in span}
    source = f"the noise of {args.noise}" if args.noise else "synthetic noise"
    print(
        f"Mean magnetisation ⟨X⟩ of {len(lattice.sites)} sites with {len(lattice.bonds)} checks, "
        f"simulated under {source}."
    )
    if not args.noise:
        print("All methods run one circuit: rzz and rx gates, with a check added to each bond.")
    print("ED discards the shots whose checks fire. PEC cancels noise, at an overhead in shots.")

    results, plans = _simulate(args, noise, pubs)
    for index, (steps, plan) in enumerate(zip(depths, plans, strict=True)):
        _print_depth(steps, exact[steps], {k: found[index] for k, found in results.items()}, plan)
    _print_bill(results[OURS])

    figure = plot_curve(results, plans, depths, exact)
    figure.axes[0].set(xlabel="Trotter steps", ylabel="mean magnetisation ⟨X⟩")
    figure.axes[1].set(xlabel="Trotter steps")
    figure.suptitle(
        f"{len(lattice.sites)} Ising spins with {len(lattice.bonds)} checks, simulated under "
        f"{source}. Equal circuit shots for each method.",
        size="medium",
        wrap=True,
    )
    try:
        figure.savefig(plot, dpi=150)
    except (OSError, ValueError) as error:
        raise EDPECError(f"Cannot save the plot ({error}). Choose another --plot.") from error
    print(f"\nSaved {plot}")


def run_command(command: Callable[[argparse.Namespace], None], args: argparse.Namespace) -> None:
    """Run a command that draws to files, and show its errors without a traceback."""
    matplotlib.use("agg")
    if hasattr(sys.stdout, "reconfigure"):
        # A legacy console has no σ, and that must not lose the run.
        sys.stdout.reconfigure(errors="replace")
    try:
        command(args)
    except (EDPECError, OSError) as error:
        raise SystemExit(f"error: {error}") from None


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_command(_run, _parser().parse_args(argv))


if __name__ == "__main__":
    main()
