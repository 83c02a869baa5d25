"""The library's circuits and plots."""

import json

import numpy as np
import pytest
from matplotlib import pyplot

from qiskit_stpec import EDPECError, LogicalNoise
from qiskit_stpec.library import IsingLattice, load_workload
from qiskit_stpec.library.workloads import DATA
from qiskit_stpec.visualization import plot_noise
from tests.support.common import exact


def test_exact_values_equal_the_workloads():
    ideal = json.loads((DATA / "ising49.json").read_text())["ideal_x"]["2"]
    assert load_workload("ising49").lattice.exact_values(2)[0] == pytest.approx(ideal, abs=1e-8)


def test_the_mediated_circuit_is_the_plain_one_on_any_graph():
    lattice = IsingLattice.from_edges([(0, 1), (1, 2), (0, 2), (2, 4)])
    observables = lattice.site_observables() + lattice.bond_observables()
    assert exact(lattice.circuit(3), observables) == pytest.approx(
        np.hstack(lattice.exact_values(3))
    )
    with pytest.raises(EDPECError, match="exactly once"):
        IsingLattice(lattice.sites, lattice.bonds, lattice.layers[1:])


def test_the_noise_plot_shows_all_of_the_undetected_rate():
    workload = load_workload("ising49")
    model = LogicalNoise(workload.lattice.circuit(2), workload.noise)
    figure = plot_noise(model)
    shown = [part.get_array() for part in figure.axes[0].collections]
    assert sum(part.sum() for part in shown if part is not None) == pytest.approx(
        np.log(model.gamma) / 2
    )
    pyplot.close(figure)
