"""Which symmetries each value uses, and what they save."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..errors import EDPECError
from ..logical.pool import FaultPool
from ..logical.strategy import Strategy
from ..logical.terms import TermFaults
from ..noise.model import NoiseModel
from ..strategy.design import Design
from ..strategy.setting import Setting

_MAX_LOG = 600


def checks_used(design: Design) -> list[str]:
    """Return the names of the checks that post-select or weigh any of a PUB's terms."""
    names = (
        design.task.name_check(check)
        for setting in design.settings
        for check, terms in zip(setting.checks, setting.served, strict=True)
        if terms.any()
    )
    return list(dict.fromkeys(names))


def symmetries_used(design: Design) -> np.ndarray:
    """Name the symmetries behind each value, with "; " between them."""
    observables = design.task.observables
    names: list[dict[str, None]] = [{} for _ in observables.totals]
    for setting in design.current:
        for index in range(len(setting.checks) - setting.symmetries, len(setting.checks)):
            for row in observables.block(setting.terms[setting.served[index]])[0]:
                names[row][design.task.name_check(setting.checks[index])] = None
    return np.asarray(np.array(["; ".join(row) for row in names], str)[design.task.entries[0]])


def symmetry_savings(design: Design, model: NoiseModel | None = None) -> np.ndarray:
    """Return each value's Γ without its symmetries over that with them, in the same bases.

    Both include the cost of correcting the readout. They are at the run's order, and under
    ``model`` or else the one that it was drawn from.
    """
    task, current = design.task, design.current
    own = design.by_term(lambda setting: setting.prediction.log_overhead)
    without = own.copy()
    pools: dict[NoiseModel, FaultPool] = {}
    for setting in (setting for setting in current if setting.symmetries):
        # A shade is chosen for one model's faults, so it is compared under that model.
        noise = setting.noise if setting.shade else model or setting.noise
        pool = setting.term_faults.pool
        if noise is not setting.noise:
            other = FaultPool(pool.frame, noise, task.observables.terms, setting.light_cone)
            pool = pools.setdefault(noise, other)
        own[setting.terms], without[setting.terms] = _log_overheads(setting, pool)
    before, after = (
        task.observables.average(np.exp(np.minimum(logs, _MAX_LOG)), 1.0) for logs in (without, own)
    )
    return np.asarray((before / after)[task.entries[0]])


def _log_overheads(setting: Setting, pool: FaultPool) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's ln Γ with the symmetries, and the least without them."""
    own, order = setting.prediction.log_overhead, setting.order
    term_faults = TermFaults.of(
        pool, setting.basis, setting.checks, setting.letters, setting.weighed
    )
    if pool.noise is not setting.noise:
        # The order may not converge at the new rates, and then the draws' own figure stands.
        with suppress(EDPECError):
            own = setting.strategy_for(term_faults).log_overhead
    kept = len(setting.checks) - setting.symmetries
    bare = TermFaults.of(pool, setting.basis, setting.checks[:kept], setting.letters, 0)
    plain = (
        setting.plain_pec(bare) if setting.shade else bare.without_checks(order, setting.light_cone)
    )
    without = plain.log_overhead
    with suppress(EDPECError):
        same = Strategy(bare.faults, order, plain.cones, setting.used[:kept], setting.light_cone)
        without = np.minimum(without, same.log_overhead)
        if kept and setting.light_cone:
            without = np.minimum(without, bare.with_local_checks(order, plain.shade).log_overhead)
    return own + term_faults.log_readout, without + bare.log_readout
