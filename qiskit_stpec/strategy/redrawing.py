"""Give a design's bases new settings under another model, for a further round or for copies."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from .._cache import Cache
from ..errors import EDPECError
from ..logical.influence import Influences
from ..noise.model import NoiseModel
from .bases import Basis
from .design import Design
from .policy import Policy
from .search import Search
from .setting import Setting


def redraw(design: Design, noise: NoiseModel, policy: Policy) -> Design:
    """Return the design that a further round is drawn from, with ``noise`` as its model.

    Each basis gets a further setting if ``noise`` is not the model of its current one, or if that
    setting is outdated. The checks stay the same, so that the rounds can be pooled.
    """
    copies, trex = design.copies, design.measure_mitigation
    # Older releases had no copies, so no setting of one is outdated.
    added = [[each.renewed(trex) for each in design.current if each.outdated]]
    # An order that the new rates do not allow gives way to one that they do. To go on drawing from
    # the old rates would buy shots whose weights scatter without limit.
    changed = design.settings and noise is not design.noise
    for allowed in (policy, replace(policy, order="auto")) if changed else ():
        with suppress(EDPECError):
            added = settings_under(copies, noise, allowed, Cache(1))
            break
    if not added[0]:
        return design
    first, *others = ([*copy.settings, *own] for copy, own in zip(copies, added, strict=True))
    return replace(design, settings=first, elsewhere=others, order=added[0][0].order)


def settings_under(
    copies: Sequence[Design], whole: NoiseModel, policy: Policy, searches: Cache[Search]
) -> list[list[Setting]]:
    """Return a setting for each basis of each copy, under that copy's stretch of another model."""
    design, task, current = copies[0], copies[0].task, copies[0].current
    frame, bases = current[0].term_faults.frame, list(map(_committed, current))
    options = current[0].light_cone, design.post_select
    known = (s.shade.influences for copy in copies for s in copy.settings if s.shade)
    influences = next(known, Influences(task.angles)) if design.shading else None
    # Under fixed shots the tolerance follows the error bar, which all copies narrow together.
    count = policy.num_randomizations
    policy = replace(policy, num_randomizations=count and count * len(copies))
    read = tuple((s.basis, s.terms.tobytes(), s.checks, s.symmetries) for s in current)
    return [
        searches.get(
            (frame, noise, task.observables.key, read, options),
            partial(Search, frame, noise, task.observables, bases, *options),
        ).settings(task, policy, influences)
        for noise in (copy.stretch(whole) for copy in copies)
    ]


def _committed(setting: Setting) -> Basis:
    """Return a setting's basis, tied to the checks that its shots were read with."""
    kept = len(setting.checks) - setting.symmetries
    checks, symmetries = setting.checks[:kept], setting.checks[kept:]
    return Basis(setting.basis, setting.terms, checks, checks, symmetries, committed=True)
