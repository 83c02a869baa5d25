"""The variance that one randomization gives a term, for the worst state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..logical.strategy import Strategy

# By default a randomization has at most this many shots. More would hardly save loading time.
MOST_SHOTS = 128
# Three such factors can be multiplied without an overflow.
_MAX_LOG = 235


class TermVariances(NamedTuple):
    """With s shots, one randomization gives a term at most A/s + B. Both are shaped (terms,).

    Attributes:
        per_shot: A = Γ, the shot noise without the readout.
        per_randomization: B = (γ² − 1)/4u, from the corrections' signs. The control variate leaves
            that quarter, and u is the share of randomizations that the term can use.
    """

    per_shot: np.ndarray
    per_randomization: np.ndarray


def term_variances(strategy: Strategy) -> TermVariances:
    """Return the two parts of each term's variance under a strategy."""
    signs = np.expm1(np.minimum(2 * strategy.log_gamma, _MAX_LOG)) / 4
    signs *= np.exp(np.minimum(-strategy.log_unblocked, _MAX_LOG - 2 * strategy.log_gamma))
    return TermVariances(np.exp(np.minimum(strategy.log_overhead, _MAX_LOG)), signs)
