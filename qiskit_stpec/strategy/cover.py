"""Which terms the corrections that a setting has drawn can serve, beside its own."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..logical.shade import Shade
from ..logical.strategy import Order, Strategy
from ..logical.terms import TermFaults
from ..spacetime.bits import in_span, pack, to_ints
from ..spacetime.checks import record_matrix
from .candidates import Candidate
from .design import Design
from .setting import Setting


class Cover(NamedTuple):
    """How a setting's shots serve some terms.

    Attributes:
        candidate: The checks and the weights that the terms would use.
        covered: Whether those give each term within its bias bound, shaped (terms,).
    """

    candidate: Candidate
    covered: np.ndarray


def cover(
    design: Design,
    setting: Setting,
    terms: np.ndarray,
    order: Order,
    selected: bool,
    tolerance: float | None,
) -> Cover:
    """Return how a setting's shots serve ``terms`` at ``order``, under the design's options.

    ``terms`` holds letters, shaped (terms, wires). A term is covered if all the corrections that it
    needs could be drawn, it keeps the checks that it requires, its shade fits the tolerance, and it
    is not a product of checks, which post-selection would fix. A raw value needs none of that.
    ``selected`` is the run's own ``post_select``. ``tolerance`` is the bias that the shade may give
    a term that the run did not have, or ``None`` for as much as the run's own terms were allowed.
    """
    # Without corrections a symmetry has no weights, and post-selects as any check does.
    term_faults = setting.faults_for(terms, 0 if order == 0 else setting.weighed)
    if order == 0 and not design.post_select:
        # No check is used and no readout flip is cancelled, so TREX corrects every bit.
        term_faults.calibrated = terms > 0
        raw = Candidate(term_faults, term_faults.without_checks(0, True), setting.symmetries)
        return Cover(raw, np.ones(len(terms), bool))
    faults = term_faults.faults
    drawn_alone, drawn_jointly = (
        np.isin(np.arange(len(faults.rates)), faults.fault_of_row[rows]) for rows in setting.rows
    )
    own = _own_columns(setting, terms, order, design.post_select == selected)
    drawn = drawn_alone | drawn_jointly
    shade = None if order == 0 else _undrawn_shade(setting, term_faults, own, drawn, tolerance)

    strategy = term_faults.without_checks(order, True).under(shade)
    may_select = order in (0, 1) or drawn_jointly.any()
    if design.post_select and may_select and (setting.used.any() or not term_faults.weighed):
        local = term_faults.with_local_checks(order, shade)
        used = local.used if design.modelled else np.ones_like(local.used)
        used = np.where(own >= 0, setting.used[:, own], used)
        strategy = replace(local, used=used)
    if shade is not None:
        # A fault that was drawn only in joint terms may pass these checks.
        undrawn = strategy.wanted & (setting.strategy.shadable & ~drawn_alone)[:, None]
        strategy = strategy.under(replace(shade, left=shade.left | undrawn))

    weighted = term_faults.with_weights(replace(strategy, drawn=drawn_alone))
    covered = (
        _has_corrections(strategy, drawn_alone, drawn_jointly)
        & (strategy.used | ~term_faults.required).all(axis=0)
        & (_is_tolerable(weighted) | (own >= 0))
        & is_independent_of_checks(term_faults)
    )
    return Cover(Candidate(term_faults, weighted, setting.symmetries), covered)


def _own_columns(setting: Setting, terms: np.ndarray, order: Order, as_run: bool) -> np.ndarray:
    """Return each term's place in the setting, or −1 unless it is read just as the run read it.

    Such a term keeps its checks and its shade, which were chosen for the run's own order, even if
    the choice was to use no check. ``as_run`` says whether ``post_select`` is the run's own.
    """
    alike = as_run and order == setting.order and setting.light_cone
    places = {term.tobytes(): place for place, term in enumerate(setting.letters) if alike}
    return np.array([places.get(term.tobytes(), -1) for term in terms], int)


def _undrawn_shade(
    setting: Setting,
    term_faults: TermFaults,
    own: np.ndarray,
    drawn: np.ndarray,
    tolerance: float | None,
) -> Shade | None:
    """Return some terms' shade in a setting, or ``None`` if the setting is not shaded.

    Args:
        setting: The one that the corrections were drawn from.
        term_faults: Its faults, as the terms see them.
        own: The place in the setting of each term that keeps its shade, or −1, shaped (terms,).
        drawn: Whether each fault was ever drawn, shaped (faults,). The other terms leave the rest.
        tolerance: As for :func:`cover`.
    """
    if setting.shade is None:
        return None
    strategy, stored = setting.strategy, setting.shade
    assert strategy.shade is not None
    undrawn = term_faults.cones & (strategy.shadable & ~drawn)[:, None]
    return Shade(
        shading=stored.shading,
        influence=term_faults.influence(stored.influences),
        left=np.where(own >= 0, strategy.shade.left[:, own], undrawn),
        tolerances=np.where(
            own >= 0,
            stored.tolerances[own],
            stored.tolerances.max() if tolerance is None else tolerance,
        ),
        inserted=strategy.inserted,
    )


def _has_corrections(strategy: Strategy, alone: np.ndarray, jointly: np.ndarray) -> np.ndarray:
    """Return whether every correction that each term needs could be drawn, shaped (terms,).

    ``alone`` and ``jointly`` say whether each fault was drawn in that way, shaped (faults,).
    """
    faults = strategy.faults
    occurs = faults.rates != 0
    lacking = strategy.wanted[occurs & ~alone].any(axis=0)
    if strategy.order not in (0, 1):
        detected = faults.detected(strategy.used)[faults.classes]
        lacking |= (strategy.cones & detected)[occurs & ~jointly].any(axis=0)
    return ~lacking


def _is_tolerable(strategy: Strategy) -> np.ndarray:
    """Return whether each term's shade adds no more bias than it is allowed, shaped (terms,)."""
    if strategy.shade is None:
        return np.ones(strategy.used.shape[1], bool)
    return strategy.bias_estimates <= strategy.order_bounds + strategy.shade.tolerances


def is_independent_of_checks(term_faults: TermFaults) -> np.ndarray:
    """Return whether no product of the checks reads just each term's bits, shaped (terms,)."""
    records = to_ints(pack(record_matrix(term_faults.frame, term_faults.checks)))
    return ~np.array(in_span(records, to_ints(pack(term_faults.terms > 0))), bool)
