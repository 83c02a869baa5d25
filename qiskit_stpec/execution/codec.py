"""Trees of JSON types and numeric arrays as bytes, for jobs and for saved runs.

The bytes are the length of a JSON header (8, little-endian), the header, and the arrays' contents.
In the header an array is ``{"__array__": [dtype, shape, offset]}``. Nothing in them is ever run.
"""

from __future__ import annotations

import base64
import json
import zlib
from math import prod
from typing import Any

import numpy as np

from .._files import parse_json
from ..errors import EDPECError

_DTYPES = ("|b1", "|u1", "<i4", "<i8", "<u8", "<f8")


def encode(tree: Any) -> np.ndarray:
    """Write a tree as an array of bytes."""
    contents = bytearray()

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.str not in _DTYPES:
            raise TypeError(f"Cannot encode {value!r}.")
        offset = len(contents)
        contents.extend(value.tobytes())
        return {"__array__": [value.dtype.str, value.shape, offset]}

    header = json.dumps(tree, default=describe, separators=(",", ":")).encode()
    return np.frombuffer(len(header).to_bytes(8, "little") + header + contents, np.uint8)


def decode(data: np.ndarray | bytes) -> Any:
    """Undo :func:`encode`."""
    raw = bytes(data)
    end = 8 + int.from_bytes(raw[:8], "little")

    def restore(node: Any) -> Any:
        match node:
            case {"__array__": [dtype, [*shape], int(offset)]} if dtype in _DTYPES:
                return np.frombuffer(raw, dtype, prod(shape), end + offset).reshape(shape).copy()
            case dict():
                return {key: restore(value) for key, value in node.items()}
            case list():
                return [restore(value) for value in node]
        return node

    try:
        return restore(parse_json(raw[8:end]))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise EDPECError(f"holds damaged data ({error})") from None


def to_text(tree: Any) -> str:
    """Write a tree as a string. Runtime changes integers and arrays in transit, but not strings."""
    return base64.b64encode(zlib.compress(encode(tree).tobytes(), 1)).decode()


def from_text(text: str) -> Any:
    """Undo :func:`to_text`."""
    return decode(zlib.decompress(base64.b64decode(text)))
