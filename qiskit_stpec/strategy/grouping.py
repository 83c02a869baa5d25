"""Group Pauli terms that commute qubit by qubit, so that the groups need few shots in all.

A group whose terms have the squared coefficients w costs about √Σw, and the shots go as the square
of the groups' sum. So large terms belong together, and in a basis that can read a symmetry.
"""

from __future__ import annotations

import numpy as np

from ..spacetime.bits import pack
from ..spacetime.gates import X, Z


def group_terms(
    terms: np.ndarray, squares: np.ndarray, symmetries: np.ndarray, share: float
) -> list[np.ndarray]:
    """Return the indices of each group's terms, in ascending order.

    Each term, the largest first, goes where it adds the least cost. This is sorted insertion
    with the cost share^n √Σw, for a group that can read n independent symmetries.

    Args:
        terms: The terms' letters, shaped (terms, wires).
        squares: Their squared coefficients w, shaped (terms,).
        symmetries: The letters of the symmetries that are worth reading: (symmetries, wires).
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
    for term in np.lexsort((-np.count_nonzero(terms, axis=1), -squares)).tolist():
        held_x, held_z = group_x[: len(groups) + 1], group_z[: len(groups) + 1]
        clashes = ((held_x ^ x[term]) | (held_z ^ z[term])) & (held_x | held_z) & support[term]
        fits = np.flatnonzero(~clashes.any(axis=1))
        after = np.sqrt(sums[fits] + squares[term])
        after *= factors[(reads[fits] & readable[term]).sum(axis=1)]
        group = fits[best := np.argmin(after - costs[fits])]
        if group == len(groups):
            groups.append([])
        groups[group].append(term)
        group_x[group] |= x[term]
        group_z[group] |= z[term]
        reads[group] &= readable[term]
        sums[group], costs[group] = sums[group] + squares[term], after[best]
    return [np.sort(members) for members in groups]
