"""The variance that one randomization gives a term, for the worst state."""

from __future__ import annotations

import numpy as np

from ..logical.strategy import Strategy

# By default a randomization has at most this many shots. More would hardly save loading time.
MOST_SHOTS = 128
# Three such factors can be multiplied without an overflow.
_MAX_LOG = 235


def term_variances(strategy: Strategy) -> tuple[np.ndarray, np.ndarray]:
    """Return A, without the readout, and B for each term."""
    signs = np.expm1(np.minimum(2 * strategy.log_gamma, _MAX_LOG)) / 4
    signs *= np.exp(np.minimum(-strategy.log_unblocked, _MAX_LOG - 2 * strategy.log_gamma))
    return np.exp(np.minimum(strategy.log_overhead, _MAX_LOG)), signs
