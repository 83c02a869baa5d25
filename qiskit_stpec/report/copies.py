"""What plans and results say of the copies that run side by side."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..statistics.estimates import Estimates
from ..statistics.shares import predicted_shares
from ..statistics.tallies import Tallies
from ..strategy.design import Design


def describe_copies(design: Design) -> list[str]:
    """Return a plan's note on a PUB's copies, or nothing if it has only one."""
    if not design.elsewhere:
        return []
    places = "; ".join(", ".join(map(str, each.qubits)) for each in design.copies)
    return [
        f"{len(design.copies)} copies run side by side, and are worth "
        f"{1 / predicted_shares(design).max():.2g} times the best one. Their qubits are {places}. "
        "Set copies=1 to use only the first."
    ]


def write_copies(tallies: Tallies, estimates: Estimates) -> dict[str, Any] | None:
    """Return a result's ``metadata["copies"]``, which is ``None`` for a single copy.

    A copy that is left out has the share 0, and NaN for its values.
    """
    if not tallies.copies:
        return None
    evs, stds = np.full((2, len(tallies.copies), *estimates.evs.shape), np.nan)
    evs[tallies.shares > 0] = [each.evs for each in estimates.copies]
    stds[tallies.shares > 0] = [each.stds_if_modelled for each in estimates.copies]
    qubits = [each.design.qubits for each in tallies.copies]
    return {"qubits": qubits, "shares": tallies.shares, "evs": evs, "stds": stds}
