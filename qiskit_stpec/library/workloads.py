"""Ising instances on the qubits of ``FakeAachen``, with synthetic noise."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from .._files import read_json
from ..errors import EDPECError
from ..noise.physical import PhysicalNoise
from .ising import IsingLattice

DATA = Path(__file__).parent / "data"


@dataclass(frozen=True, eq=False)
class Workload:
    """A lattice on physical qubits, and synthetic noise for its three layers."""

    lattice: IsingLattice
    noise: PhysicalNoise


def load_workload(name: str) -> Workload:
    """Load "ising49", the paper's six plaquettes, or "ising144", every plaquette of the device."""
    if name not in ("ising49", "ising144"):
        raise EDPECError(f'There is no workload {name!r}. Choose "ising49" or "ising144".')
    tree = read_json(DATA / f"{name}.json")
    lattice = IsingLattice(tree["data_qubits"], tree["bonds"], tree["cz_layers"])
    noise = PhysicalNoise.load(DATA / f"{name}.noise.json")
    # The files state no flips of the preparation, which a run would otherwise learn.
    zeros = dict.fromkeys(noise.readout, 0.0)
    return Workload(lattice, PhysicalNoise(noise.layers, readout=noise.readout, preparation=zeros))
