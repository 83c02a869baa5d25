"""Say what a plan's or a result's bias was held to."""

from __future__ import annotations

import numpy as np

from ..logical.shade import Shading
from ..strategy.design import Design

# A shade spends its whole tolerance under the guess, and a fair guess is off by up to this factor.
_OVERRUN = 2


def shading_used(design: Design) -> Shading | bool:
    """Return the design's shading, or ``False`` if it has changed nothing in any round."""
    return any(setting.shade for setting in design.settings) and design.shading


def describe_shading(shading: Shading | bool, bounds: np.ndarray, estimates: np.ndarray) -> str:
    """Return sentences on what the tolerance was held to, or "" if nothing is shaded."""
    if not shading:
        return ""
    bound, estimate = (float(np.max(each, initial=0)) for each in (bounds, estimates))
    lead = (
        f'Faults of little influence are left uncancelled (shading="{shading}"). The tolerance is'
    )
    if shading == "bounded":
        return f"{lead} held to a rigorous bound on the bias, which is at most {bound:.2g}."
    return (
        f"{lead} held to an ESTIMATE of the bias, which is at most {estimate:.2g} and is no "
        f"guarantee. The rigorous bound is {bound:.2g}."
    )


def describe_overrun(design: Design, estimates: np.ndarray, tolerance: float | None) -> str:
    """Return a warning if learned noise takes a shade far beyond the user's tolerance, or ""."""
    if tolerance is None or not (design.learns and shading_used(design)):
        return ""
    if not (over := estimates > _OVERRUN * tolerance + 1e-9).any():
        return ""
    return (
        f"the bias of {over.sum()} value(s) may be up to {estimates[over].max():.2g}, far above "
        f"bias_tolerance={tolerance:.2g}, as the noise is stronger than the guess that the shading "
        "was chosen from. Run again, which starts from what was learned."
    )
