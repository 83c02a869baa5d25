"""Simulate the paper's figures and tables. Run it again to resume, or to add shots."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from ..demo import run_command
from ..errors import EDPECError
from ..library import IsingLattice, Workload, load_workload, synthetic_noise
from . import clifford, damping, ising, ising_learned, ising_runs
from .report import Report


def _reproduce(args: argparse.Namespace) -> None:
    workload = paper = load_workload("ising49")
    if args.small:
        lattice = IsingLattice.hexagonal(1, 1)
        workload = Workload(lattice, synthetic_noise(lattice.circuit(1)))
    elif not find_spec("clifft"):
        raise EDPECError(
            "49 qubits need clifft, on Python 3.12 or later. Use that, or add --small."
        )
    report = Report(args.output / "small" if args.small else args.output)
    ising.tables(report, paper)
    clifford.reproduce(report, 16 if args.small else 500)
    damping.reproduce(report, 16 if args.small else 400)
    ising_learned.reproduce(report, workload, [1] if args.small else [1, 2, 3])
    ising_runs.simulate(workload, report.folder / "ising", 0 if args.small else args.minutes)
    ising.figures(report, workload)
    print(f"Saved {report.folder / 'report.md'}")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser("python -m qiskit_stpec.reproduce", description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("reproduction"), help="the folder (%(default)s)")
    add("--minutes", type=float, default=60, help="for the Ising shots, earlier runs included (60)")
    add("--small", action="store_true", help="one plaquette and few shots, to try the command")
    run_command(_reproduce, parser.parse_args(argv))


if __name__ == "__main__":
    main()
