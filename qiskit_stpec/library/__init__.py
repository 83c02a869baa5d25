"""The paper's circuits, with synthetic noise to try them on."""

from .damping import damping_circuit, damping_noise
from .ising import IsingLattice
from .ring import PAPER_GRAPH, graph_stabilisers, ring_circuit
from .synthetic import synthetic_noise
from .workloads import Workload, load_workload

__all__ = [
    "PAPER_GRAPH",
    "IsingLattice",
    "Workload",
    "damping_circuit",
    "damping_noise",
    "graph_stabilisers",
    "load_workload",
    "ring_circuit",
    "synthetic_noise",
]
