"""Put the tallies of a PUB's copies together, and test the model on whether the copies agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from ..strategy.design import Design
from .dead_qubits import find_dead_qubits
from .estimates import Estimates
from .shares import shares_of, shot_variance
from .shifts import COPIES, REMEDY, Claim, Departure, Finding, among, describe_shift, threshold
from .tallies import Tallies


def on_copy(blank: Tallies, design: Design) -> Tallies:
    """Return one copy's tallies before any shot, from its design and the PUB's blank tallies."""
    model, smooth = (each and design.stretch(each) for each in (blank.model, blank.smooth))
    return replace(blank, design=design, model=model, smooth=smooth)


def side_by_side(copies: Sequence[Tallies]) -> Tallies:
    """Return a PUB's tallies from those of its copies, with shares from their models."""
    if len(copies) == 1:
        return copies[0]
    found = [shot_variance(each.design, each.model) for each in copies]
    variances, errors = map(np.array, zip(*found, strict=True))
    flaws = np.array([_flaws(each) for each in copies])
    # A copy is left out if it would spoil a value that the soundest copy gives.
    spoiling = (flaws > flaws[flaws.sum(axis=1).argmin()]).any(axis=1)
    shares = shares_of(np.where(spoiling, np.inf, variances).tolist())
    share_errors = shares[:, None] * (shares @ errors - errors)
    return replace(copies[0], shares=shares, share_errors=share_errors).with_copies(copies)


def _flaws(tallies: Tallies) -> np.ndarray:
    """Return whether a copy lacks each TREX factor, each value's qubits, and each cell's terms."""
    uncalibrated = np.isnan(tallies.factors[: len(tallies.design.task.observables.terms)])
    unseen = (tally.survivors < 2 for tally in tallies.cells.values())
    return np.concatenate([uncalibrated, find_dead_qubits(tallies).values, *unseen])


def judge_copies(tallies: Tallies, estimates: Estimates) -> Finding:
    """Return how far the copies' values scatter beyond their errors, with a warning if they do.

    Unlike the twins, this tests the model on the user's own circuit. Nothing says which copy is
    right, and their biases may share a sign. So the misfit is the whole scatter, and not that of
    its mean.
    """
    if (count := len(estimates.copies)) < 2:
        return Finding()
    evs = np.array([each.evs.ravel() for each in estimates.copies])
    variances = np.array([each.stds_if_modelled.ravel() for each in estimates.copies]) ** 2
    precisions = 1 / np.maximum(variances, 1e-24)
    weights = precisions / precisions.sum(axis=0)
    gaps = (evs - (weights * evs).sum(axis=0)) ** 2
    # Each variance is itself estimated, which gives the F distribution's wider tail.
    counts = np.nan_to_num([each.effective_counts.ravel() for each in estimates.copies])
    ratios = np.nan_to_num((gaps * precisions).sum(axis=0)) / (count - 1)
    chances = stats.f.sf(ratios, count - 1, np.clip(counts, 2, 1e6).mean(axis=0))
    scores = stats.norm.isf(np.maximum(chances, 1e-300) / 2)
    scatter = np.sqrt(np.nan_to_num(tallies.shares[tallies.shares > 0] @ gaps))
    scatter *= np.sqrt(1 - 1 / np.maximum(ratios, 1))
    sure = among(scores, scores.size) > threshold(COPIES)
    if not (effect := describe_shift(scatter * sure, estimates, Claim.UNSIGNED)):
        return Finding([Departure("copies", scatter, scores)])
    worst = int(np.argmax(scores))
    copy = int(np.argmax(gaps[:, worst] * precisions[:, worst]))
    warning = (
        f"the copies of the circuit disagree. Most of all, value {worst} is {evs[copy, worst]:.4f} "
        f"± {variances[copy, worst] ** 0.5:.4f} on the qubits "
        f"{list(tallies.each[copy][1].design.qubits)}, against {estimates.evs.flat[worst]:.4f} "
        f"from all. {effect} {REMEDY}"
    )
    return Finding([Departure("copies", scatter, scores)], warning)
