"""Rewrite the tree of a manifest in the next version. Only stored keys appear here."""

from __future__ import annotations

from typing import Any

import numpy as np

Tree = dict[str, Any]


def upgraded(tree: Tree) -> Tree:
    """Return the tree of a manifest of any version, in the newest.

    Version 6 has only added keys for copies, and dropped a fit's unused "origin".
    """
    steps = from_version_1, from_version_2, from_version_3, from_version_4
    for step in steps[tree["version"] - 1 :]:
        tree = step(tree)
    return tree


def from_version_1(tree: Tree) -> Tree:
    """Return version 2 of a manifest of version 1: one round, a fixed model and no twins."""
    pubs = tree["pubs"]
    jobs = [[_piece_from_version_1(pubs, *piece) for piece in job] for job in tree["jobs"]]
    return {
        "version": 2,
        "run_id": tree["run_id"],
        "entropy": tree["entropy"],
        "noises": tree["noises"],
        "policy": {
            "order": "auto",
            "post_select": True,
            "light_cone": True,
            "measure_mitigation": True,
            "leakage_filter": tree["leakage_filter"],
            "validation": False,
            "adaptive": False,
            "num_randomizations": None,
            "shots_per_randomization": None,
            "max_shots": None,
            "max_qpu_seconds": None,
        },
        "designs": [_design_from_version_1(pub) for pub in pubs],
        "study": None,
        "rounds": [["", jobs, [1.0] * len(pubs), np.nan]],
        "stepwise": False,
        "ceilings": np.zeros(len(pubs)),
        "device": None,
        "device_settings": {},
        "drift": "",
    }


def _piece_from_version_1(
    pubs: list[Tree], pub: int, setting: int, point: int, randomizations: int
) -> list[int]:
    """The setting −1 stood for the calibration, which is now role 1. The circuit is role 0."""
    role, place = (1, 0) if setting == -1 else (0, setting)
    return [role, pub, place, point, randomizations, pubs[pub]["shots_per_randomization"]]


def _design_from_version_1(pub: Tree) -> Tree:
    return {
        "task": pub["task"],
        "settings": [_setting_from_version_1(pub, k) for k in range(len(pub["settings"]))],
        "twins": [],
        "order": pub["order"],
        "post_select": pub["post_select"],
        "measure_mitigation": pub["measure_mitigation"],
        "modelled": pub["modelled"],
        "learns": False,
        "aimed": pub.get("aimed", False),
        "survival": 1.0,
        "shots_per_randomization": pub["shots_per_randomization"],
    }


def _setting_from_version_1(pub: Tree, place: int) -> Tree:
    setting = pub["settings"][place]
    return {
        "basis": setting["basis"],
        "group": place,
        "terms": setting["terms"],
        "used": setting["used"],
        "order": pub["order"],
        "light_cone": pub["light_cone"],
        "calibrated": setting["calibrated"],
        "symmetries": 0,
        "weighed": 0,
        "sampled": setting["sampled"],
        "heeded": setting["heeded"],
        "noise": pub["noise"],
        "checks": setting["checks"],
        "prediction": {
            "log_gamma": setting["log_gamma"],
            "log_overhead": setting["log_overhead"],
            "bias_bounds": setting["bias_bounds"],
            "second_order_bounds": setting["second_order_bounds"],
            "prepared": setting["prepared"],
            "acceptance": setting["acceptance"],
            "firing": setting["firing"],
            "stds": np.zeros(1 + len(setting["checks"])),
        },
    }


def from_version_2(tree: Tree) -> Tree:
    """Return version 3 of a manifest of version 2, whose rounds had one weight for each PUB."""
    kept = {key: value for key, value in tree.items() if key != "ceilings"}
    return kept | {
        "version": 3,
        "instructions": None,
        "policy": tree["policy"] | {"shading": False, "bias_tolerance": None},
        "designs": [_design_from_version_2(design) for design in tree["designs"]],
        "plans": tree["ceilings"],
        "rounds": [_round_from_version_2(*each) for each in tree["rounds"]],
    }


def _design_from_version_2(design: Tree) -> Tree:
    """Nothing was shaded, so a bias had no estimate but its bound."""
    settings = []
    for setting in design["settings"]:
        prediction = setting["prediction"]
        prediction = prediction | {"bias_estimates": prediction["bias_bounds"]}
        settings.append(setting | {"shade": None, "prediction": prediction})
    return design | {"shading": False, "forecast": None, "settings": settings}


def _round_from_version_2(
    name: str, jobs: list[list[list[int]]], weights: list[float], shot_seconds: float
) -> list[Any]:
    # A piece's second entry is its PUB. A probe's is −1, and it counted if any PUB's pieces did.
    by_pub = [*weights, float(any(weights))]
    return [name, [[[*piece, by_pub[piece[1]]] for piece in job] for job in jobs], shot_seconds]


def from_version_3(tree: Tree) -> Tree:
    """Return version 4 of a manifest of version 3, which had no rzz gates.

    A round had one time for all its shots, and none for its jobs.
    """
    designs = [
        design
        | {
            "angles": None,
            "twins": [twin | {"layers": None} for twin in design["twins"]],
        }
        for design in tree["designs"]
    ]
    study = tree["study"] and tree["study"] | {"angle_errors": []}
    # A piece's fifth and sixth entries are its randomizations and their shots.
    rounds = [
        [name, [[[*piece, piece[4] * piece[5] * shot_seconds] for piece in job] for job in jobs], 0]
        for name, jobs, shot_seconds in tree["rounds"]
    ]
    return tree | {"version": 4, "designs": designs, "study": study, "rounds": rounds}


def from_version_4(tree: Tree) -> Tree:
    """Return version 5 of a manifest of version 4, whose pieces had a role and a PUB for a part."""
    rounds = [
        [name, [[_piece_from_version_4(*piece) for piece in job] for job in jobs], overhead]
        for name, jobs, overhead in tree["rounds"]
    ]
    return tree | {"version": 5, "rounds": rounds}


def _piece_from_version_4(role: int, pub: int, place: int, point: int, *rest: Any) -> list[Any]:
    by_role: list[list[Any]] = [
        [f"circuit {pub}", [place, point]],
        [f"calibration {pub}", []],
        [f"twins {pub}", [place]],
        ["learning", [place]],
        ["drift test", [place]],
        ["angles", [pub, place]],
        ["angle test", [pub, place]],
    ]
    return [*by_role[role], *rest]
