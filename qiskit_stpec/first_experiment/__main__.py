"""Spend under a minute of QPU time on a circuit with known values, and save a report."""

from __future__ import annotations

import argparse
import json
import uuid
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider

from .. import EDPECError, EDPECJob, EDPECJobError, EDPECWarning
from .._files import read_json
from ..demo import run_command
from ..execution.runtime.sending import tagged
from ..noise.schema import check_version
from .experiment import CAP_SECONDS, prepare
from .report import write_report

_RECORD, _RUN, _REPORT = "submitted.json", "run.stpec", "report.md"
_RECORD_VERSION = 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m qiskit_stpec.first_experiment", description=__doc__)
    add = parser.add_argument
    add("--backend", help="a device of your saved IBM account (the least busy), or fake_fez")
    add("--output", type=Path, default="first_experiment", help="the folder (%(default)s)")
    add("--yes", action="store_true", help="spend without asking")
    return parser


def _service() -> QiskitRuntimeService:
    try:
        return QiskitRuntimeService()
    except QiskitError as error:
        raise EDPECError(
            f"No IBM account could be opened ({error}). Save one with "
            "QiskitRuntimeService.save_account, or rehearse with --backend fake_fez."
        ) from error


def _is_fake(name: str | None) -> bool:
    return bool(name and name.startswith("fake_"))


def _find_backend(name: str | None) -> BackendV2:
    if name and _is_fake(name):
        kind = f"Fake{name.removeprefix('fake_').title()}"
        if made := getattr(fake_provider, kind, None) or getattr(fake_provider, f"{kind}V2", None):
            return made()
        raise EDPECError(f"There is no fake backend {name!r}. Try fake_fez.")
    service = _service()
    try:
        return service.backend(name) if name else service.least_busy(min_num_qubits=5)
    except QiskitError as error:
        raise EDPECError(f"The account has no such device ({error}). Check --backend.") from error


def _agrees() -> bool:
    try:
        return input("Submit it? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _submit(args: argparse.Namespace) -> tuple[EDPECJob, dict[str, Any]] | None:
    """Return the job and the record of its plan, or ``None`` if the user declines."""
    estimator, pub, record = prepare(_find_backend(args.backend))
    print(
        f"On {record['backend']}, this is expected to take {record['expected_seconds']:.0f} s of "
        f"QPU time, and stops at {CAP_SECONDS} s. It measures three known values to "
        f"±{record['precision']}, on qubits {record['qubits']}."
    )
    if not (args.yes or _agrees()):
        print("Nothing was submitted.")
        return None
    record |= {"version": _RECORD_VERSION, "simulated": _is_fake(args.backend), "job_ids": []}
    # By this the jobs are found even if their ids never reach us.
    record["tag"] = f"first-{uuid.uuid4().hex[:12]}"
    record["submitted"] = datetime.now(UTC).isoformat(timespec="seconds")
    # A folder that cannot be written has to show before anything is spent.
    args.output.mkdir(parents=True, exist_ok=True)
    (path := args.output / _RECORD).write_text(json.dumps(record), encoding="utf-8")
    estimator.options.update(environment={"job_tags": [record["tag"]]})
    try:
        job = estimator.run([pub])
    except EDPECJobError as error:
        raise EDPECError(
            f"The submission failed ({error.__cause__}). Run the same command again: it looks for "
            "any job that the service did take."
        ) from None
    path.write_text(json.dumps(record | {"job_ids": job.job_ids}), encoding="utf-8")
    if not record["simulated"]:
        print(f"Submitted {job.job_ids}. If you stop waiting, the same command fetches the result.")
    return job, record


def _resume(folder: Path) -> tuple[EDPECJob, dict[str, Any]] | None:
    """Return a run that was submitted from a folder and not yet written up. It spends nothing."""
    if not (folder / _RECORD).exists():
        return None
    record = read_json(folder / _RECORD)
    check_version(record.get("version"), _RECORD_VERSION)
    if (folder / _RUN).exists():
        return EDPECJob.load(folder / _RUN), record
    if record["simulated"]:
        return None
    service, job_ids = _service(), record["job_ids"]
    if not job_ids:
        if (found := tagged(service, record["tag"])) is None:
            raise EDPECError(
                f"The service cannot say whether it took the job of {record['submitted']}. Try "
                "again later, or choose another --output for a new experiment."
            )
        if not (job_ids := [job.job_id() for job in found]):
            return None
    print(f"Fetching {job_ids}, which were submitted at {record['submitted']}.")
    return EDPECJob.recover(job_ids, service), record


def _run(args: argparse.Namespace) -> None:
    folder = args.output
    if (folder / _REPORT).exists():
        raise EDPECError(f"{folder} holds a finished experiment. Choose another --output.")
    if not (started := _resume(folder) or _submit(args)):
        return
    job, record = started
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EDPECWarning)
        (result,) = job.result(partial=True)
        if not result.metadata["total_shots"]:
            raise EDPECError(f"{caught[0].message} For a new experiment, choose another --output.")
        if not (folder / _RUN).exists():
            job.save(folder / _RUN)
    # Beside the result's own warnings, these say which jobs gave no shots.
    said = (str(each.message) for each in caught if each.category is EDPECWarning)
    report = write_report(job, record, list(dict.fromkeys([*said, *result.metadata["warnings"]])))
    (folder / _REPORT).write_text(report, encoding="utf-8")
    print(f"\n{report}\nSaved {folder / _REPORT}, and the raw bits in {folder / _RUN}.")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_command(_run, _parser().parse_args(argv))


if __name__ == "__main__":
    main()
