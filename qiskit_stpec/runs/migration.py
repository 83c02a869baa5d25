"""Read the manifest of version 1, which has one round, a fixed model and no twins."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..planning.budget import Role

_PREDICTED = "log_gamma", "log_overhead", "bias_bounds", "second_order_bounds", "prepared"
_KEPT = "task", "order", "post_select", "measure_mitigation", "modelled", "shots_per_randomization"
_CALIBRATION = -1


def from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """Rewrite a manifest's tree in today's form."""
    pubs = tree["pubs"]
    jobs = [
        [
            [role, pub, max(setting, 0), point, count, pubs[pub]["shots_per_randomization"]]
            for pub, setting, point, count in job
            for role in [Role.CALIBRATION if setting == _CALIBRATION else Role.CIRCUIT]
        ]
        for job in tree["jobs"]
    ]
    return {
        **{name: tree[name] for name in ("run_id", "entropy", "noises")},
        "policy": {"leakage_filter": tree["leakage_filter"]},
        "designs": list(map(_design, pubs)),
        "study": None,
        "rounds": [["", jobs, [1.0] * len(pubs), np.nan]],
        "stepwise": False,
        "ceilings": np.zeros(len(pubs)),
        "device": None,
        "device_settings": {},
    }


def _design(pub: dict[str, Any]) -> dict[str, Any]:
    settings = [
        setting
        | {name: pub[name] for name in ("noise", "order", "light_cone")}
        | {
            "group": group,
            "symmetries": 0,
            "weighed": 0,
            "worst_case": setting["deviations"],
            "prediction": {name: setting[name] for name in (*_PREDICTED, "acceptance", "firing")}
            | {"stds": np.zeros(1 + len(setting["checks"]))},
        }
        for group, setting in enumerate(pub["settings"])
    ]
    added = {"settings": settings, "twins": [], "aimed": pub.get("aimed", False)}
    return {name: pub[name] for name in _KEPT} | added
