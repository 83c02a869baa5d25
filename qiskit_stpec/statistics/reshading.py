"""The shade that a finished run's corrections leave to any term that it is asked about."""

from __future__ import annotations

import numpy as np

from ..logical.shade import Shade
from ..logical.strategy import Strategy
from ..logical.terms import TermFaults
from ..strategy.setting import Setting


def undrawn_shade(
    setting: Setting, term_faults: TermFaults, own: np.ndarray, drawn: np.ndarray
) -> Shade | None:
    """Return some terms' shade in a setting, or ``None`` if the setting is not shaded.

    Args:
        setting: The one that the corrections were drawn from.
        term_faults: Its faults, as the terms see them.
        own: The place in the setting of each term that keeps its shade, or −1, shaped (terms,).
        drawn: Whether each fault was ever drawn, shaped (faults,). The other terms leave the rest.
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
        tolerances=np.where(own >= 0, stored.tolerances[own], stored.tolerances.max()),
        inserted=strategy.inserted,
    )


def is_tolerable(strategy: Strategy) -> np.ndarray:
    """Return whether each term's shade adds no more bias than it is allowed, shaped (terms,)."""
    if strategy.shade is None:
        return np.ones(strategy.used.shape[1], bool)
    return strategy.bias_estimates <= strategy.order_bounds + strategy.shade.tolerances
