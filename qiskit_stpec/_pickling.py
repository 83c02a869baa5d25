"""How a public object is pickled: as the name of its kind, a version and a tree.

The trees are spelt out in ``storage/pickles.py``. The classes lie below that package, so they find
their form here, where it is registered when ``qiskit_stpec`` is imported.

Pickles name this module and :func:`blank`, so neither can ever be renamed.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeVar

from .errors import EDPECError

VERSION = 2

T = TypeVar("T")
Tree = Mapping[str, Any]


class Form(NamedTuple):
    """The stored form of a public class.

    Attributes:
        kind: The class.
        write: Returns the tree of an instance.
        fill: Makes a blank instance into the one that a tree describes.
        upgrade: Returns the tree for the state of a pickle from before there were versions.
            Without it such a pickle is refused.
        own: The attributes that the tree stands for. Any others are a user's or a subclass's, and
            are pickled as they are. ``None`` is for a class that takes no others.
    """

    kind: type
    write: Callable[[Any], Tree]
    fill: Callable[[Any, Tree], None]
    upgrade: Callable[[Any], Tree] | None = None
    own: Collection[str] | None = None


# By the name that a pickle gives the kind.
FORMS: dict[str, Form] = {}


class Pickled:
    """The base of each class in ``FORMS``."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        name, form = _form_of(self)
        state = {"version": VERSION, "tree": form.write(self), "attributes": _added(self, form)}
        return blank, (name if type(self) is form.kind else type(self),), state

    def __setstate__(self, state: Any) -> None:
        name, form = _form_of(self)
        if not (isinstance(state, dict) and "version" in state):
            if form.upgrade is None:
                raise EDPECError(
                    f"This pickle of a {name} has no version, and cannot be read. Make the object "
                    "again. A result comes again from its saved run, by EDPECJob.load."
                )
            state = {"version": 1, "tree": form.upgrade(state), "attributes": {}}
        if state["version"] > VERSION:
            raise EDPECError(
                f"The pickle has format version {state['version']}, and this release reads up to "
                f"{VERSION}. Upgrade qiskit-stpec."
            )
        form.fill(self, state["tree"])
        if state["attributes"]:
            vars(self).update(state["attributes"])


def blank(kind: str | type) -> Any:
    """Return an instance without a state, of a name in ``FORMS`` or of a user's subclass."""
    if isinstance(kind, str) and kind not in FORMS:
        raise EDPECError(f"The pickle holds a {kind}, which is newer. Upgrade qiskit-stpec.")
    found: Any = FORMS[kind].kind if isinstance(kind, str) else kind
    return found.__new__(found)


def shallow_copy(original: T) -> T:
    """Return an object with the same attributes. ``copy.copy`` would go through the tree."""
    other = object.__new__(type(original))
    vars(other).update(vars(original))
    return other


def _form_of(instance: Pickled) -> tuple[str, Form]:
    return next((name, form) for name, form in FORMS.items() if isinstance(instance, form.kind))


def _added(instance: Pickled, form: Form) -> dict[str, Any]:
    """Return the attributes that are neither the class's own nor its cached properties."""
    if form.own is None:
        return {}
    return {
        name: value
        for name, value in vars(instance).items()
        if name not in form.own and name not in vars(form.kind)
    }
