"""Pickle each public object, with the values that it has, by whichever release is on the path.

    cd <a checkout> && PYTHONPATH=. python <this file> <the ZIP file to write>

``pickles-v1.zip`` and ``pickles-v2.zip`` hold the two versions. Of the unversioned pickles,
``pickles-18d0e58.zip`` has Estimators and noise, and ``pickles-0a7f8e0.zip`` noise alone.
"""

import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator

import qiskit_stpec as stpec
from qiskit_stpec import library
from tests.support.common import gadget

PUBS = [(gadget(), ["IIX", "IZZ"])]
PLAN_FIELDS = "gamma", "overhead", "bias_bounds", "stds", "shots", "checks", "order", "rough"


def checked_midway():
    circuit = gadget()
    circuit.add_register(ClassicalRegister(1))
    circuit.measure(2, 0)
    circuit.reset(2)
    return circuit.compose(gadget())


def values_of(thing):
    """Return what a user can see of an object, as JSON types. Only a simulator is changed by it."""
    with warnings.catch_warnings(action="ignore"):
        return json.loads(json.dumps(_values(thing), default=lambda array: array.tolist()))


def _values(thing):
    match type(thing).__name__:
        case "PhysicalNoise":
            with tempfile.TemporaryDirectory() as folder:
                thing.save(path := Path(folder) / "noise.json")
                return json.loads(path.read_text())
        case "EDPECEstimator":
            return {"noise": _values(thing.noise), "options": _values(thing.options)}
        case "EDPECOptions":
            names = "order", "seed", "max_shots", "default_precision", "noise"
            return {name: _values(getattr(thing, name)) for name in names} | {
                "depths": thing.learning.depths,
                "given": sorted(thing.learning.model_fields_set),
                "tags": thing.executor.environment.job_tags,
            }
        case "PauliNoiseSimulator":
            raw = {"order": 0, "post_select": False, "measure_mitigation": False, "seed": 1}
            counts = {"num_randomizations": 4, "shots_per_randomization": 500}
            return stpec.EDPECEstimator(thing, raw | counts).run(PUBS).result()[0].data.evs
        case "EDPECJob":
            return _values(thing.result())
        case "PrimitiveResult":
            return [[r.data.evs, r.data.stds, r.metadata["shots"]] for r in thing]
        case "Plan":
            return {name: getattr(thing, name) for name in PLAN_FIELDS} | {
                "logical_noise": _values(thing.logical_noise)
            }
        case "LogicalNoise":
            terms = [] if thing.order == "exact" else list(thing.terms())[:20]
            return [repr(thing), thing.checks, thing.gamma, thing.acceptance, terms]
        case "Workload":
            return [thing.lattice.bonds, repr(thing.noise)]
        case "list":
            return [_values(each) for each in thing]
        case "Check" | "Term" | "Estimate":
            return repr(thing)
    return thing


def noise():
    plain = library.synthetic_noise(gadget(), 3)
    return stpec.PhysicalNoise(
        plain.layers,
        readout=plain.readout,
        preparation=plain.preparation,
        mid_circuit_readout={2: 0.02},
        reset={2: 0.01},
        preparation_deviations={0: [1e-4, -1e-4]},
        provenance={"by": ["a", 1]},
    )


def spanning_noise():
    return stpec.PhysicalNoise(spacetime=[{"rate": 0.01, "parts": [[0, "X", [0]], [1, "Z", [2]]]}])


def gate_noise():
    joint = [{"qubits": [0, 1], "probability": 0.01}]
    return stpec.PhysicalNoise(noise().layers, joint_readout=joint, model="gates")


def used(thing):
    """Fill an object's caches, which old pickles hold too."""
    values_of(thing)
    return thing


def learned(mode, pubs=PUBS, **options):
    estimator = stpec.EDPECEstimator(mode, {"seed": 1, "default_precision": 0.05, **options})
    estimator.run(pubs).result()
    return estimator


def simulator(model=noise, **options):
    return stpec.PauliNoiseSimulator(model(), 1, **options)


def given():
    return stpec.EDPECEstimator(simulator(), {"noise": noise(), "seed": 1})


def on_the_service():
    from tests.support.hardware import PUB, fresh_service

    options = {"shots_per_randomization": 64, "dynamical_decoupling": {"enable": True}}
    return learned(fresh_service()[0], [PUB], **options)


def on_aer():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cz(0, 1)
    options = {"default_precision": 0.2, "simulator": {"seed_simulator": 3}}
    return learned(AerSimulator(), [(circuit, "ZX")], **options)


def finished_job():
    job = given().run(PUBS, precision=0.05)
    job.result()
    return job


def options():
    return stpec.EDPECOptions(
        noise=noise(),
        order=2,
        seed=5,
        learning={"depths": (2, 8)},
        executor={"environment": {"job_tags": ["a"]}},
    )


def records():
    logical = stpec.LogicalNoise(gadget(), noise())
    return [stpec.Check([0], 1), logical.acceptance, next(logical.terms())]


MAKERS = {
    "noise": lambda: [noise(), spanning_noise()],
    "gate_noise": gate_noise,
    "learned_noise": lambda: learned(simulator()).noise,
    "options": options,
    "simulator": lambda: used(simulator(leakage=0.01)),
    "estimator": lambda: learned(simulator(), [(gadget(Parameter("θ")), ["IIX", "IZZ"], [0.9])]),
    "estimator_by_gates": lambda: learned(
        simulator(gate_noise), [(checked_midway(), "IIX")], learning={"model": "gates"}
    ),
    "estimator_on_the_service": on_the_service,
    "estimator_on_aer": on_aer,
    "job": finished_job,
    "result": lambda: finished_job().result(),
    "plan": lambda: used(given().plan(PUBS)[0]),
    "logical_noise": lambda: [
        used(stpec.LogicalNoise(checked_midway(), noise(), order)) for order in (1, 3, "exact")
    ],
    "records": records,
    "workload": lambda: library.load_workload("ising49"),
}


def main(path):
    warnings.simplefilter("ignore")
    values = {}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        for name, make in MAKERS.items():
            archive.writestr(name, pickle.dumps(thing := make()))
            values[name] = values_of(thing)
        archive.writestr("values.json", json.dumps(values))


if __name__ == "__main__":
    main(sys.argv[1])
