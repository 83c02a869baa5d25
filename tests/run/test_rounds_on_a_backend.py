"""Programs written for one round must not notice several, and a kept model must still hold."""

import copy
import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from qiskit.circuit import Clbit, QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeDecoder, Session

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    learn_noise,
)
from qiskit_stpec.execution import waiting
from qiskit_stpec.execution.simulator.simulation import Simulation
from tests.support.cloud import Chip
from tests.support.common import overspends
from tests.support.hardware import GIVEN, MODEL, PUB, chain, estimator_on, numbers, right

ROUNDS = {**GIVEN, "default_precision": 0.007, "validation": False, "shots_per_randomization": 32}


def sessions(api):
    return [job["options"]["session_id"] for job in api.jobs.values()]


def templates(api, name):
    sent = json.loads(api.jobs[name]["text"], cls=RuntimeDecoder)
    return [item.circuit for item in sent["params"]["quantum_program"].items]


def test_a_loop_that_polls_ends(cloud):
    backend, api = cloud
    job = estimator_on(Session(backend), **ROUNDS).run([PUB])
    assert any(job.done() for _ in range(10))
    ids, result = job.job_ids, job.result()
    assert right(result) and result[0].data.stds.max() < 0.0077
    assert result[0].metadata["rounds"] == len(ids) == len(api.jobs) > 1


def test_after_wait_for_submission_the_ids_are_complete(cloud):
    backend, api = cloud
    with Session(backend):
        job = estimator_on(None, **ROUNDS).run([PUB])
        job.wait_for_submission()
        ids = job.job_ids
    assert numbers(job.result()) == numbers(EDPECJob.recover(ids, backend.service).result())
    assert sessions(api) == ["session"] * len(ids) and len(ids) > 1


def test_later_rounds_leave_a_session_whose_block_has_ended(cloud):
    backend, api = cloud
    session = Session(backend)
    job = estimator_on(session, **ROUNDS, execution={"rep_delay": 3e-4}).run([PUB])
    session.close()
    assert right(job.result())
    assert sessions(api)[:2] == ["session", None]
    assert api.jobs["job1"]["options"]["rep_delay"] == 3e-4


def test_resubmit_tops_up_a_recovered_and_a_loaded_run(cloud, tmp_path):
    backend, api = cloud
    ids = estimator_on(Session(backend), **ROUNDS).run([PUB]).job_ids
    recovered = EDPECJob.recover(ids, backend.service)
    with pytest.warns(EDPECWarning, match=r"miss the precision.*resubmit"):
        assert right(recovered.result())
    recovered.save(tmp_path / "run.stpec")
    assert list(api.jobs) == ids
    for job in recovered, EDPECJob.load(tmp_path / "run.stpec"):
        job.resubmit(backend)
        assert right(result := job.result()) and result[0].data.stds.max() < 0.0077
    # Two clients have each added a second round, and only one of those belongs to the answer.
    assert right(EDPECJob.recover(ids, backend.service).result())


def interrupt(*_):
    raise KeyboardInterrupt


def test_ctrl_c_while_waiting_submits_nothing_more_and_loses_nothing(cloud, monkeypatch):
    backend, api = cloud
    api.hold, threads = True, threading.enumerate()
    job = estimator_on(Session(backend), **ROUNDS).run([PUB])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(waiting.time, "sleep", interrupt)
        job.result()
    assert set(threading.enumerate()) <= set(threads)
    assert [sent["state"] for sent in api.jobs.values()] == ["QUEUED"]
    api.hold = False
    assert right(job.result())


def test_ctrl_c_stops_the_simulator_until_it_is_asked_again(monkeypatch):
    go, ran, plain = threading.Event(), [], Simulation.run
    monkeypatch.setattr(Simulation, "run", lambda *a: (go.wait(), ran.append(1), plain(*a))[2])
    with ThreadPoolExecutor(1) as pool:
        job = estimator_on(PauliNoiseSimulator(GIVEN["noise"], 1, executor=pool)).run([PUB])
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(waiting.time, "sleep", interrupt)
            job.result()
        go.set()
        pool.submit(int).result()
        assert len(ran) <= 1
        assert right(job.result())


