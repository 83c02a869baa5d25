"""Take an Estimator or a job apart for a pickle, and put it together again."""

from __future__ import annotations

import io

from .._pickling import FORMS, Form, Tree
from ..budget.rule import Stop
from ..errors import EDPECError
from ..run import archive
from ..run.dry_run import DryRun
from ..run.memory import Memory
from ..storage import old_pickles, pickles
from .estimator import EDPECEstimator
from .job import EDPECJob
from .options import EDPECOptions


def register_forms() -> None:
    """Let the public classes be pickled, and old pickles be opened."""
    FORMS.update(
        pickles.LOWER_FORMS,
        EDPECOptions=pickles.options_form(EDPECOptions),
        EDPECEstimator=Form(
            EDPECEstimator,
            _write_estimator,
            _fill_estimator,
            old_pickles.estimator,
            ["_options", "_connection", "_planner", "_memory", "_recent", "_learning", "_runs"],
        ),
        EDPECJob=Form(
            EDPECJob, _write_job, _fill_job, old_pickles.job, ["_run", "_result", "_job_id"]
        ),
    )
    old_pickles.restore_names()


def _write_estimator(estimator: EDPECEstimator) -> Tree:
    """Return a tree with what has been measured so far. The runs stay with their Estimator."""
    saved = pickles.SavedEstimator(
        options=estimator.options,
        mode=estimator._connection.saved(estimator.options),
        fits=estimator._measured().saved(),
        runs=estimator._runs,
    )
    return pickles.write_estimator(saved)


def _fill_estimator(estimator: EDPECEstimator, tree: Tree) -> None:
    saved = pickles.read_estimator(tree)
    EDPECEstimator.__init__(estimator, saved.mode, saved.options)
    estimator._memory, estimator._runs = Memory(saved.fits), saved.runs


def _write_job(job: EDPECJob) -> Tree:
    run = job._run
    if not archive.has_ended(run):
        raise EDPECError(
            "The job is not finished, so it cannot be pickled or copied yet. Call result() or "
            "wait_for_final_state() first, or save(path), which waits. To take up a run on the "
            "service in another process, pass its job_ids to EDPECJob.recover."
        )
    cancelled, dry = run.stop is Stop.CANCELLED, isinstance(run, DryRun)
    return pickles.write_job(pickles.SavedJob(archive.to_bytes(run), cancelled, dry))


def _fill_job(job: EDPECJob, tree: Tree) -> None:
    saved = pickles.read_job(tree)
    run = archive.load(io.BytesIO(saved.archive), saved.dry)
    if saved.cancelled:
        run.cancel()
    EDPECJob.__init__(job, run)
