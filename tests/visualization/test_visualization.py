"""The plots and the notebook tables show the numbers that they are given."""

import pickle
import re
from html import unescape

import numpy as np
import pytest
from matplotlib import pyplot
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import PubResult
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import EDPECError, EDPECEstimator, EDPECJob, LogicalNoise, PauliNoiseSimulator
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from qiskit_stpec.visualization import plot_checks, plot_twins
from tests.support.small_cases import ising

LATTICE = IsingLattice.hexagonal(1, 1)
PUB = LATTICE.circuit(2), LATTICE.site_observables()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def estimator(scale=2, seed=1, **options):
    noise = synthetic_noise(PUB[0], 2)
    device = PauliNoiseSimulator(synthetic_noise(PUB[0], scale), seed)
    return EDPECEstimator(device, {"noise": noise, "seed": seed, **options})


@pytest.fixture(scope="module")
def job():
    return estimator().run([PUB], precision=0.02)


@pytest.fixture(scope="module")
def failed():
    with pytest.warns(UserWarning, match="disagree|has left the noise model"):
        (in_one_round := estimator(scale=8)).options.adaptive = False
        return in_one_round.run([PUB], precision=0.02).result()[0]


def rows(figure):
    return [int(label.get_text()) for label in figure.axes[0].get_yticklabels()]


def dots(figure, kind):
    """Return the location and the qubit of each dot."""
    (found,) = (c for c in figure.axes[0].collections if c.get_label() == f"{kind} faults")
    qubits = rows(figure)
    return {(round(x), qubits[round(y)]) for x, y in found.get_offsets()}


def test_a_chosen_check_is_drawn_on_its_own_qubits():
    workload = load_workload("ising49")
    noise = LogicalNoise(workload.lattice.circuit(2), workload.noise)
    a, b, ancilla = workload.lattice.bonds[5]
    for check in f"Z{ancilla}", noise.checks.index(f"Z{ancilla}"):
        assert rows(plot_checks(noise, [check])) == [min(a, b), ancilla, max(a, b)]
    assert len(rows(plot_checks(noise))) == 49
    for check in "Z1000", 27:
        with pytest.raises(EDPECError, match="There is no check"):
            plot_checks(noise, [check])


def test_the_undetected_dots_are_the_generators_faults():
    noise = LogicalNoise(PUB[0], synthetic_noise(PUB[0]))
    places = {(fault.location, fault.qubit) for term in noise.terms() for fault in term.faults}
    assert dots(plot_checks(noise), "undetected") == places


def test_a_cone_follows_the_observable_back_through_the_gates():
    circuit = QuantumCircuit(5)
    circuit.h([0, 3])
    circuit.cx([0, 3], [1, 4])
    circuit.cx(1, 2)
    noise = LogicalNoise(circuit, synthetic_noise(circuit), checks=[])
    figure = plot_checks(noise, observable="IIZII")
    qubits, shades = rows(figure), figure.axes[0].images[0].get_array()
    shaded = {(location, qubits[row]) for row, location in np.argwhere(shades).tolist()}
    # Z₂ is Z₁Z₂ before the last gate, and X₀Z₁Z₂ at the start, where only X faults occur.
    assert shaded == {(2, 2), (1, 1), (1, 2), (0, 1), (0, 2)}
    assert sorted(qubits) == [0, 1, 2]
    assert (2, 0) not in dots(figure, "undetected")
    assert {3, 4} < set(rows(plot_checks(noise, observable=SparsePauliOp(["IIZII", "ZIIII"]))))
    for observable, message in ("ZIIIII", "apply_layout"), ("IIIII", "constant"):
        with pytest.raises(EDPECError, match=message):
            plot_checks(noise, observable=observable)


def test_a_cone_fades_with_influence_and_has_a_key():
    def draw(angle):
        circuit = ising(7, 4, angle, angle)
        figure = plot_checks(LogicalNoise(circuit, synthetic_noise(circuit)), observable="IIIZIII")
        key = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        return dict(zip(rows(figure), figure.axes[0].images[0].get_array(), strict=True)), key

    (small, key), (unknown, _) = draw(0.2), draw(Parameter("angle"))
    assert small[3].max() > small[1].max() > 0
    assert key[:4] == [*(f"influence < {step}" for step in (0.005, 0.05, 0.5)), "influence ≤ 1"]
    assert unknown[1].max() == small[3].max()


def test_the_twins_plot_shows_the_report(job):
    report = job.result()[0].metadata["validation"]
    assert report["predicted"].min() < 0 < report["predicted"].max()
    ax, strip = plot_twins(job.result()[0]).axes
    points, _, (bars,) = ax.containers[0]
    assert points.get_xydata() == pytest.approx(
        np.abs(np.c_[report["predicted"], report["measured"]])
    )
    assert np.ptp(np.array(bars.get_segments())[..., 1], axis=1) == pytest.approx(
        2 * report["stds"]
    )
    scores = strip.lines[0].get_ydata()
    assert np.abs(scores) == pytest.approx(np.abs(report["residuals"]) / report["stds"])
    assert "passed" in ax.get_title()


def test_the_twins_plot_shows_a_failure_on_given_axes(job, failed):
    figure, ax = pyplot.subplots()
    assert plot_twins({"good": job.result()[0], "bad": failed}, ax) is figure
    assert "FAILED" in ax.get_title()
    good, bad = (line.get_ydata().mean() for line in ax.child_axes[0].lines[:2])
    assert bad < -2 < good


def test_a_run_without_twins_says_so():
    result = estimator(validation=False).run([PUB], precision=0.1).result()
    with pytest.raises(EDPECError, match="validation=True"):
        plot_twins(result)
    assert "no Clifford twin" in result[0]._repr_html_()


def table_rows(shown):
    found = re.findall("<tr>(.*?)</tr>", shown._repr_html_())
    return [[unescape(cell) for cell in re.findall("<t[hd] .*?>(.*?)<", row)] for row in found]


def test_a_plan_shows_as_tables():
    (plan,) = estimator().plan([(PUB[0], PUB[1] * 3)], 0.02)
    header, *values, more, purposes, shots = table_rows(plan)
    shown = [float(row[header.index("overhead (× shots)")]) for row in values]
    rows = [int(row[0][1:].partition("]")[0]) for row in values]
    assert shown == pytest.approx(plan.overhead[rows], rel=1e-3) and plan.overhead.argmax() in rows
    assert more[0] == "… 6 more"
    assert shots[purposes.index("total")] == f"{plan.total_shots:,}"


def test_a_result_shows_as_tables_and_stays_a_pub_result(job, failed):
    merged = EDPECJob.merge([job, estimator(seed=2).run([PUB], precision=0.02)])[0]
    for result in job.result()[0], job.reanalyse(order=0), merged:
        copy = pickle.loads(pickle.dumps(result))
        assert isinstance(copy, PubResult)
        _, *values, purposes, shots = table_rows(copy)
        assert [float(row[1]) for row in values] == pytest.approx(result.data.evs, rel=1e-3)
    assert shots[purposes.index("validation")] == f"{merged.metadata['validation']['shots']:,}"
    text = unescape(failed._repr_html_())
    assert "FAILED" in text
    assert failed.metadata["warnings"][0] in text
