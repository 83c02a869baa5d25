"""Check that some runs may be merged, and merge each PUB's results."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from qiskit.primitives import PubResult

from ..errors import EDPECError
from ..execution.codec import encode
from ..parts.manifest import Manifest
from ..report.merging import RunResult, merge_results
from ..report.result import announce
from ..storage.circuits import write_task

# The fields of a task that may differ between merged runs. Older runs lack the last two.
_UNCOMPARED = dict.fromkeys(("precision", "metadata", "placed", "given"))


def merge_runs(
    results: Sequence[Iterable[PubResult]], manifests: Sequence[Manifest]
) -> list[PubResult]:
    """Return one result for each PUB, from each run's results and its manifest."""
    _check_mergeable(manifests)
    runs = [_run_results(*pair) for pair in zip(results, manifests, strict=True)]
    return [announce(merge_results(pubs)) for pubs in zip(*runs, strict=True)]


def _run_results(results: Iterable[PubResult], manifest: Manifest) -> Iterator[RunResult]:
    study = manifest.study
    for result, design in zip(results, manifest.designs, strict=True):
        yield RunResult(
            result, bool(design.learns and study and not (study.kept or study.scope.given))
        )


def _check_mergeable(manifests: Sequence[Manifest]) -> None:
    """Refuse runs that are not independent estimates of the same values."""
    if not manifests:
        raise EDPECError("There is nothing to merge. Pass a list of jobs.")
    if len({manifest.entropy for manifest in manifests}) < len(manifests):
        raise EDPECError(
            "Two of the runs are the same run, or drew the same corrections from one seed, so "
            "merging would shrink the error bars falsely. Give each run its own seed."
        )
    questions = {
        encode(
            [write_task(d.task) | _UNCOMPARED for d in manifest.designs]
            + [(d.order == 0, d.order == 0 and d.post_select) for d in manifest.designs]
            + [d.measure_mitigation for d in manifest.designs]
        ).tobytes()
        for manifest in manifests
    }
    if len(questions) > 1:
        raise EDPECError(
            "The runs differ in their circuits, observables, parameter values or method. Merge "
            "only runs of the same PUBs, on the same qubits."
        )