def test_a_kept_model_serves_only_its_own_conditions_and_couplers(cloud):
    backend, _ = cloud
    estimator = estimator_on(backend, adaptive=False)
    learned = estimator.run([PUB]).result()[0].metadata["learning_shots"]

    def reused(pub=PUB):
        return estimator.plan([pub], 0.1)[0].learning_shots < learned / 3

    assert reused() and not reused(chain(qubits=(1, 2, 3)))
    for name, changed, back in [
        ("execution", {"rep_delay": 4e-4}, {"rep_delay": 250e-6}),
        ("execution", {"init_qubits": False}, {"init_qubits": True}),
        ("dynamical_decoupling", {"enable": True}, {"enable": False}),
        ("leakage_filter", "edge", False),
    ]:
        estimator.options.update(**{name: changed})
        assert not reused() and estimator.noise is None
        estimator.options.update(**{name: back})
        assert reused() and estimator.noise is not None

    # The layers are the same, but nothing has probed their crosstalk onto a further neighbour.
    wider, sites = QuantumCircuit(4).compose(PUB[0], range(3)), PUB[1]
    wider.x(3)
    assert not reused((wider, [site.apply_layout([0, 1, 2], 4) for site in sites]))


def test_decoupling_reaches_the_learning_and_the_circuit_alike(cloud):
    backend, api = cloud
    circuit, sites = chain(1)
    circuit.reset(1)
    circuit.cz(0, 1)
    estimator_on(backend, dynamical_decoupling={"enable": True}).run([(circuit, sites)])
    counts = [Counter(template.count_ops()) for template in templates(api, "job0")]
    # Two pulses on each idle qubit: one such qubit beside a gate, and two beside the reset.
    assert all(ops["x"] == 2 * ops["cz"] + 4 * ops["reset"] for ops in counts)
    assert sum("reset" in ops for ops in counts) > 2


@pytest.mark.parametrize("decoupling", [False, True])
def test_a_backends_own_measurement_is_run_and_learned(cloud, decoupling, tmp_path):
    backend, api = cloud

    def checked(*names):
        circuit, sites = chain(2)
        circuit.add_bits([Clbit()])
        for name in names:
            circuit.append(backend.target.operation_from_name(name), [1], [0])
            circuit.cz([0, 0], 1)
        return circuit, sites

    def measurements(name):
        counts = [Counter(template.count_ops()) for template in templates(api, name)]
        assert {ops["measure"] for ops in counts} == {3}
        return {ops["measure_2"] for ops in counts}

    estimator = estimator_on(backend, dynamical_decoupling={"enable": decoupling}, adaptive=False)
    job = estimator.run([checked("measure_2")])
    # The calibration has none, the circuit one, and a probe of that layer many.
    assert measurements("job0") >= {0, 1} and max(measurements("job0")) > 1
    if decoupling:
        return
    assert right(job.result())
    same, plain = (estimator.plan([checked(name)], 0.1)[0] for name in ("measure_2", "measure"))
    assert same.learning_shots < plain.learning_shots / 3
    few = {"num_randomizations": 8, "depths": [2], "auxiliary_settings": 0}
    learned = learn_noise(backend, checked("measure_2")[0], **few)
    for noise in learned, estimator.noise, copy.deepcopy(estimator).noise:
        noise.restrict(range(3)).save(tmp_path / "noise.json")
        assert json.loads((tmp_path / "noise.json").read_text())["instructions"] == {
            "1": ["measure_2"]
        }
        given = estimator_on(backend, noise=PhysicalNoise.load(tmp_path / "noise.json"))
        given.plan([checked("measure_2")])
        with pytest.raises(
            EDPECError, match="is for measure_2 on qubit 1, and the circuit has measure"
        ):
            given.run([checked("measure")])
    assert measurements("job1") == {0, 1, 2}
    with pytest.raises(EDPECError, match=r"measure, measure_2.*same instruction"):
        estimator.run([checked("measure_2", "measure")])
    with pytest.raises(EDPECError, match=r"measure_2 on qubit 1.*Use measure"):
        estimator_on(AerSimulator()).run([checked("measure_2")])
    assert len(api.jobs) == 2


@overspends
def test_the_edge_rule_filters_a_run_and_its_budget_allows_for_it(cloud):
    backend, api = cloud
    api.chip = Chip(scale=3, leakage={2: 0.3, 3: 1})
    estimator = EDPECEstimator(
        backend, {"seed": 1, "default_precision": 0.03, "leakage_filter": "edge"}
    )
    assert right(result := estimator.run([PUB]).result())
    assert result[0].metadata["survival"]["leakage_filter"] == pytest.approx(0.7, abs=0.03)

    def shots(provenance):
        noise = PhysicalNoise(MODEL["layers"], readout=MODEL["readout"], provenance=provenance)
        options = {"noise": noise, "leakage_filter": "edge", "shots_per_randomization": 1}
        return estimator_on(backend, **options).plan([PUB])[0].total_shots

    assert shots(estimator.noise.provenance) > 1.2 * shots({"leakage_filter": "edge"})
