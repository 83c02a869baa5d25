"""Write up a first experiment as Markdown."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from qiskit.primitives import PubResult

from .. import EDPECJob, EDPECWarning
from ..report.display import describe_twins
from ..report.tables import markdown_table
from .experiment import CAP_SECONDS, STEPS

_PACKAGES = "qiskit-stpec", "qiskit", "qiskit-ibm-runtime"


def write_report(job: EDPECJob, record: Mapping[str, Any], warned: list[str]) -> str:
    """Return the report of a finished run, with the ``record`` of its plan and its warnings."""
    with warnings.catch_warnings(action="ignore", category=EDPECWarning):
        (result,) = job.result(partial=True)
        methods = {
            "Raw": job.reanalyse(order=0, post_select=False),
            "Checks alone": job.reanalyse(order=0),
            "Mitigated": result,
        }
    source = "**Simulated**: this is a fake backend." if record["simulated"] else ""
    parts = [
        f"# A first experiment on {record['backend']}",
        f"{source} Submitted at {record['submitted']}, with "
        f"{', '.join(f'{name} {version(name)}' for name in _PACKAGES)}. Jobs: "
        f"{', '.join(job.job_ids)}.".strip(),
        f"⟨X⟩ of three Ising spins on qubits {record['qubits']} after {STEPS} steps, with the "
        f"checks {record['checks']}, at a precision of {record['precision']}.",
        "## Time",
        _time_table(job, result.metadata, record),
        "## Values",
        "Each has its standard error, and in brackets how many of those it is from the exact "
        "value. All have their readout corrected. If the method holds, the last column is within "
        "about three, and its bias bound.",
        _value_table(methods, record["exact"]),
        "## Tests of the noise model",
        _test_table(result.metadata),
        "## Warnings",
        "\n".join(f"- {text}" for text in warned) or "None.",
    ]
    return "\n\n".join(parts) + "\n"


def _time_table(job: EDPECJob, spent: Mapping[str, Any], record: Mapping[str, Any]) -> str:
    charged = None if record["simulated"] else job.usage()
    return markdown_table(
        ["", "Shots", "QPU seconds"],
        ["Planned", f"{record['expected_shots']:,}", f"{record['expected_seconds']:.1f}"],
        ["Spent, by IBM's formula", f"{spent['total_shots']:,}", f"{spent['qpu_seconds']:.1f}"],
        ["Charged by the service", "", "not stated" if charged is None else f"{charged:.1f}"],
        ["Cap", "", str(CAP_SECONDS)],
    )


def _value_table(methods: Mapping[str, PubResult], exact: list[float]) -> str:
    rows = []
    for spin, truth in enumerate(exact):
        values = ((each.data.evs[spin], each.data.stds[spin]) for each in methods.values())
        cells = (f"{value:.3f} ± {std:.3f} ({(value - truth) / std:+.1f})" for value, std in values)
        bound = methods["Mitigated"].data.bias_bounds[spin]
        rows.append([str(spin), f"{truth:.3f}", *cells, f"{bound:.4f}"])
    return markdown_table(["Spin", "Exact", *methods, "Bias bound"], *rows)


def _test_table(metadata: Mapping[str, Any]) -> str:
    validation = metadata["validation"]
    fit = validation.get("fit") or {}
    verdict = {True: "Passed", False: "FAILED", None: "Not tested"}[fit.get("passed")]
    shares = f"{metadata['acceptance']:.3f}, and {metadata['predicted_acceptance']:.3f} predicted"
    return markdown_table(
        ["Test", "Outcome"],
        ["Twins", describe_twins(validation)],
        ["The share of shots that pass the checks", shares],
        ["The fit of the noise", verdict],
    )
