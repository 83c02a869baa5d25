"""Linear algebra over GF(2), on rows packed into 64-bit words or Python integers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np


def pack(bits: np.ndarray) -> np.ndarray:
    """Pack the last axis into at least one little-endian word."""
    count = bits.shape[-1]
    packed = np.zeros((*bits.shape[:-1], 8 * max(1, -(-count // 64))), np.uint8)
    packed[..., : -(-count // 8)] = np.packbits(bits, axis=-1, bitorder="little")
    return packed.view("<u8")


def unpack(words: np.ndarray, count: int) -> np.ndarray:
    """Undo :func:`pack`."""
    as_bytes = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(as_bytes, axis=-1, count=count, bitorder="little").view(bool)


def multiply(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """XOR together, for each packed row, the rows of ``matrix`` that its bits select."""
    padded = np.zeros((64 * rows.shape[1], matrix.shape[1]), np.uint64)
    padded[: len(matrix)] = matrix
    by_byte = padded.reshape(-1, 8, matrix.shape[1])
    columns = np.ascontiguousarray(rows).view(np.uint8)
    product = np.zeros((len(rows), matrix.shape[1]), np.uint64)
    table = np.zeros((256, matrix.shape[1]), np.uint64)
    for byte in np.flatnonzero(by_byte.any(axis=(1, 2))):
        for bit in range(8):
            np.bitwise_xor(table[: 1 << bit], by_byte[byte, bit], out=table[1 << bit : 2 << bit])
        product ^= table.take(columns[:, byte], axis=0)
    return product


def group_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first index of each distinct row, and each row's place among those."""
    order = np.lexsort(rows.T)
    fresh = np.ones(len(rows), bool)
    fresh[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    inverse = np.empty(len(rows), np.intp)
    inverse[order] = np.cumsum(fresh) - 1
    return order[fresh], inverse


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate ``arange(start, start + count)`` for each start and count."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def to_ints(rows: np.ndarray) -> list[int]:
    """Read each packed row as one integer."""
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def set_bits(value: int) -> list[int]:
    """List the positions of the ones in ``value``."""
    positions = []
    while value:
        positions.append((value & -value).bit_length() - 1)
        value &= value - 1
    return positions


def null_space(vectors: Iterable[int]) -> list[int]:
    """Find a basis of the subsets of ``vectors`` that XOR to zero, as masks of their indices.

    Each mask's highest bit occurs in no other mask.
    """
    pivots: dict[int, tuple[int, int]] = {}
    basis = []
    for index, vector in enumerate(vectors):
        subset = 1 << index
        while (top := vector.bit_length()) in pivots:
            vector ^= pivots[top][0]
            subset ^= pivots[top][1]
        if vector:
            pivots[top] = vector, subset
        else:
            basis.append(subset)
    return basis


def in_span(span: Sequence[int], vectors: Sequence[int]) -> list[bool]:
    """Return whether each of ``vectors`` is the XOR of some of ``span``."""
    rows = [*span, *vectors]
    for index in range(len(span)):
        pivot = rows[index]
        rows[index + 1 :] = [min(row, row ^ pivot) for row in rows[index + 1 :]]
    return [not row for row in rows[len(span) :]]


def fixed_generator() -> np.random.Generator:
    """Return a random generator that gives the same numbers in every process, as for hash tags."""
    return np.random.Generator(np.random.PCG64(0))
