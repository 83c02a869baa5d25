"""A job gives back its PUBs, and labels its values and checks as the user wrote them."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_stpec import EDPECError, EDPECJob, generate_edpec_pass_manager
from qiskit_stpec.estimator.pubs import restore_pub
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.storage import circuits
from qiskit_stpec.storage.manifest import read_manifest, write_manifest
from qiskit_stpec.visualization import plot_values
from tests.support.common import quiet, simulated

RAW = {"order": 0, "post_select": False}
ANGLES = np.array([0.3, 0.9, 1.5])
SUM = SparsePauliOp(["III", "IZI"], [0.5, -0.5])


def written():
    data, flag = QuantumRegister(2, "data"), QuantumRegister(1, "flag")
    circuit = QuantumCircuit(data, flag, metadata={"sample": 7})
    circuit.ry(Parameter("tilt"), data[0])
    circuit.cx(data[0], data[1])
    circuit.cx(data[1], flag[0])
    circuit.rz(0.4, flag[0])
    circuit.cx(data[1], flag[0])
    return circuit


@pytest.fixture(scope="module")
def pub():
    manager = generate_edpec_pass_manager(
        coupling_map=CouplingMap.from_line(6), initial_layout=[4, 3, 2]
    )
    isa = manager.run(written())
    observables = [[each.apply_layout(isa.layout)] for each in (SparsePauliOp("IIZ"), SUM)]
    return isa, observables, ANGLES[:, None]


@pytest.fixture(scope="module")
def estimator(pub):
    return simulated(synthetic_noise(pub[0], 3), light_cone=False, default_precision=0.04)


@pytest.fixture(scope="module")
def job(pub, estimator, tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "run"
    estimator.run([pub, (pub[0], pub[1][0][0], [2.0])]).save(path)
    return EDPECJob.load(path)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_loaded_run_has_its_pubs_and_they_run_again(job, pub, estimator):
    first, second = job.pubs
    assert first.circuit == pub[0] == second.circuit and first.circuit.metadata["sample"] == 7
    assert first.circuit.layout.final_index_layout() == [4, 3, 2]
    assert (first.shape, second.shape, first.precision) == ((2, 3), (), 0.04)
    assert first.parameter_values.as_array().ravel().tolist() == ANGLES.tolist()
    assert first.observables.tolist() == [[{"IZIIII": 1}], [{"IIIIII": 0.5, "IIZIII": -0.5}]]
    again = estimator.run([second]).result()[0].data
    assert abs(again.evs - np.cos(2)) < 4 * again.stds


def test_the_table_is_labelled_by_the_users_qubits_and_parameters(job):
    table = job.table()
    assert table["pub"].tolist() == [0] * 6 + [1]
    assert table["observable"].tolist() == ["Z0"] * 3 + ["0.5 - 0.5 Z1"] * 3 + ["Z0"]
    assert table["tilt"].tolist() == [*ANGLES, *ANGLES, 2]
    assert table["evs"].tolist() == [v for each in job.result() for v in each.data.evs.flat]
    for observable in "IZI", SparsePauliOp("IZI").apply_layout(job.pubs[0].circuit.layout):
        other = job.table(observable)
        assert set(other["observable"]) == {"Z1"}
        assert (abs(other["evs"] - np.cos(other["tilt"])) < 4 * other["stds"]).all()
    assert pytest.importorskip("pandas").DataFrame(table).shape == (7, 7)


def test_the_plan_and_the_result_name_the_same_checks(job, pub, estimator):
    assert estimator.plan([pub])[0].checks == ["Z(flag[0])"]
    assert list(job.result()[0].metadata["checks"]) == ["all checks", "Z(flag[0])"]
    unused = job.reanalyse(**RAW).metadata
    assert (len(unused["checks"]), list(unused["unused_checks"])) == (1, ["Z(flag[0])"])


def test_given_checks_and_mid_circuit_bits_are_named_by_their_registers():
    circuit = written().assign_parameters([0.3])
    circuit.add_register(bits := ClassicalRegister(1, "seen"))
    circuit.measure(2, bits[0])
    circuit.cx(1, 2)
    circuit.cx(1, 2)
    for checks, name in ("auto", "seen[0]"), (bits, "on seen[0]"), ([2], "Z on flag[0]"):
        isa = generate_edpec_pass_manager(checks=checks).run(circuit)
        assert (
            name in simulated(synthetic_noise(isa), light_cone=False).plan([(isa, "IIZ")])[0].checks
        )


def test_a_circuit_that_is_too_large_for_a_job_keeps_its_layout(job, estimator, monkeypatch):
    manifest = job._run.manifest
    assert read_manifest(write_manifest(manifest)).designs[1].task.given.gates
    monkeypatch.setattr(circuits, "MOST_SENT_BYTES", 100)
    assert read_manifest(write_manifest(manifest, whole=True)).designs[1].task.given.gates
    bare = restore_pub(read_manifest(write_manifest(manifest)).designs[0].task)
    assert SparsePauliOp("IIZ").apply_layout(bare.circuit.layout) == SparsePauliOp("IZIIII")
    with pytest.raises(EDPECError, match="gates_not_stored"):
        estimator.run([bare])


@pytest.mark.parametrize("name", ["run-v1", "run-v2", "rounds-v3-learned", "rounds-v4-rzz"])
def test_an_older_run_gives_its_observables_a_table_and_raw_values(name):
    with quiet():
        job = EDPECJob.load(Path(__file__).parents[1] / "data" / f"{name}.stpec")
        assert [pub.shape for pub in job.pubs] == [each.data.shape for each in job.result()]
        assert np.isfinite(job.table(**RAW)["stds"]).all()
        again = job.reanalyse(job.pubs[0].observables, **RAW)
        assert again.data.evs == pytest.approx(job.reanalyse(**RAW).data.evs)


def drawn(figure):
    """Return each set of error bars as its points: raw and then mitigated, curve by curve."""
    return [np.array(bars.lines[0].get_xydata()) for bars in figure.axes[0].containers]


def test_the_figure_shows_the_table(job):
    table, raw = job.table(), job.table(**RAW)
    figure = plot_values(job, exact=[np.zeros((2, 3)), 0])
    assert figure.axes[0].get_xlabel() == "tilt" and len(drawn(figure)) == 6
    assert drawn(figure)[2] == pytest.approx(np.c_[ANGLES, raw["evs"][3:6]])
    assert drawn(figure)[3] == pytest.approx(np.c_[ANGLES, table["evs"][3:6]])
    for wrong, message in ({"x": "t"}, "tilt"), ({"x": [1]}, "2 PUB"), ({"exact": [1]}, "7 rows"):
        with pytest.raises(EDPECError, match=message):
            plot_values(job, **wrong)


def test_a_pub_without_shots_is_nan_in_the_table_and_left_out_of_the_figure():
    short = written().assign_parameters([0.3])
    deep = short.compose(short.inverse()).repeat(60).decompose()
    estimator = simulated(synthetic_noise(deep, 8), budget_qpu_seconds=5, order=1, shading=False)
    with quiet():
        job = estimator.run([(short, "IIZ"), (deep, "IIZ")], precision=0.05)
        for table in job.table(), job.table(**RAW), job.table("IIZ"):
            assert np.isnan(table["evs"]).tolist() == [False, True]
        figure = plot_values(job, x=[1, 120])
    figure.draw_without_rendering()
    assert drawn(figure)[1][0] == pytest.approx([1, float(job.result()[0].data.evs)])


def test_recovering_from_a_fake_backend_says_that_it_keeps_no_jobs():
    with pytest.raises(EDPECError, match="keeps no jobs"):
        EDPECJob.recover("simulated-1", FakeManilaV2())
