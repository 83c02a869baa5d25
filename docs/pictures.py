"""Draw the manual's pictures into docs/pictures/: `python docs/pictures.py [NAME ...]`."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from matplotlib.patches import FancyBboxPatch
from PIL import Image
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_stpec import (
    EDPECEstimator,
    EDPECWarning,
    LogicalNoise,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.visualization import plot_checks, plot_twins

DPI = 110
# A plot has few colours, and a palette makes its file a third of the size.
COLOURS = 128

# Each stage of a run: its place, its name, and what it holds.
STAGES = {
    "Your circuit": (0, 1, "with observables\nand a precision"),
    "On the device": (1, 1, "your circuit, and short\nones that measure noise"),
    "Discard": (2, 1, "the shots that\nfail a check"),
    "Cancel": (2, 0, "the rest of the noise,\nby signed weights"),
    "Test": (1, 0, "the noise model, and\nthe error bars' size"),
    "Result": (0, 0, "values, error bars\nand warnings"),
}
ACROSS, UP, WIDTH, HEIGHT = 2.45, 1.5, 1.95, 0.9
BLUE, GREY = "#cfe8f7", "#eeeeee"
# The colour and the marker of each method's values.
METHODS = {"cancellation": ("#0072B2", "o"), "extrapolation": ("#D55E00", "s")}


def curve(path: Path) -> None:
    """One spin of a noisy chain at ten times, from one run on a budget that learns its noise."""
    step, spin, seconds = QuantumCircuit(4), SparsePauliOp("IIZI"), 300
    step.rx(0.5, range(4))
    step.rzz(1.0, [0, 1, 2], [1, 2, 3])
    every, times = range(31), range(3, 31, 3)
    isas = generate_edpec_pass_manager(seed_transpiler=1).run([step.repeat(n) for n in times])
    device = PauliNoiseSimulator(synthetic_noise(isas[-1], scale=3), seed=1)
    options = {"seed": 1, "budget_qpu_seconds": seconds, "extrapolation": "auto"}
    job = EDPECEstimator(device, options).run([(isa, spin) for isa in isas])
    # The deeper circuits warn that the budget stopped them short of the default precision.
    with warnings.catch_warnings(action="ignore", category=EDPECWarning):
        results, raw = job.result(), job.table(order=0, post_select=False)

    figure, ax = pyplot.subplots(figsize=(7.6, 3.8), layout="constrained")
    exact = [Statevector(step.repeat(n)).expectation_value(spin).real for n in every]
    ax.plot(every, exact, color="k", linewidth=1, label="exact")
    ax.errorbar(times, raw["evs"], raw["stds"], fmt="v", color="0.55", label="raw")
    for method, (colour, marker) in METHODS.items():
        points = [
            (time, result.data.evs, result.data.stds)
            for time, result in zip(times, results, strict=True)
            if result.metadata["method"] == method
        ]
        ax.errorbar(*zip(*points, strict=True), fmt=marker, color=colour, capsize=3, label=method)
    ax.set(xlabel="time steps", ylabel="⟨Z⟩ of one spin", xlim=(0, 31), ylim=(0, 1.02))
    ax.set_title(f"A chain of four spins on a budget of {seconds} s, simulated", size=10)
    ax.legend(frameon=False, ncols=4, loc="upper right", columnspacing=1, handletextpad=0.4)
    figure.savefig(path, dpi=DPI)


def trajectory(path: Path) -> None:
    """One check: an ancilla between two spins, over two Trotter steps."""
    circuit = IsingLattice.from_edges([(0, 1)]).circuit(2)
    figure = plot_checks(LogicalNoise(circuit, synthetic_noise(circuit)))
    figure.set_size_inches(7, 2.9)
    figure.suptitle("The check on ancilla 2, between spins 0 and 1 (synthetic noise)", size=10)
    figure.savefig(path, dpi=DPI)


def light_cone(path: Path) -> None:
    """The middle spin of a chain, whose rows are in the chain's order."""
    sites = range(0, 17, 2)
    bonds = [(site, site + 2, site + 1) for site in sites[:-1]]
    layers = [[(bond[end], bond[2]) for bond in bonds] for end in (0, 1)]
    lattice = IsingLattice(list(sites), bonds, layers)
    circuit = lattice.circuit(5, phi=0.3, theta=0.3)
    noise = LogicalNoise(circuit, synthetic_noise(circuit))
    figure = plot_checks(noise, observable=lattice.site_observables()[4])
    figure.set_size_inches(7.5, 5)
    figure.suptitle(
        "The faults that can change X on qubit 8 of an Ising chain (synthetic noise)", size=10
    )
    figure.savefig(path, dpi=DPI)


def run(path: Path) -> None:
    """The path of a run, from a circuit to its result."""
    figure, ax = pyplot.subplots(figsize=(7.2, 2.7))
    figure.subplots_adjust(0, 0, 1, 1)
    ax.set(xlim=(-1.15, 6.05), ylim=(-0.6, 2.1))
    ax.set_axis_off()
    boxes = {}
    for name, (column, row, text) in STAGES.items():
        x, y, colour = column * ACROSS, row * UP, BLUE if column else GREY
        corner = x - WIDTH / 2, y - HEIGHT / 2
        boxes[name] = FancyBboxPatch(corner, WIDTH, HEIGHT, "round,pad=0.03", fc=colour, ec="0.3")
        ax.add_patch(boxes[name])
        ax.text(x, y + 0.25, name, ha="center", va="center", size=11, weight="bold")
        ax.text(x, y - 0.15, text, ha="center", va="center", size=9)
    for start, end in [*pairwise(STAGES), ("Test", "On the device")]:
        style = {"arrowstyle": "-|>", "color": "0.2", "patchA": boxes[start], "patchB": boxes[end]}
        ax.annotate("", (0.5, 0.5), (0.5, 0.5), boxes[end], boxes[start], arrowprops=style)
    ax.text(ACROSS + 0.1, UP / 2, "more shots, if needed", va="center", size=9, style="italic")
    figure.savefig(path, dpi=DPI)


def twins(path: Path) -> None:
    """The twins of a run that learns its noise."""
    lattice = IsingLattice.hexagonal(1, 1)
    pubs = {f"{n} steps": (lattice.circuit(n), lattice.magnetisation()) for n in (2, 4, 6)}
    device = PauliNoiseSimulator(synthetic_noise(lattice.circuit(1), scale=2), seed=1)
    results = EDPECEstimator(device, {"seed": 1}).run(pubs.values(), precision=0.003).result()
    figure = plot_twins(dict(zip(pubs, results, strict=True)))
    figure.suptitle("Clifford twins on 12 qubits, simulated under synthetic noise", size=10)
    figure.savefig(path, dpi=DPI)


PICTURES: dict[str, Callable[[Path], None]] = {
    "curve": curve,
    "trajectory": trajectory,
    "light_cone": light_cone,
    "run": run,
    "twins": twins,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PICTURES)} (all)")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "pictures")
    args = parser.parse_args()
    if unknown := sorted(set(args.names) - set(PICTURES)):
        parser.error(f"there is no picture {unknown[0]!r}. Choose from {', '.join(PICTURES)}.")
    matplotlib.use("agg")
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.names or PICTURES:
        PICTURES[name](path := args.folder / f"{name}.png")
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
        small.save(path, optimize=True)
        print(f"{path}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
