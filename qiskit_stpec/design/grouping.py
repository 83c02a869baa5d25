"""Group Pauli terms that commute qubit by qubit, so that the groups need few shots in all.

A group whose terms have the squared coefficients w costs about √Σw, and the shots go as the square
of the groups' sum. So large terms belong together, and in a basis that can read a symmetry.
"""

from __future__ import annotations

import numpy as np

from ..spacetime.bits import pack
from ..spacetime.gates import X, Z


def group_terms(
    terms: np.ndarray, weights: np.ndarray, symmetries: np.ndarray, share: float
) -> list[np.ndarray]:
    """Put each term, the largest first, where it adds the least cost. List each group's terms.

    Args:
        terms: The letter of each term on each wire.
        weights: Their squared coefficients.
        symmetries: The letters of the symmetries that are worth reading.
        share: What is left of a group's cost for each independent one that it can read.
    """
    x, z = pack(terms & X > 0), pack(terms & Z > 0)
    support = x | z
    readable = np.ones((len(terms), len(symmetries)), bool)
    for column, letters in zip(readable.T, symmetries, strict=True):
        column[:] = ((terms == letters) | (terms * letters == 0)).all(axis=1)
    # n independent symmetries have 2^n − 1 products.
    factors = share ** np.log2(1 + np.arange(len(symmetries) + 1))

    # The row after the last group stays empty, and stands for a new one.
    group_x, group_z, reads = np.zeros_like(x), np.zeros_like(z), np.ones_like(readable)
    sums, costs = np.zeros((2, len(terms)))
    groups: list[list[int]] = []
    for term in np.lexsort((-np.count_nonzero(terms, axis=1), -weights)).tolist():
        held_x, held_z = group_x[: len(groups) + 1], group_z[: len(groups) + 1]
        clashes = ((held_x ^ x[term]) | (held_z ^ z[term])) & (held_x | held_z) & support[term]
        fits = np.flatnonzero(~clashes.any(axis=1))
        after = np.sqrt(sums[fits] + weights[term])
        after *= factors[(reads[fits] & readable[term]).sum(axis=1)]
        group = fits[best := np.argmin(after - costs[fits])]
        if group == len(groups):
            groups.append([])
        groups[group].append(term)
        group_x[group] |= x[term]
        group_z[group] |= z[term]
        reads[group] &= readable[term]
        sums[group], costs[group] = sums[group] + weights[term], after[best]
    return [np.sort(members) for members in groups]
