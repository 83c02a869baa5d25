"""The stored form of a run's results, so that a loaded run gives them as they were.

No key of the data or the metadata is listed here, so a result may gain any.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from ..execution.codec import decode, encode
from ..report.display import EDPECPubResult
from ..strategy.design import Design
from .stored import Counts, Stored, Tree, read_by, refusing


def _pack(value: Any) -> Any:
    """Return a tree for a value. What JSON would change becomes ``{its kind: its content}``."""
    match value:
        case np.generic():
            return {"scalar": _pack(np.asarray(value))}
        case np.ndarray() if not value.dtype.hasobject:
            return {"array": [value.dtype.str, value.shape, np.frombuffer(value.tobytes(), "u1")]}
        case dict():
            return {"dict": [[_pack(key), _pack(entry)] for key, entry in value.items()]}
        case tuple():
            return {"tuple": list(map(_pack, value))}
        case list():
            return list(map(_pack, value))
        case None | int() | float() | str():
            return value
    raise TypeError(f"Cannot store {value!r}.")


def _unpack(tree: Any) -> Any:
    """Return the value that :func:`_pack` was given."""
    match tree:
        case {"scalar": array}:
            return _unpack(array)[()]
        case {"array": [dtype, shape, content]}:
            return np.frombuffer(content, dtype).reshape(shape)
        case {"dict": items}:
            return dict(_unpack(items))
        case {"tuple": entries}:
            return tuple(_unpack(entries))
        case list():
            return list(map(_unpack, tree))
        case dict():
            raise ValueError("holds an unknown kind of value")
    return tree


Packed = Annotated[Tree, read_by(Tree, _unpack)]


class StoredResult(Stored):
    """One PUB's result. The circuit's own metadata is stored with the manifest."""

    shape: Counts
    data: Packed
    metadata: Packed

    def read(self, design: Design) -> PubResult:
        """Return the result, as that of the PUB with this design."""
        metadata = self.metadata | {"circuit_metadata": design.task.metadata}
        return EDPECPubResult(DataBin(**self.data, shape=self.shape), metadata)


def write_results(results: Sequence[PubResult]) -> bytes:
    """Return results as bytes, or raise ``TypeError`` for a value that cannot be stored."""
    trees = [
        StoredResult.write(
            result.data,
            data=_pack(dict(result.data.items())),
            metadata=_pack(result.metadata | {"circuit_metadata": None}),
        )
        for result in results
    ]
    return encode(trees).tobytes()


def read_results(data: bytes, designs: Sequence[Design]) -> list[PubResult]:
    """Return the results that :func:`write_results` wrote for a run with these designs."""
    with refusing("results"):
        pairs = zip(decode(data), designs, strict=True)
        return [StoredResult.model_validate(tree).read(design) for tree, design in pairs]
