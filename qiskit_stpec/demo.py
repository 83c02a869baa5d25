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

from . import (
    EDPECError,
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from .execution.waiting import tqdm
from .library import IsingLattice, synthetic_noise
from .visualization import plot_methods

METHODS: dict[str, dict[str, Any]] = {
    "raw": {"post_select": False, "order": 0},
    "ED": {"post_select": True, "order": 0},
    "PEC": {"post_select": False, "order": 1},
    "ED+PEC": {"post_select": True, "order": "auto"},
}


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
    add("--shots", type=positive, default=80_000, help="for each method and depth (%(default)s)")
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


def _device(args: argparse.Namespace) -> tuple[IsingLattice, PhysicalNoise]:
    lattice = IsingLattice.hexagonal(*(args.lattice or ((1, 1) if args.noise else (1, 2))))
    if args.noise is None:
        if args.qubits:
            raise EDPECError("--qubits chooses among the qubits of a noise file. Add --noise.")
        return lattice, synthetic_noise(lattice.circuit(1), scale=1.5)
    noise = PhysicalNoise.load(args.noise)
    lattice = lattice.embed(noise.restrict(args.qubits) if args.qubits else noise)
    return lattice, noise.restrict(qubit for bond in lattice.bonds for qubit in bond)


def _run(args: argparse.Namespace) -> None:
    plot = Path(args.plot) if Path(args.plot).suffix else Path(f"{args.plot}.png")
    if not plot.parent.is_dir():
        raise EDPECError(f"The folder {plot.parent} does not exist. Choose another --plot.")
    if args.seed < 0:
        raise EDPECError("--seed cannot be negative.")
    lattice, noise = _device(args)
    depths = args.steps or ([1, 2] if args.noise else [2, 4, 6])
    exact = [lattice.exact_values(steps)[0].mean() for steps in depths]
    circuits = [_transpile(lattice.circuit(steps), noise) for steps in depths]
    pubs = [(circuit, lattice.magnetisation().apply_layout(circuit.layout)) for circuit in circuits]
    device = PauliNoiseSimulator(noise, seed=args.seed)
    budget = {"num_randomizations": max(args.shots // 4, 2), "shots_per_randomization": 4}
    estimator = EDPECEstimator(device, {"noise": noise, "seed": args.seed, **budget})
    plans = estimator.plan(pubs)

    results: dict[str, list] = {name: [] for name in METHODS}
    work = [(name, pub) for pub in pubs for name in METHODS]
    for name, pub in tqdm(work, "Simulating", unit="run", leave=False, disable=None):
        estimator.options.update(**METHODS[name])
        results[name] += estimator.run([pub]).result()

    print(
        f"Mean magnetisation ⟨X⟩ of {len(lattice.sites)} sites with {len(lattice.bonds)} checks, "
        f"simulated under {f'the noise of {args.noise}' if args.noise else 'synthetic noise'}."
    )
    for index, (steps, plan) in enumerate(zip(depths, plans, strict=True)):
        print(f"\n{steps} step(s), {plan.shots:,} shots for each method")
        print(f"  {'method':<8}{'value':>9}{'error':>9}{'off by':>9}{'overhead':>11}{'order':>7}")
        print(f"  {'exact':<8}{exact[index]:>9.4f}")
        for name in METHODS:
            data, metadata = results[name][index].data, results[name][index].metadata
            sigmas = (data.evs - exact[index]) / max(data.stds, 1e-12)
            print(
                f"  {name:<8}{data.evs:>9.4f}{data.stds:>9.4f}{sigmas:>8.1f}σ"
                f"{metadata['overhead']:>11.4g}{metadata['order']:>7}"
            )
        print(
            f"  Without light cones, PEC's overhead is {plan.pec_overhead:.4g} and the paper's "
            f"ED+PEC's is {plan.paper_overhead:.4g}."
        )
    figure = plot_methods(results, exact, depths)
    figure.axes[0].set(xlabel="Trotter steps", ylabel="mean magnetisation (simulated)")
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
