"""Monte Carlo over the modelled faults to all orders, on stim, as in the paper's Appendix C.5."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import stim

from ..noise.layer import flip_probability
from .classes import FaultClasses

_SHOTS_AT_ONCE = 1 << 18


class PostSelectionSample(NamedTuple):
    """Estimates from sampled faults.

    Attributes:
        acceptance: α.
        acceptance_std: Its standard error.
        signs: Each Pauli's mean sign among the accepted shots, shaped (Paulis,).
        sign_stds: Their standard errors, in the same shape.
    """

    acceptance: float
    acceptance_std: float
    signs: np.ndarray
    sign_stds: np.ndarray


def sample_post_selection(
    faults: FaultClasses, flips: np.ndarray, shots: int, seed: int | None
) -> PostSelectionSample:
    """Return estimates of α and of some Paulis' post-selected signs, with standard errors.

    A fault with a negative rate is drawn at |λ|, and reverses the shot's sign σ. Summed over the
    accepted shots, α = exp(2Σ max(−λ, 0)) Σσ/shots. A Pauli with the outcomes o = ±1 has the mean m
    = Σσo/Σσ, and the standard error √Σ(o − m)²/|Σσ|.

    Args:
        faults: The faults. All of their checks post-select.
        flips: Whether each fault flips each Pauli, shaped (faults, Paulis).
        shots: How many shots to draw, before post-selection.
        seed: Fixes the sampling.
    """
    negative = faults.rates < 0
    # The sign σ is sampled as stim's observable 0, and the Paulis as the later ones.
    effects = np.c_[faults.syndromes[faults.classes], negative, flips]
    distinct, merged = np.unique(effects, axis=0, return_inverse=True)
    rates = np.bincount(merged.ravel(), np.abs(faults.rates), len(distinct))
    num_checks = faults.syndromes.shape[1]
    targets = np.array(
        [f"D{i}" for i in range(num_checks)] + [f"L{i}" for i in range(1 + flips.shape[1])]
    )
    lines = [
        f"error({flip_probability(rate)}) {' '.join(targets[row])}"
        for rate, row in zip(rates, distinct, strict=True)
    ]
    model = stim.DetectorErrorModel("\n".join([*lines, f"logical_observable {targets[-1]}"]))
    sampler = model.compile_sampler(seed=seed)

    num_accepted = 0
    signed_sums, unsigned_sums = np.zeros(1 + flips.shape[1]), np.zeros(flips.shape[1])
    for start in range(0, shots, _SHOTS_AT_ONCE):
        fired, flipped, _ = sampler.sample(min(_SHOTS_AT_ONCE, shots - start), bit_packed=True)
        bits = np.unpackbits(flipped[~fired.any(axis=1)], 1, len(signed_sums), "little")
        signs = 1 - 2 * bits.view(np.int8)
        num_accepted += len(signs)
        unsigned_sums += signs[:, 1:].sum(axis=0)
        signs[:, 1:] *= signs[:, :1]
        signed_sums += signs.sum(axis=0)

    norm = np.exp(-2 * faults.rates[negative].sum())
    signed_share = signed_sums[0] / shots
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_signs = signed_sums[1:] / signed_sums[0]
        residual_squares = np.maximum(
            num_accepted * (1 + mean_signs**2) - 2 * mean_signs * unsigned_sums, 0
        )
        sign_stds = np.sqrt(residual_squares) / abs(signed_sums[0])
    acceptance_std = norm * np.sqrt(max(num_accepted / shots - signed_share**2, 1 / shots) / shots)
    return PostSelectionSample(
        float(norm * signed_share), float(acceptance_std), mean_signs, sign_stds
    )
