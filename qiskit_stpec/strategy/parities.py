"""Choose the products of a basis's symmetries that syndrome weights should use."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..logical.classes import syndromes_of
from ..logical.syndromes import MOST_PARITIES, odd
from ..logical.terms import TermFaults
from ..spacetime.bits import set_bits, unpack
from ..spacetime.checks import Parity, parity_of, record_matrix

# A further parity has to see this share of what the first one sees. Each doubles the characters
# that a shot is counted under, and leaves to plain PEC the faults that flip two.
_WORTH_ADDING = 0.05


def promising_parities(
    bare: TermFaults, generators: tuple[Parity, ...], squares: np.ndarray
) -> list[tuple[Parity, ...]]:
    """Return the single parity that sees the most of the terms' faults, and the best joint set.

    Weights save only on faults that flip one parity of the set. So the set is chosen such that the
    commonest syndromes do that.

    Args:
        bare: The faults under the ancilla checks.
        generators: The symmetries whose products may be taken.
        squares: Each term's Σc² over the observables, shaped (terms,).
    """
    faults = bare.faults
    undetected_rates = np.maximum(faults.rates, 0) * (faults.classes == 0)
    loads = undetected_rates * np.einsum("ft,t->f", bare.cones, squares)
    flips = unpack(syndromes_of(bare.frame, bare.table, generators)[faults.rows], len(generators))
    best = np.sort(np.argsort(-(loads @ flips), kind="stable")[:MOST_PARITIES])
    loads = np.bincount(flips[:, best] @ (1 << np.arange(len(best))), loads, 1 << len(best))
    loads[0] = 0
    if not loads.any():
        return []
    common, span = [], {0}
    for mark in np.argsort(-loads, kind="stable").tolist():
        if mark not in span and loads[mark] >= _WORTH_ADDING * loads.max():
            common.append(mark)
            span |= {mark ^ other for other in span}
    flipping = odd(len(loads))
    sets = [[int(np.argmax(flipping @ loads))]]
    if len(common) > 1:
        alone = flipping[:, common] & (flipping[:, common].sum(axis=1, keepdims=True) == 1)
        sets.append(sorted(alone.argmax(axis=0).tolist()))
    return [
        tuple(_product(bare, [generators[best[i]] for i in set_bits(subset)]) for subset in subsets)
        for subsets in sets
    ]


def _product(bare: TermFaults, checks: Sequence[Parity]) -> Parity:
    """Return the check that is the product of ``checks``."""
    if len(checks) == 1:
        return checks[0]
    records = np.flatnonzero(np.logical_xor.reduce(record_matrix(bare.frame, checks)))
    return parity_of(bare.frame, records.tolist(), bare.basis)
