"""What the options of Runtime's own Estimator mean here."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil
from typing import Any

from pydantic import BaseModel

from ..errors import EDPECError

# These are fields of the option ``executor``.
EXECUTOR_NAMES = ("environment", "execution", "experimental", "max_execution_time", "simulator")
INSTEAD = {
    "resilience_level": (
        "Use order: 0 cancels nothing, and the default cancels the noise. For raw values, set "
        "order=0, post_select=False and measure_mitigation=False."
    ),
    "resilience": (
        "Use order for PEC, measure_mitigation for TREX, noise for a stored model, learning for "
        "the learning's budget, and max_shots to cap the overhead. In place of ZNE, set "
        "extrapolation."
    ),
    "seed_estimator": "Use seed.",
}
_COUNTS = ("num_randomizations", "shots_per_randomization")
# Runtime's other twirling options, with the values that agree with our twirl. The first is ours.
_ALWAYS = {
    "enable_gates": (True, None),
    "enable_measure": (True, None),
    "group": ("pauli",),
    # "active-accum" differs from ours only on qubits that no gate has touched yet.
    "strategy": ("active-circuit", "active-accum"),
}
_USUAL_SHOTS, _FEW_RANDOMIZATIONS = 32, 64


def refusal(name: str) -> str:
    """Say what to use in place of one of Runtime's options."""
    return f"Runtime's option {name} has no meaning for this Estimator. {INSTEAD[name]}"


def changed_fields(options: Any) -> dict[str, Any]:
    """Take a dictionary, or what differs from the defaults in one of Runtime's option classes."""
    if isinstance(options, BaseModel):
        return options.model_dump(exclude_defaults=True)
    if isinstance(options, Twirling):
        return {name: getattr(options, name) for name in _COUNTS}
    if not isinstance(options, Mapping):
        raise EDPECError(f"Expected a dictionary of options, and got {options!r}.")
    return dict(options)


class Twirling:
    """Runtime's ``options.twirling``, as a view of the Estimator's own two counts."""

    def __init__(self, options: BaseModel) -> None:
        vars(self)["_options"] = options

    def __getattr__(self, name: str) -> Any:
        if name in _COUNTS:
            return getattr(self._options, name) or "auto"
        if name in _ALWAYS:
            return _ALWAYS[name][0]
        raise AttributeError(f"twirling has no option {name!r}. Use {' or '.join(_COUNTS)}.")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _COUNTS:
            setattr(self._options, name, None if value == "auto" else value)
        elif name not in _ALWAYS:
            raise EDPECError(f"twirling has no option {name!r}. Use {' or '.join(_COUNTS)}.")
        elif value not in _ALWAYS[name]:
            raise EDPECError(
                f"twirling.{name} cannot be {value!r}: the noise model needs Pauli twirls on all "
                "the circuit's qubits. Leave it out. To mitigate less, use order=0 or "
                "measure_mitigation=False."
            )

    def update(self, **changes: Any) -> None:
        """Set several options."""
        for name, value in changes.items():
            setattr(self, name, value)


def divide_shots(total: int, randomizations: int | None, each: int | None) -> tuple[int, int]:
    """Return the randomizations and the shots of each for ``total`` shots, keeping any given."""
    if randomizations:
        return randomizations, each or ceil(total / randomizations)
    if each is None:
        least = min(_USUAL_SHOTS, max(1, total // _FEW_RANDOMIZATIONS))
        each = next((size for size in range(least, 2 * least) if total % size == 0), least)
    return max(2, ceil(total / each)), each
