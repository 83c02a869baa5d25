"""What a small sample's variance lacks: events that are rare, and that it has not drawn.

Without these allowances such a sample looks falsely sharp. The paper has none. Their shapes are
our own, and the ``error_bars`` benchmark and the tests of coverage hold them to the true spread.

``slopes`` is each observable's derivative by each term's mean, shaped (observables, terms).
"""

from __future__ import annotations

import numpy as np

from ..strategy.setting import Setting
from .tally import Tally

# Above about this many rare events, the sample's own variance can be trusted.
_RARE = 8
# A sample without any flip is likely (e⁻² = 14%) even if it should have had this many.
_UNSEEN_FLIPS = 2
# The same holds for negative signs of a kind that the sample lacks.
_UNSEEN_SIGNS = 2


def rare_event_variance(
    tally: Tally, setting: Setting, slopes: np.ndarray, seen: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """Return the variance to add for flips and negative signs, shaped (observables,).

    ``angles`` are the PUB's, shaped (points, rotations). ``seen`` is the sample's own variance.

    One flipped shot moves a term by 2w/N, with w its weight
    and N the kept shots, so it adds f = 4 E w²/N². This allows for 2f/(1 + (seen/8f)²), which fades
    once the sample shows about eight flips. A sum adds its terms' f, or takes that of one flipped
    bit if that is more, since it moves all the terms on its wire at once, as in a projector.
    """
    kept = np.where(tally.kept > 0, tally.kept, np.inf)
    step_squares = 4 * tally.second_moments / tally.count / kept**2
    by_wire = (np.abs(slopes) * np.sqrt(step_squares)) @ (setting.letters > 0)
    one_flip = np.maximum(slopes**2 @ step_squares, by_wire.max(axis=1) ** 2)
    flips = _UNSEEN_FLIPS * one_flip / (1 + (seen / np.maximum(_RARE * one_flip, 1e-150)) ** 2)
    # In a Clifford circuit a correction in the cone flips the outcome, which undoes its sign.
    undone = setting.light_cone and not len(setting.circuit.rotations)
    if undone or not np.any(tally.expected_negatives):
        return flips
    squares = np.maximum(np.nan_to_num(tally.means) ** 2, 1e-100)
    shares = np.minimum(setting.unflipped_shares(angles) / squares, 1)
    signs = _rare_sign_variance(tally, slopes, seen, shares)
    return np.maximum(signs, _flipping_sign_variance(tally, slopes) - seen) + flips


def _flipping_sign_variance(tally: Tally, slopes: np.ndarray) -> np.ndarray:
    """Return the least variance for signs that do flip the outcome, shaped (observables,).

    Such a sign leaves S as it is and reverses the control T, so it moves a term by 2c/n. A sample
    whose signs all left the outcome alone has learned a large c, and has seen none of those steps.
    If half of the m signs flip, the variance is step² m/2, up to ``_UNSEEN_SIGNS`` steps.
    """
    squares = (tally.controls[:, :1] ** 2).sum(axis=1).mean(axis=0)
    counts = np.minimum(tally.expected_negatives / 2, _UNSEEN_SIGNS)
    return slopes**2 @ (4 * squares * counts / np.maximum(tally.usable, 1) ** 2)


def _rare_sign_variance(
    tally: Tally, slopes: np.ndarray, seen: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Return the variance to add for negative signs, shaped (observables,).

    One randomization of the other sign moves a term of mean v by the step 2|v|/n. If m signs were
    expected and k drawn, the variance is at least step² (m − k)/(1 + k)^1.5. The shortfall m − k
    grows as √k by chance, so that exponent makes the allowance fall as 1/k.

    The k signs may also all have flipped the outcome, which undoes them. If half of such signs do
    not, the variance is step² m/2. It is at least that, up to ``_UNSEEN_SIGNS`` steps.
    Of each term's signs only its share, from ``shares``, can fail to flip the outcome at all.

    Under a forecast the controls take back the part Σc of v. They do so only as far as the sample
    has shown such signs, so a sample without any keeps its whole step.
    """
    usable, sizes = np.maximum(tally.usable, 1), np.abs(tally.means)
    if tally.controls.shape[1] > 1:
        sizes = np.minimum(sizes, np.abs(tally.means - tally.controls.sum(axis=1)).max(axis=0))
    steps = np.abs(slopes) * np.nan_to_num(2 * sizes / usable)
    shortfall = np.maximum(tally.expected_negatives - tally.negatives, 0) * shares
    undrawn = (steps @ np.sqrt(shortfall / (1 + tally.negatives) ** 1.5)) ** 2
    all_flipped = steps**2 @ np.minimum(tally.expected_negatives * shares / 2, _UNSEEN_SIGNS)
    # A correction that was drawn too seldom weighs more: by ln E w² over the ln γ² of the draws.
    log_drawn = -2 * np.log(np.clip(1 - 2 * tally.expected_negatives / usable, 1e-9, 1))
    log_moment = np.log(tally.second_moments / tally.weight_square_sum)
    heavier = np.maximum(log_moment / np.maximum(log_drawn, 1e-100), 1)
    # A few of those may all flip the outcome by chance, so allow for one that does not.
    expected = np.minimum(tally.expected_negatives * shares, 1)
    unflipped = (heavier - 1) * expected / (1 + (tally.negatives / _RARE) ** 2)
    return np.maximum(np.maximum(undrawn, all_flipped) - seen, 0) + steps**2 @ unflipped


def rare_weight_variance(tally: Tally, slopes: np.ndarray) -> np.ndarray:
    """Return the variance to add for large weights, shaped (observables,).

    The models say how far the weights should scatter. What the sample lacks of that adds σ to each
    term. Terms share some of their corrections, so their sum gets ‖σ‖₁‖σ‖₂, which lies between
    independent and alike.
    """
    scatter = np.sqrt(np.maximum(tally.unseen_variance, 0))
    scatter = scatter * tally.count / np.maximum(tally.usable, 1)
    stds = np.abs(slopes * np.nan_to_num(tally.means)) * scatter / tally.weight_sum
    return stds.sum(axis=1) * np.linalg.norm(stds, axis=1)
