"""The stored form of a design, with its settings and its twins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..learning.angles import AngleProbes
from ..logical.forecast import Forecast
from ..logical.influence import Influences
from ..logical.prediction import Prediction
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.requests import read_check, write_check
from ..strategy.angles import AngleDesign, Slopes
from ..strategy.design import Design
from ..strategy.setting import DrawnRows, Setting, ShadedRows
from ..strategy.task import Task
from ..strategy.twins import Twin
from .circuits import read_layer, read_task, write_layer, write_task
from .learning import read_probe, write_probe


def write_design(design: Design, noises: Sequence[NoiseModel]) -> dict[str, Any]:
    """Return the tree of a design. Each setting's model is stored as its index in ``noises``."""
    return {
        "task": write_task(design.task),
        "settings": [_write_setting(setting, noises) for setting in design.settings],
        "twins": [_write_twin(twin, design.task) for twin in design.twins],
        "order": design.order,
        "post_select": design.post_select,
        "measure_mitigation": design.measure_mitigation,
        "modelled": design.modelled,
        "learns": design.learns,
        "aimed": design.aimed,
        "survival": design.survival,
        "shots_per_randomization": design.shots_per_randomization,
        "shading": design.shading,
        "forecast": design.forecast and _write_forecast(design.forecast, noises),
        "angles": design.angles and _write_angles(design.angles),
    }


def read_design(tree: Mapping[str, Any], noises: Sequence[NoiseModel]) -> Design:
    """Return the design of a tree."""
    task = read_task(tree["task"])
    influences = Influences(task.angles)
    return Design(
        task=task,
        settings=[_read_setting(setting, task, noises, influences) for setting in tree["settings"]],
        twins=[_read_twin(twin, task) for twin in tree["twins"]],
        order=tree["order"],
        post_select=tree["post_select"],
        measure_mitigation=tree["measure_mitigation"],
        modelled=tree["modelled"],
        learns=tree["learns"],
        aimed=tree["aimed"],
        survival=tree["survival"],
        shots_per_randomization=tree["shots_per_randomization"],
        shading=tree["shading"],
        forecast=tree["forecast"] and _read_forecast(tree["forecast"], task, noises),
        angles=tree["angles"] and _read_angles(tree["angles"]),
    )


def _write_angles(angles: AngleDesign) -> dict[str, Any]:
    return {
        "layers": [[write_probe(probe) for probe in probes] for probes in angles.layers],
        "sizes": angles.slopes.sizes,
        "shares": angles.slopes.shares,
    }


def _read_angles(tree: Mapping[str, Any]) -> AngleDesign:
    layers = [AngleProbes._make(map(read_probe, probes)) for probes in tree["layers"]]
    return AngleDesign(layers=layers, slopes=Slopes(sizes=tree["sizes"], shares=tree["shares"]))


def _write_forecast(forecast: Forecast, noises: Sequence[NoiseModel]) -> dict[str, Any]:
    return {
        "noise": noises.index(forecast.noise),
        "terms": forecast.terms,
        "rows": forecast.rows,
        "levels": forecast.levels,
    }


def _read_forecast(tree: Mapping[str, Any], task: Task, noises: Sequence[NoiseModel]) -> Forecast:
    return Forecast(
        circuit=task.circuit,
        noise=noises[tree["noise"]],
        terms=tree["terms"],
        rows=tree["rows"],
        levels=tree["levels"],
    )


def _write_setting(setting: Setting, noises: Sequence[NoiseModel]) -> dict[str, Any]:
    rows = setting.rows
    return {
        "basis": setting.basis,
        "group": setting.group,
        "terms": setting.terms,
        "used": setting.used,
        "order": setting.order,
        "light_cone": setting.light_cone,
        "calibrated": setting.calibrated,
        "symmetries": setting.symmetries,
        "weighed": setting.weighed,
        "sampled": rows.single,
        "heeded": rows.joint,
        "noise": noises.index(setting.noise),
        "checks": [write_check(check) for check in setting.checks],
        "prediction": _write_prediction(setting.prediction),
        "shade": setting.shade and _write_shade(setting.shade),
    }


def _read_setting(
    tree: Mapping[str, Any], task: Task, noises: Sequence[NoiseModel], influences: Influences
) -> Setting:
    letters = task.observables.terms[tree["terms"]]
    if tree["shade"]:
        influences.expect(letters)
    return Setting(
        circuit=task.circuit,
        noise=noises[tree["noise"]],
        basis=tree["basis"],
        group=tree["group"],
        terms=tree["terms"],
        letters=letters,
        checks=tuple(read_check(check) for check in tree["checks"]),
        used=tree["used"],
        order=tree["order"],
        light_cone=tree["light_cone"],
        calibrated=tree["calibrated"],
        symmetries=tree["symmetries"],
        weighed=tree["weighed"],
        prediction=_read_prediction(tree["prediction"]),
        shade=tree["shade"] and _read_shade(tree["shade"], influences),
        drawn=DrawnRows(single=tree["sampled"], joint=tree["heeded"]),
    )


def _write_shade(shade: ShadedRows) -> dict[str, Any]:
    """Return the tree of a shade. No value depends on the influences, so they are not stored."""
    return {"shading": shade.shading, "left": shade.left, "tolerances": shade.tolerances}


def _read_shade(tree: Mapping[str, Any], influences: Influences) -> ShadedRows:
    return ShadedRows(
        shading=tree["shading"],
        left=tree["left"],
        tolerances=tree["tolerances"],
        influences=influences,
    )


def _write_prediction(prediction: Prediction) -> dict[str, Any]:
    return {
        "log_gamma": prediction.log_gamma,
        "log_overhead": prediction.log_overhead,
        "bias_bounds": prediction.bias_bounds,
        "bias_estimates": prediction.bias_estimates,
        "second_order_bounds": prediction.second_order_bounds,
        "prepared": prediction.prepared,
        "acceptance": prediction.acceptance,
        "firing": prediction.firing,
        "stds": prediction.stds,
    }


def _read_prediction(tree: Mapping[str, Any]) -> Prediction:
    return Prediction(
        log_gamma=tree["log_gamma"],
        log_overhead=tree["log_overhead"],
        bias_bounds=tree["bias_bounds"],
        bias_estimates=tree["bias_estimates"],
        second_order_bounds=tree["second_order_bounds"],
        prepared=tree["prepared"],
        acceptance=tree["acceptance"],
        firing=tree["firing"],
        stds=tree["stds"],
    )


def _write_twin(twin: Twin, task: Task) -> dict[str, Any]:
    """Return the tree of a twin. Its layers are stored only if they are not its task's."""
    layers = twin.circuit.layers
    return {
        "layers": None if layers == task.circuit.layers else list(map(write_layer, layers)),
        "basis": twin.basis,
        "letters": twin.letters,
        "used": twin.used,
        "ideal": twin.ideal,
        "cliffords": twin.circuit.cliffords,
        "checks": [write_check(check) for check in twin.checks],
    }


def _read_twin(tree: Mapping[str, Any], task: Task) -> Twin:
    qubits, layers = task.circuit.qubits, task.circuit.layers
    if tree["layers"] is not None:
        layers = tuple(map(read_layer, tree["layers"]))
    return Twin(
        circuit=LayeredCircuit.of_cliffords(qubits, layers, tree["cliffords"]),
        basis=tree["basis"],
        checks=tuple(read_check(check) for check in tree["checks"]),
        letters=tree["letters"],
        used=tree["used"],
        ideal=tree["ideal"],
    )
