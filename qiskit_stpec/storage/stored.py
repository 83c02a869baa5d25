"""The base of every stored form: a pydantic model with one field for each key of a tree."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, Field, InstanceOf, ValidateAs, ValidationError

from ..errors import EDPECError

T = TypeVar("T")
Tree = dict[str, Any]
Array = InstanceOf[np.ndarray]
Count = Annotated[int, Field(ge=0)]
Counts = tuple[Count, ...]
_UPGRADE = "Upgrade qiskit-stpec."


class Stored(BaseModel, defer_build=True):
    """The keys under which an object is stored. Each field is named after the object's attribute.

    A new key is one field, with the default that older trees get. If an attribute is renamed,
    writing fails until the field follows, and ``Field(alias=...)`` then keeps the stored key.
    """

    @classmethod
    def write(cls, source: object, /, **given: Any) -> Tree:
        """Return a tree with each field's value from ``given``, or else from ``source``."""
        return {
            key: given[name] if name in given else getattr(source, name) for name, key in _keys(cls)
        }

    def build(self, kind: Callable[..., T], /, *omitted: str, **given: Any) -> T:
        """Return ``kind`` called with ``given``, and with the other fields but the ``omitted``."""
        arguments = vars(self) | given
        for name in omitted:
            del arguments[name]
        return kind(**arguments)

    @classmethod
    def read_as(cls, kind: Callable[..., Any]) -> Any:
        """Return an annotation that validates by this model, and passes its fields to ``kind``."""
        return read_by(cls, lambda stored: stored.build(kind))


@cache
def _keys(model: type[Stored]) -> list[tuple[str, str]]:
    return [(name, field.alias or name) for name, field in model.model_fields.items()]


def read_by(stored: Any, read: Callable[[Any], Any]) -> Any:
    """Return an annotation that validates a value as the type ``stored``, and applies ``read``."""

    def placed(value: Any) -> Any:
        try:
            return read(value)
        except (LookupError, TypeError) as error:
            # Pydantic adds the place only to a ValueError.
            raise ValueError(repr(error)) from error

    return ValidateAs(stored, placed)


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Turn a fault in reading a tree into an ``EDPECError`` that names ``what``, and the place."""
    try:
        yield
    except ValidationError as error:
        raise EDPECError(f"{what}: {_describe(error)}") from None
    except EDPECError as error:
        raise EDPECError(f"{what}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise EDPECError(f"{what}: is damaged ({error!r}). Use another copy of it.") from error


def _describe(error: ValidationError) -> str:
    """Return the place, the cause and the remedy of the first fault."""
    fault = error.errors(include_url=False)[0]
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"])
    place = "".join(steps).removeprefix(".") or "the content"
    if fault["type"] == "extra_forbidden":
        return f"{place} is a key that this release does not know. {_UPGRADE}"
    if fault["msg"].endswith(_UPGRADE):
        return f"{place} {fault['ctx']['error']}"
    found = "missing" if fault["type"] == "missing" else reprlib.repr(fault["input"])
    return f"{place} is {found} ({fault['msg']}). The data is damaged: use another copy of it."
