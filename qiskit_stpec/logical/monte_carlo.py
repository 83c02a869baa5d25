"""All-orders Monte Carlo over the modelled faults, on stim."""

from __future__ import annotations

import numpy as np
import stim

from ..noise.layer import flip_probability
from .classes import FaultClasses

_SHOTS_AT_ONCE = 1 << 18


def sample_post_selection(
    faults: FaultClasses, flips: np.ndarray, shots: int, seed: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate α, and then the post-selected mean sign of each column of ``flips``.

    A fault with a negative rate is drawn at |λ| with the sign −1. Returns values and errors.
    """
    negative = faults.rates < 0
    rows = np.c_[faults.syndromes[faults.classes], negative, flips]
    distinct, merged = np.unique(rows, axis=0, return_inverse=True)
    rates = np.bincount(merged.ravel(), np.abs(faults.rates), len(distinct))
    checks = faults.syndromes.shape[1]
    targets = np.array(
        [f"D{i}" for i in range(checks)] + [f"L{i}" for i in range(1 + flips.shape[1])]
    )
    lines = [
        f"error({flip_probability(rate)}) {' '.join(targets[row])}"
        for rate, row in zip(rates, distinct, strict=True)
    ]
    model = stim.DetectorErrorModel("\n".join([*lines, f"logical_observable {targets[-1]}"]))
    sampler = model.compile_sampler(seed=seed)

    passed = 0
    signed, plain = np.zeros(1 + flips.shape[1]), np.zeros(flips.shape[1])
    for start in range(0, shots, _SHOTS_AT_ONCE):
        fired, flipped, _ = sampler.sample(min(_SHOTS_AT_ONCE, shots - start), bit_packed=True)
        bits = np.unpackbits(flipped[~fired.any(axis=1)], 1, len(signed), "little")
        signs = 1 - 2 * bits.view(np.int8)
        passed += len(signs)
        plain += signs[:, 1:].sum(axis=0)
        signs[:, 1:] *= signs[:, :1]
        signed += signs.sum(axis=0)

    norm = np.exp(-2 * faults.rates[negative].sum())
    mean = signed[0] / shots
    with np.errstate(divide="ignore", invalid="ignore"):
        values = signed[1:] / signed[0]
        spread = np.maximum(passed * (1 + values**2) - 2 * values * plain, 0)
        errors = np.sqrt(spread) / abs(signed[0])
    return (
        np.r_[norm * mean, values],
        np.r_[norm * np.sqrt(max(passed / shots - mean**2, 1 / shots) / shots), errors],
    )
